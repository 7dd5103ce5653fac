"""What a runner is made of, whichever way it runs its tasks."""

from typing import TYPE_CHECKING

from tasksupport._errors import Fault

from .drone_pipes import DronePipes
from .host import InlineExecution, RunnerHost
from .inbox import Inbox
from .protocol import FilesWritten, Run
from .shipped_code import ShippedCode
from .store import RunnerStore
from .task import RunnerTask
from .workspace import Change

if TYPE_CHECKING:
    from .collecting import SentVersion

_LAST_OUTPUT_SECONDS = 5
"""How long to wait for the output of something that a task has left running."""


class RunnerParts:
    """The runner's pipes, its files, and the tasks that it is in."""

    def __init__(self, pipes: DronePipes, code: ShippedCode, store: RunnerStore, cwd: str) -> None:
        self.pipes = pipes
        self.code = code
        self.store = store
        store.workspace = code.workspace(0)
        self.cwd = cwd
        """The folder of `--cwd`, or empty."""
        self.running: list[RunnerTask] = []
        """The task that was assigned, and above it the subtasks that are running inline."""
        self.inbox = Inbox(pipes, self.running)

    def make_host(self, inline: InlineExecution | None = None) -> RunnerHost:
        return RunnerHost(self.pipes, self.inbox, self.running, self.code, self.store, inline)

    def report_files(
        self,
        task: RunnerTask,
        run: Run,
        changes: list[Change],
        sent: "dict[str, SentVersion] | None" = None,
    ) -> Fault | None:
        """Sends the files that the task wrote. Returns the fault if the disk has no room for them.

        Only a pool's worker has `sent`, as its files last from call to call.
        """
        if not changes or run.output == ():
            return None
        from .collecting import FileCollector

        first_task = b"" if sent is None else task.id
        collector = FileCollector(self.store, run.output, task.saved_paths, first_task, sent)
        try:
            files = collector.collect(changes)
        except OSError as error:
            text = f"the drone cannot store the files that the task wrote: {error.strerror}"
            return "error", "OSError", text, "", 1
        if files:
            self.pipes.report(FilesWritten(task.serial, [*map(tuple, files)]), wake=False)
        return None

    def await_output(self, may_never_end: bool) -> None:
        """The drone must have read a task's output before it hears that the task has ended."""
        self.pipes.await_output_read(_LAST_OUTPUT_SECONDS if may_never_end else float("inf"))
