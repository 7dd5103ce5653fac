"""Deletes an overlord's unneeded blobs, and tells its core when the disk is full."""

import os
import time
from collections.abc import Callable, Collection
from math import inf

import trio

from hive import limits
from hive.blobs.expected import EXPECTED_SECONDS, ExpectedBlobs
from hive.blobs.store import BlobStore, NoRoom
from hive.journal.sqlite import OnFull, SqliteJournal
from hive.ring.outbox import PUSHED_SECONDS

SWEEP_SECONDS = 60.0
"""A sweep lists every blob, so it is not done often."""
RETRY_SECONDS = 0.5
"""How often a full disk is tried again."""
ORDINARY_BYTES = 1 * limits.MIB
"""The disk is full once a blob of this size does not fit. A larger one is refused on its own."""
RECOVERED_BYTES = 4 * limits.MIB
"""It has room again once this fits, so that one blob cannot make it full again."""
_PAUSE_FACTOR = 10
"""Listing its blobs holds up the journal, and may take one part in this many of its time."""


class OverlordDisk:
    """Its `on_` methods take news from the journal and the transfers, and `run` acts on it."""

    def __init__(self, journal: SqliteJournal, store: BlobStore, on_trouble: OnFull) -> None:
        self._journal = journal
        self._store = store
        self._on_trouble = on_trouble
        self._journal_trouble: str | None = None
        self._blob_trouble: str | None = None
        self._released: set[str] = set()
        self._refused_a_blob = False
        self._news = trio.Event()
        self._next_query = -inf

    def on_journal_full(self, reason: str | None) -> None:
        self._set_trouble(reason, self._blob_trouble)

    def on_released(self, digests: Collection[str]) -> None:
        self._released.update(digests)
        self._news.set()

    def on_no_room(self) -> None:
        self._refused_a_blob = True
        self._news.set()

    async def run(self, expected: ExpectedBlobs, in_use: Callable[[], set[str]]) -> None:
        """`in_use` gives the blobs of the jobs and tasks that this overlord is handing out."""
        next_sweep = trio.current_time() + SWEEP_SECONDS
        while True:
            retry = trio.current_time() + RETRY_SECONDS
            with trio.move_on_at(min(next_sweep, retry) if self._blob_trouble else next_sweep):
                await self._news.wait()
            self._news, start = trio.Event(), trio.current_time()
            refused, self._refused_a_blob = self._refused_a_blob, False
            if start >= next_sweep or refused:
                next_sweep = start + SWEEP_SECONDS
                keep = await self._referenced() | in_use() | expected.digests()
                # A sender counts on a blob that it has pushed for PUSHED_SECONDS.
                min_age = 2 * PUSHED_SECONDS if refused else EXPECTED_SECONDS
                await trio.to_thread.run_sync(self._store.sweep, keep, min_age)
            if self._released:
                await self._delete_released(expected, in_use)
            if refused or self._blob_trouble:
                trouble = await trio.to_thread.run_sync(self._try_a_write)
                self._set_trouble(self._journal_trouble, trouble)

    async def _delete_released(
        self, expected: ExpectedBlobs, in_use: Callable[[], set[str]]
    ) -> None:
        """A record that enters after the journal has answered uses its blobs, which spares them."""
        await trio.sleep_until(self._next_query)
        released, self._released = self._released, set()
        since = time.monotonic()
        referenced = await self._referenced()
        active = in_use()
        keep = referenced | active | expected.digests()

        def delete() -> None:
            # No record names a subtask's arguments. They can go only when no job is running here.
            candidates = released if active else self._store.digests()
            self._store.delete(candidates - keep, since)

        await trio.to_thread.run_sync(delete)

    async def _referenced(self) -> set[str]:
        await trio.sleep_until(self._next_query)
        start = trio.current_time()
        digests = await self._journal.referenced_blobs()
        self._next_query = start + _PAUSE_FACTOR * (trio.current_time() - start)
        return digests

    def _try_a_write(self) -> str | None:
        """Really writes, because a quota or a read-only disk does not show in the free space."""
        size = RECOVERED_BYTES if self._blob_trouble else ORDINARY_BYTES
        try:
            with self._store.draft(size) as draft:
                draft.write(memoryview(os.urandom(size)))  # zeros might be compressed away
        except NoRoom as error:
            return self._blob_trouble or f"{error}, or delete finished jobs with `hive forget`"
        return None

    def _set_trouble(self, journal: str | None, blobs: str | None) -> None:
        before = self._journal_trouble or self._blob_trouble
        self._journal_trouble, self._blob_trouble = journal, blobs
        if bool(journal or blobs) != bool(before):
            self._on_trouble(journal or blobs)
