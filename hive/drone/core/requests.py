"""What a drone asks its overlord for, and what it gives up when asked."""

from hive.drone.core.context import DroneContext
from hive.drone.core.jobs import LocalJob
from hive.drone.core.lifecycle import Family
from hive.drone.core.runners import Runner
from hive.wire.messages import GetTask, JobRequest
from hive.wire.tasks import Offer

AHEAD_SECONDS = 0.5
"""The work kept waiting per slot, by measured task length: none when tasks are longer."""
AHEAD_TASKS = 1536
RECALL_TASKS = 2048
AHEAD_BYTES = 16 * 1024 * 1024


def request(shop: DroneContext, seen: int, free: Offer) -> GetTask:
    now = shop.world.now()
    jobs = [
        job
        for job in shop.jobs.values()
        if job.tasks or job.root_pace.within(AHEAD_SECONDS) or now < job.shunned_until
    ]
    slots = free.slots - sum(job.fetching for job in jobs)
    suspects = risky(shop.seats.working())
    if shop.trouble:
        return GetTask(seen, Offer(0), (), True, suspects)
    if shop.draining:
        jobs = [job for job in jobs if shop.waiting(job) or job.gathering]
    appetites = tuple(_appetite(shop, job) for job in jobs)
    return GetTask(
        seen, Offer(max(0, slots), free.has, free.pythons), appetites, shop.draining, suspects
    )


def risky(working: list[Runner]) -> tuple[tuple[str, bytes], ...]:
    tops = [seat.top() for seat in working]
    return tuple([(top.job.id, top.task.id) for top in tops if top and top.task.lost_on])


def shed(shop: DroneContext, family: Family, job: LocalJob) -> None:
    """Gives away what has been recalled, and what this drone will not get round to."""
    if shop.trouble:
        family.give_away(job, [held for held in job.movable() if held.loaned])
    elif shop.draining:
        family.give_away(job, [held for held in job.movable() if held.task.is_root])
    if job.recalls and not any(seat.revoking for seat in shop.seats.of(job)):
        for demand in sorted(job.recalls, key=repr):
            movable = job.movable(demand)
            family.give_away(job, movable[len(movable) // 2 :][-RECALL_TASKS:])
        job.recalls.clear()


def _appetite(shop: DroneContext, job: LocalJob) -> JobRequest:
    batched = [seat for seat in shop.seats.of(job) if len(seat.batch) > 1]
    spare = [key.demand for key, _ in job.heads() if not key.tried]
    spare += [seat.demand for seat in batched]
    crowded = shop.crowded(job) or job.reporter.full
    ahead = 0
    if not (crowded or shop.draining or job.spec.options.copies > 1):
        slots = shop.uplink.offer.slots
        wanted = slots * min(AHEAD_TASKS, job.root_pace.within(AHEAD_SECONDS))
        wanted = min(wanted, AHEAD_BYTES // job.task_bytes)
        waiting = job.queued + job.fetching + sum(len(seat.batch) - 1 for seat in batched)
        # Asking only when half is gone, and in round numbers, keeps the requests few.
        ahead = (wanted + 1) // 2 if waiting <= wanted // 2 else 0
    shunned = shop.world.now() < job.shunned_until
    return JobRequest(job.id, ahead, tuple(dict.fromkeys(spare)), crowded, shunned)
