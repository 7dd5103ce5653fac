"""`peak_memory` for Windows, where only a peak above all earlier ones can be told."""

import sys
from ctypes import Structure, byref, c_size_t, sizeof
from ctypes.wintypes import BOOL, DWORD, HANDLE, LPVOID
from typing import TYPE_CHECKING

from . import calls

assert sys.platform == "win32" or not TYPE_CHECKING

_memory_info = calls.checked("K32GetProcessMemoryInfo", BOOL, HANDLE, LPVOID, DWORD)
_highest = 0


class MemoryCounters(Structure):
    """PROCESS_MEMORY_COUNTERS_EX."""

    _fields_ = (
        ("header", DWORD * 2),
        ("peak_working_set", c_size_t),
        ("working_set", c_size_t),
        ("others", c_size_t * 6),
        ("private", c_size_t),
    )


def own_counters() -> MemoryCounters:
    _memory_info(calls.THIS_PROCESS, byref(counters := MemoryCounters()), sizeof(counters))
    return counters


def take_peak() -> tuple[int, int]:
    global _highest
    counters = own_counters()
    earlier, _highest = _highest, counters.peak_working_set
    return _highest if _highest > earlier else 0, counters.working_set
