"""The figures that `activity`, `memory` and `usage` read from the system."""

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


class ProcessTimes(NamedTuple):
    """One process at one moment."""

    parent: int
    name: str
    started: float
    """Tells it from an earlier process with the same id."""
    own: float
    """Seconds of CPU."""
    children: float = 0.0
    """Those of the ended descendants that it has waited for. Only Linux tells."""
    terminal: int = 0
    """The device number of its terminal, on Linux."""
