"""Has idle drones fetch large blobs while a client is still uploading them."""

from collections import deque
from collections.abc import Iterator

from msgspec.structs import replace

from hive.bounded_dict import BoundedDict
from hive.overlord.core.context import OverlordContext
from hive.overlord.core.scheduling import rebalancing
from hive.overlord.core.scheduling.job_queue import JobQueue
from hive.overlord.core.scheduling.lender import Lender
from hive.wire import decisions
from hive.wire.messages import ItemComing, Prefetch, SharedComing
from hive.wire.tasks import DroneValue, Task

EXPECTED_BLOBS = 256
"""A client uploads one item at a time, so more than a few are left only by broken uploads."""
REMEMBERED_SPREADS = 64
"""Forgetting one too soon only makes the drones check their copies again."""


class Prefetching:
    """At a job's home: chooses a drone for each large item.

    The item's task is then kept for that drone, as one is for the drone that made its data.
    """

    def __init__(self, context: OverlordContext, lender: Lender, queue: JobQueue) -> None:
        self.expected: dict[str, DroneValue] = BoundedDict(EXPECTED_BLOBS)
        self._context = context
        self._lender = lender
        self._queue = queue
        self._last = ""

    def on_coming(self, coming: ItemComing) -> None:
        """The drones take turns, since the one chosen last may not have been lent its task yet."""
        drones = sorted(self._idle_drones(), key=lambda name: (name <= self._last, name))
        if drones and (found := self._context.find_drone(drone := drones[0])):
            self._last = drone
            decisions.note(coming.job, "%s fetches an item while it is being uploaded", drone)
            self._context.tell(found[0], Prefetch(coming.job, tuple(dict(coming.blobs))))
            self.expected.update((d, DroneValue(d, size, drone)) for d, size in coming.blobs)

    def mark(self, task: Task) -> Task:
        values = tuple(self.expected.pop(d) for d in task.blobs if d in self.expected)
        for value in values:
            self._queue.places.note_waiting(value.drone, self._context.world.now())
        return replace(task, on_drones=values) if values else task

    def _idle_drones(self) -> Iterator[str]:
        queue = self._queue
        demand = queue.job_round.spec.options.demand
        able = {name for name, offer in self._context.all_workers() if queue.fits(offer, demand)}
        own = rebalancing.idle_drones(self._lender.drones.values(), queue.job)
        yield from able.intersection(drone.name for drone in own)
        for borrower in queue.borrowers.values():
            yield from able.intersection(borrower.request.idle_drones if borrower.request else ())


class Spreading:
    """At any overlord: has its idle drones fetch what every drone will need.

    It does not wait for the job to have a home, since a job opens only after its own blobs.
    """

    def __init__(self, context: OverlordContext, lender: Lender) -> None:
        self._context = context
        self._lender = lender
        self._recent: deque[tuple[str, tuple[str, ...]]] = deque(maxlen=REMEMBERED_SPREADS)

    def on_client(self, coming: SharedComing) -> None:
        """With fewer tasks than drones, nobody knows yet which drones will get them."""
        able = sum(offer.meets(coming.demand) for _, offer in self._context.all_workers())
        if coming.tasks >= able and (coming.job, coming.digests) not in self._recent:
            self._recent.append((coming.job, coming.digests))
            decisions.note(coming.job, "idle drones fetch shared data while it is being uploaded")
            self._context.ring.broadcast(coming)
            self.tell_drones(coming)

    def tell_drones(self, coming: SharedComing) -> None:
        for drone in rebalancing.idle_drones(self._lender.drones.values(), coming.job):
            if drone.offer.meets(coming.demand):
                drone.send(Prefetch(coming.job, coming.digests))
