"""The items that earlier jobs finished, found by their content."""

import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing
from queue import SimpleQueue
from typing import Any, NamedTuple

from msgspec.structs import replace

from hive.cli.commands.resume.earlier_jobs import EarlierJob
from hive.cli.commands.resume.item_keys import ItemKeys
from hive.cli.commands.resume.kept import KeptJob
from hive.cli.output.counted_output import CountedOutput
from hive.client.core.outcomes import Update
from hive.client.session.job import Delivery, RemoteJob
from hive.client.session.receiver import Receiver
from hive.client.session.session import Session
from hive.system.signals import next_of
from hive.wire.codec import pack, unpack
from hive.wire.records import Item, Items, Record, Report, Results, Tuples
from hive.wire.tasks import ID_PART_BYTES, Outcome, root_index

_SCHEMA = """
    CREATE TABLE items (job, position, key, PRIMARY KEY (job, position)) WITHOUT ROWID;
    CREATE TABLE ranges (job, start, stop, first, step);
    CREATE TABLE successes (job, position, origin, round, outcome, PRIMARY KEY (job, position))
        WITHOUT ROWID;
    CREATE TABLE parts (job, position, origin, round, blobs, report);
    CREATE INDEX parts_of_item ON parts (job, position);
    CREATE TABLE finished (key, repeat, job, position, taken DEFAULT 0, PRIMARY KEY (key, repeat))
        WITHOUT ROWID;
"""
# An item that a list has several times is finished several times. The same result may be in
# several jobs, since each resumed job has those that it reused, so the first job read wins.
_ADD_FINISHED = """
    INSERT OR IGNORE INTO finished (key, repeat, job, position)
    SELECT key, CASE WHEN :numbered THEN position ELSE row_number() OVER alike END, job, position
    FROM (
        SELECT key, job, position FROM successes JOIN items USING (job, position) WHERE job = :job
        UNION ALL
        SELECT first + (position - start) * step, job, position
        FROM ranges JOIN successes USING (job)
        WHERE job = :job AND position >= start AND position < stop
    )
    WINDOW alike AS (PARTITION BY key ORDER BY position)
"""


class FinishedItem(NamedTuple):
    """An item of an earlier job."""

    job: str
    position: int


class FinishedItems:
    """Reads the earlier jobs, newest first, only as far as needed. The tables spill to the disk."""

    def __init__(
        self, session: Session, jobs: list[EarlierJob], keys: ItemKeys, numbered: bool
    ) -> None:
        """In a `numbered` job the tasks are told their items' numbers, so these must match too."""
        self.with_tuples: list[str] = []
        """Jobs that are not used, since the other items may need the tuples of those reused."""
        self._session = session
        self._unread = [job.id for job in jobs]
        self._barred = {job.id: job.barred for job in jobs}
        self._keys = keys
        self._numbered = numbered
        self._kept: dict[str, KeptJob] = {}
        self._db = sqlite3.connect("", check_same_thread=False)
        self._db.executescript(_SCHEMA)

    def close(self) -> None:
        self._db.close()

    def take(self, item: Item, position: int) -> FinishedItem | None:
        """An equal one that has not been taken yet. `position` is the item's in the new job."""
        key = self._keys.of(item)
        where, values = ("AND repeat = ?", (key, position)) if self._numbered else ("", (key,))
        query = f"SELECT repeat, job, position FROM finished WHERE key = ? AND NOT taken {where}"
        while True:
            if row := self._db.execute(f"{query} ORDER BY repeat LIMIT 1", values).fetchone():
                update = "UPDATE finished SET taken = 1 WHERE key = ? AND repeat = ?"
                self._db.execute(update, (key, row[0]))
                return None if position in self._barred[row[1]] else FinishedItem(*row[1:])
            if not self._unread:
                return None
            self._read(self._unread.pop(0))

    def among(self, numbers: range) -> Iterator[tuple[int, FinishedItem]]:
        """With the position of each in a job of these numbers. The cost is that of the results."""
        ends = sorted((numbers[0], numbers[-1]))
        where = (
            f"FROM finished WHERE key BETWEEN ? AND ? {'' if self._numbered else 'AND repeat = 1'}"
        )
        while self._unread:
            (found,) = self._db.execute(f"SELECT count(*) {where}", ends).fetchone()
            if found > ends[1] - ends[0] and not self._numbered:
                break
            self._read(self._unread.pop(0))
        for key, job, position in self._db.execute(f"SELECT key, job, position {where}", ends):
            if key in numbers and not (self._numbered and position != numbers.index(key)):
                yield numbers.index(key), FinishedItem(job, position)

    def fetch_blobs(self, item: FinishedItem) -> bool:
        """Returns False if some of its result or files are lost."""
        query = "SELECT blobs FROM parts WHERE job = ? AND position = ? AND blobs != ''"
        digests = {each for (blobs,) in self._db.execute(query, item) for each in blobs.split()}
        if kept := self._kept.get(item.job):
            return kept.restore(digests)
        return self._session.try_fetch(digests) is None

    def reports(self, item: FinishedItem) -> Iterator[Report]:
        """All that it printed, saved and wrote. The last one has its outcome."""
        query = "SELECT origin, round, outcome FROM successes WHERE job = ? AND position = ?"
        its_origin, its_round, packed = self._db.execute(query, item).fetchone()
        outcome: Outcome = unpack(packed, Outcome)
        counted = CountedOutput(its_origin, outcome)
        query = "SELECT origin, round, report FROM parts WHERE job = ? AND position = ?"
        for origin, round_, packed in self._db.execute(f"{query} ORDER BY rowid", item):
            report: Report = unpack(packed, Report)
            output = []
            for each in report.output if round_ == its_round else ():
                if len(each.task) > ID_PART_BYTES:
                    output.append(each)
                elif size := counted.take(origin, each.attempt, len(each.data)):
                    output.append(replace(each, attempt=outcome.attempt, data=each.data[:size]))
            yield replace(report, output=tuple(output))
            if report.outcomes:
                return

    def _read(self, job: str) -> None:
        kept = KeptJob(job, self._session.values)
        if kept.exists():
            self._kept[job] = kept
        for update in kept.updates() if job in self._kept else self._from_hive(job):
            if isinstance(update, Update):
                self._add_results(job, update)
            elif isinstance(update.head, Tuples):
                self.with_tuples.append(job)
                return
            elif isinstance(head := update.head, Items):
                self._add_items(job, head, update.body)
        self._db.execute(_ADD_FINISHED, {"job": job, "numbered": self._numbered})

    def _from_hive(self, job: str) -> Iterator[Update | Record]:
        events: SimpleQueue[Delivery] = SimpleQueue()
        with closing(RemoteJob(self._session, events.put, job)) as remote:
            receiver = Receiver(remote, None, lambda notice: None)
            remote.watch(blobs=False)
            while not receiver.tracker.current:
                yield from receiver.take(next_of(events))

    def _add_items(self, job: str, head: Items, body: bytes) -> None:
        if head.first is not None:
            row = job, head.start, head.stop, head.first, head.step
            self._db.execute("INSERT INTO ranges VALUES (?, ?, ?, ?, ?)", row)
            return
        items: tuple[Item, ...] = unpack(body, tuple[Item, ...])
        rows = ((job, at, self._keys.of(item)) for at, item in enumerate(items, head.start))
        self._db.executemany("REPLACE INTO items VALUES (?, ?, ?)", rows)

    def _add_results(self, job: str, update: Update) -> None:
        head, origin = update.record.head, update.record.origin
        assert isinstance(head, Results)
        succeeded = [outcome for outcome in update.outcomes if not outcome.failure]
        self._db.executemany(
            "REPLACE INTO successes VALUES (?, ?, ?, ?, ?)",
            (
                (job, root_index(o.id), origin, head.round, pack(replace(o, value=b"")))
                for o in succeeded
            ),
        )
        whole = replace(update.report, outcomes=tuple(succeeded), collected=tuple(update.files))
        self._db.executemany(
            "INSERT INTO parts VALUES (?, ?, ?, ?, ?, ?)",
            (
                (job, position, origin, head.round, " ".join(part.blobs()), pack(part))
                for position, part in _by_item(whole)
            ),
        )


def _by_item(report: Report) -> Iterable[tuple[int, Report]]:
    entries: dict[int, dict[str, list[Any]]] = {}
    for field in ("output", "saved", "collected", "outcomes"):
        for entry in getattr(report, field):
            task = entry.id if field == "outcomes" else entry.task
            entries.setdefault(root_index(task), {}).setdefault(field, []).append(entry)
    return ((position, replace(Report(), **fields)) for position, fields in entries.items())
