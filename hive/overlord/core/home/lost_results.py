"""At a job's home: has a task run again when its result, or a file that it saved, is lost.

That happens when somebody wants it: when its drone cannot deliver it, or a reader is about to be
sent its record. A loss that nobody would notice repeats no side effects.
"""

import logging
from collections.abc import Collection, Sequence

from hive.overlord.core.context import OverlordContext
from hive.overlord.core.replication.replica import Replica
from hive.wire.codec import unpack
from hive.wire.ranges import spans_of
from hive.wire.records import Notice, Record, Redo, Report, Results
from hive.wire.tasks import ID_PART_BYTES, data_lost, root_index
from hive.wire.world import Action, TransferFailure

log = logging.getLogger("hive")

GENERATIONS = 3
"""A task fails once its result has been lost more often than this, as on a disk that spoils all."""
CHECK_TRIES = 4
RETRY_SECONDS = 0.5
"""A holder that cannot be reached gets a few tries. After that, running again is quicker."""


class LostResults:
    """Writes a job's Redo records."""

    def __init__(self, context: OverlordContext, replica: Replica) -> None:
        self._context = context
        self._replica = replica
        self._closed = False

    def close(self) -> None:
        self._closed = True

    def check(self, records: Sequence[Record], then: Action, tries: int = CHECK_TRIES) -> None:
        """Repairs the blobs of these records, or redoes their tasks, and then calls `then`."""
        context = self._context
        results = [
            record for record in records if record.blobs and isinstance(record.head, Results)
        ]
        digests = [digest for record in results for digest in record.blobs]

        def fetched(failure: TransferFailure | None) -> None:
            if self._closed:
                return
            if failure and (failure.kind == "unreachable" or not context.knows_ring) and tries > 1:
                context.world.later(RETRY_SECONDS, lambda: self.check(records, then, tries - 1))
                return
            if failure and failure.kind != "no room":  # the reader can get those from others
                self.redo(results, failure.digests)
            then()

        if not digests or context.blobs.has(digests):
            then()
        else:
            context.blobs.fetch(digests, context.ring.addresses(), fetched)

    def redo(self, records: Sequence[Record], digests: Collection[str]) -> None:
        lost = set(digests)
        for record in records:
            if isinstance(record.head, Results) and not lost.isdisjoint(record.blobs):
                self._redo_record(record, record.head, lost)

    def _redo_record(self, record: Record, head: Results, lost: set[str]) -> None:
        """A subtask's result needs no Redo: the parent that misses it asks for it again."""
        replica, state = self._replica, self._replica.state
        report: Report = unpack(record.body, Report)
        tasks = [saved.task for saved in report.saved if saved.blob in lost]
        tasks += [file.task for file in report.collected if file.blob in lost]
        tasks += [
            outcome.id
            for outcome in report.outcomes
            if len(outcome.id) == ID_PART_BYTES and head.counts(outcome, state.round)
            if not lost.isdisjoint(outcome.blobs)
        ]
        blobs = tuple(sorted(lost.intersection(record.blobs)))
        by_generation: dict[int, set[int]] = {}
        for task in tasks:
            if not (state.is_void(head, task) and state.lost.issuperset(blobs)):
                by_generation.setdefault(head.generation(task) + 1, set()).add(root_index(task))
        for generation, indexes in by_generation.items():
            log.warning(
                "job %s: the results or files of %d task(s) are lost", replica.job, len(indexes)
            )
            if not self._closed:
                replica.notify(_NOTICE)
                replica.write(Redo(generation, spans_of(indexes), blobs))
            if generation > GENERATIONS and not self._closed:
                text = f"the task's result was lost {generation} times: check the nodes' disks"
                replica.fail(sorted(indexes), data_lost(text))


_NOTICE = Notice("info", "a result or saved file was damaged or deleted, so its task runs again")
