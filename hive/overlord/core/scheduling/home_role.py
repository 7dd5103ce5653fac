"""At the home of an unfinished job: what enters its pool, and what happens when a task ends."""

from collections.abc import Sequence
from functools import partial

from hive.overlord.core.context import OverlordContext, Route
from hive.overlord.core.replication.job_state import JobState
from hive.overlord.core.scheduling.backlog import Backlog
from hive.overlord.core.scheduling.job_queue import QueueEntry, Taker
from hive.overlord.core.scheduling.lender import Lender, Stall
from hive.overlord.core.scheduling.takers import Borrower
from hive.wire.codec import batches, unpack
from hive.wire.messages import Claim, Consume, PutTask, Stop, TaskResult
from hive.wire.records import Items, Record, Report, Results
from hive.wire.tasks import Outcome, Task, root_index
from hive.wire.world import Action


class HomeRole:
    def __init__(
        self, node: OverlordContext, lender: Lender, stall: Stall, ledger: JobState, on_lent: Action
    ) -> None:
        self.pool = stall.pool
        self.backlog = Backlog(node, ledger, stall.pool, lender)
        self._node = node
        self._lender = lender
        self._stall = stall
        self._ledger = ledger
        self._on_lent = on_lent
        stall.after_lending = self._after_lending
        self.pool.settle([task for task in self.pool.entries if self._is_over(task)])
        lender.wake()

    def pause(self, seconds: float) -> None:
        """Lends nothing until those who work for an earlier home have said what they have."""

        def resume() -> None:
            if not self.backlog.closed:
                self.pool.paused = False
                self._lender.wake()

        self.pool.paused = True
        self._node.world.later(seconds, resume)

    def close(self) -> None:
        """Leaves in the pool only what the drones here have."""
        self.backlog.closed = True
        pool = self.pool
        pool.paused = False
        self._stall.borrowers.clear()
        for taker in [taker for taker in pool.loans if isinstance(taker, Borrower)]:
            pool.release(taker, list(pool.loans[taker]))
            del pool.loans[taker]
        pool.forsake([entry for entry in pool.entries.values() if not entry.holders])
        for entry in pool.entries.values():
            entry.askers = ()

    def on_records(self, records: Sequence[Record], source: Route | None) -> None:
        for record in records:
            if isinstance(record.head, Items):
                self.backlog.add(record)
            elif isinstance(record.head, Results):
                self._answer(self.pool.conclude(record.head, source or ()), record)
        self.backlog.refill()
        self._lender.wake()

    def on_dropped(self, records: Sequence[Record], source: Route) -> None:
        """The borrower let these tasks go when their records passed, and we did not take them."""
        if borrower := self._stall.borrowers.get(source.overlord):
            for record in records:
                if isinstance(record.head, Results):
                    self.pool.queue_first(self.pool.release(borrower, record.head.ids()))
            self._lender.wake()

    # Borrowers and drones

    def on_borrower_message(self, name: str, message: Claim | Consume | PutTask) -> None:
        if isinstance(message, Claim) and message.fresh:
            self.lose_borrower(name)
            borrower = Borrower(name, lambda message: self._node.ring.send(name, message))
            self._stall.borrowers[name] = borrower
        if (taker := self._stall.borrowers.get(name)) is None:
            return
        if isinstance(message, Consume):
            taker.on_request(message)
        elif isinstance(message, PutTask):
            self.on_returned(taker, message.returned)
        elif message.round == self.pool.brief.round:
            self.on_claim(taker, message.tasks)
        self._lender.wake()

    def lose_borrower(self, name: str) -> None:
        if borrower := self._stall.borrowers.pop(name, None):
            self._lender.lose(borrower, self._node.grace, [self._stall])

    def on_claim(self, taker: Taker, tasks: Sequence[Task]) -> None:
        pool = self.pool
        if over := tuple(task.id for task in tasks if self._is_over(task.id)):
            taker.send(Stop(pool.job, over))
        entries = [pool.enter(task) for task in tasks if not self._is_over(task.id)]
        others: dict[Taker, list[Task]] = {}
        for entry in entries:
            for holder in entry.holders:
                if isinstance(holder, Borrower) and holder is not taker and not holder.lost:
                    others.setdefault(holder, []).append(entry.task)
        pool.lend(entries, taker, self._node.world.now())
        if subtasks := [entry for entry in entries if not entry.task.is_root]:
            self._look_up(subtasks)  # the ledger knows which roots have ended, but not these
        for holder, claimed in others.items():
            holder.send(Claim(pool.job, pool.brief.round, tuple(claimed)))

    def on_returned(self, taker: Taker, tasks: Sequence[Task]) -> None:
        self.pool.queue_first(self.pool.give_back(taker, tasks))

    # Subtasks

    def on_subtasks(self, asker: Route, tasks: Sequence[Task]) -> None:
        pool = self.pool
        entries = [pool.enter(task) for task in tasks if not self._is_over(task.id)]
        for entry in entries:
            if asker not in entry.askers:
                entry.askers += (asker,)
        if digests := sorted({digest for entry in entries for digest in entry.task.blobs}):
            # Only the asker's supervisor has them, and it does not know that they are needed.
            self._node.blobs.fetch(digests, self._node.ring.addresses(), lambda trouble: None)
        if any(task.resumed for task in tasks):
            self._look_up(entries)
        else:
            pool.queue_first(entries)
            self._lender.wake()

    def on_abandoned(self, asker: Route, ids: Sequence[bytes]) -> None:
        entries = [entry for task in ids if (entry := self.pool.entries.get(task))]
        for entry in entries:
            entry.askers = tuple(route for route in entry.askers if route.spoke != asker.spoke)
        self.pool.settle([entry.task.id for entry in entries if not entry.askers])

    def _look_up(self, entries: list[QueueEntry]) -> None:
        ids = [entry.task.id for entry in entries]
        self._node.journal.subtasks(self.pool.job, ids, partial(self._recollect, entries))

    def _recollect(self, entries: list[QueueEntry], records: list[Record]) -> None:
        """Answers from the journal the subtasks that have ended before, and queues the others."""
        if self.backlog.closed:
            return
        wanted = {entry.task.id for entry in entries}
        found: dict[bytes, Outcome] = {}
        for record in records:
            current = isinstance(record.head, Results) and record.head.round == self._ledger.round
            for outcome in _outcomes(record):
                earlier = found.get(outcome.id)
                better = earlier is None or (earlier.failure and not outcome.failure)
                if outcome.id in wanted and better and (current or not outcome.failure):
                    found[outcome.id] = outcome
        self._relay(self.pool.settle(found), found)
        self.pool.queue_first(entries)
        self._lender.wake()

    def _answer(self, awaited: list[QueueEntry], record: Record) -> None:
        if awaited:
            self._relay(awaited, {outcome.id: outcome for outcome in _outcomes(record)})

    def _relay(self, awaited: list[QueueEntry], outcomes: dict[bytes, Outcome]) -> None:
        answers: dict[Route, list[Outcome]] = {}
        for entry in awaited:
            for asker in entry.askers if entry.task.id in outcomes else ():
                answers.setdefault(asker, []).append(outcomes[entry.task.id])
        for asker, wanted in answers.items():
            for batch in batches(wanted):
                self._node.tell(asker, TaskResult(self.pool.job, batch))

    def _is_over(self, task: bytes) -> bool:
        return root_index(task) in self._ledger.done

    def _after_lending(self) -> None:
        self.backlog.refill()
        self._on_lent()


def _outcomes(record: Record) -> tuple[Outcome, ...]:
    report: Report = unpack(record.body, Report)
    return report.outcomes
