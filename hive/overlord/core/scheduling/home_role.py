"""At the home of an unfinished job: what enters its queue, and what happens when a task ends."""

from collections.abc import Iterator, Sequence
from typing import assert_never

from hive.overlord.core.context import OverlordContext, Route
from hive.overlord.core.replication.job_state import JobState
from hive.overlord.core.scheduling.backlog import Backlog
from hive.overlord.core.scheduling.job_queue import JobQueue
from hive.overlord.core.scheduling.lender import Lender
from hive.overlord.core.scheduling.published import PublishedSubtasks
from hive.overlord.core.scheduling.takers import Borrower, Taker
from hive.wire import decisions
from hive.wire.messages import Borrow, Claim, ClaimedElsewhere, Consume, Return, Stop
from hive.wire.records import Items, Record, Results
from hive.wire.tasks import Task
from hive.wire.world import Action

FromBorrower = Borrow | Claim | Consume | Return


class HomeRole:
    """Keeps one job's queue in step with its records, and with what its takers say they have."""

    def __init__(
        self,
        context: OverlordContext,
        lender: Lender,
        queue: JobQueue,
        state: JobState,
        announce: Action,
    ) -> None:
        """`announce` tells the job's watchers if what the job waits for has changed."""
        self.queue = queue
        self.backlog = Backlog(context, state, queue, lender)
        self.subtasks = PublishedSubtasks(context, lender, queue, state)
        self._context = context
        self._lender = lender
        self._state = state
        self._announce = announce
        self._closed = False
        queue.settle([task for task in queue.entries if state.root_has_ended(task)])
        lender.wake()

    def pause(self, seconds: float) -> None:
        """Lends nothing until those who work for an earlier home have said what they have."""

        def resume() -> None:
            if not self._closed:
                self.queue.paused = False
                self._lender.wake()

        decisions.note(
            self.queue.job, "lending nothing for %g s, while drones claim tasks", seconds
        )
        self.queue.paused = True
        self._context.world.later(seconds, resume)

    def close(self) -> None:
        self._closed = True
        self.backlog.close()
        self.subtasks.close()
        self.queue.keep_only_drones_loans()

    def after_lending(self) -> None:
        self.backlog.refill()
        self._announce()

    def on_records(self, records: Sequence[Record], source: Route | None) -> None:
        for record in records:
            if isinstance(record.head, Items):
                self.backlog.add(record)
            elif isinstance(record.head, Results):
                decisions.note_tasks(
                    self.queue.job, _ids(record.head), "ended on %s", record.head.drone
                )
                self.subtasks.answer(self.queue.settle_results(record.head, source or ()), record)
        self.backlog.refill()
        self._lender.wake()

    def on_dropped(self, records: Sequence[Record], source: Route) -> None:
        """The borrower let these tasks go when their records passed, and we did not take them."""
        if borrower := self.queue.borrowers.get(source.overlord):
            for record in records:
                if isinstance(record.head, Results):
                    self.queue.queue_first(self.queue.release(borrower, record.head.ids()))
            self._lender.wake()

    def on_borrower_message(self, name: str, message: FromBorrower) -> None:
        """What was meant for an earlier home or round is dropped: the borrower starts afresh."""
        if isinstance(message, Borrow):
            self.lose_borrower(name)
            ring = self._context.ring
            self.queue.borrowers[name] = Borrower(name, lambda message: ring.send(name, message))
        if (borrower := self.queue.borrowers.get(name)) is None:
            return
        match message:
            case Consume():
                borrower.on_request(message)
            case Return():
                self.on_returned(borrower, message.tasks)
            case Claim():
                if message.round == self.queue.job_round.round:
                    self.on_claim(borrower, message.tasks)
            case Borrow():
                pass
            case _:
                assert_never(message)
        self._lender.wake()

    def lose_borrower(self, name: str) -> None:
        if borrower := self.queue.borrowers.pop(name, None):
            self._lender.lose(borrower, self._context.grace, [self.queue])

    def on_claim(self, taker: Taker, tasks: Sequence[Task]) -> None:
        queue, has_ended = self.queue, self._state.root_has_ended
        decisions.note_tasks(queue.job, (task.id for task in tasks), "claimed by %s", taker.name)
        if ended := tuple(task.id for task in tasks if has_ended(task.id)):
            taker.send(Stop(queue.job, ended))
        entries = [queue.enter(task) for task in tasks if not has_ended(task.id)]
        others: dict[Taker, list[bytes]] = {}
        for entry in entries:
            for other in entry.takers:
                if isinstance(other, Borrower) and other is not taker and not other.lost:
                    others.setdefault(other, []).append(entry.task.id)
        queue.lend(entries, taker, self._context.world.now())
        if subtasks := [entry for entry in entries if not entry.task.is_root]:
            self.subtasks.look_up(subtasks)  # only the journal knows which of these have ended
        for other, claimed in others.items():
            other.send(ClaimedElsewhere(queue.job, tuple(claimed)))

    def on_returned(self, taker: Taker, tasks: Sequence[Task]) -> None:
        decisions.note_tasks(self.queue.job, (t.id for t in tasks), "returned by %s", taker.name)
        self.queue.queue_first(self.queue.give_back(taker, tasks))


def _ids(results: Results) -> Iterator[bytes]:
    """Lazy, as it is wanted only for `--verbose`."""
    yield from results.ids()
