"""Starts a drone's child processes, and waits on their pipes, under trio. Runners never import it.

| Name | Does |
|---|---|
| `start_process` | Starts the first process of a tree, which then adopts it |
| `wait_readable`, `wait_writable` | Wait on an end from `pipes`. A closed pipe is readable. |
| `close_pipe` | Closes an end. Whoever waits on it gets `trio.ClosedResourceError`. |
| `run_tool` | Runs a program outside any project. It dies with the drone, or when cancelled. |
| `open_receiver` | Makes a `LineReceiver` at a path |
"""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Protocol

if sys.platform == "win32":
    from .windows import child_processes as _system
else:
    from .posix import child_processes as _system


class LineReceiver(Protocol):
    """Takes short lines from any process. `hive/runner/client_packages.py` shows how to send."""

    async def receive(self) -> list[str]: ...

    def close(self) -> None: ...


open_receiver: Callable[[Path], LineReceiver] = _system.open_receiver
run_tool = _system.run_tool
start_process = _system.start_process
wait_readable = _system.wait_readable
wait_writable = _system.wait_writable
close_pipe = _system.close_pipe
