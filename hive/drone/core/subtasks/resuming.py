"""Gives parents that have stopped waiting their slots and GPUs back, ahead of any new task.

A parent that waits for one certain subtask is held up by not being sent that outcome. Any other
gets its outcomes at once, asks for its slots with `Working`, and waits for the answer. If they are
free when an outcome goes out they are offered with it, or the next queued task would take the slot
that the subtask has just left.
"""

from hive.drone.core.context import DroneContext
from hive.drone.core.runner import Runner
from hive.drone.core.subtasks.routing import SubtaskRouter
from hive.drone.core.tasks import LocalTask
from hive.wire.tasks import root_index

OVERDUE_SECONDS = 30.0
"""A parent that may have to cancel the very subtasks that are in its way waits this long."""
NOTICE_SECONDS = 10.0
"""The job's user is told of a parent that has waited this long, and again as often."""


class ParentResumer:
    """Lets the runners in `RunnerTable.resuming` go on, in the order in which they asked."""

    def __init__(self, context: DroneContext, subtasks: SubtaskRouter) -> None:
        self._context = context
        self._runners = context.runners
        self._subtasks = subtasks

    def resume(self) -> None:
        runners = self._runners
        line = [each for each in runners.resuming if each.wants_slots]
        runners.resuming.clear()
        for runner in line:
            if self._fits(runner):
                self._grant(runner)
            elif runner.asked_at is None:
                continue  # It has not asked for them, and may not need them yet.
            elif self._is_overdue(runner, runner.asked_at):
                self._grant(runner, beyond_slots=True)
            else:
                runners.resuming[runner] = None
                self._tell_user(runner, runner.asked_at)

    def _fits(self, runner: Runner) -> bool:
        """It needs the same GPUs as before."""
        offer = self._context.uplink.offer
        if not self._runners.free(offer).meets(runner.freed_by_waiting):
            return False
        devices = runner.setup.devices
        return not devices or set(devices).issubset(self._runners.free_devices(offer) or ())

    def _grant(self, runner: Runner, beyond_slots: bool = False) -> None:
        if runner.wait_number:
            self._subtasks.grant_slots(runner)
        runner.work(beyond_slots)

    def _is_overdue(self, runner: Runner, asked_at: float) -> bool:
        """Root tasks end without any parent's help, so it waits for those however long it takes."""
        if self._context.world.now() - asked_at < OVERDUE_SECONDS:
            return False
        stack = (runner.bottom(), *runner.inline.values())
        unfinished = sum(len(each.children.pending) for each in stack if each and each.children)
        running = (each.bottom() for each in self._runners.working())
        subtasks = [each for each in running if each and not each.task.is_root]
        has_unfinished = unfinished > len(runner.inline)
        return bool(has_unfinished and subtasks) or self._may_be_in_a_race(runner, subtasks)

    def _may_be_in_a_race(self, runner: Runner, rivals: list[LocalTask]) -> bool:
        """Its result may have an ancestor cancel a rival. That is a guess, so it is true of one
        parent at a time, and of none that would share a GPU."""
        local = runner.bottom()
        if local is None or local.task.is_root or not local.children or runner.setup.devices:
            return False
        root = local.job, root_index(local.task.id)
        is_related = any((each.job, root_index(each.task.id)) == root for each in rivals)
        return is_related and not any(each.beyond_slots for each in self._runners.working())

    def _tell_user(self, runner: Runner, asked_at: float) -> None:
        context, job, now = self._context, runner.job, self._context.world.now()
        if job and now - max(asked_at, job.held_up_told_at) >= NOTICE_SECONDS:
            job.held_up_told_at = now
            wanted = " and ".join(["its slots", *(name for name, _ in runner.demand.needs)])
            text = f"busy with other tasks, so a parent is waiting to get back {wanted}"
            context.tell_of_delay(job, text)
