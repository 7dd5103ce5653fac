"""Pauses a drone: for `hive pause`, or while the owner of its machine is using it.

A paused drone stays in the hive and serves its values, but takes no tasks. Those that have not
begun leave at once. On a command the running ones leave too. For the owner they are suspended
first, and go on if the owner leaves soon.
"""

import logging

from hive.drone.core.context import DroneContext
from hive.drone.core.jobs import LocalJob
from hive.drone.core.lifecycle import Lifecycle
from hive.drone.core.tasks import TaskState
from hive.wire.messages import PAUSED_BY_COMMAND

log = logging.getLogger("hive")

SHORTEST_SUSPENSION = 30.0
LONGEST_SUSPENSION = 600.0
"""Between these, a job's tasks wait for as long as starting them again would cost."""
NOTICE_SECONDS = 5.0
"""How often a job's watchers are told of its suspended tasks. A client prints only some."""


class Pausing:
    """Sets `DroneContext.paused`, and sees to the tasks that are here."""

    def __init__(self, context: DroneContext, lifecycle: Lifecycle) -> None:
        self.suspend_for: float | None = None
        """The seconds after which suspended tasks are handed back, if the user has chosen."""
        self._context = context
        self._lifecycle = lifecycle
        self._by_command = False
        self._by_owner = ""
        self._deadlines: dict[LocalJob, float] = {}
        """When each job's tasks are to be handed back."""
        self._any_suspended = False

    def on_command(self, paused: bool) -> None:
        self._by_command = paused
        if paused:
            self._context.values.copy_all()  # the machine may be switched off next
        self._update()

    def on_owner(self, reason: str) -> None:
        """The `reason` is empty when the machine is idle."""
        self._by_owner = reason
        self._update()

    def on_turn(self) -> None:
        context = self._context
        if context.paused:
            now = context.world.now()
            for job in context.jobs.values():
                self._give_up_unstarted(job)
            for job, deadline in list(self._deadlines.items()):
                if self._is_due(job, now >= deadline):
                    del self._deadlines[job]
                    self._lifecycle.evict(job, f"paused ({self._context.paused})")
                elif now - job.held_up_told_at >= NOTICE_SECONDS:
                    self._tell_of_suspension(job)
        if context.paused or self._any_suspended:
            self._suspend_or_resume()

    def _is_due(self, job: LocalJob, is_late: bool) -> bool:
        """A revoke's answer comes after the outcomes so far, which an eviction would ignore."""
        runners = self._context.runners
        if runners.is_revoking(job):
            return False
        has_nothing_to_lose = not job.tasks or (job.queued > 0 and not any(runners.of(job)))
        return self._by_command or is_late or has_nothing_to_lose

    def _update(self) -> None:
        context, was = self._context, self._context.paused
        context.paused = PAUSED_BY_COMMAND if self._by_command else self._by_owner
        if context.paused != was:
            log.info("%s", f"paused: {context.paused}" if context.paused else "taking tasks")
        if not context.paused:
            self._deadlines.clear()
        elif not was:
            now = context.world.now()
            self._deadlines = {job: now + self._patience(job, now) for job in context.jobs.values()}
            for runner in context.runners.busy.values():
                context.runners.revoke(runner)
        context.wake()

    def _patience(self, job: LocalJob, now: float) -> float:
        if self.suspend_for is not None:
            return self.suspend_for
        run = max((runner.seconds_run(now) for runner in self._context.runners.of(job)), default=0)
        return min(max(SHORTEST_SUSPENSION, run), LONGEST_SUSPENSION)

    def _give_up_unstarted(self, job: LocalJob) -> None:
        tasks = job.tasks.values() if job.fetching else ()
        fetching = [local for local in tasks if local.state is TaskState.FETCHING]
        unstarted = dict.fromkeys((*job.movable(), *job.queued_loans(), *fetching))
        self._lifecycle.give_away(job, list(unstarted), "paused")

    def _tell_of_suspension(self, job: LocalJob) -> None:
        context = self._context
        if any(runner.suspended for runner in context.runners.of(job)):
            job.held_up_told_at = context.world.now()
            text = (
                f"paused ({context.paused}), and has suspended this job's tasks. "
                "They go on if that ends soon, and are handed back if not"
            )
            context.tell_of_delay(job, text)

    def _suspend_or_resume(self) -> None:
        """An evicted runner must run, to write its last checkpoint."""
        runners, self._any_suspended = self._context.runners, False
        for runner in runners.all.values():
            has_begun = runner.ready and bool(runner.batch)
            wanted = bool(self._context.paused) and has_begun and not runner.stopping
            wanted &= runner.suspended or not self._by_command  # It is about to be evicted.
            if wanted != runner.suspended and not runner.killed:
                runner.suspended = wanted
                runners.port.suspend(runner.number, wanted)
            self._any_suspended |= wanted
