"""Reads each process's CPU time on macOS and Windows."""

import sys
from contextlib import suppress

from ..readings import ProcessTimes

_KERNEL = (0, 4) if sys.platform == "win32" else (0,)
"""The ids of System Idle Process and System, or of kernel_task."""


def read_processes() -> dict[int, ProcessTimes]:
    import psutil

    found = {}
    for process in psutil.process_iter():
        if process.pid in _KERNEL:
            continue
        name = f"process {process.pid}"
        with suppress(psutil.Error, OSError):
            name = process.name()
        with suppress(psutil.Error, OSError):
            seconds = sum(process.cpu_times()[:2])
            found[process.pid] = ProcessTimes(process.ppid(), name, process.create_time(), seconds)
    return found
