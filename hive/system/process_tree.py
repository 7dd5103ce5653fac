"""A runner with all its descendants: listing, suspending, stopping and killing them.

Make a `ProcessTree` before its runner starts. Only `freeze` is quick enough for the event loop.
The other methods may look at every process, and do nothing once the tree has ended.
"""

import sys
from collections.abc import Callable, Set
from typing import Protocol


class ProcessTree(Protocol):
    """One runner's processes, including those that have left their parent."""

    def adopt(self, pid: int) -> None:
        """Takes the runner, which has just been started with `start_process` or forked."""

    def pids(self) -> Set[int]:
        """The processes that it has now."""

    def ask_to_stop(self) -> None:
        """Sends each process SIGTERM. On Windows the runner gets it, and a program Ctrl-C."""

    def suspend(self) -> None:
        """Keeps every process from running until `resume`. A second call changes nothing."""

    def resume(self) -> None: ...

    def freeze(self) -> None:
        """Stops the runner at once and for good. `kill` must follow."""

    def kill(self) -> None:
        """Ends every process. It is the last call."""


if sys.platform == "win32":
    from .windows import process_tree as _system
else:
    from .posix import process_tree as _system

new_tree: Callable[[str], ProcessTree] = _system.new_tree
"""Takes the value of the runner's MARK."""
kill_marked: Callable[[str], None] = _system.kill_marked
"""Kills what is left of the runners whose marks start so, after their drone has died."""
describe_exit: Callable[[int], str] = _system.describe_exit
"""Puts the `returncode` of a process into words."""
exit_status: Callable[[int], int] = _system.exit_status
"""The `returncode` of a process as a shell would give it."""


def is_running(pid: int) -> bool:
    """False for a process that has ended, even if its parent has not waited for it."""
    import psutil

    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False
