"""Makes the client's paths work on this drone.

An absolute path into the user's project is redirected to its copy, on a drone that cannot see the
project. A Windows client's relative path gets `/` for its backslashes, on a drone that needs that.
"""

import os
from collections.abc import Iterable
from typing import Any

from tasksupport._paths import change_paths

from ..system.paths import HAS_BACKSLASHES

Origin = tuple[str, str, int]
"""A folder on the client's machine, its path inside the bundle, and its inode."""

_REMEMBERED_PATHS = 20_000
"""More than one call can name."""


class ClientPaths:
    """Changes the paths inside values, such as a function's `__file__` or a task's arguments."""

    def __init__(self, root: str, origins: Iterable[Origin], backslashes: bool = False) -> None:
        """`backslashes` says that the client is on Windows."""
        self._copies = {
            folder: os.path.normpath(os.path.join(root, name))
            for folder, name, inode in origins
            if not _is_here(folder, inode)
        }
        self._turns_backslashes = backslashes and not HAS_BACKSLASHES
        self._as_given: dict[str, str] = {}
        self._has_redirected = False

    def __bool__(self) -> bool:
        return bool(self._copies) or self._turns_backslashes

    def to_drone(self, value: Any) -> Any:
        """It may change the value in place."""
        return change_paths(value, self._redirect)

    def global_to_drone(self, name: str, value: Any) -> Any:
        """The program's own file seldom ships, but what is beside it does."""
        if name == "__file__" and type(value) is str:
            for folder, copy in self._copies.items():
                if (rest := _under(os.path.normpath(value), folder)) is not None:
                    self._has_redirected = True
                    return _joined(copy, rest)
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
                    return option + equals + _joined(copy, rest)
        if self._turns_backslashes and "\\" in path and _is_relative_path(path):
            turned = option + equals + path.replace("\\", "/")
            self._has_redirected, self._as_given[turned] = True, text
            if len(self._as_given) > _REMEMBERED_PATHS:
                del self._as_given[next(iter(self._as_given))]
            return turned
        return None

    def _restore(self, text: str) -> str | None:
        for folder, copy in self._copies.items():
            if (rest := _under(text, copy)) is not None:
                return _joined(folder, rest)
        return self._as_given.get(text)


def _under(path: str, folder: str) -> str | None:
    """What follows the folder, with its slash, as a POSIX path."""
    start, rest = path[: len(folder)], path[len(folder) :]
    if HAS_BACKSLASHES or _is_of_windows(folder):
        start, rest, folder = (each.replace("\\", "/") for each in (start, rest, folder))
        start, folder = start.lower(), folder.lower()
    return rest if start == folder and rest[:1] in ("", "/") and "\0" not in rest else None


def _joined(folder: str, rest: str) -> str:
    return folder + (rest.replace("/", "\\") if _is_of_windows(folder) else rest)


def _is_of_windows(folder: str) -> bool:
    return not folder.startswith("/")


def _is_relative_path(text: str) -> bool:
    """Whether it names something here, or a new file in a folder here. A regex seldom does."""
    path = text.replace("\\", "/")
    if path[0] == "/" or not path.strip("./") or "\0" in path:
        return False
    folder, _, name = path.rpartition("/")
    stem, _, extension = name.rpartition(".")
    is_file_name = stem[:1].isalnum() and extension.isalnum() and not set(stem) & set("*+?[(|")
    return os.path.lexists(path) or (is_file_name and os.path.isdir(folder))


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
        return _is_of_windows(folder) == HAS_BACKSLASHES and os.stat(folder).st_ino == inode
    except OSError:
        return False
