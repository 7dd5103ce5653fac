"""Niceness, the disk policy of setiopolicy_np(3), and the background state of setpriority(2)."""

import os
import sys
from contextlib import suppress
from typing import TYPE_CHECKING

from ..posix import priority as posix
from ..posix.c_library import c_library

assert sys.platform != "win32" or not TYPE_CHECKING

_IOPOL_TYPE_DISK = 0
_IOPOL_SCOPE_PROCESS = 0
_IOPOL_UTILITY = 4
_PRIO_DARWIN_PROCESS = 4
_PRIO_DARWIN_BG = 0x1000
"""It also keeps a process off the fast cores, so only the highest niceness gets it."""


def prepare_to_lower() -> None:
    """A process can set only its own disk policy, so runners have to inherit the drone's."""
    if c_library().setiopolicy_np(_IOPOL_TYPE_DISK, _IOPOL_SCOPE_PROCESS, _IOPOL_UTILITY):
        raise PermissionError("the system refuses to lower their disk priority")


def lower_priority(pid: int, nice: int) -> None:
    with suppress(ProcessLookupError):
        posix.renice(pid, nice)
        if nice == posix.NICEST:
            os.setpriority(_PRIO_DARWIN_PROCESS, pid, _PRIO_DARWIN_BG)


def lower_session_priority(pid: int, nice: int) -> bool:
    return True
