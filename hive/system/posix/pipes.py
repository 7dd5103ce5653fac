"""Pipes as plain descriptors."""

import fcntl
import os
import select
import struct
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING

from .c_library import FIRST_DESCRIPTOR

assert sys.platform != "win32" or not TYPE_CHECKING

read = read_waiting = os.read
write = os.write
close = os.close


def open_pipe(for_output: bool) -> tuple[int, int]:
    return os.pipe()


def stop_blocking(end: int) -> None:
    os.set_blocking(end, False)


def unread_bytes(end: int) -> int:
    import termios

    count: int = struct.unpack("i", fcntl.ioctl(end, termios.FIONREAD, bytes(4)))[0]
    return count


def move_descriptor(fd: int) -> int:
    try:
        moved = fcntl.fcntl(fd, fcntl.F_DUPFD_CLOEXEC, FIRST_DESCRIPTOR)
    except OSError:
        moved = os.dup(fd)
    os.close(fd)
    return moved


keep_from_tasks = move_descriptor


def watch_readable(end: int) -> Callable[[float], object]:
    return _poller(select.POLLIN, end).poll


def watch_writable(end: int) -> Callable[[], object]:
    return _poller(select.POLLOUT, end).poll


def watch_unread(*ends: int) -> Callable[[], bool]:
    poll = _poller(select.POLLIN, *ends).poll

    def has_unread() -> bool:
        if not (events := poll(0)):
            return False
        if any(flags & select.POLLNVAL for _, flags in events):
            raise OSError("a pipe has been closed")
        return any(flags & select.POLLIN for _, flags in events)

    return has_unread


def _poller(event: int, *fds: int) -> "select.poll":
    poller = select.poll()
    for fd in fds:
        poller.register(fd, event)
    return poller
