"""An overlord's part in a job whose home is elsewhere: it borrows tasks for its own drones."""

from collections.abc import Sequence
from typing import assert_never

from hive.overlord.core.context import OverlordContext
from hive.overlord.core.scheduling import rebalancing
from hive.overlord.core.scheduling.job_queue import JobQueue, QueueEntry
from hive.overlord.core.scheduling.lender import Lender
from hive.overlord.core.scheduling.takers import RegisteredDrone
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
)
from hive.wire.records import Record, Results
from hive.wire.tasks import Offer, Task

IDLE_OFFERS = 256
"""Idle drones listed in one request. Any others are listed in the next."""

ForBorrower = PutTask | ClaimedElsewhere | Recall | Stop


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
        lender.wake()

    def on_home_message(self, message: ForBorrower) -> None:
        queue = self._queue
        match message:
            case PutTask():
                self._seen = message.serial
                queue.add_roots(task for task in message.tasks if task.is_root)
                queue.queue_first([queue.enter(task) for task in message.tasks if not task.is_root])
                self._low_water = queue.queued // 2
            case Stop():
                queue.settle(message.tasks)
            case Recall():
                self._on_recall(message)
            case ClaimedElsewhere():
                entries = map(queue.entries.get, message.tasks)
                self._hand_back([e for e in entries if e and all(t.lost for t in e.takers)])
            case _:
                assert_never(message)
        self._lender.wake()

    def on_claim(self, drone: RegisteredDrone, tasks: Sequence[Task]) -> None:
        queue = self._queue
        new = [task for task in tasks if task.id not in queue.entries]
        queue.lend(map(queue.enter, tasks), drone, self._context.world.now())
        self._claim(new)

    def on_returned(self, drone: RegisteredDrone, tasks: Sequence[Task]) -> None:
        self._hand_back(self._queue.give_back(drone, tasks))

    def on_complete(self, drone: RegisteredDrone, records: Sequence[Record]) -> None:
        for record in records:
            if isinstance(record.head, Results):
                self._queue.settle_results(record.head, [drone.name])

    def after_lending(self) -> None:
        """Gives back what no drone here can run, and tells the home what is wanted now."""
        if not self.home:
            return
        queue, job, drones = self._queue, self._queue.job, self._lender.drones.values()
        runnable = queue.kinds(self._context.offers)
        for kind, lane in list(queue.lanes.items()):
            if kind not in runnable:
                self._hand_back(list(lane.values()))
        idle: list[Offer] = []
        crowded: list[Offer] = []
        for drone in rebalancing.idle_drones(drones, job)[:IDLE_OFFERS]:
            (idle if drone.takes_roots(job) else crowded).append(drone.free)
        low = bool(self._context.offers) and queue.queued <= self._low_water
        spare = [*(kind.demand for kind in runnable), *rebalancing.spare_tasks(drones, job)]
        request = Consume(
            job, self._seen, tuple(idle), tuple(crowded), low, tuple(dict.fromkeys(spare))
        )
        if request != self._asked:
            self._asked = request
            self._send(request)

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
