"""Spreads a few tasks over the drones, so that no machine is crowded while another is idle.

Tasks that share a machine also share its memory, caches and disk, and are lost together.
"""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from heapq import merge
from itertools import islice
from operator import itemgetter

from hive.overlord.core.scheduling import rebalancing
from hive.overlord.core.scheduling.job_queue import JobQueue
from hive.overlord.core.scheduling.takers import Borrower, RegisteredDrone, Taker
from hive.wire.tasks import Offer

SHORT_SECONDS = 0.1
"""Tasks that take less on average stay with the home's own drones while those have free slots."""


def load(free: Offer, whole: Offer) -> float:
    """The part of a drone's slots that is in use."""
    return 1 - free.slots / max(1, whole.slots)


def is_worth_spreading(queue: JobQueue) -> bool:
    return queue.queued_roots > 0 and queue.seconds >= SHORT_SECONDS * queue.ended


def borrowers_shares(
    queue: JobQueue, drones: Collection[RegisteredDrone], workers: Mapping[str, Offer]
) -> Counter[Taker]:
    """How many root tasks each borrower would get, if each went to the least loaded drone.

    None, if there are enough to fill every slot. The home's own `drones` win a tie.
    """
    demand = queue.root_kind.demand

    def places(taker: Taker, free: Offer, whole: Offer) -> Iterator[tuple[float, Taker]]:
        while queue.fits(free, demand):
            yield load(free, whole), taker
            free = free.less(demand)

    own = rebalancing.idle_drones(drones, queue.job)
    idle = [places(each, each.free, each.offer) for each in own if each.takes_roots(queue.job)]
    for borrower in queue.borrowers.values():
        if borrower.asking and (asked := borrower.request):
            for name, free in zip(asked.idle_drones, asked.idle, strict=False):
                idle.append(places(borrower, free, workers.get(name, free)))
    best = list(islice(merge(*idle, key=itemgetter(0)), queue.queued_roots + 1))
    if len(best) <= queue.queued_roots:
        return Counter()
    return Counter(taker for _, taker in best[:-1] if isinstance(taker, Borrower))
