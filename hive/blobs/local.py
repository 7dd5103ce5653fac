"""This node's own blobs, as trio tasks use them: whatever is slow happens in a thread."""

import logging
import os
from collections import OrderedDict
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from math import inf
from weakref import WeakValueDictionary

import trio

from hive.blobs.meters import Meters
from hive.blobs.store import BlobStore, Condition, Draft, NoRoom
from hive.wire.world import Action

log = logging.getLogger("hive")

HASHING_THREADS = 4
"""Several, so that a huge blob does not hold up small ones. Few, as tasks need the CPUs."""
REPEAT_SECONDS = 30.0
"""A missing blob is reported this often at most. Otherwise two nodes that both lack it could keep
asking each other for it."""
_REMEMBERED_REPORTS = 10_000


class LocalBlobs:
    """Checks and stores blobs for fetches, pushes and the server, and reports what goes wrong."""

    def __init__(
        self, store: BlobStore, on_damage: Callable[[str], None], on_no_room: Action
    ) -> None:
        self.store = store
        self.incoming, self.outgoing = Meters(), Meters()
        self._on_damage = on_damage
        self._on_no_room = on_no_room
        self._threads = trio.CapacityLimiter(HASHING_THREADS)
        self._checking: WeakValueDictionary[str, trio.Lock] = WeakValueDictionary()
        self._receiving: WeakValueDictionary[str, trio.Lock] = WeakValueDictionary()
        self._reported: OrderedDict[str, float] = OrderedDict()

    async def is_sound(self, digest: str, suspect: bool = False) -> bool:
        """Hashes the file, unless it is trusted and not `suspect`. A damaged one is deleted."""
        if self.store.touch(digest) and not suspect:
            return True
        if not os.path.exists(self.store.path(digest)):
            return False
        async with self._checking.setdefault(digest, trio.Lock()):
            if not suspect and self.store.touch(digest):
                return True
            condition = await trio.to_thread.run_sync(
                self.store.check, digest, limiter=self._threads, abandon_on_cancel=True
            )
        if condition is Condition.DAMAGED:
            log.warning("deleted the damaged file %s", self.store.path(digest))
            self._report(digest)
        return condition is Condition.SOUND

    def report_missing(self, digest: str) -> None:
        if trio.current_time() - self._reported.get(digest, -inf) > REPEAT_SECONDS:
            self._report(digest)

    def receiving(self, digest: str) -> trio.Lock:
        """One transfer at a time brings a blob in. Those that waited then find it here."""
        return self._receiving.setdefault(digest, trio.Lock())

    @asynccontextmanager
    async def draft(self, size: int) -> AsyncIterator[Draft]:
        try:
            draft = self.store.draft(size)
            try:
                yield draft
            except BaseException:
                with trio.CancelScope(shield=True):  # deleting gigabytes takes a while
                    await trio.to_thread.run_sync(draft.discard)
                raise
        except NoRoom:
            self._on_no_room()
            raise

    def _report(self, digest: str) -> None:
        self._reported[digest] = trio.current_time()
        self._reported.move_to_end(digest)
        if len(self._reported) > _REMEMBERED_REPORTS:
            self._reported.popitem(last=False)
        self._on_damage(digest)
