"""Job objects: groups of processes that every new child joins, and that none can leave."""

import ctypes
import sys
from ctypes import byref, c_size_t, c_uint64, sizeof
from ctypes.wintypes import BOOL, DWORD, HANDLE, LPCWSTR, LPVOID
from typing import TYPE_CHECKING

from . import calls

assert sys.platform == "win32" or not TYPE_CHECKING

_PROCESS_ID_LIST, _EXTENDED_LIMITS = 3, 9
_KILL_ON_JOB_CLOSE = 0x2000
_TERMINATE, _SET_QUOTA = 0x1, 0x100
_MORE_DATA = 234
_COUNTS = 8 // sizeof(c_size_t)
"""The room that two counts take at the start of a list of processes."""

_create = calls.checked("CreateJobObjectW", HANDLE, LPVOID, LPCWSTR)
_set = calls.checked("SetInformationJobObject", BOOL, HANDLE, ctypes.c_int, LPVOID, DWORD)
_query = calls.checked(
    "QueryInformationJobObject", BOOL, HANDLE, ctypes.c_int, LPVOID, DWORD, LPVOID
)
_assign = calls.checked("AssignProcessToJobObject", BOOL, HANDLE, HANDLE)
_terminate = calls.checked("TerminateJobObject", BOOL, HANDLE, DWORD)
_open_process = calls.checked("OpenProcess", HANDLE, DWORD, BOOL, DWORD)


class _BasicLimits(ctypes.Structure):
    """JOBOBJECT_BASIC_LIMIT_INFORMATION."""

    _fields_ = (
        ("times", c_uint64 * 2),
        ("flags", DWORD),
        ("working_set", c_size_t * 2),
        ("processes", DWORD),
        ("affinity", c_size_t),
        ("classes", DWORD * 2),
    )


class _ExtendedLimits(ctypes.Structure):
    """JOBOBJECT_EXTENDED_LIMIT_INFORMATION."""

    _fields_ = (("basic", _BasicLimits), ("io", c_uint64 * 6), ("memory", c_size_t * 4))


class JobObject:
    """With `kill_on_close`, Windows ends its processes when this one ends, however it does."""

    def __init__(self, kill_on_close: bool) -> None:
        self._handle = _create(None, None)
        if kill_on_close:
            limits = _ExtendedLimits(_BasicLimits(flags=_KILL_ON_JOB_CLOSE))
            _set(self._handle, _EXTENDED_LIMITS, byref(limits), sizeof(limits))

    def add(self, pid: int) -> None:
        process = _open_process(_TERMINATE | _SET_QUOTA, False, pid)
        try:
            _assign(self._handle, process)
        finally:
            calls.close_handle(process)

    def pids(self) -> set[int]:
        room = 16
        while True:
            listing = (c_size_t * (_COUNTS + room))()
            try:
                _query(self._handle, _PROCESS_ID_LIST, listing, sizeof(listing), None)
            except OSError as error:
                if error.winerror != _MORE_DATA:
                    raise
            else:
                assigned, listed = (DWORD * 2).from_buffer(listing)
                if listed < room or listed >= assigned:
                    return set(listing[_COUNTS : _COUNTS + listed])
            room *= 4

    def terminate(self, code: int) -> None:
        """Its processes take a moment to end, and hold their files until they have."""
        _terminate(self._handle, code)

    def close(self) -> None:
        calls.close_handle(self._handle)
