"""The journal as readers see it: what is on disk, and after it what still waits to be written."""

import heapq
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from hive import limits
from hive.journal.port import Page
from hive.journal.tables import JournalEntry, Tables, blobs_of
from hive.wire.checkpoints import Checkpoint
from hive.wire.records import Items, Numbers, Record, RecordSet, Results
from hive.wire.world import Action


@dataclass(slots=True)
class Append:
    """One request to store records of a job. `then` is called once they are on disk."""

    job: str
    records: Sequence[Record]
    then: Action
    urgent: bool
    position: int = 0
    """The position of its first record."""
    done: int = 0
    """How many of its records are on disk: a heavy append takes several commits."""

    def entries(self) -> Iterator[JournalEntry]:
        for index in range(self.done, len(self.records)):
            yield JournalEntry(self.position + index, self.job, self.records[index])


class BufferedView:
    """Holds the writes that wait for a commit, and answers reads as if they had been made."""

    def __init__(self, tables: Tables, position: int) -> None:
        self.appends: deque[Append] = deque()
        self.deletions: dict[str, None] = {}
        """Jobs to delete. They are committed first, so `drop` empties their earlier appends."""
        self.checkpoints: dict[tuple[str, bytes], tuple[Checkpoint | None, Action | None]] = {}
        """By job and task: the one to store, or None to delete, and what to call then."""
        self._forgotten: list[tuple[str, Action]] = []
        self._released: set[str] = set()
        """The blobs of the jobs in `deletions`, and of checkpoints that were never committed."""
        self._tables = tables
        self._position = position

    @property
    def waiting(self) -> bool:
        return bool(self.appends or self.deletions or self.checkpoints)

    def append(self, append: Append) -> None:
        append.position = self._position
        self._position += len(append.records)
        self.appends.append(append)

    def put_checkpoint(
        self, job: str, task: bytes, checkpoint: Checkpoint | None, then: Action | None
    ) -> None:
        self._drop_waiting_checkpoint((job, task))
        self.checkpoints[job, task] = checkpoint, then

    def _drop_waiting_checkpoint(self, key: tuple[str, bytes]) -> None:
        checkpoint, _ = self.checkpoints.pop(key, (None, None))
        if checkpoint and checkpoint.blob:
            self._released.add(checkpoint.blob)

    def commit_checkpoints(self) -> set[str]:
        """Returns the blobs of those that they replace. Each waits for its job's first record."""
        jobs = {append.job for append in self.appends}
        unopened = {job for job in jobs if not self._tables.has_job(job)}
        changes = {key: new for key, (new, _) in self.checkpoints.items() if key[0] not in unopened}
        released = self._tables.put_checkpoints(changes) | self._released
        self._released = set()
        for key in changes:
            _, then = self.checkpoints.pop(key)
            if then:
                then()
        return released

    def forget(self, job: str, then: Action) -> None:
        self.drop(job)
        self._forgotten.append((job, then))

    def drop(self, job: str) -> None:
        self.deletions[job] = None
        self._released.update(self._tables.blobs_of_job(job))
        for key in [key for key in self.checkpoints if key[0] == job]:
            self._drop_waiting_checkpoint(key)
        for append in self.appends:
            if append.job == job:
                self._released.update(*map(blobs_of, append.records))
                append.records = ()

    def commit_deletions(self, clock: float) -> set[str]:
        """Returns the blobs that the jobs referred to."""
        self._tables.delete(self.deletions, [job for job, _ in self._forgotten], clock)
        self.deletions.clear()
        forgotten, self._forgotten = self._forgotten, []
        for _, then in forgotten:
            then()
        released, self._released = self._released, set()
        return released

    def commit_appends(self, most: int, clock: float) -> list[Append]:
        """Commits the oldest records, about `most` bytes, and returns the finished appends."""
        batch = []
        end = self._position
        for entry in (entry for append in self.appends for entry in append.entries()):
            if most <= 0:
                end = entry.position
                break
            batch.append(entry)
            most -= entry.record.weight
        self._tables.append(batch, clock)
        ended = []
        while self.appends:
            first = self.appends[0]
            if first.position + len(first.records) > end:
                first.done = max(0, end - first.position)
                break
            ended.append(self.appends.popleft())
        return ended

    def read(self, job: str, cursor: int, skip: Numbers) -> Page:
        skipped = RecordSet(skip)

        def entries() -> Iterator[JournalEntry]:
            if job not in self.deletions:
                yield from self._tables.since(job, cursor, skipped)
            for entry in self._waiting(job):
                record = entry.record
                if entry.position >= cursor and not skipped.has(record.origin, record.number):
                    yield entry

        records, following = _batch(entries())
        return Page(records, following.position if following else self._position, not following)

    def items(self, job: str, start: int, stop: int) -> list[Record]:
        if start >= stop:
            return []
        stored = () if job in self.deletions else self._tables.items(job, start, stop)
        waiting = [
            entry
            for entry in self._waiting(job)
            if isinstance(head := entry.record.head, Items)
            and head.start < stop
            and head.stop > start
        ]
        return _batch(heapq.merge(stored, sorted(waiting, key=_start), key=_start))[0]

    def subtasks(self, job: str, ids: Sequence[bytes]) -> list[Record]:
        wanted = set(ids)
        stored = () if job in self.deletions else self._tables.subtasks(job, ids)
        return [
            record
            for _, _, record in (*stored, *self._waiting(job))
            if isinstance(record.head, Results) and not wanted.isdisjoint(record.head.subtasks)
        ]

    def next_blobs(self, job: str, after: str) -> list[str]:
        return [] if job in self.deletions else self._tables.next_blobs(job, after)

    def blobs(self) -> set[str]:
        found = {digest for job, digest in self._tables.blobs() if job not in self.deletions}
        for job in {append.job for append in self.appends}:
            for entry in self._waiting(job):
                found.update(blobs_of(entry.record))
        found.update(*(each.blobs for each, _ in self.checkpoints.values() if each))
        return found

    def _waiting(self, job: str) -> Iterator[JournalEntry]:
        """The job's uncommitted records, without duplicates, which the commit will skip too."""
        seen = RecordSet()
        for append in self.appends:
            if append.job == job:
                for entry in append.entries():
                    if seen.add(entry.record) and (
                        job in self.deletions or not self._tables.holds(job, entry.record)
                    ):
                        yield entry


def _batch(entries: Iterable[JournalEntry]) -> tuple[list[Record], JournalEntry | None]:
    """About one batch of records, and the entry that follows them."""
    records: list[Record] = []
    weight = 0
    for entry in entries:
        if weight >= limits.BATCH_BYTES or len(records) >= limits.BATCH_TASKS:
            return records, entry
        records.append(entry.record)
        weight += entry.record.weight
    return records, None


def _start(entry: JournalEntry) -> int:
    assert isinstance(entry.record.head, Items)
    return entry.record.head.start
