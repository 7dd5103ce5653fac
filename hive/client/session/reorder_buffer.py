"""Holds what has come out of order until its turn, on disk when there is much of it."""

from typing import TYPE_CHECKING

from hive import limits
from hive.errors import HiveError

if TYPE_CHECKING:
    import sqlite3

MEMORY_BYTES = 32 * limits.MIB
_OVERHEAD = 120


class ReorderBuffer:
    def __init__(self) -> None:
        self._near: dict[int, bytes] = {}
        self._weight = 0
        self._far: sqlite3.Connection | None = None
        self._far_count = 0

    def __len__(self) -> int:
        return len(self._near) + self._far_count

    def put(self, key: int, value: bytes) -> None:
        if self._weight < MEMORY_BYTES:
            self._near[key] = value
            self._weight += len(value) + _OVERHEAD
            return
        import sqlite3  # seldom needed

        try:
            if self._far is None:
                # With no name, it is a temporary file that deletes itself.
                self._far = sqlite3.connect("", check_same_thread=False)
                self._far.execute("CREATE TABLE shelf (key INTEGER PRIMARY KEY, value BLOB)")
            self._far.execute("INSERT OR REPLACE INTO shelf VALUES (?, ?)", (key, value))
        except sqlite3.Error as error:
            raise HiveError(
                f"cannot hold results in a temporary file ({error}): point TMPDIR at a larger disk"
            ) from None
        self._far_count += 1

    def pop(self, key: int) -> bytes | None:
        if (value := self._near.pop(key, None)) is not None:
            self._weight -= len(value) + _OVERHEAD
        elif self._far and self._far_count:
            row = self._far.execute("SELECT value FROM shelf WHERE key = ?", (key,)).fetchone()
            if row:
                self._far.execute("DELETE FROM shelf WHERE key = ?", (key,))
                self._far_count -= 1
                value = row[0]
        return value

    def close(self) -> None:
        if self._far:
            self._far.close()
