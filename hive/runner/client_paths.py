"""Redirects absolute paths into the user's project to its copy, on a drone that cannot see it."""

import os
from collections.abc import Iterable
from typing import Any

from tasksupport._paths import change_paths

Origin = tuple[str, str, int]
"""A folder on the client's machine, its path inside the bundle, and its inode."""


class ClientPaths:
    """Changes the paths inside values, such as a function's `__file__` or a task's arguments."""

    def __init__(self, root: str, origins: Iterable[Origin]) -> None:
        self._copies = {
            folder: os.path.normpath(os.path.join(root, name))
            for folder, name, inode in origins
            if not _is_here(folder, inode)
        }
        self._has_redirected = False

    def __bool__(self) -> bool:
        return bool(self._copies)

    def to_drone(self, value: Any) -> Any:
        """It may change the value in place."""
        return change_paths(value, self._redirect)

    def global_to_drone(self, name: str, value: Any) -> Any:
        """The program's own file seldom ships, but what is beside it does."""
        if name == "__file__" and type(value) is str:
            for folder, copy in self._copies.items():
                if (rest := _under(os.path.normpath(value), folder)) is not None:
                    self._has_redirected = True
                    return copy + rest
        return self.to_drone(value)

    def to_client(self, value: Any) -> Any:
        """So that a call which returns a path that it was given returns that very path."""
        if not self._has_redirected:
            return value
        return change_paths(value, self._restore, in_place=False)

    def _redirect(self, text: str) -> str | None:
        option, equals, path = text.partition("=") if text[0] == "-" else ("", "", text)
        for folder, copy in self._copies.items():
            if (rest := _under(path, folder)) is not None:
                # A drone may have a folder of its own there, such as a mounted disk.
                own, shipped = _depth_found(folder, rest), _depth_found(copy, rest)
                if shipped > own or os.path.lexists(copy + rest):
                    self._has_redirected = True
                    return option + equals + copy + rest
        return None

    def _restore(self, text: str) -> str | None:
        for folder, copy in self._copies.items():
            if (rest := _under(text, copy)) is not None:
                return folder + rest
        return None


def _under(path: str, folder: str) -> str | None:
    """What follows the folder, with its slash."""
    rest = path[len(folder) :]
    return rest if path.startswith(folder) and rest[:1] in ("", "/") and "\0" not in rest else None


def _depth_found(folder: str, rest: str) -> int:
    """How many steps of the path exist, the folder being the first."""
    found = 0
    for part in rest.split("/"):
        if not os.path.lexists(folder := os.path.join(folder, part)):
            break
        found += 1
    return found


def _is_here(folder: str, inode: int) -> bool:
    """Another checkout at the same path is not the user's folder."""
    try:
        return os.stat(folder).st_ino == inode
    except OSError:
        return False
