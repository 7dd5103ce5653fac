"""Stops tasks that exceed their `--memory`, or that would exhaust the machine."""

import logging

from hive import limits
from hive.drone.core.context import DroneContext
from hive.drone.core.memory import texts
from hive.drone.core.memory.budget import NEARLY
from hive.drone.core.port import Measurement
from hive.drone.core.runner import MemoryCause, MemoryStop, Runner
from hive.sizes import size_text

log = logging.getLogger("hive")

IDLE_SECONDS = 3.0
LONGEST_SECONDS = 1.0
SHORTEST_SECONDS = 0.025
"""Between measurements. A busy drone measures more often as memory gets scarce."""
BYTES_PER_SECOND = 2 * limits.GIB
GROWING_TASKS = 4
"""How quickly a task is reckoned to take memory at most, and how many may do that at once."""
NOTICE_SECONDS = 3.0
NOTICE_AGAIN_SECONDS = 60.0
"""When the user is told that a task waits for memory that no running task holds."""


class MemoryGuard:
    """Has the runners measured, and acts on that. `OutOfMemoryHandler` sees to stopped tasks."""

    def __init__(self, context: DroneContext) -> None:
        self._context = context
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
            if runner and number in measurement.lost_runners:
                runner.has_died = True
            if runner is None or runner.is_ending:
                continue  # The system needs a while to free what a dying process had.
            runner.usage = usage
            if runner.since > now - measurement.age:  # It may be of a task that has ended since.
                runner.forget_freed_memory()
            elif len(runner.batch) == 1:
                runner.peak = max(runner.peak, usage.memory)
                if 0 < runner.setup.memory < usage.memory or self._runners.hit_limit(runner):
                    self._stop(runner, "limit")
                elif number == measurement.lost_child:  # A pool would wait for it for ever.
                    self._stop(runner, "kernel")
        used = sum(each.usage.memory for each in self._runners.all.values() if not each.is_ending)
        ending = sum(each.usage.memory for each in self._runners.all.values() if each.is_ending)
        self._budget.on_measured(measurement.load, measurement.swap, used, ending, now)
        headroom = self._make_room()
        self._tell_of_waits(now)
        self._measure_again(headroom, measurement)
        context.wake()

    def _make_room(self) -> int:
        """Returns the room that is left then, which is negative if nothing more can be done."""
        living = [each for each in self._runners.all.values() if not each.is_ending]
        headroom = self._budget.exact_room - sum(each.usage.memory for each in living)
        large = [each for each in living if each.usage.memory >= max(1, self._budget.small)]
        if headroom >= 0 or not large:
            return headroom
        idle = [each for each in living if each.job is None]
        for runner in sorted(idle, key=lambda each: -each.usage.memory):
            if headroom < 0:
                self._runners.retire(runner)
                headroom += runner.usage.memory
        busy = [each for each in large if each.top()]
        if busy and all(each.demand.memory for each in busy):  # Even small tasks make way for them.
            others = [each for each in living if each.top() and not each.demand.memory]
            busy += others if sum(each.usage.memory for each in others) >= -headroom else []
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
                size = size_text(runner.usage.memory)
                log.warning("memory is short: stopping a task of job %s at %s", local.job.id, size)
            self._runners.kill(runner)

    def _tell_of_waits(self, now: float) -> None:
        context, budget, notices_due = self._context, self._budget, {}
        for job in context.jobs.values():
            heads = (budget.with_reservation(key.demand, local) for key, local in job.heads())
            wanted = max((demand.reserved for demand in heads), default=0)
            parents = sum(each.waiting for each in self._runners.busy.values())
            if wanted > budget.room or (wanted and parents == len(self._runners.busy) > 0):
                due = self._notices_due.get(job.id, now + NOTICE_SECONDS)
                if due <= now:
                    text = texts.waiting(wanted, budget, parents)
                    context.tell_of_delay(job, text)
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
