"""Files on Linux and macOS, where being open never keeps a file in its place."""

import os
import stat
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, TypeVar

assert sys.platform != "win32" or not TYPE_CHECKING

BINARY = 0
CLOCK_TICK_NS = 12_000_000

T = TypeVar("T")


def open_shared(path: str | os.PathLike[str], flags: int) -> int:
    """An opener for reading, which lets the file be renamed or deleted while it is open."""
    return os.open(path, flags)


def open_plain_file(path: str, flags: int) -> int:
    """Like `open_shared`, but follows no link, and does not wait for a pipe's writer."""
    return os.open(path, flags | os.O_NOFOLLOW | os.O_NONBLOCK)


def read_at(descriptor: int, most: int, offset: int) -> bytes:
    """Leaves the file's position alone, so several threads can read one file."""
    return os.pread(descriptor, most, offset)


def read_into(descriptor: int, buffer: memoryview, offset: int) -> int:
    """Like `read_at`. Returns the count."""
    return os.preadv(descriptor, [buffer], offset)


def patiently(action: Callable[[], T]) -> T:
    """Does something to a file, again for a moment if another process has the file open."""
    return action()


def set_mode(descriptor: int, path: str, mode: int) -> None:
    """Sets the mode of an open file."""
    os.fchmod(descriptor, mode)


def replace(source: str | os.PathLike[str], target: str | os.PathLike[str]) -> None:
    """A read-only target is replaced too."""
    os.replace(source, target)


def link(source: os.PathLike[str], name: str) -> None:
    """Gives a file a second name, on any disk. Raises FileExistsError."""
    os.symlink(source, name)


def remove_tree(folder: str | os.PathLike[str]) -> None:
    """Removes what it can of a file or a tree, even one that was made read-only."""
    with suppress(OSError, RecursionError):
        if not is_folder(os.lstat(folder)):
            return os.unlink(folder)
        os.chmod(folder, stat.S_IRWXU)
        for name in os.listdir(folder):
            remove_tree(os.path.join(folder, name))
        os.rmdir(folder)


def is_folder(status: os.stat_result) -> bool:
    """For the result of `lstat`. It is false for every kind of link to a folder."""
    return stat.S_ISDIR(status.st_mode)


def sync_folder(folder: str | os.PathLike[str]) -> None:
    """Makes the folder's new names survive a power cut."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def changed_ns(status: os.stat_result) -> int:
    """When the file last changed, as nearly as the system tells."""
    return status.st_ctime_ns
