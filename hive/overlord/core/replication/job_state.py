"""Where a job stands, worked out from the heads of its records in whatever order they came."""

from typing import Literal

from hive.wire.ranges import Ranges
from hive.wire.records import Cancel, Items, Open, Record, RecordSet, Results, Seal
from hive.wire.tasks import JobRound, Spec, root_index


class JobState:
    """Which records and root tasks a job has, and which of those tasks have ended."""

    def __init__(self) -> None:
        self.have = RecordSet()
        self.opening: Record | None = None
        self.known = Ranges()
        """The root tasks whose Items records are here."""
        self.done = Ranges()
        self.failed = Ranges()
        """Those of `done` that have no success on record, in this round."""
        self.contested = Ranges()
        """Root tasks with more than one outcome on record."""
        self.with_subtasks = Ranges()
        """Root tasks that have not succeeded and have subtasks on record."""
        self.total: int | None = None
        self.abandoned = False
        self.round = 0
        self.subtasks = 0
        self.updated = 0.0
        self._cancelled_round = -1

    @property
    def spec(self) -> Spec:
        assert self.opening is not None and isinstance(self.opening.head, Open)
        return self.opening.head.spec

    @property
    def job_round(self) -> JobRound:
        return JobRound(self.spec, self.round)

    @property
    def status(self) -> Literal["running", "done", "failed", "cancelled"]:
        complete = self.abandoned or (self.total is not None and len(self.known) >= self.total)
        if (
            complete
            and len(self.done) >= len(self.known)
            and not any(self.done.missing(*span) for span in self.known.spans())
        ):
            return "failed" if self.failed else "done"
        return "cancelled" if self._cancelled_round >= self.round else "running"

    def root_has_ended(self, task: bytes) -> bool:
        """Whether the task, or for a subtask the root task above it, has an outcome."""
        return root_index(task) in self.done

    def apply(self, record: Record) -> bool:
        """Returns whether the record is new."""
        if not self.have.add(record):
            return False
        self.updated = max(self.updated, record.at)
        head = record.head
        if isinstance(head, Results):
            self._apply_results(head)
        elif isinstance(head, Items):
            self.known.add(head.start, head.stop)
        elif isinstance(head, Open):
            self.opening = self.opening or record
        elif isinstance(head, Seal):
            self.abandoned |= head.total is None
            self.total = self.total if head.total is None else head.total
        else:
            self._reach(head.round)
            if isinstance(head, Cancel):
                self._cancelled_round = max(self._cancelled_round, head.round)
        return True

    def _reach(self, round_: int) -> None:
        if round_ > self.round:
            self.round = round_
            for span in self.failed.spans():
                self.done.remove(*span)
            self.failed = Ranges()

    def _apply_results(self, head: Results) -> None:
        self._reach(head.round)
        self.subtasks += len(head.subtasks)
        for index in set(map(root_index, head.subtasks)):
            if index not in self.done or index in self.failed:
                self.with_subtasks.add(index, index + 1)
        for span in head.succeeded:
            self._note_rivals(*span)
            self.done.add(*span)
            self.failed.remove(*span)
            self.with_subtasks.remove(*span)
        for span in head.failed if head.round == self.round else ():
            self._note_rivals(*span)
            for first in self.done.missing(*span):
                self.failed.add(*first)
            self.done.add(*span)

    def _note_rivals(self, start: int, stop: int) -> None:
        for span in self.done.within(start, stop):
            self.contested.add(*span)
