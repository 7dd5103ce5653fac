"""Decides which queued task starts next on a drone, and in which runner."""

from collections import Counter
from itertools import count

from msgspec.structs import replace

from hive import limits
from hive.drone.core.blame.verdicts import Verdicts
from hive.drone.core.context import DroneContext
from hive.drone.core.jobs import LaneKey, LocalJob
from hive.drone.core.lifecycle import Lifecycle
from hive.drone.core.memory.guard import MemoryGuard
from hive.drone.core.packages import PackageRequests
from hive.drone.core.runner import Runner
from hive.drone.core.subtasks.resuming import ParentResumer
from hive.drone.core.tasks import LocalTask, TaskState
from hive.ring.shares import OwnerRank, OwnerShares
from hive.runner.protocol import Assignment, Run, Setup
from hive.wire import decisions
from hive.wire.tasks import ID_PART_BYTES, Demand, Failure, Offer, setup_error

BATCH_SECONDS = 0.25
"""The work that a runner is given at once, by measured task length."""
RUNNER_BATCH_TASKS = 512
"""One ticket per task is written to a pipe at once, and this many fit its buffer."""
TURN_SECONDS = 0.02
"""A batch is left alone for this long, or two jobs could keep each other from ever starting."""
SIBLINGS_TO_BATCH = 16
"""Fewer subtasks than this go out one by one, as they are likely to recurse and wait."""
SPLIT_SECONDS = 0.002
"""A batch with less work left than this ends before taking it back would pay."""
NESTING = 100
"""Tasks on one runner's stack, which keeps it well within the C stack."""


class Placer:
    """Starts queued tasks on free slots, sharing the slots fairly between owners and jobs."""

    def __init__(
        self,
        context: DroneContext,
        lifecycle: Lifecycle,
        verdicts: Verdicts,
        packages: PackageRequests,
        guard: MemoryGuard,
    ) -> None:
        self._guard = guard
        self._packages = packages
        self._verdicts = verdicts
        self._context = context
        self._runners = context.runners
        self._lifecycle = lifecycle
        self._resumer = ParentResumer(context, lifecycle.subtasks)
        self._serials = count(1)
        self._shares = OwnerShares()

    def place(self) -> Offer:
        """Starts what can start, and returns what is left for new tasks."""
        if self._runners.resuming:
            self._resumer.resume()
        free, keeps_memory = self._free(False), False
        if self._context.trouble or self._context.paused:
            return Offer(0)
        jobs = [job for job in self._context.jobs.values() if job.queued and not job.reporter.full]
        self._count_slots()
        while free.slots and jobs:
            job = min(jobs, key=self._rank) if len(jobs) > 1 else jobs[0]
            started = self._start_inline(job, free) or self._start(job, free)
            if started:
                job.served = next(self._serials)
                before, free = free, self._free(keeps_memory)
                if free.slots < before.slots:
                    self._shares.on_served(job.spec.owner, before.slots - free.slots)
            elif self._is_short_of_slots(job, free):
                decisions.note(job.id, "keeping slots free for a task that needs more")
                return free.with_slots(0)  # or small tasks would starve it
            elif free.memory and self._is_short_of_memory(job, free):
                decisions.note(job.id, "keeping memory free for a task that needs more")
                free, keeps_memory = self._free(True), True
            if not (started and job.queued):
                jobs.remove(job)
        if free.slots:
            self._split_a_batch(free)
        elif jobs and not self._runners.resuming:  # A parent gets the slots of a batch that ends.
            self._take_turns(jobs)
        return free

    def _free(self, keeps_memory: bool) -> Offer:
        """Memory that is kept for a task is still open to subtasks, whose parents hold more."""
        free = self._runners.free(self._context.uplink.offer)
        free = self._context.memory.with_free_memory(free, self._runners.busy.values())
        if keeps_memory:
            return replace(free, memory=0, parents_memory=free.parents_memory + free.memory)
        return free

    def _count_slots(self) -> None:
        jobs = self._context.jobs
        if len(jobs) < 2 or len({job.spec.owner for job in jobs.values()}) < 2:
            self._shares.clear()
            return
        slots: Counter[str] = Counter()
        for runner in self._runners.working():
            if runner.job:
                slots[runner.job.spec.owner] += runner.demand.cpus
        self._shares.count(slots, self._context.world.now())

    def _rank(self, job: LocalJob) -> tuple[int, OwnerRank, int, int]:
        running = sum(runner.demand.cpus for runner in self._runners.of(job) if not runner.waiting)
        return -job.spec.priority, self._shares.rank(job.spec.owner), running, job.served

    def _demand(self, local: LocalTask) -> Demand:
        """A task that has seen two drones vanish runs alone, so a third loss is its fault."""
        demand = self._context.memory.with_reservation(local.options.demand, local)
        if local.task.lost_on and len(local.losses) >= limits.KILLS - 1:
            return replace(demand, cpus=max(demand.cpus, self._context.uplink.offer.slots))
        return demand

    def _startable(self, job: LocalJob) -> list[tuple[LaneKey, LocalTask]]:
        heads = list(job.heads())
        if job.space and job.space.waiting_tasks() >= self._context.most_waiting(job):
            return [(key, local) for key, local in heads if key.tried]
        if self._context.crowded(job):
            return [(key, local) for key, local in heads if key.tried or not local.task.is_root]
        return heads

    def _is_short_of_slots(self, job: LocalJob, free: Offer) -> bool:
        whole = free.with_slots(self._context.uplink.offer.slots)
        return any(whole.meets(self._demand(local)) for _, local in self._startable(job))

    def _is_short_of_memory(self, job: LocalJob, free: Offer) -> bool:
        whole = replace(free, memory=self._context.memory.room)
        return any(whole.meets(self._demand(local)) for _, local in self._startable(job))

    def _start(self, job: LocalJob, free: Offer) -> bool:
        for key, local in self._startable(job):
            demand = self._demand(local)
            if not free.meets(demand):
                continue
            limit = self._context.waiting_limit
            if job.broken:
                self._verdicts.hold_unstarted(local, setup_error(job.broken))
            elif len(self._runners.busy) > limit and self._context.waiting(job) > limit:
                text = f"more than {limit} parents are waiting in processes of their own"
                self._lifecycle.fail(local, Failure("error", "RecursionError", text))
            else:
                runner = self._runners.occupy(self._setup(local), job, demand)
                self._guard.on_start(runner)
                if job.spec.package_plan:
                    self._packages.repeat_notices(job, runner.setup)
                share = -(-job.queued * demand.cpus // self._context.uplink.offer.slots)
                self._give_batch(runner, key, local, min(share, self._batch_size(local)))
            return True
        return False

    def _start_inline(self, job: LocalJob, free: Offer) -> bool:
        """Runs a subtask on the stack of the parent that can do nothing until it has ended."""
        for runner in self._runners.of(job):
            local = job.tasks.get(runner.target) if runner.target else None
            queued = local is not None and local.state is TaskState.QUEUED
            if local and queued and free.meets(runner.demand) and self._may_inline(runner, local):
                assignment = self._assign(local, runner, inline=True)
                local.inline_since = self._context.world.now()
                runner.work()
                self._run(runner, local, [assignment], inline=True)
                return True
        return False

    def _may_inline(self, runner: Runner, local: LocalTask) -> bool:
        bottom = runner.bottom()
        if bottom is None or runner.stopping or bottom.gone or local.job.had_crash:
            return False
        # Killing a runner for the subtask's timeout must not come before the parent's own.
        timeout, outer = local.options.timeout, bottom.options.timeout
        devices = self._runners.free_devices(self._context.uplink.offer) or ()
        return (
            len(runner.inline) + 1 < NESTING
            and not (local.options.isolate or runner.setup.isolate or runner.setup.memory)
            and not (local.options.checkpoint or bottom.options.checkpoint)
            and self._demand(local) == runner.demand
            and (timeout is None or (outer is not None and outer <= timeout))
            and all(device in devices for device in runner.setup.devices or ())
        )

    def _batch_size(self, local: LocalTask) -> int:
        job, options = local.job, local.options
        if options.timeout is not None or options.isolate or local.task.lost_on or local.tried:
            return 1
        if options.demand.reserved:  # What is measured in its runner must be this task's.
            return 1
        if local.checkpoint or options.checkpoint:
            return 1
        if local.task.is_root:
            if job.roots_spawn:
                return 1
        else:
            parent = job.parent_awaiting(local.task.id)
            if parent and parent.children and len(parent.children.pending) < SIBLINGS_TO_BATCH:
                return 1
        return max(1, min(RUNNER_BATCH_TASKS, job.duration(local).within(BATCH_SECONDS)))

    def _give_batch(self, runner: Runner, key: LaneKey, first: LocalTask, most: int) -> None:
        job = first.job
        assignments = [self._assign(first, runner)]
        while len(assignments) < most and (local := job.head(key)) and _alike(first, local):
            assignments.append(self._assign(local, runner))
        runner.on_batch(self._context.world.now(), takes_more=most > 1)
        self._run(runner, first, assignments, inline=False)

    def _take_turns(self, waiting: list[LocalJob]) -> None:
        """Every slot is busy. Keeps the batches going, except those that are in a job's way."""
        job = min(waiting, key=self._rank) if len(waiting) > 1 else waiting[0]
        rivals = [
            runner for runner in self._runners.working() if runner.job and runner.job is not job
        ]
        for runner in rivals:
            assert runner.job
            had_its_turn = (
                runner.ready and self._context.world.now() - runner.batch_given_at >= TURN_SECONDS
            )
            if (
                had_its_turn
                and len(runner.batch) > 1
                and self._rank(job)[:3] < self._rank(runner.job)[:3]
            ):
                self._runners.revoke(runner)
                return
        if len(waiting) == 1:
            self._top_up(job)

    def _top_up(self, job: LocalJob) -> None:
        for runner in self._runners.of(job):
            current = runner.bottom()
            if current and runner.takes_more:
                key = LaneKey(current.options.demand, False)
                local = job.head(key)
                size = self._batch_size(local) if local and _alike(current, local) else 0
                if local and size > 1 and len(runner.batch) <= size // 2:
                    share = -(-job.queued // self._context.uplink.offer.slots)
                    self._give_batch(
                        runner, key, local, max(2, min(share, size - len(runner.batch)))
                    )

    def _split_a_batch(self, free: Offer) -> None:
        """A slot is idle: takes back a batch that is long enough to be worth splitting."""
        for runner in self._runners.working():
            current = runner.bottom()
            unstarted = len(runner.batch) - 1
            worth_it = current and unstarted > current.job.duration(current).within(SPLIT_SECONDS)
            if worth_it and free.meets(runner.demand):
                self._runners.revoke(runner)
                return

    def _assign(self, local: LocalTask, runner: Runner, inline: bool = False) -> Assignment:
        serial = next(self._serials)
        local.change(TaskState.PLACED)
        runner.assign(serial, local, inline)
        task = local.task
        return serial, task.id, task.attempt, task.args

    def _run(
        self, runner: Runner, local: LocalTask, assignments: list[Assignment], inline: bool
    ) -> None:
        job, script = local.job, local.task.script
        order = Run(
            job.id,
            self._context.uplink.name,
            job.spec.script if script is None else script,
            job.spec.args if script is None else b"",
            script is None and job.spec.kind != "calls",
            inline,
            assignments,
            job.spec.output,
            command=script is None and bool(job.spec.command),
            mapped=script is None and job.spec.kind == "map",
            timed=local.options.timeout is not None,
            checkpoint=(local.checkpoint.data, local.checkpoint.blob) if local.checkpoint else None,
            checkpoint_files=local.options.checkpoint,
        )
        where = "on its parent's stack in" if inline else "in"
        ids = (assignment[1] for assignment in assignments)
        decisions.note_tasks(job.id, ids, "starts %s runner %d", where, runner.number)
        self._runners.port.send(runner.number, order)

    def _setup(self, local: LocalTask) -> Setup:
        spec, demand, offer = local.job.spec, local.options.demand, self._context.uplink.offer
        devices = self._runners.free_devices(offer)
        if self._context.gpus_detected and "gpu" not in dict(demand.needs):
            devices = None
        return Setup(
            spec.bundle,
            spec.env,
            spec.cwd,
            spec.python_on(offer) or offer.pythons[0],
            spec.packages,
            demand.cpus,
            None if devices is None else tuple(sorted(devices[: dict(demand.needs).get("gpu", 0)])),
            local.options.isolate or local.needs_new_runner,
            spec.pool if local.task.script is None else "",
            package_plan=spec.package_plan,
            memory=demand.memory,
        )


def _alike(first: LocalTask, other: LocalTask) -> bool:
    """Whether they can share a Run: siblings with one script and one set of options."""
    a, b = first.task, other.task
    return (
        not (b.lost_on or b.failed_on or other.checkpoint)
        and (first.options is other.options or first.options == other.options)
        and a.script == b.script
        and (
            len(a.id) == ID_PART_BYTES == len(b.id)
            or a.id[:-ID_PART_BYTES] == b.id[:-ID_PART_BYTES]
        )
    )
