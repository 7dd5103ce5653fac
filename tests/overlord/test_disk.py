import os
from contextlib import asynccontextmanager
from types import SimpleNamespace

import trio
import trio.testing

from hive.blobs.expected import ExpectedBlobs
from hive.blobs.store import BlobStore
from hive.journal.sqlite import SqliteJournal
from hive.overlord import disk
from tests.blobs.filling import put
from tests.journal.awaitable import JOB, OTHER, append, result, until
from tests.journal.small_disk import fill, small_disk


@asynccontextmanager
async def overlord(folder, blobs):
    node = SimpleNamespace(troubles=[], in_use=set(), expected=ExpectedBlobs())
    node.journal, node.store = SqliteJournal.open(folder), BlobStore(blobs, 0, durable=True)
    node.disk = disk.OverlordDisk(node.journal, node.store, node.troubles.append)
    async with trio.open_nursery() as nursery:
        await nursery.start(node.journal.run, node.disk.on_journal_full, node.disk.on_released)
        nursery.start_soon(node.disk.run, node.expected, node.in_use.copy)
        yield node
        nursery.cancel_scope.cancel()


async def test_forgetting_a_job_deletes_the_blobs_that_nothing_else_needs(tmp_path):
    async with overlord(tmp_path / "data", tmp_path / "blobs") as node:
        own, shared, pushed, lent, argument = (put(node.store, bytes([n])) for n in range(5))
        await append(node.journal, JOB, [result(0, blobs=(own, shared, pushed, lent))]).wait()
        await append(node.journal, OTHER, [result(0, blobs=(shared,))]).wait()
        node.expected.on_push(pushed)
        node.in_use.add(lent)
        node.journal.forget(JOB, lambda: None)
        await until(lambda: own not in node.store.digests())
        await trio.testing.wait_all_threads_completed()
        assert node.store.digests() == {shared, pushed, lent, argument}

        node.in_use.clear()
        node.journal.forget(OTHER, lambda: None)
        await until(lambda: node.store.digests() == {pushed})


async def test_a_disk_is_full_only_when_an_ordinary_blob_does_not_fit(tmp_path, monkeypatch):
    monkeypatch.setattr(disk, "RETRY_SECONDS", 0.02)
    with small_disk(tmp_path / "blobs", 10) as blobs:
        async with overlord(tmp_path / "data", blobs) as node:
            unneeded = put(node.store, b"unneeded")
            os.utime(node.store.path(unneeded), (0, 0))
            node.disk.on_no_room()  # as when one huge blob was refused
            await until(lambda: not node.store.digests())
            await trio.testing.wait_all_threads_completed()
            await trio.testing.wait_all_tasks_blocked()
            await trio.testing.wait_all_threads_completed()
            await trio.testing.wait_all_tasks_blocked()
            assert node.troubles == []

            filler = fill(blobs)
            node.disk.on_no_room()
            await until(lambda: node.troubles)
            assert "disk is full" in node.troubles[0] and "hive forget" in node.troubles[0]
            filler.unlink()
            await until(lambda: len(node.troubles) == 2)
            assert node.troubles[1] is None
