"""What a drone's core asks of its runner processes, and what it hears from them."""

from collections.abc import Mapping, Sequence, Set
from typing import Literal, NamedTuple, Protocol

from hive.drone.core.runner import Usage
from hive.runner.protocol import Event, Order, Setup
from hive.wire.messages import MachineLoad


class Measurement(NamedTuple):
    """What the machine and each runner are using."""

    runners: Mapping[int, Usage]
    load: MachineLoad
    swap: int = 0
    """Bytes of free swap space."""
    limited: Set[int] = frozenset()
    """The runners whose memory limit the system itself enforces."""
    age: float = 0.0
    """Seconds since the measuring began."""
    lost_child: int | None = None
    """The runner with a child that the system has just killed for lack of memory."""
    lost_runners: Set[int] = frozenset()
    """Those that it may have killed themselves. Their exits have yet to be reported."""


class RunnerPort(Protocol):
    """The core's orders for its runners, which it knows by their numbers.

    No method waits for its effect. One that names a runner that has ended does nothing.
    """

    def start(self, number: int, setup: Setup) -> None:
        """The bundle's blob is on disk. Orders may follow at once; they wait for the process."""

    def send(self, number: int, order: Order) -> None: ...

    def revoke(self, number: int) -> None:
        """Takes back every task that the runner has not begun. Answered by `on_revoked`.

        It works while the runner is stuck in a task. The core sends it no Run, other than an
        inline one, until the answer has come.
        """

    def kill(self, number: int) -> None:
        """Ends the runner and all that it started. Answered by `on_exit`."""

    def evict(self, number: int, grace: float) -> None:
        """Sends SIGTERM to the runner and all that it started, and kills them `grace` later.

        It begins no other task. Answered by `on_exit`, after its tasks' last checkpoints.
        """

    def delete_checkpoint(self, digest: str) -> None:
        """Deletes the blob of a checkpoint that has been replaced."""

    def retire(self, number: int) -> None:
        """Lets an idle runner exit in good order. Answered by `on_exit`."""

    def suspend(self, number: int, suspended: bool) -> None:
        """Keeps the runner and all that it started from running, or lets them go on."""

    def throttle(self, number: int, paused: bool) -> None:
        """Stops or resumes reading its output, which blocks the task that writes it."""

    def measure_within(self, seconds: float) -> None:
        """Answered by `on_measured`, which answers all the calls so far."""

    def hit_limit(self, number: int) -> bool:
        """Whether the system has killed one of the runner's processes for its `Setup.memory`."""

    def claim_kill(self, number: int) -> bool:
        """Whether lack of memory explains a SIGKILL in this runner. Each kill explains one."""


class RunnerListener(Protocol):
    """What the core is told about each runner."""

    def on_measured(self, measurement: Measurement) -> None: ...

    def on_ready(self, number: int) -> None: ...

    def on_events(self, number: int, events: Sequence[Event]) -> None: ...

    def on_output(self, number: int, stream: Literal[1, 2], data: bytes) -> None:
        """Comes after every event from before the bytes were written, and before the next Done.

        So the bytes belong to the task on top of the runner's stack.
        """

    def on_revoked(self, number: int, serials: Sequence[int]) -> None:
        """Comes after the Done of every task but the one that the runner is in."""

    def on_exit(self, number: int, unstarted: Sequence[int], cause: str, code: int) -> None:
        """The runner's last call, after all its events and output.

        `cause` names the signal or exit code, and `code` is the status that a shell would show.
        """

    def on_start_failed(self, number: int, job_at_fault: bool, reason: str) -> None:
        """Instead of `on_ready` and `on_exit`: the process could not be made.

        `job_at_fault` says that it is this job which cannot start here, because its packages do
        not install or its folder does not exist. Otherwise no job could.
        """
