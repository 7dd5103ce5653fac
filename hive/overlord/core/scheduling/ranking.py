"""The jobs that have queued tasks, in the order in which they are served."""

from bisect import bisect_left, insort
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from heapq import merge
from itertools import count
from operator import itemgetter

from hive.overlord.core.scheduling.job_queue import JobQueue
from hive.overlord.core.scheduling.takers import RegisteredDrone
from hive.ring.shares import OwnerRank, OwnerShares

_Key = tuple[int, int, int, int]
"""A job's place among those of its owner: `JobQueue.rank`, and then the order of arrival."""


class Ranking:
    """Orders jobs by priority, then by their owners' shares, and then by their own.

    Each owner's jobs stay sorted, so finding the next costs the same however many are queued.
    """

    def __init__(self) -> None:
        self.shares = OwnerShares()
        self._orders: dict[str, list[tuple[_Key, JobQueue]]] = {}
        self._keys: dict[JobQueue, _Key] = {}
        self._jobs: Counter[str] = Counter()
        """By owner: the unfinished jobs, whether or not they have queued tasks."""
        self._arrivals = count()

    def __bool__(self) -> bool:
        return bool(self._keys)

    def __contains__(self, queue: JobQueue) -> bool:
        return queue in self._keys

    def __iter__(self) -> Iterator[JobQueue]:
        """Stop iterating after any `update`."""
        owners = [map(itemgetter(1), order) for order in self._orders.values()]
        return owners[0] if len(owners) == 1 else iter(merge(*owners, key=self.key))

    def first_of_each_owner(self, wanted: Callable[[JobQueue], bool]) -> list[JobQueue]:
        firsts = (next((q for _, q in own if wanted(q)), None) for own in self._orders.values())
        return [queue for queue in firsts if queue]

    def key(self, queue: JobQueue) -> tuple[int, OwnerRank, _Key]:
        own = self._keys[queue]
        return own[0], self.shares.rank(queue.owner), own

    def add(self, queue: JobQueue) -> None:
        self._jobs[queue.owner] += 1

    def remove(self, queue: JobQueue) -> None:
        self._unlist(queue)
        self._jobs[queue.owner] -= 1
        if not self._jobs[queue.owner]:
            del self._jobs[queue.owner]

    def update(self, queue: JobQueue) -> None:
        """Call after any change to the queue."""
        old = self._unlist(queue)
        if queue.queued and queue.may_lend:
            key = self._keys[queue] = *queue.rank, old[3] if old else next(self._arrivals)
            insort(self._orders.setdefault(queue.owner, []), (key, queue), key=itemgetter(0))

    def count_slots(
        self, drones: Iterable[RegisteredDrone], queues: Mapping[str, JobQueue], now: float
    ) -> None:
        """Works out each owner's part of these drones. Call it before lending."""
        if len(self._jobs) < 2:
            self.shares.clear()
            return
        slots: dict[str, int] = {}
        for drone in drones:
            lent: dict[str, int] = {}
            for job in drone.jobs():
                if (queue := queues.get(job)) and (loans := queue.loans.get(drone)):
                    lent[queue.owner] = lent.get(queue.owner, 0) + len(loans) * queue.cpus
            for owner, wanted in lent.items():  # any beyond its slots only wait there
                slots[owner] = slots.get(owner, 0) + min(wanted, drone.offer.slots)
        self.shares.count(slots, now)

    def _unlist(self, queue: JobQueue) -> _Key | None:
        if key := self._keys.pop(queue, None):
            order = self._orders[queue.owner]
            del order[bisect_left(order, key, key=itemgetter(0))]
            if not order:
                del self._orders[queue.owner]
        return key
