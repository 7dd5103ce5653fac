"""At a job's home: the subtasks that drones have published, and the answers to their parents.

`hive.drone.core.subtasks.routing` lays out the routes that a subtask can take.
"""

from collections.abc import Sequence
from functools import partial

from msgspec.structs import replace

from hive.overlord.core.context import OverlordContext, Route
from hive.overlord.core.home.durability import Durability
from hive.overlord.core.home.value_copies import ValueCopies
from hive.overlord.core.replication.job_state import JobState
from hive.overlord.core.scheduling.job_queue import JobQueue, QueueEntry
from hive.overlord.core.scheduling.lender import Lender
from hive.wire import decisions
from hive.wire.codec import batches, unpack
from hive.wire.messages import TaskResult
from hive.wire.records import Record, Report, Results
from hive.wire.tasks import Outcome, Task, best, is_data_lost
from hive.wire.world import TransferFailure


class PublishedSubtasks:
    """Queues each published subtask, unless the journal has its outcome or it is running."""

    def __init__(
        self,
        context: OverlordContext,
        lender: Lender,
        queue: JobQueue,
        state: JobState,
        copies: ValueCopies,
        durability: Durability,
    ) -> None:
        self._durability = durability
        self._copies = copies
        self._context = context
        self._lender = lender
        self._queue = queue
        self._state = state
        self._closed = False

    def close(self) -> None:
        self._closed = True

    def on_published(self, parent: Route, tasks: Sequence[Task]) -> None:
        queue, context = self._queue, self._context
        decisions.note_tasks(queue.job, (t.id for t in tasks), "published by %s", parent.spoke)
        tasks = [task for task in tasks if not self._state.root_has_ended(task.id)]
        entries = [queue.enter(task) for task in tasks]
        for entry, task in zip(entries, tasks, strict=True):
            if entry.task is not task:  # its parent has run again, perhaps on another drone
                data = {"args": task.args, "blobs": task.blobs, "on_drones": task.on_drones}
                entry.task = replace(entry.task, asker=task.asker, **data)
            entry.since = entry.since or context.world.now()
            if parent not in entry.parents:
                entry.parents += (parent,)
        if digests := sorted({digest for entry in entries for digest in entry.task.stored_blobs}):
            # Only the parent's supervisor has them, and it does not know that they are needed.
            context.blobs.fetch(digests, context.ring.addresses(), lambda failure: None)
        if any(task.resumed for task in tasks):
            self.look_up(entries)
        else:
            queue.queue_first(entries)
            self._lender.wake(queue)

    def on_unpublished(self, parent: Route, ids: Sequence[bytes]) -> None:
        entries = [entry for task in ids if (entry := self._queue.entries.get(task))]
        for entry in entries:
            entry.parents = tuple(route for route in entry.parents if route.spoke != parent.spoke)
        self._queue.settle([entry.task.id for entry in entries if not entry.parents])

    def answer(self, awaited: list[QueueEntry], record: Record) -> None:
        """Passes on the outcomes, from a new record, that parents wait for."""
        if awaited:
            # Once its parent has gone on, nothing would run a subtask again for its lost tuples.
            outcomes = {outcome.id: outcome for outcome in _outcomes(record)}
            self._durability.after_tuples(record.origin, partial(self._send, awaited, outcomes))

    def look_up(self, entries: list[QueueEntry]) -> None:
        """Answers from the journal the subtasks that have ended before, and queues the others."""
        ids = [entry.task.id for entry in entries]
        self._context.journal.subtasks(self._queue.job, ids, partial(self._on_looked_up, entries))

    def _on_looked_up(self, entries: list[QueueEntry], records: list[Record]) -> None:
        """An outcome whose blobs cannot be had counts for nothing, so its subtask runs again."""
        context, state = self._context, self._state
        wanted = {entry.task.id for entry in entries}
        outcomes = [
            outcome
            for record in records
            if isinstance(head := record.head, Results)
            for outcome in _outcomes(record)
            if outcome.id in wanted and head.counts(outcome, state.round)
            if not (state.is_void(head, outcome.id) or is_data_lost(outcome.failure))
        ]

        def checked(failure: TransferFailure | None) -> None:
            missing = set(failure.digests if failure and failure.kind != "no room" else ())
            self._answer_from_journal(entries, [o for o in outcomes if missing.isdisjoint(o.blobs)])

        def check() -> None:
            digests = [digest for outcome in outcomes for digest in outcome.blobs]
            if self._closed or not digests or context.blobs.has(digests):
                checked(None)
            else:
                context.blobs.fetch(digests, context.ring.addresses(), checked)

        if not self._closed:
            self._copies.request((value for o in outcomes for value in o.on_drones), check)

    def _answer_from_journal(self, entries: list[QueueEntry], outcomes: list[Outcome]) -> None:
        if self._closed:
            return
        found: dict[bytes, Outcome] = {}
        for outcome in outcomes:
            found[outcome.id] = best([found.get(outcome.id, outcome), outcome])
        decisions.note_tasks(self._queue.job, found, "answered from the journal")
        self._send(self._queue.settle(found), found)
        self._queue.queue_first(entries)
        self._lender.wake(self._queue)

    def _send(self, awaited: list[QueueEntry], outcomes: dict[bytes, Outcome]) -> None:
        answers: dict[Route, list[Outcome]] = {}
        for entry in awaited:
            for parent in entry.parents if entry.task.id in outcomes else ():
                answers.setdefault(parent, []).append(outcomes[entry.task.id])
        for parent, wanted in answers.items():
            for batch in batches(wanted):
                self._context.tell(
                    parent, TaskResult(self._queue.job, batch, self._durability.last_tuples)
                )


def _outcomes(record: Record) -> tuple[Outcome, ...]:
    report: Report = unpack(record.body, Report)
    return report.outcomes
