"""Tells a job's home whether the job's tasks on this drone can do anything but wait.

`hive.overlord.core.home.stalls` explains what the home makes of it.
"""

from hive.drone.core.context import DroneContext
from hive.drone.core.jobs import LocalJob
from hive.drone.core.runner import Runner
from hive.drone.core.tasks import LocalTask, TaskState
from hive.runner.protocol import WaitProbe
from hive.wire.messages import AskStalled, Stalled, short_id

WIDENING_SECONDS = 1.0
"""While some of the job's tasks are at work, a crowded drone starts one more this often."""


class StallReport:
    """The answer to one AskStalled. It is sent again, as `blocked`, if the runners confirm that."""

    def __init__(self, context: DroneContext, job: LocalJob, question: AskStalled) -> None:
        self._context = context
        self._job = job
        self._request = question.request
        self._tasks = set(job.tasks.values())
        self._awaited = self._published()
        self._widen(question.all_wait)
        runners = list(context.runners.of(job))
        # A runner with a target has no other thread and no timer: see `can_run_inline`.
        self._unconfirmed = {runner for runner in runners if runner.target is None}
        is_blocked = self._seems_blocked()
        for runner in runners if is_blocked else ():
            if runner in self._unconfirmed:
                context.runners.port.send(runner.number, WaitProbe(self._request))
        self._send(blocked=is_blocked and not self._unconfirmed)
        if not is_blocked:
            self._unconfirmed.clear()

    def on_still_waiting(self, runner: Runner, request: int) -> None:
        if request == self._request and runner in self._unconfirmed:
            self._unconfirmed.remove(runner)
            if not self._unconfirmed and self._is_unchanged() and self._seems_blocked():
                self._send(blocked=True)

    def _widen(self, all_wait: bool) -> None:
        """The task that the others are waiting for may be one that has not started."""
        context, job, now = self._context, self._job, self._context.world.now()
        runners = list(context.runners.of(job))
        if all_wait and all(r.waiting for r in runners) and context.memory.unlearn(job.id, runners):
            context.wake()  # Those reservations were only guesses.
        if context.crowded(job) and (all_wait or now >= job.widened_at + WIDENING_SECONDS):
            job.widened_at = now
            job.extra_waiting += context.most_waiting(job) if all_wait else 1
            context.wake()

    def _published(self) -> set[bytes]:
        return {id for local in self._tasks if local.children for id in local.children.published}

    def _is_unchanged(self) -> bool:
        return self._tasks == set(self._job.tasks.values()) and self._awaited == self._published()

    def _seems_blocked(self) -> bool:
        job = self._job
        at_rest = (TaskState.PLACED, TaskState.COPIED, TaskState.QUEUED)
        return (
            job.reporter.is_empty
            and not (job.space and job.space.fetching)
            and all(
                local.state in at_rest and not self._may_time_out(local) for local in self._tasks
            )
            and all(map(_only_waits, self._context.runners.of(job)))
        )

    def _may_time_out(self, local: LocalTask) -> bool:
        """And so free a tuple, wake its parent or run again."""
        space = self._job.space
        return local.options.timeout is not None and bool(
            not local.task.is_root or local.options.retries or (space and space.has_taken(local))
        )

    def _has_reserved_all_memory(self) -> bool:
        """No more root tasks fit beside those here. Subtasks do, in their parents' memory."""
        job, runners = self._job, self._context.runners
        roots = sum(not runner.demand.is_subtask for runner in runners.of(job))
        is_taken = (roots + 1) * job.spec.options.demand.memory > self._context.memory.offered
        return is_taken and all(local.task.is_root for _, local in job.heads())

    def _send(self, blocked: bool) -> None:
        context, job = self._context, self._job
        started = [local for local in self._tasks if local.state is not TaskState.QUEUED]
        is_full = context.crowded(job) and context.most_waiting(job) >= context.waiting_limit
        job.reporter.outbox.send(
            Stalled(
                job.id,
                self._request,
                working=any(not runner.waiting for runner in context.runners.of(job)),
                blocked=blocked,
                queued=job.queued > 0,
                full=is_full,
                questions=len(job.space.asked) if job.space else 0,
                tasks=tuple(sorted(short_id(local.task.id) for local in started if blocked)),
                awaited=tuple(sorted(short_id(id) for id in self._awaited if blocked)),
                no_memory=self._has_reserved_all_memory(),
            )
        )


def _only_waits(runner: Runner) -> bool:
    bottom = runner.bottom()
    return runner.waiting and runner.asked_at is None and bool(bottom and not bottom.gone)
