"""Processes' times from psutil, and input from GetLastInputInfo."""

import ctypes
import os
import sys
from collections.abc import Collection
from typing import TYPE_CHECKING

from ..by_psutil.activity import read_processes as read_processes

assert sys.platform == "win32" or not TYPE_CHECKING

_TICKS = 2**32
"""The count of milliseconds starts again after this many."""


class WindowsInputClock:
    """Implements `InputClock`. It knows only the drone's own session, and 0 has no desktop."""

    def read(self, terminals: Collection[int]) -> dict[str, float]:
        kernel32, session = ctypes.windll.kernel32, ctypes.c_uint32()
        kernel32.ProcessIdToSessionId(os.getpid(), ctypes.byref(session))
        info = (ctypes.c_uint32 * 2)(8)  # LASTINPUTINFO: its own size, and the time
        if not (session.value and ctypes.windll.user32.GetLastInputInfo(info)):
            return {}
        milliseconds = (kernel32.GetTickCount() - info[1]) % _TICKS
        return {"the keyboard and mouse": milliseconds / 1000}


new_input_clock = WindowsInputClock
