"""Where a job stands, worked out from the heads of its records in whatever order they came."""

from typing import Literal, assert_never

from hive.wire.figures import TaskFigures
from hive.wire.ranges import Ranges
from hive.wire.records import (
    Cancel,
    Items,
    Open,
    PackagePiece,
    Presence,
    Record,
    RecordSet,
    Redo,
    Results,
    Retry,
    Seal,
    Tuples,
)
from hive.wire.tasks import JobRound, Spec, root_index

JobStatus = Literal["running", "done", "failed", "cancelled"]


class JobState:
    """Which records and root tasks a job has, and which of those tasks have ended."""

    def __init__(self) -> None:
        self.have = RecordSet()
        self.opening: Record | None = None
        self.control: list[Record] = []
        """The few records that say how to read the others. Every stream sends them first."""
        self.known = Ranges()
        """The root tasks whose Items records are here."""
        self.done = Ranges()
        self.failed = Ranges()
        """Those of `done` that have no success on record, in this round."""
        self.contested = Ranges()
        """Root tasks with more than one outcome on record."""
        self.with_subtasks = Ranges()
        """Root tasks that have not succeeded and have subtasks on record."""
        self.generations: dict[int, int] = {}
        """Of the root tasks that a Redo has named."""
        self.lost: set[str] = set()
        """The blobs that a Redo has named."""
        self.packages: dict[str, dict[int, PackagePiece]] = {}
        """What the client has sent of its packages, by name and then by number."""
        self.total: int | None = None
        self.presence = Presence(0, 0, "present")
        self.round = 0
        self.subtasks = 0
        self.has_tuples = False
        self.updated = 0.0
        self.figures = TaskFigures()
        self._started_round = -1
        self._withdrawn = Ranges()
        """Root tasks that a failure on no drone has ended, in this round."""
        self._cut_short = False
        self._cancelled_round = -1
        self._redone = Ranges()
        self._later_outcomes: dict[int, list[tuple[int, int, bool]]] = {}
        """By root task: the generation, round and success of each outcome after generation 0."""

    @property
    def spec(self) -> Spec:
        assert self.opening is not None and isinstance(self.opening.head, Open)
        return self.opening.head.spec

    @property
    def job_round(self) -> JobRound:
        return JobRound(self.spec, self.round)

    @property
    def status(self) -> JobStatus:
        status = self.final_status
        if status != "running" or self.presence.client == "present" or self.opening is None:
            return status
        is_program = self.spec.kind == "calls"
        if self.total is None and self._all_ended():
            # A program's job has no last item. A command's has, and it is missing.
            return "done" if is_program and not self.failed else "failed"
        has_ended = self.presence.client in ("left", "gone")
        if is_program and has_ended and self.presence.round >= self.round:
            return "cancelled"
        return "running"

    @property
    def final_status(self) -> JobStatus:
        """The status as it would be if the job's client were present."""
        complete = self._cut_short if self.total is None else len(self.known) >= self.total
        if complete and self._all_ended():
            return "failed" if self.failed else "done"
        return "cancelled" if self._cancelled_round >= self.round else "running"

    @property
    def started(self) -> bool:
        """Whether a drone has reported on a task in this round."""
        return self._started_round >= self.round

    @property
    def withdrawn(self) -> int:
        """How many of the failed root tasks were cancelled by the job's own client."""
        return sum(self.failed.count(*span) for span in self._withdrawn.spans())

    def root_has_ended(self, task: bytes) -> bool:
        """Whether the task, or for a subtask the root task above it, has an outcome."""
        return root_index(task) in self.done

    def is_void(self, results: Results, task: bytes) -> bool:
        """Whether a Redo has replaced what the record says of this task."""
        return results.generation(task) < self.generations.get(root_index(task), 0)

    def apply(self, record: Record) -> bool:
        """Returns whether the record is new."""
        if not self.have.add(record):
            return False
        head = record.head
        if not isinstance(head, Presence):
            self.updated = max(self.updated, record.at)
        if isinstance(head, Results):
            self._apply_results(head)
        elif isinstance(head, Items):
            self.known.add(head.start, head.stop)
        elif isinstance(head, Tuples):
            self.has_tuples = True
        elif isinstance(head, Open):
            self.opening = self.opening or record
        elif isinstance(head, PackagePiece):
            self.packages.setdefault(head.name, {})[head.number] = head
        else:
            self.control.append(record)
            self._apply_control(head)
        return True

    def _all_ended(self) -> bool:
        return len(self.done) >= len(self.known) and not any(
            self.done.missing(*span) for span in self.known.spans()
        )

    def _apply_control(self, head: Seal | Cancel | Retry | Presence | Redo) -> None:
        match head:
            case Seal():
                self._cut_short |= head.total is None
                self.total = self.total if head.total is None else head.total
            case Cancel():
                self._reach(head.round)
                self._cancelled_round = max(self._cancelled_round, head.round)
            case Retry():
                self._reach(head.round)
            case Presence():
                self.presence = max(self.presence, head, key=_recency)
            case Redo():
                self.lost.update(head.lost)
                for index in Ranges(head.tasks):
                    self.generations[index] = max(head.generation, self.generations.get(index, 0))
                    self._redone.add(index, index + 1)
                    self._recount(index)
            case _:
                assert_never(head)

    def _reach(self, round_: int) -> None:
        if round_ > self.round:
            self.round = round_
            for span in self.failed.spans():
                self.done.remove(*span)
            self.failed, self._withdrawn = Ranges(), Ranges()

    def _apply_results(self, head: Results) -> None:
        self._reach(head.round)
        self.subtasks += len(head.subtasks)
        if head.drone:
            self._started_round = max(self._started_round, head.round)
            self.figures = self.figures.plus(head.figures or _old_figures(head))
        elif head.round == self.round and not head.generations:  # or else their results are lost
            for span in head.failed:
                self._withdrawn.add(*span)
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
        if head.generations or self._redone:
            self._apply_generations(head)

    def _apply_generations(self, head: Results) -> None:
        succeeded, failed = Ranges(head.succeeded), Ranges(head.failed)
        for index, generation in head.generations:
            if index in succeeded or index in failed:
                outcome = generation, head.round, index in succeeded
                self._later_outcomes.setdefault(index, []).append(outcome)
        for span in head.succeeded + head.failed:
            for index in Ranges(self._redone.within(*span)):
                self._recount(index)

    def _recount(self, index: int) -> None:
        """Works out a redone task's state afresh, from the outcomes that still count."""
        successes = [
            succeeded
            for generation, round_, succeeded in self._later_outcomes.get(index, ())
            if generation >= self.generations[index] and (succeeded or round_ == self.round)
        ]
        (self.done.add if successes else self.done.remove)(index, index + 1)
        (self.failed.add if successes and not any(successes) else self.failed.remove)(
            index, index + 1
        )

    def _note_rivals(self, start: int, stop: int) -> None:
        for span in self.done.within(start, stop):
            self.contested.add(*span)


def _old_figures(head: Results) -> TaskFigures:
    """Release 0.1.0 noted only one sum for a record's root tasks and subtasks."""
    roots = sum(stop - start for start, stop in head.succeeded + head.failed)
    return TaskFigures() if head.subtasks else TaskFigures(roots, head.seconds)


def _recency(presence: Presence) -> tuple[int, int, int]:
    """Of two homes that wrote at once, the one that saw more of the client is believed."""
    seen = ("left", "gone", "silent", "present").index(presence.client)
    return presence.number, seen, presence.round
