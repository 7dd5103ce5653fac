"""Tells which paths in a tree of folders may have changed, without listing the folders."""

from typing import Protocol

from .linux.folder_watch import InotifyWatch


class FolderWatch(Protocol):
    """Where the system's means are missing or used up, any path may always have changed."""

    def watch(self, folder: str) -> None:
        """Covers the folder's own entries. Call it for each folder, before listing that."""

    def may_have_changed(self) -> bool:
        """Costs about one system call."""

    def take(self) -> set[str] | None:
        """The paths that were touched since the last call, or None if that is not known."""


def new_watch(wanted: bool) -> FolderWatch:
    return InotifyWatch(wanted)
