"""Disk space that is set aside, and released when the disk fills."""

import os
from contextlib import suppress
from pathlib import Path

from hive.system.files import allocate


class DiskReserve:
    """A file that takes up `size` bytes until it is released."""

    def __init__(self, path: Path, size: int) -> None:
        self.size = size
        self._path = path

    def take(self) -> bool:
        """Returns whether the space is now held."""
        try:
            with self._path.open("ab") as file:
                if file.tell() < self.size and not allocate(file.fileno(), self.size):
                    file.write(os.urandom(self.size))  # zeros might be compressed away
        except OSError:
            self.release()
            return False
        return True

    def release(self) -> None:
        with suppress(OSError):
            self._path.unlink()
