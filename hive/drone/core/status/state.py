"""Reports a drone's state, and how far its long tasks have got."""

from math import inf

from msgspec.structs import replace

from hive.drone.core.context import DroneContext
from hive.drone.core.jobs import LocalJob
from hive.drone.core.runner import Runner
from hive.wire.codec import batches
from hive.wire.messages import DroneState, JobOnDrone, MachineLoad, Progress, Running

NOTICEABLE_SECONDS = 0.1
"""A task that has run for less is not shown as running, or quick ones would flood the link."""
STATE_SECONDS = 0.5
"""A drone that is busy with the same jobs reports its state this often at most."""
PROGRESS_SECONDS = 2.0
"""Progress is repeated this often, for watchers who have just come."""
LOAD_STEPS = 500
"""Into which the machine's memory is divided, so that an idle drone seldom has news."""


class StatusReporter:
    """Sends DroneState and Progress messages when they have changed."""

    def __init__(self, context: DroneContext, machine: str) -> None:
        self._machine = machine
        self._context = context
        self._state: DroneState | None = None
        self._state_at = -inf

    def start_over(self) -> None:
        self._state = None

    def tell_state(self) -> None:
        context, uplink, now = self._context, self._context.uplink, self._context.world.now()
        running = len(context.runners.working())
        state = DroneState(
            uplink.name,
            "",
            uplink.offer,
            running,
            context.finished,
            context.trouble,
            state="draining" if context.draining else "paused" if context.paused else "working",
            reason=context.paused,
            machine=self._machine,
            jobs=self._jobs(),
            load=_rounded(context.memory.load),
        )
        if state == self._state:
            return
        same_jobs = self._state and _job_ids(self._state) == _job_ids(state)
        if not (running and same_jobs) or now - self._state_at >= STATE_SECONDS:
            self._state, self._state_at = state, now
            uplink.send(state)

    def _jobs(self) -> tuple[JobOnDrone, ...]:
        runners: dict[LocalJob, list[Runner]] = {}
        for runner in self._context.runners.busy.values():
            if runner.job:
                runners.setdefault(runner.job, []).append(runner)
        jobs = (job for job in self._context.jobs.values() if job.fetching or job in runners)
        return tuple(_job_on_drone(job, runners.get(job, [])) for job in jobs)

    def tell_progress(self, job: LocalJob) -> None:
        context, now = self._context, self._context.world.now()
        noticeable = (
            Running(local.task.id, *(local.progress or (0.0, 0.0)))
            for runner in context.runners.of(job)
            if runner.ready and len(runner.batch) == 1 and now - runner.since >= NOTICEABLE_SECONDS
            for local in (runner.bottom(), *runner.inline.values())
            if local and not local.gone and (local.task.is_root or local.progress)
        )
        running = next(batches(noticeable), ())
        if running != job.shown or (running and now - job.shown_at > PROGRESS_SECONDS):
            job.shown, job.shown_at = running, now
            context.uplink.send(Progress(job.id, context.uplink.name, running))


def _job_on_drone(job: LocalJob, runners: list[Runner]) -> JobOnDrone:
    slots = [runner.demand.cpus for runner in runners if not runner.waiting]
    spec = job.spec
    return JobOnDrone(job.id, spec.owner, spec.priority, len(slots), sum(slots), job.fetching > 0)


def _job_ids(state: DroneState) -> list[str]:
    return [job.job for job in state.jobs]


def _rounded(load: MachineLoad) -> MachineLoad:
    step = max(1, load.total_memory // LOAD_STEPS)
    return replace(load, cpu=round(load.cpu, 1), memory=load.memory // step * step)
