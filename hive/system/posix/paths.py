"""Paths on Linux and macOS."""

import os
import stat

is_absolute = os.path.isabs
"""Whether the path does not start from the current folder."""


def is_within(path: str, folder: str) -> bool:
    """Whether it is that folder, or under it. Both are absolute and normalised."""
    return path == folder or path.startswith(folder.rstrip("/") + "/")


def portable(path: str) -> str:
    """With `/` between its parts."""
    return path


def portable_mode(path: str, status: os.stat_result) -> int:
    """The permissions that a copy of the file should have on any system."""
    return stat.S_IMODE(status.st_mode)


def python_folders() -> tuple[str, ...]:
    """The folders that hold this Python's own modules."""
    return (os.path.dirname(os.__file__),)


def why_too_long(path: str) -> str:
    """For a path that could not be made: the reason, if the system's own error would mislead."""
    return ""
