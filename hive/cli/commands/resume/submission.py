"""Opens a job from the command line, resuming an earlier one if asked, and notes it for later."""

import os
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from hive.bundle.build import Bundle
from hive.bundle.project import find_project
from hive.cli.commands.resume.fingerprint import fingerprint_of, is_numbered, short_hash
from hive.cli.commands.resume.history import CommandHistory, unnoted
from hive.cli.output.terminal import Terminal
from hive.client.session.job import Delivery, RemoteJob
from hive.client.session.session import Session
from hive.wire.tasks import Spec
from tasksupport._options import Options

if TYPE_CHECKING:
    from hive.cli.commands.sources import ItemSource

_USED_TUPLES = "job {} used its tuple space, which a new job lacks. `hive retry` keeps the tuples"


class Submission:
    """A job that is about to be opened, and the history of its command."""

    def __init__(
        self,
        words: Sequence[str],
        source: "ItemSource | None",
        options: Options,
        resume: bool,
        terminal: Terminal,
    ) -> None:
        self._words, self._source, self._options = words, source, options
        self._resume, self._terminal = resume, terminal
        command = short_hash([list(words), options.get("env", ())])
        items = short_hash([os.getcwd(), source and (source.kind, source.given)])
        self._history = CommandHistory(command, items)

    def set_aside_results(self) -> set[Path]:
        """With `--resume`, the files that this very command made are neither items nor shipped.

        So the remaining tasks find what the earlier ones did. Returns those not to ship.
        """
        if not self._resume:
            return set()
        written, source, here = self._history.written, self._source, Path.cwd()
        if source and source.kind == "files":
            items = [path for path in source.input_files if not self._history.has_made(path)]
            if made := len(source.input_files) - len(items):
                source.items, source.count = items, len(items)
                what = "1 matching file" if made == 1 else f"{made:,} matching files"
                self._terminal.info(f"leaving out {what} that an earlier run of this command made")
        project = self._options.get("project")
        top = Path(project) if isinstance(project, str) else find_project(here) or here
        near = (path for path in written.paths_with_these_items() if path.is_relative_to(top))
        return set(filter(written.was_made, near))

    def open(
        self, session: Session, spec: Spec, bundle: Bundle, deliver: Callable[[Delivery], None]
    ) -> RemoteJob:
        source, history = self._source, self._history
        inputs, item_list = (source.input_files, source.file) if source else ([], None)
        fingerprint = fingerprint_of(
            spec, session.values, bundle.files, history.written, inputs, item_list, self._words
        )
        job: RemoteJob
        if self._resume:  # Only it pays for these imports.
            from hive.cli.commands.resume.earlier_jobs import find_earlier_jobs
            from hive.cli.commands.resume.finished import FinishedItems
            from hive.cli.commands.resume.item_keys import ItemKeys
            from hive.cli.commands.resume.job import ResumedJob

            jobs, why_not = find_earlier_jobs(session, history, fingerprint, source)
            keys, numbered = ItemKeys(history.written), is_numbered(spec, session.values)
            finished = FinishedItems(session, jobs, keys, numbered)

            def tell(reused: Counter[str], total: int) -> None:
                why = (
                    _USED_TUPLES.format(*finished.with_tuples) if finished.with_tuples else why_not
                )
                self._terminal.info(_tally(reused, total, why))

            job = ResumedJob(
                session,
                deliver,
                spec,
                finished,
                tell,
                is_streamed=source is not None and source.count is None,
            )
        else:
            job = RemoteJob(session, deliver, spec, echo=True)
        try:
            history.add(job.id, fingerprint)
        except OSError as error:
            self._terminal.show(unnoted(error.strerror))
        return job


def _tally(reused: Counter[str], total: int, why_not: str) -> str:
    text = f"reused {reused.total():,} of {total:,} item{'s' * (total != 1)}"
    if reused:
        return f"{text}, from job{'s' * (len(reused) > 1)} {', '.join(reused)}"
    return f"{text}: {why_not or 'earlier jobs have no result for any'}"
