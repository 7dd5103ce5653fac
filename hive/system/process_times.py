"""The CPU time of each process, and a way to read it that works on every system."""

from contextlib import suppress
from typing import NamedTuple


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


def read_with_psutil(kernel: range) -> dict[int, ProcessTimes]:
    import psutil

    found = {}
    for process in psutil.process_iter():
        if process.pid in kernel:
            continue
        name = f"process {process.pid}"
        with suppress(psutil.Error, OSError):
            name = process.name()
        with suppress(psutil.Error, OSError):
            seconds = sum(process.cpu_times()[:2])
            found[process.pid] = ProcessTimes(process.ppid(), name, process.create_time(), seconds)
    return found
