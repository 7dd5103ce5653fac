"""Declares functions of the Windows API for ctypes. A handle is a plain int."""

import ctypes
import sys
from collections.abc import Callable
from ctypes.wintypes import BOOL, DWORD, HANDLE, LPCWSTR, LPVOID
from functools import cache
from typing import TYPE_CHECKING, Any

assert sys.platform == "win32" or not TYPE_CHECKING

WAIT_TIMEOUT = 258
SHARE_ALL = 0x7
"""FILE_SHARE_READ, FILE_SHARE_WRITE and FILE_SHARE_DELETE."""
OVERLAPPED = 0x40000000
SIGTERM = 15
_INVALID_HANDLE = HANDLE(-1).value
_OPEN_EXISTING = 3


class Overlapped(ctypes.Structure):
    """OVERLAPPED, the state of an operation that goes on in the background."""

    _fields_ = (
        ("status", ctypes.c_size_t),
        ("count", ctypes.c_size_t),
        ("offset", ctypes.c_uint64),
        ("event", HANDLE),
    )


@cache
def _library(name: str) -> ctypes.CDLL:
    """Not from `ctypes.windll`, whose declarations tasks and libraries share and may change."""
    return ctypes.WinDLL(name, use_last_error=True)


def unchecked(
    name: str, result: Any, *arguments: Any, library: str = "kernel32"
) -> Callable[..., Any]:
    function = _library(library)[name]
    function.restype, function.argtypes = result, arguments
    return function


def checked(name: str, result: Any, *arguments: Any) -> Callable[..., Any]:
    """The function raises OSError instead of returning FALSE or no handle."""
    function: Any = unchecked(name, result, *arguments)
    function.errcheck = _check
    return function  # type: ignore[no-any-return]


def _check(result: int | None, *_: object) -> int:
    if not result or result == _INVALID_HANDLE:
        raise ctypes.WinError(ctypes.get_last_error())
    return result


THIS_PROCESS = _INVALID_HANDLE
close_handle = checked("CloseHandle", BOOL, HANDLE)
create_event = checked("CreateEventW", HANDLE, LPVOID, BOOL, BOOL, LPCWSTR)
set_event = checked("SetEvent", BOOL, HANDLE)
wait_for = unchecked("WaitForSingleObject", DWORD, HANDLE, DWORD)
cancel_io = unchecked("CancelIoEx", BOOL, HANDLE, LPVOID)
overlapped_result = checked("GetOverlappedResult", BOOL, HANDLE, LPVOID, LPVOID, BOOL)
add_console_handler = unchecked("SetConsoleCtrlHandler", BOOL, LPVOID, BOOL)
_create_file = checked("CreateFileW", HANDLE, LPCWSTR, DWORD, DWORD, LPVOID, DWORD, DWORD, HANDLE)


def open_file(path: str, access: int, sharing: int, flags: int = 0) -> int:
    if "\0" in path:
        raise ValueError("embedded null character")
    try:
        return int(_create_file(path, access, sharing, None, _OPEN_EXISTING, flags, None))
    except OSError as error:
        error.filename = path
        raise
