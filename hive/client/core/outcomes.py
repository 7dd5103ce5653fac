"""Turns a job's records into exactly one outcome per root task, whatever repeats they hold."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from hive.wire.codec import unpack
from hive.wire.messages import Summary, Watching
from hive.wire.ranges import Ranges
from hive.wire.records import Collected, Record, RecordSet, Redo, Report, Results, Retry, preference
from hive.wire.tasks import ID_PART_BYTES, Outcome, root_id, root_index


class Update(NamedTuple):
    """What one record adds. `outcomes` are those of root tasks that had none yet."""

    record: Record
    report: Report
    outcomes: list[Outcome]
    files: Sequence[Collected] = ()
    """The written files to save: those of these outcomes, of subtasks, and of pools' workers."""


class OutcomeTracker:
    """Knows which root tasks a reader has had an outcome for, and chooses between rivals."""

    def __init__(self) -> None:
        self.summary: Summary | None = None
        self.current = False
        """Every record that the summary counts has come."""
        self.round = 0
        self.seen = Ranges()
        self.have = RecordSet()
        """The records that have been read."""
        self._generations: dict[int, int] = {}
        self._lost: set[str] = set()
        self._contested = Ranges()
        self._candidates: dict[bytes, tuple[tuple[int, float, str], Record, Outcome]] = {}

    @property
    def finished(self) -> bool:
        return self.current and self.summary is not None and self.summary.state != "running"

    def on_watching(self, watching: Watching) -> Iterator[Update]:
        self.summary, self.current = watching.summary, watching.current
        self.round = max(self.round, watching.summary.round)
        self._contested = Ranges(watching.contested)
        if watching.current:
            candidates, self._candidates = self._candidates, {}
            for _, record, outcome in candidates.values():
                if self._is_first(outcome):
                    report: Report = unpack(record.body, Report)
                    files = [
                        f for f in report.collected if f.task == outcome.id and not f.first_task
                    ]
                    yield Update(record, Report(), [outcome], files)

    def on_rewind(self) -> None:
        self.current = False

    def on_other_record(self, record: Record) -> None:
        self.have.add(record)
        if isinstance(head := record.head, Retry):
            # The Watching that opens a stream says so too, but is dropped if another was asked for.
            self.round = max(self.round, head.round)
        elif isinstance(head, Redo):
            self._lost.update(head.lost)
            for index in Ranges(head.tasks):
                self._generations[index] = max(head.generation, self._generations.get(index, 0))
                self._candidates.pop(root_id(index), None)

    def blobs_needed(self, record: Record, head: Results) -> list[str]:
        """Those of the saved files and of the new outcomes of root tasks that the record has."""
        if not record.blobs:
            return []
        report = self._read(record, head)
        new = [
            o
            for o in report.outcomes
            if len(o.id) == ID_PART_BYTES and root_index(o.id) not in self.seen
            if head.counts(o, self.round)
        ]
        return [
            *(saved.blob for saved in report.saved),
            *(digest for outcome in new for digest in outcome.blobs),
            *(file.blob for file in self._files(report, head, new) if file.blob),
        ]

    def on_results(self, record: Record, head: Results) -> Update:
        self.have.add(record)
        report = self._read(record, head)
        self.round = max(self.round, head.round)
        spans = head.succeeded + head.failed
        plain = head.round == self.round and not (self._contested or self._candidates or self._lost)
        if plain and not any(self.seen.count(*span) for span in spans):
            for span in spans:
                self.seen.add(*span)
            roots = [o for o in report.outcomes if len(o.id) == ID_PART_BYTES]
            return Update(record, report, roots, report.collected)
        counted = (
            outcome
            for outcome in report.outcomes
            if len(outcome.id) == ID_PART_BYTES and head.counts(outcome, self.round)
        )
        fresh = [o for o in counted if not self._hold_back(record, o) and self._is_first(o)]
        return Update(record, report, fresh, self._files(report, head, fresh))

    def _files(self, report: Report, head: Results, roots: list[Outcome]) -> list[Collected]:
        """Leaves out those of a repeated root task, and of a failure that was retried since."""
        if not report.collected:
            return []
        chosen = {outcome.id for outcome in roots}
        retried = {o.id for o in report.outcomes if not head.counts(o, self.round)}
        return [
            file
            for file in report.collected
            if file.first_task
            or (
                file.task in chosen if len(file.task) == ID_PART_BYTES else file.task not in retried
            )
        ]

    def _read(self, record: Record, head: Results) -> Report:
        """Leaves out what a Redo has made void."""
        report: Report = unpack(record.body, Report)
        if not self._generations:
            return report

        def counts(task: bytes) -> bool:
            return head.generation(task) >= self._generations.get(root_index(task), 0)

        return replace(
            report,
            output=tuple(output for output in report.output if counts(output.task)),
            saved=tuple(s for s in report.saved if counts(s.task) or s.blob not in self._lost),
            outcomes=tuple(outcome for outcome in report.outcomes if counts(outcome.id)),
            collected=tuple(
                f for f in report.collected if counts(f.task) or f.blob not in self._lost
            ),
        )

    def _hold_back(self, record: Record, outcome: Outcome) -> bool:
        """Of rival outcomes, every reader picks the same: a success, and then the earliest."""
        rival = self._candidates.get(outcome.id)
        if rival is None and int.from_bytes(outcome.id) not in self._contested:
            return False
        rank = preference(record, outcome)
        if rival is None or rank < rival[0]:
            self._candidates[outcome.id] = rank, record, outcome
        return True

    def _is_first(self, outcome: Outcome) -> bool:
        index = int.from_bytes(outcome.id)
        first = index not in self.seen
        self.seen.add(index, index + 1)
        return first
