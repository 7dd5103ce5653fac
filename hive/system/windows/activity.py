"""Processes' times from psutil, and input from GetLastInputInfo."""

import os
import sys
from collections.abc import Collection
from ctypes import byref
from ctypes.wintypes import BOOL, DWORD, LPVOID
from typing import TYPE_CHECKING

from ..by_psutil.activity import read_processes as read_processes
from . import calls

assert sys.platform == "win32" or not TYPE_CHECKING

_TICKS = 2**32
"""The count of milliseconds starts again after this many."""

_session_of = calls.unchecked("ProcessIdToSessionId", BOOL, DWORD, LPVOID)
_last_input = calls.unchecked("GetLastInputInfo", BOOL, LPVOID, library="user32")
_tick_count = calls.unchecked("GetTickCount", DWORD)


class WindowsInputClock:
    """Implements `InputClock`. It knows only the drone's own session, and 0 has no desktop."""

    def read(self, terminals: Collection[int]) -> dict[str, float]:
        _session_of(os.getpid(), byref(session := DWORD()))
        info = (DWORD * 2)(8)  # LASTINPUTINFO: its own size, and the time
        if not (session.value and _last_input(info)):
            return {}
        milliseconds = (_tick_count() - info[1]) % _TICKS
        return {"the keyboard and mouse": milliseconds / 1000}


new_input_clock = WindowsInputClock
