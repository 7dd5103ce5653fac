"""Locks by `flock`, as every release of Hive takes them."""

import fcntl
import os
import sys
from contextlib import suppress
from typing import TYPE_CHECKING

assert sys.platform != "win32" or not TYPE_CHECKING

SQLITE_WITHOUT_LOCKS = "unix-none"
"""SQLite's name for its way of using files that takes no locks."""


def lock(descriptor: int, shared: bool, wait: bool) -> None:
    how = fcntl.LOCK_SH if shared else fcntl.LOCK_EX
    fcntl.flock(descriptor, how if wait else how | fcntl.LOCK_NB)


def unlock(descriptor: int) -> None:
    fcntl.flock(descriptor, fcntl.LOCK_UN)


def lock_folder(folder: os.PathLike[str]) -> int | None:
    """Takes a shared lock on the folder itself, if it can. Closing the descriptor ends it."""
    descriptor = os.open(folder, os.O_RDONLY)
    with suppress(OSError):
        lock(descriptor, shared=True, wait=False)
    return descriptor
