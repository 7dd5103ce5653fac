"""Records to rows and back. All the SQL that a running journal uses."""

import hashlib
import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple
from zlib import crc32

from msgspec.structs import replace

from hive import limits
from hive.errors import ProtocolError
from hive.journal.port import Recovered
from hive.wire import codec
from hive.wire.checkpoints import Checkpoint
from hive.wire.records import Items, Open, Record, RecordSet, Results

_PURGE_ROWS = 256
"""Deleting goes in short steps, so that appends need not wait for a whole job to go."""
_VACUUM_PAGES = 256
_BLOBS_PER_PAGE = 256
"""Few enough to be looked at without holding up the event loop."""


class JournalDamage(Exception):
    """The file does not hold what was written to it."""


class JournalEntry(NamedTuple):
    """A record, with its job and its place in the journal."""

    position: int
    """Rises in the order of appending, over all jobs."""
    job: str
    record: Record


class Tables:
    """Reads and writes the journal's tables over one SQLite connection."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database
        self._run = database.execute

    def close(self) -> None:
        self._database.close()

    # At start-up

    def clock(self) -> float:
        saved = self._value("SELECT seconds FROM clock")
        touched = self._value("SELECT coalesce(max(touched), 0.0) FROM jobs")
        if not (isinstance(saved, float) and isinstance(touched, float)):
            raise JournalDamage("its clock is unreadable")
        return max(saved, touched)

    def next_position(self) -> int:
        return int(self._run("SELECT coalesce(max(position), 0) + 1 FROM records").fetchone()[0])

    def recover(self) -> list[Recovered]:
        now = self.clock()
        jobs = []
        for key, job, touched, count in self._run(
            "SELECT id, name, touched, records FROM jobs WHERE name IS NOT NULL ORDER BY id"
        ):
            rows = self._run(
                "SELECT head, head_sum FROM records WHERE job = ? ORDER BY position", (key,)
            )
            records = [_unpack_head(job, head, checksum) for head, checksum in rows]
            if len(records) != count:
                raise JournalDamage(f"job {job} has {len(records)} of its {count} records")
            jobs.append(Recovered(job, records, now - touched, self.checkpoints(job)))
        return jobs

    def forgotten(self) -> list[str]:
        return [name for (name,) in self._run("SELECT name FROM forgotten ORDER BY id")]

    # Writing

    def append(self, entries: Iterable[JournalEntry], clock: float) -> None:
        by_job: dict[str, list[JournalEntry]] = {}
        for entry in entries:
            by_job.setdefault(entry.job, []).append(entry)
        with self._transaction():
            for job, group in by_job.items():
                self._run("INSERT OR IGNORE INTO jobs VALUES (NULL, ?, 0, 0, 0)", (job,))
                key = self._key(job)
                added = [entry.record.head for entry in group if self._insert(key, entry)]
                widths = [head.stop - head.start for head in added if isinstance(head, Items)]
                self._run(
                    "UPDATE jobs SET touched = ?, records = records + ?, widest = max(widest, ?)"
                    " WHERE id = ?",
                    (clock, len(added), max(widths, default=0), key),
                )

    def put_checkpoints(self, changes: Mapping[tuple[str, bytes], Checkpoint | None]) -> set[str]:
        """By job and task. None deletes. Returns the blobs of those that were there before."""
        released: set[str] = set()
        with self._transaction():
            for (job, task), new in changes.items():
                place, where = (self._key(job), task), "FROM checkpoints WHERE job = ? AND task = ?"
                rows = self._run(f"SELECT packed, checksum {where}", place)
                released.update(old.blob for old in _unpack_checkpoints(job, rows) if old.blob)
                self._run(f"DELETE {where}", place)
                if new and place[0] is not None:
                    packed = codec.pack(new)
                    row = (*place, _head_sum(job, packed), packed)
                    self._run("INSERT INTO checkpoints VALUES (?, ?, ?, ?)", row)
        return released

    def delete(self, jobs: Iterable[str], forgotten: Iterable[str], clock: float) -> None:
        with self._transaction():
            for job in jobs:
                self._run("UPDATE jobs SET name = NULL WHERE name = ?", (job,))
            for job in forgotten:
                self._run("INSERT OR IGNORE INTO forgotten VALUES (NULL, ?)", (job,))
            self._run(
                "DELETE FROM forgotten WHERE id <= (SELECT max(id) FROM forgotten) - ?",
                (limits.FORGOTTEN_JOBS,),
            )
            self.save_clock(clock)

    def save_clock(self, clock: float) -> None:
        self._run("UPDATE clock SET seconds = ?", (clock,))

    def reclaim_space(self) -> bool:
        """Takes one short step towards giving space back, and returns whether there was one."""
        if (key := self._value("SELECT id FROM jobs WHERE name IS NULL")) is not None:
            with self._transaction():
                self._purge(key)
            return True
        if self._value("PRAGMA freelist_count") and self._value("PRAGMA auto_vacuum"):
            # It frees one page a step, and only executescript steps a statement to its end.
            self._database.executescript(f"PRAGMA incremental_vacuum({_VACUUM_PAGES})")
            return True
        return False

    def checkpoint(self) -> None:
        """Moves the write-ahead log into the main file, and gives the log's space back."""
        self._run("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()

    # Reading

    def has_job(self, job: str) -> bool:
        return self._key(job) is not None

    def holds(self, job: str, record: Record) -> bool:
        query = "SELECT 1 FROM records WHERE job = ? AND origin = ? AND number = ?"
        return bool(self._value(query, self._key(job), _encode(record.origin), record.number))

    def since(self, job: str, cursor: int, skip: RecordSet) -> Iterator[JournalEntry]:
        for position, origin, number in self._run(
            "SELECT position, origin, number FROM records"
            " WHERE job = ? AND position >= ? ORDER BY position",
            (self._key(job), cursor),
        ):
            if not (skip and skip.has(_decode(origin), number)):
                yield self._load(job, position)

    def items(self, job: str, start: int, stop: int) -> Iterator[JournalEntry]:
        # No record that starts more than the widest one's width earlier can reach `start`.
        for (position,) in self._run(
            "SELECT position FROM jobs JOIN records ON job = id WHERE name = :job"
            " AND start > :start - widest AND start < :stop AND stop > :start"
            " ORDER BY start, position",
            {"job": job, "start": start, "stop": stop},
        ):
            yield self._load(job, position)

    def subtasks(self, job: str, ids: Sequence[bytes]) -> Iterator[JournalEntry]:
        """May include a record that only shares a hash with one of `ids`."""
        key = self._key(job)
        query = "SELECT position FROM subtasks WHERE job = ? AND hash = ?"
        positions = {row[0] for task in ids for row in self._run(query, (key, _hash(task)))}
        return (self._load(job, position) for position in sorted(positions))

    def checkpoints(self, job: str) -> list[Checkpoint]:
        rows = self._run(
            "SELECT packed, checksum FROM checkpoints WHERE job = ?", (self._key(job),)
        )
        return _unpack_checkpoints(job, rows)

    def blobs(self) -> Iterator[tuple[str, str]]:
        """Pairs of a job and a blob that it refers to."""
        of_jobs = "ON job = id WHERE name NOT NULL"
        yield from self._run(f"SELECT name, digest FROM jobs JOIN blobs {of_jobs}")
        for (job,) in self._run(f"SELECT DISTINCT name FROM jobs JOIN checkpoints {of_jobs}"):
            yield from ((job, digest) for each in self.checkpoints(job) for digest in each.blobs)

    def next_blobs(self, job: str, after: str) -> list[str]:
        query = "SELECT digest FROM blobs WHERE job = ? AND digest > ? ORDER BY digest LIMIT ?"
        return [digest for (digest,) in self._run(query, (self._key(job), after, _BLOBS_PER_PAGE))]

    def blobs_of_job(self, job: str) -> list[str]:
        rows = self._run("SELECT digest FROM blobs WHERE job = ?", (self._key(job),))
        of_checkpoints = (digest for each in self.checkpoints(job) for digest in each.blobs)
        return [*(digest for (digest,) in rows), *of_checkpoints]

    def _insert(self, key: object, entry: JournalEntry) -> bool:
        position, job, record = entry
        head = record.head
        span = (head.start, head.stop) if isinstance(head, Items) else (None, None)
        packed = codec.pack(replace(record, body=b""))
        identity = (position, key, _encode(record.origin), record.number)
        content = (_head_sum(job, packed), crc32(record.body), packed, record.body)
        if not self._run(
            "INSERT INTO records VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"
            " ON CONFLICT (job, origin, number) DO NOTHING",
            identity + span + content,
        ).rowcount:
            return False
        if isinstance(head, Results) and head.subtasks:
            self._database.executemany(
                "INSERT OR IGNORE INTO subtasks VALUES (?, ?, ?)",
                [(key, _hash(task), position) for task in head.subtasks],
            )
        if blobs := blobs_of(record):
            self._database.executemany(
                "INSERT OR IGNORE INTO blobs VALUES (?, ?)", [(key, blob) for blob in blobs]
            )
        return True

    def _load(self, job: str, position: int) -> JournalEntry:
        row = self._run(
            "SELECT head, head_sum, body, body_sum FROM records WHERE position = ?", (position,)
        ).fetchone()
        if row is None or not isinstance(row[2], bytes) or crc32(row[2]) != row[3]:
            raise JournalDamage(f"a record of job {job} fails its checksum")
        return JournalEntry(position, job, replace(_unpack_head(job, row[0], row[1]), body=row[2]))

    def _purge(self, key: object) -> None:
        """Few rows at a time, as a large deletion would need room of its own in the log."""
        for table, columns in (
            ("records", "position"),
            ("subtasks", "job, hash, position"),
            ("blobs", "job, digest"),
            ("checkpoints", "rowid"),
        ):
            rows = _PURGE_ROWS if table in ("records", "checkpoints") else _PURGE_ROWS * 32
            chosen = f"SELECT {columns} FROM {table} WHERE job = ? LIMIT {rows}"
            deleted = self._run(f"DELETE FROM {table} WHERE ({columns}) IN ({chosen})", (key,))
            if deleted.rowcount == rows:
                return
        self._run("DELETE FROM jobs WHERE id = ?", (key,))

    def _key(self, job: str) -> object:
        return self._value("SELECT id FROM jobs WHERE name = ?", job)

    def _value(self, query: str, *parameters: object) -> object:
        row = self._run(query, parameters).fetchone()
        return row[0] if row else None

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        self._run("BEGIN")
        try:
            yield
            self._run("COMMIT")
        finally:
            self._database.rollback()


def blobs_of(record: Record) -> tuple[str, ...]:
    if isinstance(record.head, Open):
        return (*record.blobs, record.head.spec.bundle, *record.head.spec.blobs)
    return record.blobs


def is_damage(error: Exception) -> bool:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    undecodable = isinstance(error, sqlite3.OperationalError) and "decode" in str(error)
    return (
        isinstance(error, JournalDamage | UnicodeDecodeError)
        or code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_CONSTRAINT)
        or undecodable
    )


def is_lack_of_room(error: Exception) -> bool:
    """A quota, or a disk that finds out late that it is full, shows as a failed write or sync."""
    return getattr(error, "sqlite_errorcode", 0) in (
        sqlite3.SQLITE_FULL,
        sqlite3.SQLITE_IOERR_WRITE,
        sqlite3.SQLITE_IOERR_FSYNC,
    )


def _unpack_head(job: str, packed: object, checksum: object) -> Record:
    if not isinstance(packed, bytes) or _head_sum(job, packed) != checksum:
        raise JournalDamage(f"a record of job {job} fails its checksum")
    try:
        return codec.unpack(packed, Record)
    except ProtocolError:
        raise JournalDamage(f"a record of job {job} is unreadable") from None


def _unpack_checkpoints(job: str, rows: Iterable[tuple[object, object]]) -> list[Checkpoint]:
    """Leaves out damaged ones, which cost their tasks some work and harm nothing else."""
    return [
        codec.unpack(packed, Checkpoint)
        for packed, checksum in rows
        if isinstance(packed, bytes) and _head_sum(job, packed) == checksum
    ]


def _head_sum(job: str, packed: bytes) -> int:
    return crc32(packed, crc32(str(job).encode()))


def _hash(task: bytes) -> int:
    return int.from_bytes(hashlib.blake2b(task, digest_size=8).digest(), signed=True)


def _encode(origin: str) -> bytes:
    return origin.encode(errors="surrogatepass")


def _decode(origin: object) -> str:
    if not isinstance(origin, bytes):
        raise JournalDamage("a record's origin is unreadable")
    return origin.decode(errors="surrogatepass")
