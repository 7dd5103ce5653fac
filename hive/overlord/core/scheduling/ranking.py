"""The jobs that have queued tasks, in the order in which they are served."""

from bisect import bisect_left, insort
from collections.abc import Iterator
from itertools import count

from hive.overlord.core.scheduling.job_queue import JobQueue

_Key = tuple[int, int, int, int]


class Ranking:
    """Stays sorted, so that finding the next job costs the same however many are queued."""

    def __init__(self) -> None:
        self._order: list[tuple[_Key, JobQueue]] = []
        self._keys: dict[JobQueue, _Key] = {}
        self._arrivals = count()

    def __bool__(self) -> bool:
        return bool(self._order)

    def __contains__(self, queue: JobQueue) -> bool:
        return queue in self._keys

    def __iter__(self) -> Iterator[JobQueue]:
        """Stop iterating after any `update`."""
        return (queue for _, queue in self._order)

    def key(self, queue: JobQueue) -> _Key:
        return self._keys[queue]

    def update(self, queue: JobQueue) -> None:
        """Call after any change to the queue."""
        old = self.remove(queue)
        if queue.queued and not queue.paused:
            key = self._keys[queue] = *queue.rank, old[3] if old else next(self._arrivals)
            insort(self._order, (key, queue), key=lambda pair: pair[0])

    def remove(self, queue: JobQueue) -> _Key | None:
        if key := self._keys.pop(queue, None):
            del self._order[bisect_left(self._order, key, key=lambda pair: pair[0])]
        return key
