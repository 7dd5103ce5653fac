"""At the home of an unfinished job: what enters its queue, and what happens when a task ends."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, assert_never

from hive.overlord.core.context import OverlordContext, Route
from hive.overlord.core.home.backlog import Backlog
from hive.overlord.core.home.blame import Blame
from hive.overlord.core.home.circulation import Circulation
from hive.overlord.core.home.durability import Durability
from hive.overlord.core.home.prefetching import Prefetching
from hive.overlord.core.home.published import PublishedSubtasks
from hive.overlord.core.home.value_copies import ValueCopies
from hive.overlord.core.home.withdrawals import Withdrawals
from hive.overlord.core.replication.replica import Replica
from hive.overlord.core.scheduling.job_queue import JobQueue, QueueEntry
from hive.overlord.core.scheduling.lender import Lender
from hive.overlord.core.scheduling.takers import Borrower, Taker
from hive.wire import decisions
from hive.wire.messages import (
    AskCopies,
    AskTuples,
    AskVerdict,
    Borrow,
    Claim,
    ClaimTuples,
    Consume,
    CopiesReady,
    EndWait,
    ItemComing,
    Publish,
    Return,
    ReturnTuple,
    Stalled,
    Stop,
    Unpublish,
    Withdraw,
)
from hive.wire.ranges import Ranges
from hive.wire.records import Items, Record, Redo, Results, Tuples
from hive.wire.tasks import Task, root_id
from hive.wire.world import Action

if TYPE_CHECKING:
    from hive.overlord.core.home.stalls import StallWatch

FIRST_REQUEST_SECONDS = 0.1
"""The longest that a new job waits to hear from other overlords. It usually takes a round trip."""

FromBorrower = Borrow | Claim | Consume | Return
ForRole = (
    Publish
    | Unpublish
    | Withdraw
    | AskVerdict
    | AskCopies
    | ItemComing
    | AskTuples
    | EndWait
    | ReturnTuple
    | ClaimTuples
    | Stalled
)


class HomeRole:
    """Keeps one job's queue in step with its records, and with what its takers say they have."""

    def __init__(
        self,
        context: OverlordContext,
        lender: Lender,
        queue: JobQueue,
        replica: Replica,
        announce: Action,
        durability: Durability,
    ) -> None:
        """`announce` tells the job's watchers if what the job waits for has changed."""
        state = replica.state
        self.queue = queue
        self.blame = Blame(context, replica, queue)
        self._prefetching = Prefetching(context, lender, queue)
        self.backlog = Backlog(
            context, state, queue, lender, self._prefetching, replica.checkpoints.roots
        )
        self._copies = ValueCopies(context, queue.job)
        self.subtasks = PublishedSubtasks(context, lender, queue, state, self._copies, durability)
        self._context = context
        self._lender = lender
        self._state = state
        self._announce = announce
        self._withdrawals = Withdrawals(replica, queue)
        self._circulation = Circulation(context, lender, queue)
        self._replica = replica
        self._had_tuples = state.has_tuples
        self._stalls: StallWatch | None = None
        self._claims_due = context.world.now()
        self._closed = False
        queue.settle([task for task in queue.entries if state.root_has_ended(task)])
        self._await_borrowers()
        lender.wake(queue)

    def _await_borrowers(self) -> None:
        """Or a job of a few tasks would crowd the drones here before any others had asked."""
        queue, peers = self.queue, self._context.ring.peers

        def give_up() -> None:
            if queue.unheard and not self._closed:
                queue.unheard.clear()
                self._lender.wake(queue)

        queue.unheard = {name for name, peer in peers.items() if peer.load and peer.load.workers}
        if queue.unheard:
            drones = self._lender.drones.values()
            queue.unused_drones = sum(drone.free.slots == drone.offer.slots for drone in drones)
            self._context.world.later(FIRST_REQUEST_SECONDS, give_up)

    def pause(self, seconds: float) -> None:
        """Lends nothing until those who work for an earlier home have said what they have."""

        def resume() -> None:
            if not self._closed:
                self.queue.paused = False
                self._withdrawals.apply_and_ask()
                self._lender.wake(self.queue)

        decisions.note(
            self.queue.job, "lending nothing for %g s, while drones claim tasks", seconds
        )
        self.queue.paused = True
        self._claims_due = self._context.world.now() + self._context.moving_claim_seconds
        self._context.note_worker_lost()
        self._context.world.later(seconds, resume)

    def close(self) -> None:
        self._closed = True
        self.backlog.close()
        self.subtasks.close()
        self.blame.close()
        self._copies.close()
        self._circulation.close()
        if self._stalls:
            self._stalls.space.close()
        self.queue.keep_only_drones_loans()

    def _stall_watch(self) -> "StallWatch":
        """It owns the tuple space. Both are made, and imported, only for a job with tuples."""
        if self._stalls is None:
            from hive.overlord.core.home.stalls import StallWatch

            self._stalls = StallWatch(
                self._context, self._replica, self.queue, self.backlog, not self._had_tuples
            )
            if (seconds := self._claims_due - self._context.world.now()) > 0:
                self._stalls.space.pause(seconds)
        return self._stalls

    def lose_spokes(self, is_lost: Callable[[Route], bool]) -> None:
        if self._stalls:
            self._stalls.space.lose(is_lost)

    def after_lending(self) -> None:
        self.backlog.refill()
        if self.queue.drop_unmet_reservations(self._context.all_workers):
            self._lender.wake(self.queue)
        self._circulation.after_lending()
        self._announce()

    def on_spoke_message(self, route: Route, message: ForRole) -> None:
        match message:
            case Publish():
                self.subtasks.on_published(route, message.tasks)
            case Unpublish():
                self.subtasks.on_unpublished(route, message.tasks)
            case Withdraw():
                self._withdrawals.add(message.tasks)
            case AskVerdict():
                self.blame.on_question(route, message)
            case AskTuples() | EndWait() | ReturnTuple() | ClaimTuples():
                self._stall_watch().space.on_message(route, message)
                return
            case Stalled():
                self._stall_watch().on_answer(route, message)
                return
            case ItemComing():
                self._prefetching.on_coming(message)
            case AskCopies():
                ready = CopiesReady(message.job, message.request)
                self._copies.request(message.values, lambda: self._context.tell(route, ready))
            case _:
                assert_never(message)
        self._lender.wake(self.queue)

    def on_records(self, records: Sequence[Record], author: Route | None) -> None:
        if self._state.has_tuples:
            self._stall_watch().space.on_records(records, author)
            if all(isinstance(record.head, Tuples) for record in records):
                return
        for record in records:
            if isinstance(record.head, Results):
                self._on_results(record, record.head, author)
            elif isinstance(record.head, Items):
                self.backlog.add(record)
                self._withdrawals.apply()
            elif isinstance(record.head, Redo):
                self._on_redo(record.head)
        self.backlog.refill()
        self._lender.wake(self.queue)

    def on_refused(self, records: Sequence[Record], author: Route) -> None:
        """The borrower let these tasks go when their records passed, and we did not take them."""
        if borrower := self.queue.borrowers.get(author.overlord):
            for record in records:
                if isinstance(record.head, Results):
                    self.queue.queue_first(self.queue.release(borrower, record.head.ids()))
            self._lender.wake(self.queue)

    def on_expired(self, entries: list[QueueEntry]) -> None:
        self.queue.queue_first(entries)
        self._withdrawals.apply()

    def _on_results(self, record: Record, head: Results, author: Route | None) -> None:
        decisions.note_tasks(self.queue.job, _ids(head), "ended on %s", head.drone or "its home")
        reporters = (author.overlord, author.spoke) if author else ()
        self.subtasks.answer(self.queue.settle_results(head, reporters), record)
        self.blame.on_results(head)
        if record.blobs:
            self._copies.on_blobs(record.blobs)
        if self._state.generations:
            for index in Ranges(head.succeeded + head.failed):
                if index in self._state.done:
                    continue
                if head.drone:  # this outcome is of an earlier generation
                    self.backlog.add_again(index)
                else:  # the client has stopped the task, and did not know its generation
                    self._withdrawals.cancel([index])

    def _on_redo(self, redo: Redo) -> None:
        for index in Ranges(redo.tasks):
            entry = self.queue.entries.get(root_id(index))
            if index not in self._state.done and (
                not entry or entry.task.generation < redo.generation
            ):
                decisions.note_tasks(
                    self.queue.job, [root_id(index)], "runs again: its result is lost"
                )
                self.queue.settle([root_id(index)])
                self.backlog.add_again(index)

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
                self.queue.unheard.discard(name)
            case Return():
                self.on_returned(borrower, message.tasks)
            case Claim():
                if message.round == self.queue.job_round.round:
                    self.on_claim(borrower, message.tasks)
            case Borrow():
                pass
            case _:
                assert_never(message)
        self._lender.wake(self.queue)

    def lose_borrower(self, name: str) -> None:
        if borrower := self.queue.borrowers.pop(name, None):
            self._lender.lose(borrower, self._context.claim_seconds, [self.queue])

    def on_claim(self, taker: Taker, tasks: Sequence[Task]) -> None:
        queue, has_ended = self.queue, self._state.root_has_ended
        decisions.note_tasks(queue.job, (task.id for task in tasks), "claimed by %s", taker.name)
        if ended := tuple(task.id for task in tasks if has_ended(task.id)):
            taker.send(Stop(queue.job, ended))
        entries = [queue.enter(task) for task in tasks if not has_ended(task.id)]
        queue.tell_of_claim({task.id: task.attempt for task in tasks}, taker)
        queue.lend(entries, taker, self._context.world.now())
        if subtasks := [entry for entry in entries if not entry.task.is_root]:
            self.subtasks.look_up(subtasks)  # only the journal knows which of these have ended
        self._withdrawals.apply_and_ask()

    def on_returned(self, taker: Taker, tasks: Sequence[Task]) -> None:
        decisions.note_tasks(self.queue.job, (t.id for t in tasks), "returned by %s", taker.name)
        self.queue.queue_first(self.queue.give_back(taker, tasks, self._context.world.now()))
        self._withdrawals.apply()


def _ids(results: Results) -> Iterator[bytes]:
    """Lazy, as it is wanted only for `--verbose`."""
    yield from results.ids()
