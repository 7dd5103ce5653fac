"""The journal's files: locking them, opening them, and setting them aside when damaged."""

import os
import sqlite3
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from hive.errors import HiveError
from hive.journal import schema
from hive.journal.disk_reserve import DiskReserve
from hive.journal.owner import FolderOwner
from hive.journal.port import Recovered
from hive.journal.tables import JournalDamage, Tables, is_damage, is_lack_of_room
from hive.limits import MIB
from hive.system.files import rename
from hive.system.locks import SQLITE_WITHOUT_LOCKS

JOBS_RESERVE_BYTES = 8 * MIB
"""Room for tens of thousands of small results."""
FORGET_RESERVE_BYTES = 4 * MIB
"""The write-ahead log may grow this large while rows are deleted: see `journal_size_limit`."""
_CHECKED_BYTES = 64 * MIB
"""Checking the whole of a larger file would make start-up slow."""
_SETTINGS = """
    PRAGMA journal_mode = WAL;
    PRAGMA fullfsync = ON;
    PRAGMA secure_delete = OFF;
    PRAGMA cell_size_check = ON;
    PRAGMA temp_store = MEMORY;
    PRAGMA cache_size = -1024;
    PRAGMA wal_autocheckpoint = 512;
    PRAGMA journal_size_limit = 4194304;
"""


class LoadedJournal(NamedTuple):
    """An open database, and what was read from it at start-up."""

    tables: Tables
    recovered: list[Recovered]
    forgotten: list[str]
    clock: float
    position: int


class JournalFolder:
    """An overlord's data folder. It is this process's own until `owner` is released."""

    def __init__(self, path: Path, durable: bool = True) -> None:
        """A journal that ends with its process need not be `durable` through a power cut."""
        self._synchronous = "FULL" if durable else "OFF"
        self.path = path
        self.file = path / "journal.sqlite"
        self.notice: str | None = None
        self.jobs_reserve = DiskReserve(path / "journal.ballast", JOBS_RESERVE_BYTES)
        """Lets accepted jobs finish on a full disk."""
        self.forget_reserve = DiskReserve(path / "journal.reserve", FORGET_RESERVE_BYTES)
        """Lets jobs be forgotten even after they have used up the other reserve."""
        self._damage_marker = path / "journal.damaged"
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        self.owner = FolderOwner(path)

    def load(self) -> LoadedJournal:
        self._refuse_if_newer(self._version_in_header())
        try:
            if self._damage_marker.exists():
                raise JournalDamage(
                    self._damage_marker.read_text(errors="replace") or "found while running"
                )
            return self._load()
        except Exception as error:
            if is_damage(error):
                self._set_aside(error)
            elif not is_lack_of_room(error):
                raise
        self.jobs_reserve.release()
        return self._load()

    def mark_damaged(self, damage: Exception) -> HiveError:
        """Leaves a marker that makes the next start move the journal aside."""
        self.jobs_reserve.release()
        with suppress(OSError):
            self._damage_marker.write_text(str(damage), errors="replace")
        return HiveError(
            f"the journal {self.file} is damaged ({damage}). Start the overlord again: "
            "it will set the file aside and refill from the other overlords"
        )

    def _load(self) -> LoadedJournal:
        # Where the file system has no locks, SQLite must not ask for its own.
        options = "" if self.owner.lock.enforced else f"?vfs={SQLITE_WITHOUT_LOCKS}"
        uri = _uri_of(self.file) + options
        database = sqlite3.connect(uri, uri=True, isolation_level=None, check_same_thread=False)
        try:
            self._prepare(database)
            tables = Tables(database)
            return LoadedJournal(
                tables, tables.recover(), tables.forgotten(), tables.clock(), tables.next_position()
            )
        except BaseException as error:
            with suppress(AttributeError):  # from Python 3.12: leave the files as they were found
                database.setconfig(sqlite3.SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE)  # type: ignore[attr-defined, unused-ignore]
            database.close()
            code = getattr(error, "sqlite_errorcode", None)
            if code in (sqlite3.SQLITE_ERROR, sqlite3.SQLITE_READONLY) and self._writable():
                raise JournalDamage(error) from error  # a missing table, or a spoilt header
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
        database.execute(f"PRAGMA synchronous = {self._synchronous}")
        version = int(value("PRAGMA user_version"))
        if value("SELECT count(*) FROM sqlite_master"):
            if version < 1 or value("PRAGMA application_id") != schema.APPLICATION_ID:
                raise JournalDamage("it is not a Hive journal")
            self._refuse_if_newer(version)
            small = self.file.stat().st_size <= _CHECKED_BYTES
            if small and value("PRAGMA integrity_check(1)") != "ok":
                raise JournalDamage("it fails SQLite's integrity check")
        if not version:
            database.execute("PRAGMA auto_vacuum = INCREMENTAL")
        database.executescript(_SETTINGS)
        schema.migrate(database, version)
        if version and not schema.is_complete(database):
            raise JournalDamage("a table or a column is missing")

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
        self.jobs_reserve.release()
        aside = self.path / f"damaged-{time.strftime('%Y%m%d-%H%M%S')}-{os.urandom(2).hex()}"
        aside.mkdir()
        for part in self._parts():
            rename(part, aside / part.name)
        self._damage_marker.unlink(missing_ok=True)
        self.notice = (
            f"the journal was damaged ({damage}) and has been moved to {aside}. "
            "This overlord starts empty, and refills from the others if there are any"
        )


def _uri_of(file: Path) -> str:
    """SQLite refuses a host in a URI, so a Windows share's server goes into the path."""
    rest = file.absolute().as_uri().removeprefix("file://")
    return f"file://{rest}" if rest.startswith("/") else f"file:////{rest}"
