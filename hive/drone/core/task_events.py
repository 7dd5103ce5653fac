"""Acts on what a running task prints, reports and asks for. `Attempts` sees to how it ends."""

from typing import Literal, assert_never

from hive import limits
from hive.drone.core.context import DroneContext
from hive.drone.core.lifecycle import Lifecycle
from hive.drone.core.runner import Runner
from hive.drone.core.tasks import LocalTask
from hive.runner import protocol
from hive.runner.protocol import Done, Event
from hive.wire.records import Collected, Output, Saved


class TaskEvents:
    """Passes each event on to the part of the drone that it is for."""

    def __init__(self, context: DroneContext, lifecycle: Lifecycle) -> None:
        self._context = context
        self._runners = context.runners
        self._lifecycle = lifecycle

    def on_output(self, local: LocalTask, stream: Literal[1, 2], data: bytes) -> None:
        if local.gone or local.task.muted:
            return
        room = limits.TASK_OUTPUT_BYTES - local.printed
        local.printed += len(data)
        reporter = local.job.reporter
        if room > 0:
            task = local.task
            reporter.output(
                task, Output(task.id, task.attempt, stream, data[:room], local.is_restored)
            )
        if len(data) > room:
            local.stdout_was_cut |= stream == 1
            reporter.notice(
                f"a task printed more than {limits.TASK_OUTPUT_BYTES // limits.MIB} MiB, and the "
                "rest of its output was dropped; write large data to a file, which comes back",
                "warning",
            )
        if reporter.full:
            self._context.wake()

    def on_event(self, runner: Runner, event: Event) -> None:
        if (local := runner.find(event[0])) and not local.gone:
            self._act_on(runner, local, event)
        elif isinstance(event, protocol.CheckpointMade):
            self._lifecycle.checkpoints.discard(event.blob)

    def _act_on(self, runner: Runner, local: LocalTask, event: Event) -> None:
        match event:
            case protocol.Spawn():
                self._runners.add_parent(local, runner, event.parent)
                local.job.roots_spawn |= local.task.is_root
                runner.on_spawn()
                self._lifecycle.subtasks.spawn(local, event)
            case protocol.Waiting():
                self._on_waiting(runner, local, event)
            case protocol.Working():
                self._on_working(runner, event.number)
            case protocol.CancelSubtask():
                self._lifecycle.cancel_subtasks(local, [event.id])
            case protocol.ProgressMade():
                local.progress = event.done, event.total
            case protocol.FileSaved():
                local.job.reporter.saved(local.task, Saved(local.task.id, event.name, event.blob))
            case protocol.FilesWritten():
                self._on_files(local, event)
            case protocol.UserNotice():
                local.job.reporter.notice(event.text, event.kind)
            case protocol.CheckpointMade():
                self._lifecycle.checkpoints.on_made(local, event)
            case protocol.CheckpointPassed():
                local.on_checkpoint_passed(event.calls)
            case (
                protocol.TupleAdded()
                | protocol.TuplesWanted()
                | protocol.TimedOut()
                | protocol.BlockEnded()
            ):
                self._context.space(local.job).on_event(runner, local, event)
            case protocol.StillWaiting():
                if report := local.job.stall_report:
                    report.on_still_waiting(runner, event.number)
            case Done():
                raise AssertionError("Attempts deals with Done")
            case _:
                assert_never(event)

    def _on_files(self, local: LocalTask, event: protocol.FilesWritten) -> None:
        """A script's files wait for its outcome, so that those of a retried attempt are dropped."""
        task = local.task
        files = [Collected(task.id, *fields) for fields in event.files]
        if local.job.spec.pool and task.script is None:  # Later calls may append to them.
            local.job.reporter.collected(task, files)
        elif not task.muted:
            local.files = task.attempt, files

    def _on_waiting(self, runner: Runner, local: LocalTask, event: protocol.Waiting) -> None:
        target = event.target
        if target is not None and not (local.children and target in local.children.pending):
            return  # the outcome is already on its way to the runner
        runner.wait(target, event.number)
        self._lifecycle.subtasks.queue_deferred(local)
        if len(runner.batch) > 1:
            self._runners.revoke(runner)

    def _on_working(self, runner: Runner, number: int) -> None:
        """A runner that no longer waits has been offered its slots already."""
        if runner.waiting and number:
            runner.wait(None, number)
            self._runners.ask_for_slots(runner)
        elif runner.waiting:
            runner.work(beyond_slots=True)
