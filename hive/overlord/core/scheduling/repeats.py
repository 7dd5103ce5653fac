"""Where a task goes after it has failed: to another drone, if one will take it soon."""

from collections.abc import Collection, Iterable, Sequence

from hive.overlord.core.scheduling import rebalancing
from hive.overlord.core.scheduling.job_queue import JobQueue, TaskKind
from hive.overlord.core.scheduling.takers import RegisteredDrone
from hive.wire.tasks import Offer

OTHER_DRONE_SECONDS = 2.0
"""How long such a task waits for another drone, which may be busy for hours, or sitting out."""


def seconds_to_wait(
    asking: Sequence[str],
    queue: JobQueue,
    kind: TaskKind,
    drones: Collection[RegisteredDrone],
    workers: Iterable[tuple[str, Offer]],
    now: float,
) -> float:
    """Until one of the `asking` drones may have a task of this kind.

    `drones` are this overlord's, and `workers` are those anywhere that are worth waiting for.
    """
    lane, failed_on = queue.lanes[kind], kind.failed_on
    if not lane or any(name not in failed_on for name in asking):
        return 0.0
    for drone in rebalancing.idle_drones(drones, queue.job):
        able = queue.fits(drone.free, kind.demand) and (
            drone.takes_roots(queue.job) or not kind.root
        )
        if able and drone.name not in failed_on:
            return OTHER_DRONE_SECONDS  # that one is about to take it
    others = {n for n, offer in workers if n not in failed_on and queue.fits(offer, kind.demand)}
    if not others:
        return 0.0
    if queue.doubted.issuperset(asking) and not queue.proven.isdisjoint(others):
        return OTHER_DRONE_SECONDS  # and again after that: its retries would only be used up here
    oldest = next(reversed(lane.values()))
    return oldest.since + OTHER_DRONE_SECONDS - now


def idle_could_run(queue: JobQueue, kind: TaskKind, drones: Collection[RegisteredDrone]) -> bool:
    """If so, the task is not lent to a busy taker, from which it would only be recalled."""
    return any(
        queue.fits(offer, kind.demand) for _, offer in rebalancing.idle_takers(drones, queue)
    )
