"""`memory` for macOS and Windows, which swap rather than kill when memory runs out.

A Windows job object could hold a limit. But it counts memory that is committed and never touched,
of which numerical libraries have gigabytes. So limits are enforced by watching there too.
"""

import psutil

from ..readings import MachineMemory


def machine_memory() -> MachineMemory:
    """Both systems add swap space as they need it, so how much is free now says little."""
    memory = psutil.virtual_memory()
    return MachineMemory(memory.total, memory.available, swap=memory.total)


def out_of_memory_kills() -> int:
    return 0


def prefer_to_kill(pid: int) -> None:
    pass


def limit_memory(pid: int, size: int) -> None:
    return None
