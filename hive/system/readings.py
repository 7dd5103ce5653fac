"""The figures that `memory` and `usage` read from the system."""

from typing import NamedTuple


class MachineMemory(NamedTuple):
    """The memory of this machine, or of the container that this process is in. In bytes."""

    total: int
    available: int
    """What programs could still take without swapping. It includes the cache of files."""
    swap: int = 0
    """The free swap space. A container is taken to have none."""


class ProcessUsage(NamedTuple):
    """What one process uses."""

    cpu_seconds: float
    memory: int
    """In bytes, without the files that it has mapped, which the system can drop at any time."""
    shared: int = 0
    """The part that is shared memory. Pages that it shares with a fork are not included."""
