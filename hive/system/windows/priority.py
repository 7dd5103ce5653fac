"""Priority classes and I/O priority. Child processes inherit both of the low classes."""

import sys
from contextlib import suppress
from typing import TYPE_CHECKING

assert sys.platform == "win32" or not TYPE_CHECKING

_IDLE_FROM = 15
"""The niceness from which the lowest class is nearer than the one below normal."""


def prepare_to_lower() -> None:
    pass


def lower_priority(pid: int, nice: int) -> None:
    """A virtual environment's python.exe may have started the real one already."""
    import psutil

    wanted = psutil.BELOW_NORMAL_PRIORITY_CLASS, psutil.IOPRIO_LOW
    if nice >= _IDLE_FROM:
        wanted = psutil.IDLE_PRIORITY_CLASS, psutil.IOPRIO_VERYLOW

    def lower(process: psutil.Process) -> None:
        with suppress(psutil.NoSuchProcess):
            if process.nice() != psutil.IDLE_PRIORITY_CLASS:
                process.nice(wanted[0])
            for child in process.children():
                lower(child)
            process.ionice(wanted[1])

    try:
        with suppress(psutil.NoSuchProcess):
            lower(psutil.Process(pid))
    except psutil.AccessDenied as error:
        raise PermissionError("the system refuses to lower their priority") from error


def lower_session_priority(pid: int, nice: int) -> bool:
    return True
