"""`peak_memory` for Windows, where only a peak above all earlier ones can be told."""

import ctypes
import sys
from typing import TYPE_CHECKING

assert sys.platform == "win32" or not TYPE_CHECKING

_THIS_PROCESS = ctypes.c_void_p(-1)
_get_counters = ctypes.WinDLL("kernel32").K32GetProcessMemoryInfo
_highest = 0


class _MemoryCounters(ctypes.Structure):
    """PROCESS_MEMORY_COUNTERS."""

    _fields_ = (
        ("size", ctypes.c_uint32),
        ("page_faults", ctypes.c_uint32),
        ("peak_working_set", ctypes.c_size_t),
        ("working_set", ctypes.c_size_t),
        ("pools_and_commit", ctypes.c_size_t * 6),
    )


def take_peak() -> tuple[int, int]:
    global _highest
    counters = _MemoryCounters()
    if not _get_counters(_THIS_PROCESS, ctypes.byref(counters), ctypes.sizeof(counters)):
        return 0, 0
    earlier, _highest = _highest, counters.peak_working_set
    return _highest if _highest > earlier else 0, counters.working_set
