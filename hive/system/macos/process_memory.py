"""A process's physical footprint, which Activity Monitor shows as its memory."""

import ctypes
import struct
from functools import cache

import psutil

_RUSAGE_INFO_V0 = 0
_RUSAGE = struct.Struct("16x7Q Q 2Q")
"""struct rusage_info_v0: a UUID, seven counts, the footprint, and two times."""
_FOOTPRINT = 7


def memory_of(process: psutil.Process) -> int:
    """Unlike the resident size, it includes compressed memory, and leaves out mapped files."""
    usage = ctypes.create_string_buffer(_RUSAGE.size)
    if _libproc().proc_pid_rusage(process.pid, _RUSAGE_INFO_V0, usage):
        return process.memory_info().rss
    return int(_RUSAGE.unpack(usage.raw)[_FOOTPRINT])


@cache
def _libproc() -> ctypes.CDLL:
    return ctypes.CDLL("/usr/lib/libproc.dylib")
