"""Decides what becomes of a task that the drone or the kernel has stopped for its memory.

One that exceeded its own limit fails. If instead the drone ran short, one of three things is true:

1. Other tasks were in its way. It runs again with twice as much reserved, as do its job's others.
2. Other programs have taken the room. It waits for them, or for another drone.
3. It had all that this drone usually has. It fails, unless the job's home knows a larger drone.
"""

from msgspec.structs import replace

from hive import limits
from hive.drone.core.blame.verdicts import Verdicts
from hive.drone.core.context import DroneContext
from hive.drone.core.lifecycle import Lifecycle
from hive.drone.core.memory import texts
from hive.drone.core.memory.budget import LARGEST_SHARE, NEARLY, PEAK_ALLOWANCE, SMALL_BYTES
from hive.drone.core.runner import Runner
from hive.drone.core.tasks import LocalTask
from hive.wire.tasks import Failure

GROWTH = 2.0
CAREFUL_GROWTH = 1.25
"""What a stopped task's size is multiplied by for its reservation, in cases 1 and 2."""
PARENT_PAUSES = (1.0, 4.0, 16.0, 64.0)
"""The longest that a stopped parent leaves the room to its subtasks, after each stop in turn.
Without that, parents could stop each other for ever while their subtasks are queued at the home."""
_SIGKILL_STATUS = 137


class OutOfMemoryHandler:
    """Is asked about each attempt that ends badly, and takes over those that lacked memory."""

    def __init__(self, context: DroneContext, lifecycle: Lifecycle, verdicts: Verdicts) -> None:
        self._context = context
        self._lifecycle = lifecycle
        self._verdicts = verdicts
        self._runners = context.runners
        self._budget = context.memory

    def on_done(self, runner: Runner, local: LocalTask, failure: Failure | None, peak: int) -> bool:
        """Returns whether the system had killed a child of the task, which is then seen to."""
        if runner.memory_stop == (local, "kernel"):
            self._on_shortage(local, peak, by_kernel=True)
        elif self._runners.hit_limit(runner):  # even if the task has gone on without that child
            self._on_over_limit(runner, local, peak)
        elif failure and _tells_of_a_kill(failure) and self._runners.port.claim_kill(runner.number):
            self._on_shortage(local, peak, by_kernel=True)
        else:
            return False
        if runner.setup.memory:
            self._runners.kill(runner)  # Its cgroup would go on telling of this kill.
        return True

    def on_exit(self, runner: Runner, local: LocalTask, code: int) -> bool:
        """Returns whether the runner ended for the memory of this task, which is then seen to."""
        stop, size = runner.memory_stop, max(runner.peak, runner.usage.memory)
        if stop and stop.task is local:
            if stop.cause == "limit":
                self._on_over_limit(runner, local, runner.peak)
            elif stop.cause == "kernel":
                self._on_shortage(local, size, by_kernel=True)
            else:
                self._on_shortage(local, runner.usage.memory, by_kernel=False)
        elif runner.stopping:
            return False
        elif self._runners.hit_limit(runner):
            self._on_over_limit(runner, local, runner.peak)
        elif code == _SIGKILL_STATUS and self._runners.port.claim_kill(runner.number):
            self._on_shortage(local, size, by_kernel=True)
        else:
            return False
        return True

    def _on_over_limit(self, runner: Runner, local: LocalTask, size: int) -> None:
        limit = runner.setup.memory
        if runner.left_over > SMALL_BYTES // 2 + limit // 20:
            local.needs_new_runner = True
            self._lifecycle.run_again_here(local, "earlier tasks had left memory in its runner")
        else:
            failure = texts.over_limit(size, limit)
            self._lifecycle.end(local, local.outcome_of(failure, max(size, limit)))

    def _on_shortage(self, local: LocalTask, size: int, by_kernel: bool) -> None:
        budget, demand = self._budget, local.options.demand
        drone = self._context.uplink.name
        most_now, most = (int(LARGEST_SHARE * room) for room in (budget.room, budget.usual_room))
        # Waiting parents that are too small to be stopped will be there the next time too.
        waiting = (each.usage.memory for each in self._runners.busy.values() if each.waiting)
        with_parents = size + sum(each for each in waiting if each < budget.small)
        had_all = with_parents >= (budget.usual_room if demand.memory else NEARLY * most)
        reserved = budget.with_reservation(demand, local).reserved
        if by_kernel:  # Other programs may have taken the room since it was last measured.
            self._runners.port.measure_within(0)
        if by_kernel and budget.room >= reserved and (demand.memory or reserved >= NEARLY * most):
            local.task = replace(local.task, crashes=local.task.crashes + 1)
        if (had_all and budget.room >= most) or (by_kernel and local.task.crashes >= limits.KILLS):
            failure = texts.too_large(size, drone, budget, by_kernel)
            _reserve(local, int(PEAK_ALLOWANCE * max(size, budget.room)))
            self._verdicts.hold(local, local.outcome_of(failure, size), began=True, final=True)
            return
        if not local.job.told_of_shortage:
            local.job.told_of_shortage = True
            local.job.reporter.notice(texts.stopped(size, drone, budget, by_kernel))
        needed = max(size, reserved, budget.small) if by_kernel else size
        if needed >= NEARLY * most_now:
            _reserve(local, min(int(CAREFUL_GROWTH * needed), most))
        elif by_kernel or size > NEARLY * reserved:
            _reserve(local, min(int(GROWTH * needed), most_now))
            budget.learn(local, local.options.demand.learnt_memory)
        stops = min(local.task.attempt - local.first_attempt, len(PARENT_PAUSES) - 1)
        pause = PARENT_PAUSES[stops] if local.children and local.children.pending else 0.0
        self._lifecycle.run_again_here(local, "memory ran short", pause)


def _tells_of_a_kill(failure: Failure) -> bool:
    """As a command, `subprocess` and process pools do when their child gets SIGKILL."""
    text = f"{failure.type} {failure.message}"
    signs = "SIGKILL", f"status {_SIGKILL_STATUS}", "BrokenProcessPool"
    return failure.code == _SIGKILL_STATUS or any(sign in text for sign in signs)


def _reserve(local: LocalTask, size: int) -> None:
    """The reservation goes with the task, to whichever drone runs it next."""
    demand = local.options.demand
    if not demand.memory and size > demand.learnt_memory:
        demand = replace(demand, learnt_memory=size, is_subtask=not local.task.is_root)
        local.options = replace(local.options, demand=demand)
        local.task = replace(local.task, options=local.options)
