"""What a caller can queue for one job, and how the session's thread turns that into records."""

from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple

from hive import limits
from hive.client.core.channel import JobChannel
from hive.client.session.decisions import log
from hive.wire.codec import batches, pack
from hive.wire.ranges import spans_of
from hive.wire.records import Head, Item, Items, Report, Results, Seal
from hive.wire.tasks import CANCELLED, Outcome, root_id, root_index

RECORD_BLOB_BYTES = 4 * limits.MIB
"""No item of a record starts before all its blobs have arrived, so it ends with this many bytes."""

SizeOfBlobs = Callable[[Collection[str]], int]


class TaskToStop(NamedTuple):
    """A task to end, even if it is running."""

    task: int


class TaskToWithdraw(NamedTuple):
    """A task to cancel unless it has begun."""

    task: int


class RecordToWrite(NamedTuple):
    """Any record but a batch of items."""

    head: Head
    body: bytes = b""
    blobs: Sequence[str] = ()


class EndOfItems:
    """Becomes the Seal, with the number of items that were written before it."""


Entry = Item | TaskToStop | TaskToWithdraw | RecordToWrite | EndOfItems
"""What waits to be sent."""


class EntryWriter:
    """Writes entries to a job's channel in order, with neighbours of one kind in one record."""

    def __init__(self, channel: JobChannel, size: SizeOfBlobs) -> None:
        self._channel = channel
        self._size = size
        self._items = 0

    def write(self, entries: Sequence[Entry]) -> None:
        for kind, run in groupby(entries, type):
            alike: list[Any] = list(run)
            if kind is Item:
                self._write_items(alike)
            elif kind is TaskToStop:
                self._write_cancelled([entry.task for entry in alike])
            elif kind is EndOfItems:
                self._write(Seal(self._items), b"")
            elif kind is TaskToWithdraw:
                job = self._channel.job
                log.debug("job %s: withdrawing %d tasks, unless begun", job, len(alike))
                self._channel.withdraw(spans_of(entry.task for entry in alike))
            else:
                for entry in alike:
                    self._write(*entry)

    def _write(self, head: Head, body: bytes, blobs: Sequence[str] = ()) -> None:
        self._channel.write(head, body, blobs)
        job = self._channel.job
        if isinstance(head, Items):
            self._items = head.stop
            log.debug("job %s: sending tasks %d to %d", job, head.start, head.stop - 1)
        else:
            log.debug("job %s: sending %r", job, head)

    def _write_items(self, items: Sequence[Item]) -> None:
        for batch in batches(items):
            for part in _cut_by_blobs(batch, self._size):
                blobs = sorted({digest for item in part for digest in item.blobs})
                self._write(Items(self._items, self._items + len(part)), pack(part), blobs)

    def _write_cancelled(self, indices: Sequence[int]) -> None:
        for batch in batches(Outcome(root_id(index), failure=CANCELLED) for index in indices):
            failed = spans_of(root_index(outcome.id) for outcome in batch)
            self._write(Results(0, "", failed=failed), pack(Report(outcomes=batch)))


def _cut_by_blobs(items: tuple[Item, ...], size: SizeOfBlobs) -> Iterator[tuple[Item, ...]]:
    seen: set[str] = set()
    start = total = 0
    for stop, item in enumerate(items, 1):
        if item.blobs and (new := set(item.blobs) - seen):
            seen |= new
            if (total := total + size(new)) >= RECORD_BLOB_BYTES:
                yield items[start:stop]
                start, total = stop, 0
    if start < len(items):
        yield items[start:]
