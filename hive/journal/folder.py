"""The journal's files: locking them, opening them, and setting them aside when damaged."""

import fcntl
import os
import sqlite3
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from hive.errors import HiveError
from hive.journal import schema
from hive.journal.ballast import DiskReserve
from hive.journal.port import Recovered
from hive.journal.tables import Damage, Tables, is_damage, is_lack_of_room
from hive.limits import MIB

BALLAST_BYTES = 8 * MIB
RESERVE_BYTES = 4 * MIB
_CHECKED_BYTES = 64 * MIB
"""Checking the whole of a larger file would make start-up slow."""
_SETTINGS = """
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = FULL;
    PRAGMA fullfsync = ON;
    PRAGMA secure_delete = OFF;
    PRAGMA cell_size_check = ON;
    PRAGMA temp_store = MEMORY;
    PRAGMA cache_size = -1024;
    PRAGMA wal_autocheckpoint = 512;
    PRAGMA journal_size_limit = 4194304;
"""


class FolderInUse(HiveError):
    """Another overlord has this data folder."""


class Contents(NamedTuple):
    tables: Tables
    recovered: list[Recovered]
    forgotten: list[str]
    clock: float
    position: int


class Folder:
    """Locked from its making until `unlock`, or the end of the process."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.file = path / "journal.sqlite"
        self.notice: str | None = None
        self.ballast = DiskReserve(path / "journal.ballast", BALLAST_BYTES)
        """Lets accepted jobs finish on a full disk."""
        self.reserve = DiskReserve(path / "journal.reserve", RESERVE_BYTES)
        """Lets jobs be forgotten even after they have used up the ballast."""
        self._verdict = path / "journal.damaged"
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._lock = (path / "journal.lock").open("ab")
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            self._lock.close()
            if not isinstance(error, BlockingIOError):
                raise
            raise FolderInUse(
                f"another overlord is using {path}: give this one its own --data-dir"
            ) from None

    def unlock(self) -> None:
        self._lock.close()

    def load(self) -> Contents:
        self._refuse_if_newer(self._version_in_header())
        try:
            if self._verdict.exists():
                raise Damage(self._verdict.read_text(errors="replace") or "found while running")
            return self._load()
        except Exception as error:
            if is_damage(error):
                self._set_aside(error)
            elif not is_lack_of_room(error):
                raise
        self.ballast.release()
        return self._load()

    def condemn(self, damage: Exception) -> HiveError:
        """Has the next start set the journal aside."""
        self.ballast.release()
        with suppress(OSError):
            self._verdict.write_text(str(damage), errors="replace")
        return HiveError(
            f"the journal {self.file} is damaged ({damage}). Start the overlord again: "
            "it will set the file aside and refill from the other overlords"
        )

    def _load(self) -> Contents:
        database = sqlite3.connect(self.file, isolation_level=None, check_same_thread=False)
        try:
            self._prepare(database)
            tables = Tables(database)
            return Contents(
                tables, tables.recover(), tables.forgotten(), tables.clock(), tables.next_position()
            )
        except BaseException as error:
            with suppress(AttributeError):  # from Python 3.12: leave the files as they were found
                database.setconfig(sqlite3.SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE)  # type: ignore[attr-defined, unused-ignore]
            database.close()
            code = getattr(error, "sqlite_errorcode", None)
            if code in (sqlite3.SQLITE_ERROR, sqlite3.SQLITE_READONLY) and self._writable():
                raise Damage(error) from error  # a missing table, or a spoilt header
            raise

    def _writable(self) -> bool:
        return all(os.access(path, os.W_OK) for path in (self.path, *self._parts()))

    def _parts(self) -> list[Path]:
        """The main file comes last: without it, SQLite would discard a log left behind."""
        names = (f"{self.file.name}-wal", f"{self.file.name}-journal", self.file.name)
        return [self.path / name for name in names if (self.path / name).exists()]

    def _prepare(self, database: sqlite3.Connection) -> None:
        def value(query: str) -> int | str:
            answer: int | str = database.execute(query).fetchone()[0]
            return answer

        # This spares the shared-memory file, for which a full disk would have no room.
        database.execute("PRAGMA locking_mode = EXCLUSIVE")
        version = int(value("PRAGMA user_version"))
        if value("SELECT count(*) FROM sqlite_master"):
            if version < 1 or value("PRAGMA application_id") != schema.APPLICATION_ID:
                raise Damage("it is not a Hive journal")
            self._refuse_if_newer(version)
            small = self.file.stat().st_size <= _CHECKED_BYTES
            if small and value("PRAGMA integrity_check(1)") != "ok":
                raise Damage("it fails SQLite's integrity check")
        if not version:
            database.execute("PRAGMA auto_vacuum = INCREMENTAL")
        database.executescript(_SETTINGS)
        schema.migrate(database, version)
        if version and not schema.is_complete(database):
            raise Damage("a table or a column is missing")

    def _version_in_header(self) -> int:
        """Read without SQLite, which may write to a file merely for having opened it."""
        with suppress(FileNotFoundError), self.file.open("rb") as file:
            header = file.read(72)
            if int.from_bytes(header[68:72]) == schema.APPLICATION_ID:
                return int.from_bytes(header[60:64], signed=True)
        return 0

    def _refuse_if_newer(self, version: int) -> None:
        if version > len(schema.MIGRATIONS):
            raise HiveError(
                f"the journal {self.file} has version {version}, and this release of Hive reads "
                f"up to {len(schema.MIGRATIONS)}: upgrade Hive, or choose another --data-dir"
            )

    def _set_aside(self, damage: Exception) -> None:
        self.ballast.release()
        aside = self.path / f"damaged-{time.strftime('%Y%m%d-%H%M%S')}-{os.urandom(2).hex()}"
        aside.mkdir()
        for part in self._parts():
            part.rename(aside / part.name)
        self._verdict.unlink(missing_ok=True)
        self.notice = (
            f"the journal was damaged ({damage}) and has been moved to {aside}. "
            "This overlord starts empty, and refills from the others if there are any"
        )
