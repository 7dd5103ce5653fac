"""Processes' times from psutil, and input from GetLastInputInfo."""

import ctypes
import os
import sys
from collections.abc import Collection
from typing import TYPE_CHECKING

from ..process_times import ProcessTimes, read_with_psutil

assert sys.platform == "win32" or not TYPE_CHECKING

_TICKS = 2**32
"""The count of milliseconds starts again after this many."""


def read_processes() -> dict[int, ProcessTimes]:
    return read_with_psutil(kernel=range(5))  # System Idle Process is 0, and System is 4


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


def new_input_clock() -> WindowsInputClock:
    return WindowsInputClock()
