"""A running journal whose callbacks can be awaited."""

from contextlib import asynccontextmanager

import trio

from hive.journal.sqlite import SqliteJournal
from hive.wire.records import Items, Record, Results

JOB, OTHER = "a" * 12, "b" * 12


def result(number, body=b"", subtasks=(), blobs=(), origin="drone"):
    return Record(origin, number, Results(0, "drone", subtasks=subtasks), body, blobs)


def items(number, start, stop):
    return Record("client", number, Items(start, stop), b"items")


@asynccontextmanager
async def running(folder, on_full=lambda reason: None, on_deleted=lambda digests: None):
    journal = SqliteJournal.open(folder)
    async with trio.open_nursery() as nursery:
        await nursery.start(journal.run, on_full, on_deleted)
        yield journal
        nursery.cancel_scope.cancel()


async def ask(method, *args):
    sending, receiving = trio.open_memory_channel(1)
    method(*args, sending.send_nowait)
    return await receiving.receive()


def append(journal, job, records, urgent=True):
    """Returns an event that is set once the records are safe."""
    safe = trio.Event()
    journal.append(job, records, safe.set, urgent)
    return safe


async def read_all(journal, job, skip=None):
    records, cursor, last = [], 0, False
    while not last:
        page, cursor, last = await ask(journal.read, job, cursor, skip or {})
        records += page
    return records


async def until(condition):
    while not condition():
        await trio.sleep(0.005)
