"""How much memory this machine has for a drone, and what the system does when there is none.

| Name | Does |
|---|---|
| `machine_memory` | Reads what there is, and what is available. It is quick. |
| `out_of_memory_kills` | Counts the processes that the system has killed for lack of memory |
| `prefer_to_kill` | Has the system kill this process and its later children before others |
| `limit_memory` | Has the system hold a process and its later children to so many bytes |
"""

import sys
from collections.abc import Callable
from typing import Protocol

from .readings import MachineMemory


class MemoryLimit(Protocol):
    """A limit that the system enforces by killing."""

    def has_killed(self) -> bool:
        """Whether one of the processes has been killed, for this limit or for the machine's."""

    def was_reached(self) -> bool: ...

    def remove(self) -> bool:
        """Call when the processes have been killed. False if some have yet to end."""


if sys.platform == "linux":
    from .linux import memory as _system
else:
    from .by_psutil import memory as _system

machine_memory: Callable[[], MachineMemory] = _system.machine_memory
out_of_memory_kills: Callable[[], int] = _system.out_of_memory_kills
prefer_to_kill: Callable[[int], None] = _system.prefer_to_kill
limit_memory: Callable[[int, int], MemoryLimit | None] = _system.limit_memory
"""Takes a process id and bytes. Gives None where the drone has to watch the process instead."""
