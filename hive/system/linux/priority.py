"""Niceness, I/O priority, and the niceness of a session's autogroup.

Desktop kernels share the CPU between sessions first, and each runner has a session of its own.
A process's niceness then counts only against the other processes of that session.
"""

import os
import sys
from contextlib import suppress
from importlib import import_module
from typing import TYPE_CHECKING

from ..posix import priority as posix

assert sys.platform == "linux" or not TYPE_CHECKING

_LOWEST_BEST_EFFORT = 7


def prepare_to_lower() -> None:
    import_module("psutil")  # now, so that the first task does not wait for it


def lower_priority(pid: int, nice: int) -> None:
    import psutil

    with suppress(ProcessLookupError, psutil.NoSuchProcess):
        posix.renice(pid, nice)
        process = psutil.Process(pid)
        try:
            if nice == posix.NICEST:
                process.ionice(psutil.IOPRIO_CLASS_IDLE)
            elif process.ionice().ioclass != psutil.IOPRIO_CLASS_IDLE:
                process.ionice(psutil.IOPRIO_CLASS_BE, _LOWEST_BEST_EFFORT)
        except psutil.AccessDenied as error:
            raise PermissionError("the system refuses to lower their I/O priority") from error


def lower_session_priority(pid: int, nice: int) -> bool:
    try:
        if os.getsid(pid) == pid:
            with open(f"/proc/{pid}/autogroup", "r+b", buffering=0) as autogroup:
                # None means EAGAIN: between them, users other than root may change only one
                # autogroup in each tenth of a second.
                return autogroup.write(b"%d" % nice) is not None
    except (FileNotFoundError, ProcessLookupError):
        pass  # The process has ended, or the kernel has no autogroups.
    return True
