"""What a drone asks its overlord for, and what it gives up when asked."""

from msgspec.structs import replace

from hive import limits
from hive.drone.core.context import DroneContext
from hive.drone.core.jobs import LocalJob
from hive.drone.core.lifecycle import Lifecycle
from hive.drone.core.runner import Runner
from hive.drone.core.tasks import TaskState
from hive.wire.messages import GetTask, JobRequest
from hive.wire.tasks import Offer

AHEAD_SECONDS = 0.5
"""The work kept waiting per slot, by measured task length: none when tasks are longer."""
AHEAD_TASKS = 1536
"""The most per slot: three batches, so that a runner never waits for the overlord."""
AHEAD_BYTES = 16 * limits.MIB
"""The most that the arguments of those tasks may weigh."""


def request(context: DroneContext, seen: int, free: Offer) -> GetTask:
    now = context.world.now()
    jobs = [
        job
        for job in context.jobs.values()
        if job.tasks
        or job.root_duration.within(AHEAD_SECONDS)
        or job.sits_out(now)
        or job.health.is_on_trial(now)
        or context.memory.is_full_for(job.id, free, roots=True)
        or context.memory.is_full_for(job.id, free, roots=False)
    ]
    slots = free.slots - sum(job.fetching for job in jobs)
    if arriving := sum(job.fetching * job.spec.options.demand.memory for job in jobs):
        free = replace(free, memory=max(0, free.memory - arriving))
    lost_before = running_lost_before(context.runners.working())
    if context.trouble or context.paused:
        return GetTask(seen, Offer(0), (), True, lost_before)
    if context.draining:
        jobs = [job for job in jobs if context.waiting(job) or job.awaiting_copies]
    job_requests = tuple(_job_request(context, job, free) for job in jobs)
    return GetTask(
        seen, free.with_slots(max(0, slots)), job_requests, context.draining, lost_before
    )


def running_lost_before(working: list[Runner]) -> tuple[tuple[str, bytes], ...]:
    """The running tasks that were on another drone when it vanished."""
    tops = [top for runner in working if (top := runner.top()) and top.task.lost_on]
    return tuple([(top.job.id, top.task.id) for top in tops if not top.has_erased])


def give_up_tasks(context: DroneContext, lifecycle: Lifecycle, job: LocalJob) -> None:
    """Gives away what has been recalled, and what this drone is not going to run."""
    if job.withdrawn:
        _give_up_withdrawn(context, lifecycle, job)
    if context.trouble:
        lifecycle.give_away(job, job.queued_loans(), context.trouble)
    elif context.world.now() < job.health.sits_out_until:
        lifecycle.give_away(job, job.queued_loans(), "its job's tasks fail here")
    elif context.draining:
        roots = [local for local in job.queued_loans() if local.task.is_root]
        lifecycle.give_away(job, roots, "draining")
    if job.recalls and not context.runners.is_revoking(job):
        for demand in sorted(job.recalls, key=repr):
            movable = job.movable(demand)
            lifecycle.give_away(
                job, movable[len(movable) // 2 :][-limits.BATCH_TASKS :], "recalled"
            )
        job.recalls.clear()


def _give_up_withdrawn(context: DroneContext, lifecycle: Lifecycle, job: LocalJob) -> None:
    tasks = [local for task in sorted(job.withdrawn) if (local := job.tasks.get(task))]
    unstarted = [t for t in tasks if t.state in (TaskState.FETCHING, TaskState.QUEUED)]
    lifecycle.give_away(job, unstarted, "withdrawn")
    if not context.runners.is_revoking(job):
        job.withdrawn.clear()  # the rest have begun


def _job_request(context: DroneContext, job: LocalJob, free: Offer) -> JobRequest:
    batched = [runner for runner in context.runners.of(job) if len(runner.batch) > 1]
    spare = [key.demand for key, _ in job.heads() if not key.tried]
    spare += [runner.demand for runner in batched]
    crowded = context.crowded(job) or job.reporter.full
    crowded = crowded or context.memory.is_full_for(job.id, free, roots=True)
    ahead = 0
    if not (crowded or context.draining or job.spec.options.copies > 1):
        slots = context.uplink.offer.slots
        wanted = slots * min(AHEAD_TASKS, job.root_duration.within(AHEAD_SECONDS))
        wanted = min(wanted, AHEAD_BYTES // job.task_bytes)
        waiting = job.queued + job.fetching + sum(len(runner.batch) - 1 for runner in batched)
        # Asking only when half is gone, and in round numbers, keeps the requests few.
        ahead = (wanted + 1) // 2 if waiting <= wanted // 2 else 0
    now = context.world.now()
    sitting_out, only_one = job.sits_out(now), job.health.is_on_trial(now)
    kinds = tuple(dict.fromkeys(spare))
    full = context.memory.is_full_for(job.id, free, roots=False)
    return JobRequest(job.id, 0 if only_one else ahead, kinds, crowded, sitting_out, only_one, full)
