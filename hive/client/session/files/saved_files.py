"""Remembers which task's file is at which path, so that no other's takes its place unnoticed."""

import os
import weakref
from pathlib import Path
from typing import NamedTuple


class FileOrigin(NamedTuple):
    """The task that a file is from, and the path that it had there."""

    task: bytes
    path: bytes
    """Empty for a file of `CurrentTask.save`."""


class SavedFiles:
    """The files that one reader of a job has saved. Beyond a few MiB, the table is on the disk."""

    def __init__(self) -> None:
        import sqlite3  # Most jobs have no files, and need not wait for this.

        # One thread at a time reads a job, but not always the same one.
        self._db = sqlite3.connect("", check_same_thread=False)
        weakref.finalize(self, self._db.close).atexit = False
        self._db.executescript(
            """
            CREATE TABLE files (target PRIMARY KEY, task, path, digest) WITHOUT ROWID;
            CREATE TABLE places (task, path, target, PRIMARY KEY (task, path)) WITHOUT ROWID;
            CREATE INDEX places_by_target ON places (target);
            CREATE TABLE names (folder, wanted, folded, name, problem, PRIMARY KEY (folder, wanted))
                WITHOUT ROWID;
            CREATE INDEX names_by_folded ON names (folder, folded);
            """
        )

    def at(self, target: Path) -> tuple[FileOrigin, str] | None:
        """Whose file is there, and its digest, which is empty once it has been appended to."""
        query = "SELECT task, path, digest FROM files WHERE target = ?"
        row = self._db.execute(query, (bytes(target),)).fetchone()
        return (FileOrigin(row[0], row[1]), row[2]) if row else None

    def put(self, target: Path, origin: FileOrigin, digest: str) -> None:
        row = bytes(target), *origin, digest
        self._db.execute("REPLACE INTO files VALUES (?, ?, ?, ?)", row)

    def move(self, old: Path, new: Path) -> None:
        for table in ("files", "places"):
            query = f"UPDATE OR REPLACE {table} SET target = ? WHERE target = ?"
            self._db.execute(query, (bytes(new), bytes(old)))

    def place_of(self, origin: FileOrigin) -> Path | None:
        query = "SELECT target FROM places WHERE task = ? AND path = ?"
        row = self._db.execute(query, origin).fetchone()
        return Path(os.fsdecode(row[0])) if row else None

    def note_place(self, origin: FileOrigin, target: Path) -> None:
        """For a file that more may be appended to. Equal files of several tasks share a place."""
        self._db.execute("REPLACE INTO places VALUES (?, ?, ?)", (*origin, bytes(target)))

    def local_name(self, folder: str, wanted: str) -> tuple[str, str] | None:
        """The name that was chosen in that folder, and why it is another than the wanted one."""
        query = "SELECT name, problem FROM names WHERE folder = ? AND wanted = ?"
        row = self._db.execute(query, _encoded(folder, wanted)).fetchone()
        return row and (os.fsdecode(row[0]), os.fsdecode(row[1]))

    def local_names_like(self, folder: str, folded: str) -> list[str]:
        query = "SELECT name FROM names WHERE folder = ? AND folded = ?"
        return [os.fsdecode(row[0]) for row in self._db.execute(query, _encoded(folder, folded))]

    def note_local_name(
        self, folder: str, wanted: str, folded: str, name: str, problem: str
    ) -> None:
        row = _encoded(folder, wanted, folded) + tuple(map(os.fsencode, (name, problem)))
        self._db.execute("INSERT INTO names VALUES (?, ?, ?, ?, ?)", row)


def _encoded(*keys: str) -> tuple[bytes, ...]:
    return tuple(key.encode(errors="surrogatepass") for key in keys)
