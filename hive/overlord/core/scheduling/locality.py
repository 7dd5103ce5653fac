"""Keeps a task for the drone that has most of its data, until waiting costs more than moving."""

from collections.abc import Iterable, Mapping, Sequence
from math import inf

from hive.overlord.core.scheduling.job_queue import JobQueue, TaskKind
from hive.overlord.core.scheduling.takers import RegisteredDrone
from hive.wire.tasks import Offer


def seconds_to_wait(
    asking: Sequence[str],
    queue: JobQueue,
    kind: TaskKind,
    drones: Mapping[str, RegisteredDrone],
    workers: Iterable[tuple[str, Offer]],
    now: float,
) -> float:
    """Until one of the `asking` takers may have a task of this kind.

    `drones` are this overlord's, and `workers` are those anywhere that are worth waiting for.
    """
    lane, nearest = queue.lanes[kind], drones.get(kind.nearest)
    if not lane or kind.nearest in asking:
        return 0.0
    to_move = queue.places.seconds_to_move(next(iter(lane.values())).task, asking, kind.nearest)
    is_idle = nearest and nearest.asking and nearest.takes(queue.job)
    if nearest and is_idle and queue.fits(nearest.free, kind.demand):
        return to_move  # that one is about to take it
    if not any(name == kind.nearest and queue.fits(o, kind.demand) for name, o in workers):
        return 0.0
    # The last of these tasks would wait for all the others. Each is reckoned to last for as long
    # as the nearest drone has now gone without taking one.
    oldest = next(reversed(lane.values()))
    since = max(oldest.since, queue.places.waiting_since.get(kind.nearest, -inf))
    return since + to_move / len(lane) - now
