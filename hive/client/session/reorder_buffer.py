"""Holds results that came out of order until their turn, on disk when there are many."""

from typing import TYPE_CHECKING

from hive import limits
from hive.errors import HiveError

if TYPE_CHECKING:
    import sqlite3

MEMORY_BYTES = 32 * limits.MIB
"""Enough that most jobs never use the disk, and little beside a Python process."""
_OVERHEAD = 120
"""Roughly what Python spends on one entry of a dict of bytes."""


class ReorderBuffer:
    """Bytes by index, in memory up to a size and beyond it in a temporary file."""

    def __init__(self) -> None:
        self._in_memory: dict[int, bytes] = {}
        self._weight = 0
        self._on_disk: sqlite3.Connection | None = None
        self._on_disk_count = 0

    def __len__(self) -> int:
        return len(self._in_memory) + self._on_disk_count

    def put(self, key: int, value: bytes) -> None:
        if self._weight < MEMORY_BYTES:
            self._in_memory[key] = value
            self._weight += len(value) + _OVERHEAD
            return
        import sqlite3  # seldom needed

        try:
            if self._on_disk is None:
                # With no name, it is a temporary file that deletes itself.
                self._on_disk = sqlite3.connect("", check_same_thread=False)
                self._on_disk.execute("CREATE TABLE buffer (key INTEGER PRIMARY KEY, value BLOB)")
            self._on_disk.execute("INSERT OR REPLACE INTO buffer VALUES (?, ?)", (key, value))
        except sqlite3.Error as error:
            raise HiveError(
                f"cannot hold results in a temporary file ({error}): point TMPDIR at a larger disk"
            ) from None
        self._on_disk_count += 1

    def pop(self, key: int) -> bytes | None:
        if (value := self._in_memory.pop(key, None)) is not None:
            self._weight -= len(value) + _OVERHEAD
        elif self._on_disk and self._on_disk_count:
            row = self._on_disk.execute("SELECT value FROM buffer WHERE key = ?", (key,)).fetchone()
            if row:
                self._on_disk.execute("DELETE FROM buffer WHERE key = ?", (key,))
                self._on_disk_count -= 1
                value = row[0]
        return value

    def close(self) -> None:
        if self._on_disk:
            self._on_disk.close()
