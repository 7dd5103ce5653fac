"""An overlord's dealings in a job whose home is elsewhere."""

from collections.abc import Sequence

from hive.overlord.core.context import OverlordContext
from hive.overlord.core.scheduling.job_queue import QueueEntry
from hive.overlord.core.scheduling.lender import Lender, Stall
from hive.overlord.core.scheduling.takers import RegisteredDrone
from hive.wire.codec import batches
from hive.wire.messages import Claim, Consume, Message, PutTask, Recall, Stop
from hive.wire.records import Record, Results
from hive.wire.tasks import Offer, Task

IDLE_OFFERS = 256


class BorrowerRole:
    def __init__(self, node: OverlordContext, lender: Lender, stall: Stall) -> None:
        self.home = ""
        """Empty between homes, when the drones here go on with what is already borrowed."""
        self._node = node
        self._lender = lender
        self._pool = stall.pool
        self._seen = 0
        self._low_water = 0
        self._asked: Consume | None = None
        stall.after_lending = self._ask

    def turn_to(self, home: str) -> None:
        """Starts over with a home, which learns from the claims what is here."""
        self.home, self._seen, self._asked = home, 0, None
        self._send(Claim(self._pool.job, self._pool.brief.round, (), fresh=True))
        self._claim([entry.task for entry in self._pool.entries.values()])
        self._lender.wake()

    def on_home_message(self, message: PutTask | Claim | Recall | Stop) -> None:
        pool = self._pool
        if isinstance(message, PutTask):
            self._seen = message.serial
            pool.stock(task for task in message.tasks if task.is_root)
            pool.queue_first([pool.enter(task) for task in message.tasks if not task.is_root])
            self._low_water = pool.queued // 2
        elif isinstance(message, Stop):
            pool.settle(message.tasks)
        elif isinstance(message, Recall):
            self._on_recall(message)
        else:
            entries = (pool.entries.get(task.id) for task in message.tasks)
            self._hand_back([e for e in entries if e and all(h.lost for h in e.holders)])
        self._lender.wake()

    def on_claim(self, drone: RegisteredDrone, tasks: Sequence[Task]) -> None:
        pool = self._pool
        new = [task for task in tasks if task.id not in pool.entries]
        pool.lend(map(pool.enter, tasks), drone, self._node.world.now())
        self._claim(new)

    def on_returned(self, drone: RegisteredDrone, tasks: Sequence[Task]) -> None:
        self._hand_back(self._pool.give_back(drone, tasks))

    def on_complete(self, drone: RegisteredDrone, records: Sequence[Record]) -> None:
        for record in records:
            if isinstance(record.head, Results):
                self._pool.conclude(record.head, [drone.name])

    def _on_recall(self, recall: Recall) -> None:
        self._asked = None
        lanes = [lane for kind, lane in self._pool.lanes.items() if kind.demand == recall.demand]
        if entries := [entry for lane in lanes for entry in lane.values()]:
            self._hand_back(entries[len(entries) // 2 :])
            self._low_water = 0
        elif drones := self._lender.spare(recall.job).get(recall.demand):
            self._lender.recall(self._node.world.random.choice(drones), recall.job, recall.demand)

    def _ask(self) -> None:
        if not self.home:
            return
        pool, job = self._pool, self._pool.job
        runnable = pool.kinds(self._node.offers)
        for kind, lane in list(pool.lanes.items()):
            if kind not in runnable:
                self._hand_back(list(lane.values()))
        idle: list[Offer] = []
        crowded: list[Offer] = []
        for drone in self._lender.idle(job)[:IDLE_OFFERS]:
            (idle if drone.takes_roots(job) else crowded).append(drone.free)
        hungry = bool(self._node.offers) and pool.queued <= self._low_water
        spare = dict.fromkeys([*(kind.demand for kind in runnable), *self._lender.spare(job)])
        request = Consume(job, self._seen, tuple(idle), tuple(crowded), hungry, tuple(spare))
        if request != self._asked:
            self._asked = request
            self._send(request)

    def _hand_back(self, entries: list[QueueEntry]) -> None:
        self._pool.forsake(entries)
        for batch in batches(entry.task for entry in entries):
            self._send(PutTask(self._pool.job, returned=batch))

    def _claim(self, tasks: Sequence[Task]) -> None:
        for batch in batches(tasks):
            self._send(Claim(self._pool.job, self._pool.brief.round, batch))

    def _send(self, message: Message) -> None:
        self._node.ring.send(self.home, message)
