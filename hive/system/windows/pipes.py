"""Pipes as handles of named pipes, since Windows cannot wait on an anonymous one.

A reading end is overlapped, so a read can be given up. A writing end is not, as it may become a
program's standard output.
"""

import ctypes
import errno
import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from ctypes import byref
from ctypes.wintypes import BOOL, DWORD, HANDLE, LPCWSTR, LPVOID
from typing import TYPE_CHECKING

from . import calls

assert sys.platform == "win32" or not TYPE_CHECKING

_OUTPUT_BYTES = 64 * 1024
"""As on Linux. A task that prints faster than its output is sent has to wait."""
_MESSAGE_BYTES = 1024 * 1024
"""Waiting for room is done by polling, so it should be rare. Only what is in use is allocated."""
ROOM_POLL_SECONDS = 0.001
_SIGNAL_POLL_MS = 200
"""Python's signal handlers run only between calls into Windows."""
_FIRST_DESCRIPTOR = 200
"""Above those that scripts pick by hand."""

_INBOUND, _FIRST_INSTANCE = 0x1, 0x80000
_REJECT_REMOTE_CLIENTS, _NO_WAIT, _SERVER_END = 0x8, 0x1, 0x1
_GENERIC_WRITE, _READ_ATTRIBUTES = 0x40000000, 0x80
_ABORTED, _IO_PENDING = 995, 997
_CLOSED = (109, 232, 233)
"""ERROR_BROKEN_PIPE, ERROR_NO_DATA and ERROR_PIPE_NOT_CONNECTED."""

_create = calls.checked("CreateNamedPipeW", HANDLE, LPCWSTR, *[DWORD] * 6, LPVOID)
_flags = calls.checked("GetNamedPipeInfo", BOOL, HANDLE, *[LPVOID] * 4)
_set_state = calls.checked("SetNamedPipeHandleState", BOOL, HANDLE, *[LPVOID] * 3)
_peek = calls.checked("PeekNamedPipe", BOOL, HANDLE, LPVOID, DWORD, *[LPVOID] * 3)
_read = calls.unchecked("ReadFile", BOOL, HANDLE, LPVOID, DWORD, LPVOID, LPVOID)
_write = calls.checked("WriteFile", BOOL, HANDLE, LPVOID, DWORD, LPVOID, LPVOID)

close: Callable[[int], object] = calls.close_handle


def open_pipe(for_output: bool) -> tuple[int, int]:
    name = rf"\\.\pipe\hive-{os.urandom(16).hex()}"
    size, mode = _OUTPUT_BYTES if for_output else _MESSAGE_BYTES, _INBOUND | calls.OVERLAPPED
    reading = _create(name, mode | _FIRST_INSTANCE, _REJECT_REMOTE_CLIENTS, 1, 0, size, 0, None)
    try:
        return reading, calls.open_file(name, _GENERIC_WRITE | _READ_ATTRIBUTES, 0)
    except OSError:
        close(reading)
        raise


def stop_blocking(end: int) -> None:
    _flags(end, byref(flags := DWORD()), None, None, None)
    if not flags.value & _SERVER_END:  # which is the reading one
        _set_state(end, byref(DWORD(_NO_WAIT)), None, None)


def read(end: int, size: int) -> bytes:
    """Two processes may race for the same bytes, so it does not look first."""
    if (data := _read_within(end, size, 0)) is None:
        raise BlockingIOError(errno.EAGAIN, "the pipe is empty")
    return data


def read_waiting(end: int, size: int) -> bytes:
    while not _wait_readable(end, _SIGNAL_POLL_MS):
        pass
    return read(end, size)


def _read_within(end: int, size: int, milliseconds: int) -> bytes | None:
    """None if nothing came, and empty at the pipe's end."""
    buffer, count = ctypes.create_string_buffer(size), DWORD()
    event = calls.create_event(None, True, False, None)
    # The lowest bit keeps the result from trio's completion port, which the handle may be tied to.
    state = calls.Overlapped(event=event | 1)
    try:
        if not _read(end, buffer, size, None, byref(state)):
            if (error := ctypes.get_last_error()) != _IO_PENDING:
                raise ctypes.WinError(error)
            try:
                calls.wait_for(event, milliseconds)
            finally:  # Windows must be done with the buffer, even if a signal's handler raises.
                calls.cancel_io(end, byref(state))
                calls.wait_for(event, -1)
        calls.overlapped_result(end, byref(state), byref(count), False)
    except OSError as error:
        if error.winerror == _ABORTED:
            return None
        if error.winerror not in _CLOSED:
            raise
    finally:
        close(event)
    return ctypes.string_at(buffer, count.value)


def write(end: int, data: bytes | bytearray) -> int:
    """Windows may write nothing of a piece that does not fit whole, so smaller ones are tried."""
    piece, count = bytes(data[:_MESSAGE_BYTES]), DWORD()
    size = len(piece)
    while size:
        try:
            _write(end, piece, size, byref(count), None)
        except OSError as error:
            if error.winerror in _CLOSED:
                raise BrokenPipeError(errno.EPIPE, "the pipe is closed") from None
            raise
        if count.value:
            return count.value
        size //= 2
    raise BlockingIOError(errno.EAGAIN, "the pipe is full")


def peek(end: int) -> int | None:
    """How many bytes can be read, or None at the pipe's end."""
    try:
        _peek(end, None, 0, None, byref(count := DWORD()), None)
    except OSError as error:
        if error.winerror not in _CLOSED:
            raise
        return None
    return count.value


def unread_bytes(end: int) -> int:
    return peek(end) or 0


def keep_from_tasks(end: int) -> int:
    os.set_handle_inheritable(end, False)
    return end


def move_descriptor(fd: int) -> int:
    moved = _FIRST_DESCRIPTOR
    with suppress(OSError):
        while os.fstat(moved):
            moved += 1
    os.dup2(fd, moved, inheritable=False)
    os.close(fd)
    return moved


def _wait_readable(end: int, milliseconds: float) -> bool:
    """A read of no bytes ends when there are some, and takes none."""
    if (count := peek(end)) == 0 and milliseconds > 0:
        _read_within(end, 0, int(min(milliseconds, _SIGNAL_POLL_MS)) or 1)
        count = peek(end)
    return count != 0


def watch_readable(end: int) -> Callable[[float], object]:
    return lambda milliseconds: _wait_readable(end, milliseconds)


def watch_writable(end: int) -> Callable[[], object]:
    return lambda: time.sleep(ROOM_POLL_SECONDS)


def watch_unread(*ends: int) -> Callable[[], bool]:
    return lambda: any(map(peek, ends))
