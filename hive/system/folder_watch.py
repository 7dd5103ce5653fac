"""Tells which paths in a tree of folders may have changed, more quickly than a scan would."""

import os
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

from .polling_watch import PollingWatch


class FolderWatch(Protocol):
    """It is told of each path that a scan finds, from the top down, and again after a change."""

    def watch(self, folder: str) -> None:
        """Covers the folder's own entries. Call it before listing those."""

    def watch_file(self, path: str, status: os.stat_result) -> None:
        """For anything but a folder."""

    def may_have_changed(self) -> bool: ...

    def take(self) -> set[str] | None:
        """The paths that were touched since the last call, or None if that is not known."""


_notified_watch: Callable[[], FolderWatch]
if sys.platform == "win32":
    from .windows.folder_watch import DirectoryChangesWatch

    _notified_watch = DirectoryChangesWatch
elif sys.platform == "darwin":
    from .macos.folder_watch import KqueueWatch

    _notified_watch = KqueueWatch
else:
    from .linux.folder_watch import InotifyWatch

    _notified_watch = InotifyWatch


def new_watch(notified: bool) -> FolderWatch:
    """The system's notifications are in short supply, so a folder that is little used gets none."""
    if notified:
        with suppress(ImportError, AttributeError, OSError):
            return _notified_watch()
    return PollingWatch()
