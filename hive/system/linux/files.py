"""Linux's quicker ways to fill a file."""

import errno
import os
import sys
from contextlib import suppress
from typing import TYPE_CHECKING

assert sys.platform == "linux" or not TYPE_CHECKING


def allocate(descriptor: int, size: int) -> bool:
    """Takes disk space. Returns False where the only way to do that is by writing."""
    try:
        os.posix_fallocate(descriptor, 0, size)
    except OSError as error:
        if error.errno in (errno.EOPNOTSUPP, errno.EINVAL):
            return False
        raise
    return True


def copy_within_kernel(source: int, target: int, most: int, offset: int) -> int | None:
    """Appends to `target`, and returns how much. None if the caller must read and write."""
    try:
        return os.copy_file_range(source, target, most, offset)
    except (OSError, AttributeError):  # as between two disks, or with an old C library
        return None


def start_writing(descriptor: int, offset: int, size: int) -> None:
    """Has these bytes written to disk now, so that little is left for the sync."""
    with suppress(OSError):
        os.posix_fadvise(descriptor, offset, size, os.POSIX_FADV_DONTNEED)
