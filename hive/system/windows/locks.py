"""Locks by `LockFileEx`, through portalocker."""

import errno
import os
import sys
from typing import TYPE_CHECKING

from portalocker import AlreadyLocked, LockException, LockFlags
from portalocker.portalocker import Win32Locker  # type: ignore[attr-defined, unused-ignore]

assert sys.platform == "win32" or not TYPE_CHECKING

SQLITE_WITHOUT_LOCKS = "win32-none"
_NO_LOCKS = (1, 50)
"""ERROR_INVALID_FUNCTION and ERROR_NOT_SUPPORTED."""
_locker = Win32Locker()  # the default one gives up waiting after ten seconds


def lock(descriptor: int, shared: bool, wait: bool) -> None:
    how = LockFlags.SHARED if shared else LockFlags.EXCLUSIVE
    try:
        _locker.lock(descriptor, how if wait else how | LockFlags.NON_BLOCKING)
    except AlreadyLocked:
        raise BlockingIOError(errno.EAGAIN, "another process has the lock") from None
    except LockException as error:
        raise _as_os_error(error) from error


def unlock(descriptor: int) -> None:
    try:
        _locker.unlock(descriptor)
    except LockException as error:
        raise _as_os_error(error) from error


def lock_folder(folder: os.PathLike[str]) -> int | None:
    """Windows has no lock on a folder."""
    return None


def _as_os_error(error: LockException) -> OSError:
    unsupported = getattr(error.__cause__, "winerror", None) in _NO_LOCKS
    return OSError(errno.ENOLCK if unsupported else errno.EIO, error.strerror)
