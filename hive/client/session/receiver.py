"""What every reader of a job does with its events, before any of it is shown or returned."""

import logging
import os
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

from hive import limits
from hive.bundle.missed_files import missed_path, spelling_advice
from hive.client.core.channel import Rewound
from hive.client.core.outcomes import OutcomeTracker, Update
from hive.client.session.decisions import log, task_name
from hive.client.session.files.saver import FileSaver
from hive.client.session.job import Delivery, RemoteJob
from hive.client.session.session import Session
from hive.errors import HiveError
from hive.wire.messages import Progress, Replicate, Summary, Watching
from hive.wire.records import Notice, Record, Results
from hive.wire.tasks import Outcome
from tasksupport._values import TaskError, load, rebuild_error

NOTICES = 1024
"""Each notice is shown once. This bounds how many are remembered, and so how many are shown."""
REWINDS = 3
"""For one record. Beyond that, the hive has its blobs and this client cannot reach them."""


class Receiver:
    """Reads one job's events: finds its outcomes, saves its files and passes its notices on."""

    def __init__(
        self, job: RemoteJob, saver: FileSaver | None, notify: Callable[[Notice], None]
    ) -> None:
        """Without a `saver`, it fetches no blobs."""
        self.tracker = OutcomeTracker()
        self._job = job
        self._saver = saver
        self._notify = notify
        self._said: set[Notice] = set()
        self._waiting_for = ""
        self._logged_running: dict[str, set[bytes]] = {}
        self._logged_summary = ""
        self._uncredited = 0
        self._rewinding = False
        self._rewinds: Counter[tuple[str, int]] = Counter()

    def take(self, event: Delivery) -> Iterator[Update | Record]:
        """Yields an Update for each record of results, and other records as they are."""
        if isinstance(event, HiveError):
            raise event
        if self._rewinding:
            self._rewinding = not isinstance(event, Rewound)
        elif isinstance(event, Watching):
            self._note_waiting(event.summary)
            for update in self.tracker.on_watching(event):
                self._save_files(update)
                yield update
        elif isinstance(event, Progress) and log.isEnabledFor(logging.DEBUG):
            self._log_running(event)
        elif isinstance(event, Replicate):
            for record in event.records:
                if isinstance(record.head, Results):
                    if record.blobs and self._saver and not self._fetch(record, record.head):
                        return
                    update = self.tracker.on_results(record, record.head)
                    if log.isEnabledFor(logging.DEBUG):
                        self._log_outcomes(update, record.head.drone)
                    self._save_files(update)
                    for notice in update.report.all_notices():
                        self._say_once(notice)
                    yield update
                else:
                    self.tracker.on_other_record(record)
                    yield record
                self._uncredited += record.weight
            if self._uncredited >= limits.CREDIT_BYTES:
                self._job.credit(self._uncredited)
                self._uncredited = 0

    def check_not_cancelled(self) -> None:
        summary = self.tracker.summary
        if self.tracker.finished and summary and summary.state == "cancelled":
            raise HiveError(f"job {summary.job} was cancelled")

    def _fetch(self, record: Record, head: Results) -> bool:
        """Gets the record's blobs, or else asks for it again, which has lost ones made again."""
        failure = self._job.session.try_fetch(self.tracker.blobs_needed(record, head))
        if failure is None:
            return True
        self._rewinds[record.origin, record.number] += 1
        if failure.kind == "no room" or self._rewinds[record.origin, record.number] > REWINDS:
            raise HiveError(f"cannot get a result from the hive: {failure}")
        self._rewinding = True
        self.tracker.on_rewind()
        self._job.rewind(self.tracker.have.numbers())
        return False

    def _log_running(self, progress: Progress) -> None:
        running = {each.task for each in progress.tasks}
        for task in sorted(running - self._logged_running.get(progress.drone, set())):
            log.debug("job %s: %s is running on %s", self._job.id, task_name(task), progress.drone)
        self._logged_running[progress.drone] = running

    def _log_outcomes(self, update: Update, drone: str) -> None:
        for outcome in update.outcomes:
            how = f"failed ({outcome.failure.type})" if outcome.failure else "succeeded"
            where = f" on {drone}, attempt {outcome.attempt}, in {outcome.seconds:.3f} s"
            name = task_name(outcome.id)
            log.debug("job %s: %s %s%s", self._job.id, name, how, where if drone else "")

    def _log_summary(self, summary: Summary) -> None:
        ended = summary.succeeded + summary.failed
        text = f"{summary.state} at {summary.home}, with {ended} of {summary.total} tasks ended"
        if summary.waiting_for:
            text += f"; waiting for {summary.waiting_for}"
        if text != self._logged_summary:
            self._logged_summary = text
            log.debug("job %s: %s", summary.job, text)

    def _note_waiting(self, summary: Summary) -> None:
        if log.isEnabledFor(logging.DEBUG):
            self._log_summary(summary)
        wanted, old = summary.waiting_for, self._waiting_for
        self._waiting_for = wanted
        if wanted and self._job.session.embedded:
            raise HiveError(
                f"the job needs {wanted}, which the embedded hive does not have: "
                "ask for less, or start `hive overlord` and a `hive drone` that has it"
            )
        if wanted and wanted != old:
            text = f"waiting for {wanted}: the hive has none at the moment"
            self._notify(Notice("info", text if summary.started else f"queued, {text}"))

    def _say_once(self, notice: Notice) -> None:
        if notice not in self._said and len(self._said) < NOTICES:
            self._said.add(notice)
            self._notify(notice)

    def _save_files(self, update: Update) -> None:
        if self._saver:
            for saved in update.report.saved:
                self._saver.save(saved)
            for file in update.files:
                self._saver.collect(file)


def value_of(session: Session, outcome: Outcome) -> Any:
    """The task's result, or None if it gave none. Raises TaskError if it failed."""
    if outcome.blobs:
        session.fetch(outcome.blobs)
    if outcome.failure:
        raise error_of(session, outcome)
    return load(outcome.value, session.values) if outcome.value else None


def error_of(session: Session, outcome: Outcome) -> TaskError:
    assert outcome.failure
    error = rebuild_error(outcome.failure.fault(), outcome.value, session.values)
    if path := missed_path(outcome.failure.message):
        how = ", and open it by a relative path" if os.path.isabs(path) else ""
        unshipped = f"{path} is here, but was not shipped. Give deps=[{path!r}]{how}."
        for each in filter(None, (error, error.__cause__)):
            each.add_note(spelling_advice(path) or unshipped)
    return error
