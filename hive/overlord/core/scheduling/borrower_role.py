"""An overlord's part in a job whose home is elsewhere: it borrows tasks for its own drones."""

from collections.abc import Sequence
from typing import assert_never

from hive.overlord.core.context import OverlordContext
from hive.overlord.core.scheduling import rebalancing
from hive.overlord.core.scheduling.job_queue import JobQueue, QueueEntry
from hive.overlord.core.scheduling.lender import Lender
from hive.overlord.core.scheduling.takers import RegisteredDrone, Taker
from hive.wire import decisions
from hive.wire.codec import batches
from hive.wire.messages import (
    Borrow,
    Claim,
    ClaimedElsewhere,
    Consume,
    Message,
    PutTask,
    Recall,
    Return,
    Stop,
    Withdraw,
)
from hive.wire.ranges import Ranges, spans_of
from hive.wire.records import Record, Results
from hive.wire.tasks import Offer, Task, root_id

IDLE_OFFERS = 256
"""Idle drones listed in one request. Any others are listed in the next."""

ForBorrower = PutTask | ClaimedElsewhere | Recall | Stop | Withdraw


class BorrowerRole:
    """Fills one job's queue from that job's home, and gives back what is not wanted here."""

    def __init__(
        self, context: OverlordContext, lender: Lender, queue: JobQueue, home: str
    ) -> None:
        """Starts afresh with the home, which learns from the claims what is here."""
        self.home = home
        """Empty between homes, when the drones here go on with what is already borrowed."""
        self._context = context
        self._lender = lender
        self._queue = queue
        self._seen = 0
        self._low_water = 0
        self._asked: Consume | None = None
        self._send(Borrow(queue.job))
        self._claim([entry.task for entry in queue.entries.values()])
        lender.wake(queue)

    def on_home_message(self, message: ForBorrower) -> None:
        queue = self._queue
        match message:
            case PutTask():
                self._seen = message.serial
                queue.add_roots(t for t in message.tasks if t.is_root and not t.failed_on)
                queue.queue_first(
                    [queue.enter(t) for t in message.tasks if t.failed_on or not t.is_root]
                )
                self._low_water = queue.queued // 2
            case Stop():
                queue.settle(message.tasks)
            case Recall():
                self._on_recall(message)
            case ClaimedElsewhere():
                queue.tell_of_claim(message.attempt_by_task)
                self._on_claimed_elsewhere(message.tasks)
            case Withdraw():
                self._on_withdraw(Ranges(message.tasks))
            case _:
                assert_never(message)
        self._lender.wake(queue)

    def on_claim(self, drone: RegisteredDrone, tasks: Sequence[Task]) -> None:
        queue = self._queue
        new = [task for task in tasks if task.id not in queue.entries]
        queue.tell_of_claim({task.id: task.attempt for task in tasks}, drone)
        queue.lend(map(queue.enter, tasks), drone, self._context.world.now())
        self._claim(new)

    def on_returned(self, drone: RegisteredDrone, tasks: Sequence[Task]) -> None:
        self._hand_back(self._queue.give_back(drone, tasks, self._context.world.now()))

    def on_expired(self, entries: list[QueueEntry]) -> None:
        self._hand_back([entry for entry in entries if entry.claimed_elsewhere])
        self._queue.queue_first(entries)

    def on_complete(self, drone: RegisteredDrone, records: Sequence[Record]) -> None:
        for record in records:
            if isinstance(record.head, Results):
                self._queue.settle_results(record.head, [drone.name])

    def after_lending(self) -> None:
        """Gives back what no drone here can run, and tells the home what is wanted now."""
        if not self.home:
            return
        queue, job, drones = self._queue, self._queue.job, self._lender.drones.values()
        sitting_out = {drone.name for drone in drones if drone.sits_out(job)}
        offers = self._context.offers
        if sitting_out:
            offers = tuple(d.offer for d in drones if d.name not in sitting_out and not d.paused)
        runnable = queue.kinds(offers)
        for kind, lane in list(queue.lanes.items()):
            if kind not in runnable:
                self._hand_back(list(lane.values()))
        idle: list[Offer] = []
        crowded: list[Offer] = []
        idle_drones = rebalancing.idle_drones(drones, job)[:IDLE_OFFERS]
        idle_drones.sort(key=lambda drone: not drone.takes_roots(job))
        for drone in idle_drones:
            (idle if drone.takes_roots(job) else crowded).append(drone.free)
        low = bool(offers) and queue.queued <= self._low_water
        spare = [*(kind.demand for kind in runnable), *rebalancing.spare_tasks(drones, job)]
        request = Consume(
            job,
            self._seen,
            tuple(idle),
            tuple(crowded),
            low,
            tuple(dict.fromkeys(spare)),
            tuple(drone.name for drone in idle_drones),
            not offers,
        )
        if request != self._asked:
            self._asked = request
            self._send(request)

    def _on_claimed_elsewhere(self, ids: Sequence[bytes]) -> None:
        """A drone that has moved away may claim its tasks before we notice that it has gone."""
        entries = [entry for task in ids if (entry := self._queue.entries.get(task))]
        for entry in entries:
            entry.claimed_elsewhere = True
        self._hand_back([entry for entry in entries if all(taker.lost for taker in entry.takers)])

    def _on_withdraw(self, indexes: Ranges) -> None:
        queued: list[QueueEntry] = []
        lent: dict[Taker, list[int]] = {}
        for index in indexes:
            if entry := self._queue.entries.get(root_id(index)):
                queued += [] if entry.takers else [entry]
                for taker in entry.takers:
                    lent.setdefault(taker, []).append(index)
        self._hand_back(queued)
        for taker, own in lent.items():
            taker.send(Withdraw(self._queue.job, spans_of(own)))

    def _on_recall(self, recall: Recall) -> None:
        self._asked = None  # the next request tells the home that we have answered
        lanes = [lane for kind, lane in self._queue.lanes.items() if kind.demand == recall.demand]
        spare = rebalancing.spare_tasks(self._lender.drones.values(), recall.job)
        if entries := [entry for lane in lanes for entry in lane.values()]:
            self._hand_back(entries[len(entries) // 2 :])
            self._low_water = 0
        elif drones := spare.get(recall.demand):
            rebalancing.recall(self._context.world.random.choice(drones), recall.job, recall.demand)

    def _hand_back(self, entries: list[QueueEntry]) -> None:
        job = self._queue.job
        decisions.note_tasks(job, (entry.task.id for entry in entries), "returned to the home")
        self._queue.remove(entries)
        for batch in batches(entry.task for entry in entries):
            self._send(Return(job, batch))

    def _claim(self, tasks: Sequence[Task]) -> None:
        for batch in batches(tasks):
            self._send(Claim(self._queue.job, self._queue.job_round.round, batch))

    def _send(self, message: Message) -> None:
        self._context.ring.send(self.home, message)
