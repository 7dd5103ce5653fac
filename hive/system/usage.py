"""The CPU time and memory that processes use.

| Name | Gives |
|---|---|
| `all_processes` | The id of every process |
| `parent_of` | A process's parent, or None if it has ended |
| `usage_of` | What each of some processes uses, less those that have ended. It is quick. |
| `memory_together` | Their memory, with shared pages counted once. It may take a second. |
| `machine_cpu_seconds` | The time for which the machine's cores have been busy, in all |
"""

import sys
from collections.abc import Callable, Collection, Set

from .readings import ProcessUsage

if sys.platform == "linux":
    from .linux import usage as _system
else:
    from .by_psutil import usage as _system

all_processes: Callable[[], Set[int]] = _system.all_processes
parent_of: Callable[[int], int | None] = _system.parent_of
usage_of: Callable[[Collection[int]], dict[int, ProcessUsage]] = _system.usage_of
memory_together: Callable[[Collection[int]], int] = _system.memory_together
machine_cpu_seconds: Callable[[], float] = _system.machine_cpu_seconds
