"""Starts a drone's child processes, and waits on their pipes, under trio. Runners never import it.

| Name | Does |
|---|---|
| `start_process` | Starts the first process of a tree, which then adopts it |
| `wait_readable`, `wait_writable` | Wait on an end from `pipes`. A closed pipe is readable. |
| `close_pipe` | Closes an end. Whoever waits on it gets `trio.ClosedResourceError`. |
| `CAN_FORK` | Whether runners can be forks of a fork server |
"""

import sys

if sys.platform == "win32":
    from .windows import child_processes as _system
else:
    from .posix import child_processes as _system

start_process = _system.start_process
wait_readable = _system.wait_readable
wait_writable = _system.wait_writable
close_pipe = _system.close_pipe
CAN_FORK = sys.platform == "linux"
