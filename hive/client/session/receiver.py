"""What every reader of a job does with its events, before any of it is shown or returned."""

import os
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from msgspec.structs import astuple

from hive import limits
from hive.bundle.paths import safe_join
from hive.client.core.outcomes import OutcomeTracker, Update
from hive.client.options import StrPath
from hive.client.session.job import Delivery, RemoteJob
from hive.client.session.session import Session
from hive.errors import HiveError
from hive.wire.messages import Replicate, Summary, Watching
from hive.wire.records import Record, Results, Saved
from hive.wire.tasks import Outcome
from tasksupport._values import TaskError, load, rebuild_error

NOTICES = 1024


class Receiver:
    def __init__(
        self,
        job: RemoteJob,
        out_dir: StrPath | None,
        notify: Callable[[str], None],
        save: bool = True,
    ) -> None:
        self.reading = OutcomeTracker()
        self.out_dir = Path(os.path.abspath(out_dir or Path("hive-out", job.id)))
        self.saved = 0
        self.unsaved = 0
        self._job = job
        self._saving = save
        self._notify = notify
        self._said: set[str] = set()
        self._waiting_for = ""
        self._owed = 0

    def take(self, event: Delivery) -> Iterator[Update | Record]:
        """Saves files and passes notices on. Yields the news, and records of other kinds."""
        if isinstance(event, HiveError):
            raise event
        if isinstance(event, Watching):
            self._note_waiting(event.summary)
            yield from self.reading.on_watching(event)
        elif isinstance(event, Replicate):
            for record in event.records:
                if isinstance(record.head, Results):
                    news = self.reading.on_results(record, record.head)
                    for saved in news.report.saved if self._saving else ():
                        self._save(saved)
                    for notice in news.report.all_notices():
                        self._say_once(notice.text)
                    yield news
                else:
                    yield record
                self._owed += record.weight
            if self._owed >= limits.CREDIT_BYTES:
                self._job.credit(self._owed)
                self._owed = 0

    def check_not_cancelled(self) -> None:
        summary = self.reading.summary
        if self.reading.finished and summary and summary.state == "cancelled":
            raise HiveError(f"job {summary.job} was cancelled")

    def _note_waiting(self, summary: Summary) -> None:
        wanted, old = summary.waiting_for, self._waiting_for
        self._waiting_for = wanted
        if wanted and self._job.session.embedded:
            raise HiveError(
                f"the job needs {wanted}, which the embedded hive does not have: "
                "ask for less, or start `hive overlord` and a `hive drone` that has it"
            )
        if wanted and wanted != old:
            self._notify(f"waiting for {wanted}: the hive has none at the moment")

    def _say_once(self, notice: str) -> None:
        if notice not in self._said and len(self._said) < NOTICES:
            self._said.add(notice)
            self._notify(notice)

    def _save(self, saved: Saved) -> None:
        session = self._job.session
        session.fetch([saved.blob])
        try:
            self.out_dir.mkdir(parents=True, exist_ok=True)
            target = safe_join(self.out_dir, saved.name)
            target.parent.mkdir(parents=True, exist_ok=True)
            draft = target.with_name(f".{os.urandom(6).hex()}")
            try:
                shutil.copyfile(session.values.locate(saved.blob), draft)
                draft.replace(target)
            finally:
                draft.unlink(missing_ok=True)
            self.saved += 1
        except (OSError, HiveError) as error:
            self.unsaved += 1
            reason = getattr(error, "strerror", None) or error
            self._say_once(f"cannot save {saved.name!r} under {self.out_dir}: {reason}")


def is_urgent(notice: str) -> bool:
    """Whether it must be shown even to a user who asked for quiet."""
    return notice.startswith(("alarm:", "mismatch:", "cannot "))


def value_of(session: Session, outcome: Outcome) -> Any:
    """The task's result, or None if it gave none. Raises TaskError if it failed."""
    if outcome.blobs:
        session.fetch(outcome.blobs)
    if outcome.failure:
        raise error_of(session, outcome)
    return load(outcome.value, session.values) if outcome.value else None


def error_of(session: Session, outcome: Outcome) -> TaskError:
    assert outcome.failure
    return rebuild_error(astuple(outcome.failure), outcome.value, session.values)
