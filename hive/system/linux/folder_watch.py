"""Watches folders with inotify."""

import os
import select
import struct
import sys
from contextlib import suppress
from typing import TYPE_CHECKING

from ..pipes import move_descriptor
from ..posix.c_library import c_library

assert sys.platform == "linux" or not TYPE_CHECKING

# inotify: modify, attrib, close after writing, moves, create, delete, and the folder's own end.
_ANY_CHANGE = 0x2 | 0x4 | 0x8 | 0xC0 | 0x100 | 0x200 | 0xC00
_OVERFLOW = 0x4000
_WATCH_ENDED = 0x8000
_EVENT = struct.Struct("iIII")
"""The watch, what happened, a cookie, and the length of the name that follows."""
_READ_BYTES = 64 * 1024


class InotifyWatch:
    """Implements `FolderWatch`."""

    def __init__(self) -> None:
        self._working = False
        self._folders: dict[int, str] = {}
        self._libc = c_library()
        if (fd := self._libc.inotify_init1(os.O_NONBLOCK)) < 0:
            raise OSError("inotify is used up")  # A user may have only 128 instances by default.
        self._fd = move_descriptor(fd)
        self._poller = select.poll()
        self._poller.register(self._fd, select.POLLIN)
        self._working = True

    def __del__(self) -> None:
        with suppress(Exception):  # At the interpreter's end, `os` may be gone already.
            if self._working:
                os.close(self._fd)

    def watch(self, folder: str) -> None:
        if self._working:
            added = self._libc.inotify_add_watch(self._fd, os.fsencode(folder), _ANY_CHANGE)
            self._folders[added] = folder
            if added < 0 and os.path.isdir(folder):  # The user's other programs need watches too.
                self._working = False
                with suppress(OSError):
                    os.close(self._fd)

    def watch_file(self, path: str, status: os.stat_result) -> None:
        """Its folder covers it."""

    def may_have_changed(self) -> bool:
        """Costs one system call."""
        return not self._working or bool(self._poller.poll(0))

    def take(self) -> set[str] | None:
        paths: set[str] = set()
        complete = True
        while self._working:
            try:
                events = os.read(self._fd, _READ_BYTES)
            except BlockingIOError:
                return paths if complete else None
            except OSError:
                events = b""
            self._working = bool(events)  # A task may have closed or replaced the descriptor.
            complete &= self._add_paths(events, paths)
        return None

    def _add_paths(self, events: bytes, paths: set[str]) -> bool:
        """Returns False if the system had to drop events."""
        at, complete = 0, True
        while at + _EVENT.size <= len(events):
            watch, mask, _, length = _EVENT.unpack_from(events, at)
            at += _EVENT.size + length
            name = os.fsdecode(events[at - length : at].rstrip(b"\0"))
            if mask & _OVERFLOW:
                complete = False
            elif folder := self._folders.get(watch):
                paths.add(f"{folder}/{name}" if name else folder)
                if mask & _WATCH_ENDED:
                    del self._folders[watch]
        return complete
