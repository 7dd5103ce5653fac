"""Watches with kqueue, which tells of a change before the call that made it returns.

FSEvents would need no descriptor for each file, but it reports late and runs threads.
"""

import fcntl
import os
import select
import stat
import sys
from contextlib import suppress
from typing import TYPE_CHECKING

from ..pipes import move_descriptor
from ..polling_watch import FolderListing, PollingWatch, file_summary
from ..posix.c_library import c_library

assert sys.platform == "darwin" or not TYPE_CHECKING

_FIRST_DESCRIPTOR = 1024
"""`select` takes only lower ones, so those are left to tasks."""
_SHARE_OF_MACHINE = 4
"""All runners together take at most one in this many of the files that the machine can open."""
_EVENTS_PER_CALL = 256


class KqueueWatch:
    """Implements `FolderWatch`. What it has no descriptor for, or cannot open, it polls."""

    def __init__(self) -> None:
        self._opened: dict[str, int] = {}
        self._paths: dict[int, str] = {}
        with_low_number = select.kqueue()
        self._queue = select.kqueue.fromfd(move_descriptor(os.dup(with_low_number.fileno())))
        with_low_number.close()
        self._room = _descriptors_to_spare()
        self._listings: dict[str, FolderListing] = {}
        self._polled = PollingWatch()
        self._touched: set[str] = set()
        self._working = True

    def __del__(self) -> None:
        with suppress(Exception):  # At the interpreter's end, `os` may be gone already.
            for fd in self._paths if self._working else ():
                os.close(fd)

    def watch(self, folder: str) -> None:
        if self._open(folder) is None:
            self._polled.watch(folder)
        else:
            self._listings[folder] = FolderListing(folder)

    def watch_file(self, path: str, status: os.stat_result) -> None:
        self._forget(path)
        if not stat.S_ISREG(status.st_mode) or (fd := self._open(path)) is None:
            self._polled.watch_file(path, status)
        elif file_summary(os.fstat(fd)) != file_summary(status):
            self._touched.add(path)  # before it was opened

    def may_have_changed(self) -> bool:
        self._read_events()
        return bool(self._touched) or self._polled.may_have_changed() or not self._working

    def take(self) -> set[str] | None:
        self._read_events()
        touched, self._touched = self._touched | self._polled.take(), set()
        return touched if self._working else None

    def _open(self, path: str) -> int | None:
        self._forget(path)
        if len(self._opened) >= self._room or not self._working:
            return None
        try:
            low = os.open(path, os.O_EVTONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
            try:
                fd: int = fcntl.fcntl(low, fcntl.F_DUPFD_CLOEXEC, _FIRST_DESCRIPTOR)
            finally:
                os.close(low)
            self._opened[path], self._paths[fd] = fd, path
            notes = _gone() | select.KQ_NOTE_WRITE | select.KQ_NOTE_EXTEND | select.KQ_NOTE_ATTRIB
            adding = select.KQ_EV_ADD | select.KQ_EV_CLEAR
            self._queue.control([select.kevent(fd, select.KQ_FILTER_VNODE, adding, notes)], 0)
        except OSError:
            self._forget(path)
            return None
        return fd

    def _forget(self, path: str) -> None:
        self._polled.forget(path)
        self._listings.pop(path, None)
        if (fd := self._opened.pop(path, None)) is not None and self._working:
            del self._paths[fd]
            os.close(fd)  # which also drops its events

    def _read_events(self) -> None:
        try:
            while self._working and (events := self._queue.control(None, _EVENTS_PER_CALL, 0)):
                for path, notes in [(self._paths[each.ident], each.fflags) for each in events]:
                    self._note(path, notes)
                if len(events) < _EVENTS_PER_CALL:
                    break
        except (OSError, ValueError):  # A task has closed the descriptor.
            self._working = False

    def _note(self, path: str, notes: int) -> None:
        listing = self._listings.get(path)
        if listing and not notes & _gone():
            self._touched |= listing.changes()
            return
        self._touched.add(path)
        self._forget(path)
        if listing and notes & select.KQ_NOTE_RENAME:
            for moved in [each for each in self._opened if each.startswith(path + os.sep)]:
                self._forget(moved)


def _gone() -> int:
    return select.KQ_NOTE_DELETE | select.KQ_NOTE_RENAME | select.KQ_NOTE_REVOKE


def _descriptors_to_spare() -> int:
    import ctypes

    most = ctypes.c_int()
    size = ctypes.c_size_t(ctypes.sizeof(most))
    arguments = ctypes.byref(most), ctypes.byref(size), None, ctypes.c_size_t(0)
    c_library().sysctlbyname(b"kern.maxfiles", *arguments)  # If it fails, all is polled.
    return most.value // _SHARE_OF_MACHINE // (os.cpu_count() or 1)
