"""Disk space that is set aside, and released when the disk fills."""

import errno
import os
from contextlib import suppress
from pathlib import Path


class DiskReserve:
    """A file that takes up `size` bytes until it is released."""

    def __init__(self, path: Path, size: int) -> None:
        self.size = size
        self._path = path

    def take(self) -> bool:
        """Returns whether the space is now held."""
        try:
            with self._path.open("ab") as file:
                if file.tell() < self.size and not _allocate(file.fileno(), self.size):
                    file.write(os.urandom(self.size))  # zeros might be compressed away
        except OSError:
            self.release()
            return False
        return True

    def release(self) -> None:
        with suppress(OSError):
            self._path.unlink()


def _allocate(descriptor: int, size: int) -> bool:
    """Returns False where the system has no way to take space but by writing."""
    if not hasattr(os, "posix_fallocate"):
        return False
    try:
        os.posix_fallocate(descriptor, 0, size)
    except OSError as error:
        if error.errno in (errno.EOPNOTSUPP, errno.EINVAL):
            return False
        raise
    return True
