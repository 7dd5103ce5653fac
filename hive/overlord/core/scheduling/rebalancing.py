"""Finds work for idle slots among the tasks that are already out on loan."""

from collections.abc import Collection, Iterator
from itertools import islice

from msgspec.structs import replace

from hive.overlord.core.scheduling.job_queue import JobQueue
from hive.overlord.core.scheduling.takers import RegisteredDrone, Taker
from hive.wire import decisions
from hive.wire.messages import Recall
from hive.wire.tasks import Demand, Offer, Task

STRAGGLER_SECONDS = 1.0
STRAGGLER_FACTOR = 2.0
"""A straggler has run for this many times the mean, and for at least STRAGGLER_SECONDS."""
STRAGGLERS_CHECKED = 256
"""The oldest loans looked at in one turn, which bounds that turn."""

IdleTaker = tuple[Taker, Offer]
"""A taker, and what one of its drones has free."""


def idle_drones(drones: Collection[RegisteredDrone], job: str) -> list[RegisteredDrone]:
    return [drone for drone in drones if drone.asking and drone.free.slots and drone.takes(job)]


def idle_takers(drones: Collection[RegisteredDrone], queue: JobQueue) -> list[IdleTaker]:
    idle: list[IdleTaker] = [
        (drone, drone.free)
        for drone in idle_drones(drones, queue.job)
        if drone.takes_roots(queue.job)
    ]
    for borrower in queue.borrowers.values():
        if borrower.asking and borrower.request:
            idle += [(borrower, offer) for offer in borrower.request.idle]
    return idle


def spare_tasks(drones: Collection[RegisteredDrone], job: str) -> dict[Demand, list[Taker]]:
    """Which of these drones could give up which kinds of unstarted task."""
    found: dict[Demand, list[Taker]] = {}
    for drone in drones:
        if not drone.recalled and (wanted := drone.job_requests.get(job)):
            for demand in wanted.spare:
                found.setdefault(demand, []).append(drone)
    return found


def recall(taker: Taker, job: str, demand: Demand, why: str = "slots are idle elsewhere") -> None:
    decisions.note(job, "asking %s for unstarted tasks, as %s", taker.name, why)
    taker.recalled = True
    taker.send(Recall(job, demand))


def recall_for(idle: list[IdleTaker], drones: Collection[RegisteredDrone], queue: JobQueue) -> None:
    """Asks one taker for unstarted tasks for each idle one that could run them."""
    spare = spare_tasks(drones, queue.job)
    for borrower in queue.borrowers.values():
        for demand in borrower.request.spare if borrower.request else ():
            if not borrower.recalled:
                spare.setdefault(demand, []).append(borrower)
    wanted = len(idle) - sum(taker.recalled for taker in (*drones, *queue.borrowers.values()))
    for demand, takers in spare.items():
        if any(kind.demand == demand and kind.is_for_any for kind in queue.lanes):
            continue  # such tasks are queued here, so the idle takers cannot use them
        for taker in takers:
            if wanted > 0 and any(t is not taker and queue.fits(o, demand) for t, o in idle):
                recall(taker, queue.job, demand)
                wanted -= 1


def lend_stragglers(
    idle: list[IdleTaker], queue: JobQueue, now: float
) -> Iterator[tuple[Taker, Task]]:
    """Lends each task that lags to a second taker too, for `--speculate`."""
    patience = max(STRAGGLER_SECONDS, STRAGGLER_FACTOR * queue.seconds / max(1, queue.ended))
    lent_once = (entry for entry in queue.entries.values() if len(entry.takers) == 1)
    for entry in islice(lent_once, STRAGGLERS_CHECKED):
        demand = queue.demand(entry.task)
        able = (x for x in idle if x[0] not in entry.takers and queue.fits(x[1], demand))
        if now - entry.since >= patience and (found := next(able, None)):
            idle.remove(found)
            entry.task = replace(entry.task, attempt=entry.task.attempt + 1, resumed=True)
            queue.lend([entry], found[0], now)
            yield found[0], entry.task
