"""What a runner is made of, whichever way it runs its tasks."""

from .drone_pipes import DronePipes
from .host import InlineExecution, RunnerHost
from .inbox import Inbox
from .shipped_code import ShippedCode
from .store import RunnerStore
from .task import RunnerTask

_LAST_OUTPUT_SECONDS = 5
"""How long to wait for the output of something that a task has left running."""


class RunnerParts:
    """The runner's pipes, its files, and the tasks that it is in."""

    def __init__(self, pipes: DronePipes, code: ShippedCode, store: RunnerStore, cwd: str) -> None:
        self.pipes = pipes
        self.code = code
        self.store = store
        self.cwd = cwd
        """The folder of `--cwd`, or empty."""
        self.running: list[RunnerTask] = []
        """The task that was assigned, and above it the subtasks that are running inline."""
        self.inbox = Inbox(pipes, self.running)

    def make_host(self, inline: InlineExecution | None = None) -> RunnerHost:
        return RunnerHost(self.pipes, self.inbox, self.running, self.code, self.store, inline)

    def await_output(self, may_never_end: bool) -> None:
        """The drone must have read a task's output before it hears that the task has ended."""
        self.pipes.await_output_read(_LAST_OUTPUT_SECONDS if may_never_end else float("inf"))
