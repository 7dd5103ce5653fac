"""Stops tasks that exceed their `--memory`, or that would exhaust the machine.

When the runners together have more than the budget's room, idle ones go first. Then a task is
stopped, and one of three things is true of it:

1. Other tasks were in its way. It runs again with twice as much reserved, as do its job's others.
2. Other programs have taken the room. It waits for them, or for another drone.
3. It had all that this drone usually has. It fails, unless the job's home knows a larger drone.
"""

import logging

from msgspec.structs import replace

from hive import limits
from hive.drone.core import memory_texts
from hive.drone.core.context import DroneContext
from hive.drone.core.lifecycle import Lifecycle
from hive.drone.core.memory_budget import LARGEST_SHARE, PEAK_ALLOWANCE
from hive.drone.core.port import Measurement
from hive.drone.core.runner import MemoryCause, MemoryStop, Runner
from hive.drone.core.tasks import LocalTask
from hive.drone.core.verdicts import Verdicts
from hive.wire.messages import Preparing
from hive.wire.tasks import Failure, Outcome

log = logging.getLogger("hive")

IDLE_SECONDS = 3.0
LONGEST_SECONDS = 1.0
SHORTEST_SECONDS = 0.025
"""Between measurements. A busy drone measures more often as memory gets scarce."""
BYTES_PER_SECOND = 2 * limits.GIB
GROWING_TASKS = 4
"""How quickly a task is reckoned to take memory at most, and how many may do that at once."""
SMALL_BYTES = 48 * limits.MIB
"""A runner with less is mostly Python itself, and stopping its task would not help."""
GROWTH = 2.0
CAREFUL_GROWTH = 1.25
"""What a stopped task's size is multiplied by for its reservation, in cases 1 and 2."""
NEARLY = 0.96
"""A task may be stopped this far into its reservation, as the others' sizes are rounded."""
NOTICE_SECONDS = 3.0
NOTICE_AGAIN_SECONDS = 60.0
"""When the user is told that a task waits for memory that no running task holds."""
_SIGKILL_STATUS = 137


class MemoryGuard:
    """Acts on each measurement, and on each attempt that ends for lack of memory."""

    def __init__(self, context: DroneContext, lifecycle: Lifecycle, verdicts: Verdicts) -> None:
        self._context = context
        self._lifecycle = lifecycle
        self._verdicts = verdicts
        self._runners = context.runners
        self._budget = context.memory
        self._pause = SHORTEST_SECONDS
        self._notices_due: dict[str, float] = {}

    def on_start(self, runner: Runner) -> None:
        """The runner has been given tasks."""
        limit = runner.setup.memory
        pause = min(self._pause, limit / BYTES_PER_SECOND) if limit else self._pause
        self._runners.port.measure_within(max(SHORTEST_SECONDS, pause))

    def on_measured(self, measurement: Measurement) -> None:
        context, now = self._context, self._context.world.now()
        for number, usage in measurement.runners.items():
            runner = self._runners.all.get(number)
            if runner is None or runner.stopping:
                continue  # The system needs a while to free what a dying process had.
            runner.usage = usage
            if len(runner.batch) == 1 and runner.since <= now - measurement.age:
                runner.peak = max(runner.peak, usage.memory)
                if 0 < runner.setup.memory < usage.memory or self._was_killed_for_limit(runner):
                    self._stop(runner, "limit")
                elif number == measurement.lost_child:  # A pool would wait for it for ever.
                    self._stop(runner, "kernel")
        used = sum(runner.usage.memory for runner in self._runners.all.values())
        self._budget.on_measured(measurement.load, used, measurement.swap, now)
        headroom = self._make_room()
        self._tell_of_waits(now)
        self._measure_again(headroom, measurement)
        context.wake()

    # Attempts that have ended

    def on_done(self, runner: Runner, local: LocalTask, failure: Failure | None, peak: int) -> bool:
        """Returns whether the system had killed a child of the task, which is then seen to."""
        if runner.memory_stop == (local, "kernel"):
            self._on_shortage(local, peak, by_kernel=True)
        elif self._was_killed_for_limit(runner):  # even if the task has gone on without that child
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
        elif self._was_killed_for_limit(runner):
            self._on_over_limit(runner, local, runner.peak)
        elif code == _SIGKILL_STATUS and self._runners.port.claim_kill(runner.number):
            self._on_shortage(local, size, by_kernel=True)
        else:
            return False
        return True

    def _was_killed_for_limit(self, runner: Runner) -> bool:
        return bool(runner.setup.memory) and self._runners.port.hit_limit(runner.number)

    def _on_over_limit(self, runner: Runner, local: LocalTask, size: int) -> None:
        limit = runner.setup.memory
        if runner.left_over > SMALL_BYTES // 2 + limit // 20:
            local.needs_new_runner = True
            self._lifecycle.run_again_here(local, "earlier tasks had left memory in its runner")
        else:
            failure = memory_texts.over_limit(size, limit)
            self._context.finished += 1
            self._lifecycle.end(local, self._outcome(local, failure, max(size, limit)))

    def _on_shortage(self, local: LocalTask, size: int, by_kernel: bool) -> None:
        budget, demand = self._budget, local.options.demand
        drone = self._context.uplink.name
        most_now, most = (int(LARGEST_SHARE * room) for room in (budget.room, budget.usual_room))
        # Waiting parents that are too small to be stopped will be there the next time too.
        waiting = (each.usage.memory for each in self._runners.busy.values() if each.waiting)
        had_all = size + sum(each for each in waiting if each < self._small) >= NEARLY * most
        reserved = budget.with_reservation(demand, local).reserved
        if by_kernel and (demand.memory or reserved >= NEARLY * most):
            local.task = replace(local.task, crashes=local.task.crashes + 1)
        if (had_all and budget.room >= most) or (by_kernel and local.task.crashes >= limits.KILLS):
            failure = memory_texts.too_large(size, drone, budget, by_kernel)
            _reserve(local, int(PEAK_ALLOWANCE * max(size, budget.room)))
            self._verdicts.hold(local, self._outcome(local, failure, size), began=True, final=True)
            return
        if not local.job.told_of_shortage:
            local.job.told_of_shortage = True
            local.job.reporter.notice(memory_texts.stopped(size, drone, budget, by_kernel))
        needed = max(size, reserved, self._small) if by_kernel else size
        if needed >= NEARLY * most_now:
            _reserve(local, min(int(CAREFUL_GROWTH * needed), most))
        elif by_kernel or size > NEARLY * reserved:
            _reserve(local, min(int(GROWTH * needed), most_now))
            budget.learn(local, local.options.demand.learnt_memory)
        self._lifecycle.run_again_here(local, "memory ran short")

    def _outcome(self, local: LocalTask, failure: Failure, size: int) -> Outcome:
        return Outcome(local.task.id, failure=failure, attempt=local.task.attempt, peak_memory=size)

    # Making room

    @property
    def _small(self) -> int:
        return min(SMALL_BYTES, self._budget.offered // 16)

    def _make_room(self) -> int:
        """Returns the room that is left then, which is negative if nothing more can be done."""
        living = [each for each in self._runners.all.values() if not each.stopping]
        headroom = self._budget.exact_room - sum(each.usage.memory for each in living)
        large = [each for each in living if each.usage.memory >= max(1, self._small)]
        if headroom >= 0 or not large:
            return headroom
        idle = [each for each in living if each.job is None]
        for runner in sorted(idle, key=lambda each: -each.usage.memory):
            if headroom < 0:
                self._runners.retire(runner)
                headroom += runner.usage.memory
        busy = [each for each in large if each.top()]
        while headroom < 0 and busy:
            runner = _to_blame(busy)
            busy.remove(runner)
            self._stop(runner, "shortage")
            headroom += runner.usage.memory
        return headroom

    def _stop(self, runner: Runner, cause: MemoryCause) -> None:
        if local := runner.top():
            runner.memory_stop = MemoryStop(local, cause)
            if cause != "limit":
                size = runner.usage.memory // limits.MIB
                log.warning(
                    "memory is short: stopping a task of job %s, of %d MiB", local.job.id, size
                )
            self._runners.kill(runner)

    # After each measurement

    def _tell_of_waits(self, now: float) -> None:
        context, budget, notices_due = self._context, self._budget, {}
        for job in context.jobs.values():
            heads = (budget.with_reservation(key.demand, local) for key, local in job.heads())
            wanted = max((demand.reserved for demand in heads), default=0)
            parents = sum(each.waiting for each in self._runners.busy.values())
            if wanted > budget.room or (wanted and parents == len(self._runners.busy) > 0):
                due = self._notices_due.get(job.id, now + NOTICE_SECONDS)
                if due <= now:
                    text = memory_texts.waiting(wanted, budget, parents)
                    context.uplink.send(Preparing(job.id, context.uplink.name, text))
                notices_due[job.id] = now + NOTICE_AGAIN_SECONDS if due <= now else due
        self._notices_due = notices_due

    def _measure_again(self, headroom: int, measurement: Measurement) -> None:
        growing = min(GROWING_TASKS, self._context.uplink.offer.slots)
        pause = self._pause = min(LONGEST_SECONDS, headroom / BYTES_PER_SECOND / growing)
        for runner in self._runners.working():
            if (limit := runner.setup.memory) and runner.number not in measurement.limited:
                pause = min(pause, (limit - runner.usage.memory) / BYTES_PER_SECOND)
        if not self._runners.busy:
            pause = LONGEST_SECONDS if self._notices_due else IDLE_SECONDS
        self._runners.port.measure_within(max(SHORTEST_SECONDS, pause))


def _to_blame(runners: list[Runner]) -> Runner:
    """Of the largest that have outgrown their reservations, the one with least work to lose.

    If all keep to theirs, a waiting parent goes first, so that its subtask can finish.
    """
    over = [
        each
        for each in runners
        if not each.demand.memory and each.usage.memory > NEARLY * each.demand.learnt_memory
    ]
    suspects = over or [each for each in runners if each.waiting] or runners
    largest = max(each.usage.memory for each in suspects)
    large = (each for each in suspects if 2 * each.usage.memory >= largest)
    return max(large, key=lambda each: (int(each.since), each.usage.memory))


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
