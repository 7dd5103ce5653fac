"""What must be true of a drone between any two events. The simulator checks it."""

from hive.drone.core.drone import Drone
from hive.drone.core.jobs import LocalJob
from hive.drone.core.runner import RunnerState
from hive.drone.core.tasks import LocalTask, TaskState


def check(drone: Drone) -> None:
    """Raises AssertionError if the drone's tasks, counts and runners disagree."""
    runners = drone.context.runners
    placed: set[LocalTask] = set()
    for number, runner in runners.all.items():
        if runner.state is not RunnerState.STOPPING:
            assert (number in runners.busy) == (runner.state is not RunnerState.IDLE)
        assert runner.target is None or runner.waiting, "only a waiting runner has a target"
        assert runner.batch or not runner.inline, "an inline subtask with no parent below it"
        for local in (*runner.batch.values(), *runner.inline.values()):
            assert local.job is runner.job, "a runner has a task of another job"
            assert local not in placed, "two runners have the same task"
            assert local.state in (TaskState.PLACED, TaskState.GONE), local.state
            placed.add(local)
    assert placed.issuperset(runners.parents), "a parent is listed with a runner that it has left"
    _check_slots(drone)
    roots = (each.demand for each in runners.busy.values() if not each.demand.is_subtask)
    assert sum(each.reserved for each in roots) <= drone.uplink.offer.memory, "too much is reserved"
    for job in drone.context.jobs.values():
        _check_job(job, placed)


def _check_slots(drone: Drone) -> None:
    free, devices = drone.uplink.offer, set[int]()
    for runner in drone.context.runners.working():
        if not (runner.stopping or runner.beyond_slots):
            assert free.meets(runner.freed_by_waiting), "more tasks are at work than fit"
            assert devices.isdisjoint(runner.setup.devices or ()), "two tasks have one GPU"
            free = free.less(runner.freed_by_waiting)
            devices.update(runner.setup.devices or ())


def _check_job(job: LocalJob, placed: set[LocalTask]) -> None:
    queued = copied = 0
    for local in job.tasks.values():
        state = local.state
        queued += state is TaskState.QUEUED
        copied += state is TaskState.COPIED
        assert state is not TaskState.GONE, "a task that has gone is still listed"
        assert state is not TaskState.PLACED or local in placed, "a placed task has no runner"
        assert (state is TaskState.HELD) == (local in job.held), "a held task has no failure"
        if children := local.children:
            assert children.published <= children.pending.keys()
    assert (queued, copied) == (job.queued, job.awaiting_copies), "the counts are wrong"
    assert queued <= sum(map(len, job.lanes.values())), "a queued task is in no lane"
