"""Follows what the runners do, and decides what each way of ending means for a task."""

import logging
from collections.abc import Sequence
from typing import Literal

from msgspec.structs import replace

from hive import limits
from hive.drone.core.blame.verdicts import Verdicts
from hive.drone.core.context import DroneContext
from hive.drone.core.jobs import LocalJob
from hive.drone.core.lifecycle import Lifecycle
from hive.drone.core.memory.guard import MemoryGuard
from hive.drone.core.memory.out_of_memory import OutOfMemoryHandler
from hive.drone.core.port import Measurement
from hive.drone.core.runner import Runner
from hive.drone.core.task_events import TaskEvents
from hive.drone.core.tasks import OUTPUT_CUT, LocalTask, TaskState
from hive.runner import protocol
from hive.runner.protocol import Done, Event
from hive.wire.tasks import Failure, Outcome

log = logging.getLogger("hive")

STALE_BATCH_SECONDS = 0.6
"""A batch that has not been used up by then was misjudged, and is taken back."""
TROUBLE_SECONDS = 10.0
"""How long a drone that cannot start a runner takes no tasks, before it tries again."""
_COUNT_AFTER_SIGNAL = (
    protocol.CheckpointMade
    | protocol.CheckpointPassed
    | protocol.FileSaved
    | protocol.UserNotice
    | protocol.TupleEvent  # `DroneSpace` keeps the changes back until a checkpoint needs them.
)


class Attempts:
    """Hears from the runners, as the drone's `hive.drone.core.port.RunnerListener`."""

    def __init__(
        self, context: DroneContext, lifecycle: Lifecycle, verdicts: Verdicts, guard: MemoryGuard
    ) -> None:
        self._guard = guard
        self._out_of_memory = OutOfMemoryHandler(context, lifecycle, verdicts)
        self._events = TaskEvents(context, lifecycle)
        self._verdicts = verdicts
        self._context = context
        self._runners = context.runners
        self._lifecycle = lifecycle

    def on_measured(self, measurement: Measurement) -> None:
        self._guard.on_measured(measurement)

    def on_ready(self, number: int) -> None:
        if runner := self._runners.all.get(number):
            runner.on_ready(self._context.world.now())

    def on_events(self, number: int, events: Sequence[Event]) -> None:
        runner = self._runners.all.get(number)
        if runner is None:
            return
        self._evict_if_signalled(runner)
        if runner.evicted:
            self._on_events_after_signal(runner, events)
            return
        last: LocalTask | None = None
        ended, spawned, seconds, now = 0, 0, 0.0, self._context.world.now()
        for event in events:
            if type(event) is Done:
                last = self._on_done(runner, event, now) or last
                ended += 1
                seconds += event.seconds
            else:
                spawned += type(event) is protocol.Spawn
                self._events.on_event(runner, event)
        if spawned == len(events):
            return  # A new subtask is deferred, or else it has woken the drone itself.
        if last and last.job.health.is_proven(now):
            last.job.duration(last).note(seconds / ended)
        self._runners.vacate(runner)
        self._context.wake()

    def on_output(self, number: int, stream: Literal[1, 2], data: bytes) -> None:
        if (runner := self._runners.all.get(number)) and (local := runner.top()):
            self._events.on_output(local, stream, data)

    def on_revoked(self, number: int, serials: Sequence[int]) -> None:
        if runner := self._runners.all.get(number):
            runner.on_revoked()
            self._requeue(runner, serials)
            if (current := runner.bottom()) and current.gone:
                self._runners.kill(runner)
            self._runners.vacate(runner)
            self._context.wake()

    def on_exit(self, number: int, unstarted: Sequence[int], cause: str, code: int) -> None:
        runner = self._runners.all.get(number)
        if runner is None:
            return
        self._evict_if_signalled(runner)
        if runner.job and runner.job.space:
            for each in (*runner.batch.values(), *runner.inline.values()):
                runner.job.space.on_attempt_ended(each)
        if (late := runner.timed_out) and late is runner.bottom() and not late.gone:
            self._on_timeout(late)
        began_nothing = not runner.has_finished_a_task and len(unstarted) == len(runner.batch) > 0
        if began_nothing and not runner.stopping:
            self.on_start_failed(number, False, f"it ended before its first task ({cause})")
            return
        self._runners.remove(number)
        self._requeue(runner, unstarted)
        top = runner.top()
        # From the top of the stack, so that a task is still here when its subtasks are seen to.
        for local in reversed([*runner.batch.values(), *runner.inline.values()]):
            self._runners.remove_parent(local)
            if local.gone:
                continue
            if runner.evicted:
                self._lifecycle.return_evicted(local, began=True)
            elif local.aborted:
                failure, local.aborted = local.aborted, None
                self._verdicts.hold(local, local.outcome_of(failure), began=True)
            elif local is top and self._out_of_memory.on_exit(runner, local, code):
                pass
            elif local is top and not runner.stopping:
                self._on_crash(local, cause, code)
            else:
                self._lifecycle.run_again_here(local, "its runner has ended")
        self._context.wake()

    def on_start_failed(self, number: int, job_at_fault: bool, reason: str) -> None:
        runner = self._runners.remove(number)
        if runner is None or runner.job is None:
            return
        self._requeue(runner, list(runner.batch))
        if job_at_fault:
            runner.job.broken = reason
        elif not runner.stopping:
            self._report_trouble(runner.job, f"cannot start a runner: {reason}")
        self._context.wake()

    def on_tick(self) -> None:
        now = self._context.world.now()
        for runner in list(self._runners.busy.values()):
            local = runner.bottom()
            if runner.evicted and (local is None or local.gone):
                self._runners.kill(runner)
            if local is None or not runner.ready or runner.killed:
                continue
            runner.on_tick(now)
            timeout = local.options.timeout
            if timeout is not None and runner.seconds_run(now) >= timeout and not local.gone:
                self._runners.kill(runner)
                runner.timed_out = local  # It fails once its files have been collected.
            elif len(runner.batch) > 1 and now - runner.batch_given_at > STALE_BATCH_SECONDS:
                self._runners.revoke(runner)

    def _report_trouble(self, job: LocalJob, trouble: str) -> None:
        """Stops taking tasks for a while, so that they go to drones that can run them."""
        context = self._context

        def resume() -> None:
            context.trouble = ""
            context.wake()

        job.reporter.notice(f"drone {context.uplink.name} {trouble}")
        if not context.trouble:
            log.error("%s; taking no tasks for %d s", trouble, TROUBLE_SECONDS)
            context.world.later(TROUBLE_SECONDS, resume)
        context.trouble = trouble

    def _evict_if_signalled(self, runner: Runner) -> None:
        """At a shutdown its task may get SIGTERM too, before the drone has acted on its own."""
        if self._context.is_signalled and runner.job and not runner.evicted:
            self._lifecycle.evict(runner.job, "stopping")

    def _on_events_after_signal(self, runner: Runner, events: Sequence[Event]) -> None:
        """A task that ends now may have been cut short, and its result would not show that."""
        for event in events:
            if isinstance(event, _COUNT_AFTER_SIGNAL) and not runner.has_dropped_subtask:
                self._events.on_event(runner, event)
            elif isinstance(event, protocol.CheckpointMade):
                self._lifecycle.checkpoints.discard(event.blob)
            elif type(event) is Done:
                runner.has_dropped_subtask |= event.serial in runner.inline
                if (local := runner.on_done(event.serial, runner.since)) is None:
                    continue
                self._runners.remove_parent(local)
                if local.job.space:
                    local.job.space.on_attempt_ended(local)
                if not local.gone:
                    self._lifecycle.return_evicted(local, began=True)
        self._context.wake()

    def _on_done(self, runner: Runner, done: Done, now: float) -> LocalTask | None:
        inline = done.serial not in runner.batch
        local = runner.on_done(done.serial, now)
        if local is None:
            return None
        peak = runner.take_peak(done) if (done.peak_memory or runner.peak) and not inline else 0
        if local.children:
            self._runners.remove_parent(local)
        if local.job.space:
            local.job.space.on_attempt_ended(local)
        if local.state is TaskState.GONE:
            return local
        job, task = local.job, local.task
        failure = Failure(*done.fault) if done.fault else None  # type: ignore[arg-type]
        is_cut = local.stdout_was_cut and (job.spec.command or job.spec.format == "text")
        if is_cut and task.script is None and not failure:
            failure, done = OUTPUT_CUT, done._replace(value=b"", blobs=())
        outcome = Outcome(
            task.id, done.value, done.blobs, failure, task.attempt, done.seconds, (), peak
        )
        urgent = not (runner.batch or job.queued)
        is_suspect = failure or runner.setup.memory or runner.memory_stop
        if is_suspect and self._out_of_memory.on_done(runner, local, failure, peak):
            pass
        elif failure is None:
            job.health.on_success()
            self._context.memory.on_success(local, peak)
            if done.blobs:
                outcome = self._context.values.add_result(job.id, task, outcome)
            self._lifecycle.end(local, outcome, urgent, delivered=inline)
            return local
        elif done.setup:
            self._verdicts.hold(local, outcome, began=True)
        else:
            self._lifecycle.retry_or_end(local, outcome, urgent)
            self._verdicts.on_failure(job, failure)
        if inline and job.parent_awaiting(task.id):
            runner.wait(task.id)
        return local

    def _on_timeout(self, local: LocalTask) -> None:
        text = f"the task ran for longer than its limit of {local.options.timeout:g} s"
        if local.checkpoint:
            text += ". Its checkpoint is not kept, so a retry starts from the beginning"
        failure = Failure("timeout", "TimeoutError", text, code=124)
        self._lifecycle.fail(local, failure)
        self._verdicts.on_failure(local.job, failure)

    def _on_crash(self, local: LocalTask, cause: str, code: int) -> None:
        local.task = replace(local.task, crashes=local.task.crashes + 1)
        local.job.had_crash = True
        text = f"the task's process ended with {cause}"
        failure = Failure("crash", "RunnerCrashed", text, code=code or 1)
        if local.task.crashes < limits.KILLS:
            self._lifecycle.retry(local, text)
        else:
            self._lifecycle.fail(local, replace(failure, message=f"{text}, {limits.KILLS} times"))
        self._verdicts.on_failure(local.job, failure)

    def _requeue(self, runner: Runner, serials: Sequence[int]) -> None:
        for serial in serials:
            if (local := runner.take_back(serial)) is None or local.gone:
                continue
            if runner.evicted:
                self._lifecycle.return_evicted(local, began=False)
            else:
                local.change(TaskState.QUEUED)
