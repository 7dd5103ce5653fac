"""Watches with ReadDirectoryChangesW, once a folder has too many files to poll.

Windows tells of a new, renamed or deleted file at once. Of a write it may tell only when the file
is closed, so files that are open for writing are still polled.
"""

import ctypes
import os
import re
import struct
import sys
from contextlib import suppress
from ctypes import byref
from ctypes.wintypes import BOOL, DWORD, HANDLE, LPVOID
from typing import TYPE_CHECKING

from ..polling_watch import PollingWatch
from . import calls

assert sys.platform == "win32" or not TYPE_CHECKING

_MOST_POLLED = 32
_BUFFER_BYTES = 64 * 1024
"""The most that a network disk takes."""
_ENTRY = struct.Struct("<III")
"""How far on the next one is, what happened, and the length of the name that follows."""
_MODIFIED = 3
_NAMES_ATTRIBUTES_SIZES_AND_WRITES = 0x1F
_READ_DATA, _SHARE_ALL_BUT_WRITING = 0x1, 0x5
_FOLDER = 0x02000000
_SHARING_VIOLATION = 32
_SHORT_NAME = re.compile(r"~\d")
_PROBE = ".hive-probe"

_read_changes = calls.checked(
    "ReadDirectoryChangesW", BOOL, HANDLE, LPVOID, DWORD, BOOL, DWORD, LPVOID, LPVOID, LPVOID
)
_count_handles = calls.checked("GetProcessHandleCount", BOOL, HANDLE, LPVOID)
_in_use: list[object] = []
"""Windows may write to these until the process ends."""


class _ChangeQueue:
    """The changes under one folder. Its methods raise OSError if some may have been missed."""

    def __init__(self, root: str) -> None:
        self._root = root
        self._buffer = (DWORD * (_BUFFER_BYTES // 4))()
        self._event = calls.create_event(None, True, False, None)
        self._state = calls.Overlapped(event=self._event)
        self._folder = calls.open_file(
            root, _READ_DATA, calls.SHARE_ALL, _FOLDER | calls.OVERLAPPED
        )
        _in_use.append(self)
        self._ask()

    def _ask(self) -> None:
        wanted, state = _NAMES_ATTRIBUTES_SIZES_AND_WRITES, byref(self._state)
        _read_changes(self._folder, self._buffer, _BUFFER_BYTES, True, wanted, None, state, None)

    def has_changes(self) -> bool:
        return bool(calls.wait_for(self._event, 0) != calls.WAIT_TIMEOUT)

    def take(self) -> list[tuple[int, str]] | None:
        """What happened, and to which path. None if there was too much to keep."""
        changes, is_complete = [], True
        while self.has_changes():
            calls.overlapped_result(self._folder, byref(self._state), byref(size := DWORD()), False)
            data, at = ctypes.string_at(self._buffer, size.value), 0
            self._ask()
            is_complete &= bool(data)
            while at < len(data):
                step, action, length = _ENTRY.unpack_from(data, at)
                name = data[at + _ENTRY.size :][:length].decode("utf-16-le", "surrogatepass")
                changes.append((action, os.path.join(self._root, name)))
                at += step or len(data)
        return changes if is_complete else None

    def close(self) -> None:
        calls.close_handle(self._folder)


class DirectoryChangesWatch:
    """Implements `FolderWatch`."""

    def __init__(self) -> None:
        self._known = PollingWatch()
        self._being_written = PollingWatch()
        self._spellings: dict[str, str] = {}
        """Windows may give a path in the case that the task wrote it in."""
        self._root = ""
        self._queue: _ChangeQueue | None = None
        self._has_tried = False
        self._handles = 0

    def watch(self, folder: str) -> None:
        self._root = self._root or folder
        self._spellings[folder.lower()] = folder
        self._known.watch(folder)

    def watch_file(self, path: str, status: os.stat_result) -> None:
        self._spellings[path.lower()] = path
        self._known.watch_file(path, status)
        if self._queue and _is_being_written(path):
            self._being_written.watch_file(path, status)

    def may_have_changed(self) -> bool:
        if self._queue is None or self._being_written.files:
            return True
        return self._queue.has_changes() or _handle_count() != self._handles

    def take(self) -> set[str] | None:
        if self._queue is None:
            if len(self._known.files) > _MOST_POLLED and not self._has_tried:
                self._has_tried, self._queue = True, self._start()
            return self._known.take()
        try:
            changes = self._queue.take()
        except OSError:  # as when the thread that asked has ended
            self._queue.close()
            self._queue = changes = None
        touched = self._written_while_open()
        if changes is None or any(_SHORT_NAME.search(p, len(self._root)) for _, p in changes):
            return None
        for action, path in changes:
            path = self._as_known(path)
            if action != _MODIFIED or path not in self._known.folders:
                touched.add(path)
        for path in touched:
            self._known.forget(path)
        return touched

    def _as_known(self, path: str) -> str:
        known = self._spellings.get(path.lower())
        if known in self._known.files or known in self._known.folders:
            return known
        self._spellings.pop(path.lower(), None)
        folder, name = os.path.split(path)
        return os.path.join(self._as_known(folder), name) if len(path) > len(self._root) else path

    def _written_while_open(self) -> set[str]:
        """Which files are open is looked up only once the process has opened or closed one."""
        polled, handles = self._being_written, _handle_count()
        if handles != self._handles or not all(map(_is_being_written, polled.files)):
            self._handles = handles
            polled.files = {p: was for p, was in self._known.files.items() if _is_being_written(p)}
        return polled.take()

    def _start(self) -> _ChangeQueue | None:
        """Some disks report late, or only for the top folder, so all is tried on a file first."""
        probe = os.path.join(max(self._known.folders, key=lambda f: f.count(os.sep)), _PROBE)
        queue = None
        with suppress(OSError):
            queue = _ChangeQueue(self._root)
            handles = _handle_count()
            with open(probe, "xb"):
                shows_open_files = _handle_count() > handles and _is_being_written(probe)
            try:
                is_prompt = probe in [path for _, path in queue.take() or ()]
            finally:
                os.unlink(probe)
            if is_prompt and shows_open_files:
                return queue
        if queue:
            queue.close()
        return None


def _handle_count() -> int:
    _count_handles(calls.THIS_PROCESS, byref(count := DWORD()))
    return count.value


def _is_being_written(path: str) -> bool:
    try:
        calls.close_handle(calls.open_file(path, _READ_DATA, _SHARE_ALL_BUT_WRITING))
    except OSError as error:
        return error.winerror == _SHARING_VIOLATION
    return False
