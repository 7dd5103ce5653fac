"""This node's own blobs, as trio tasks use them: whatever is slow happens in a thread."""

import logging
import os
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from math import inf
from weakref import WeakValueDictionary

import trio

from hive import limits
from hive.blobs.arrival import ArrivingBlob
from hive.blobs.chains import CHAINS, IDLE_SECONDS
from hive.blobs.meters import Meters
from hive.blobs.store import BlobStore, Condition, DamagedBlob, NoRoom
from hive.blobs.voucher import Voucher
from hive.bounded_dict import BoundedDict
from hive.wire.tasks import Address
from hive.wire.world import Action

log = logging.getLogger("hive")

LARGE_BYTES = 256 * limits.KIB
"""A smaller blob is simply sent: arranging anything better would take as long."""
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
        self.incoming = Meters()
        self.arrivals: dict[str, ArrivingBlob] = {}
        self._begun: WeakValueDictionary[str, trio.Event] = WeakValueDictionary()
        self._keepers: dict[str, tuple[Address, float]] = BoundedDict(CHAINS)
        self._on_damage = on_damage
        self._on_no_room = on_no_room
        self._threads = trio.CapacityLimiter(HASHING_THREADS)
        self._checking: WeakValueDictionary[str, trio.Lock] = WeakValueDictionary()
        self._receiving: WeakValueDictionary[str, trio.Lock] = WeakValueDictionary()
        self._reported: dict[str, float] = BoundedDict(_REMEMBERED_REPORTS)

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

    async def vouch_for(self, digest: str) -> Voucher | None:
        """Hashes the blob if need be. None if there is no sound copy."""
        self.store.touch(digest)
        if not Voucher.of(self.store, digest):
            await self.is_sound(digest, suspect=True)
        return Voucher.of(self.store, digest)

    async def copy_in(self, digest: str, voucher_text: str) -> bool:
        """For the holder of the blob's `receiving` lock. False if it must be sent after all."""
        voucher = Voucher.parse(voucher_text)
        if voucher is None or (file := voucher.open(digest)) is None:
            return False
        with file, suppress(DamagedBlob):
            async with self.arriving(digest, os.fstat(file.fileno()).st_size) as arrival:
                arrival.is_copy = True
                await trio.to_thread.run_sync(arrival.copy, file)
                if arrival.offset < arrival.size or not voucher.holds_for(file):
                    raise DamagedBlob(f"{voucher.path} changed while it was being copied")
                await arrival.publish()
            return True
        return False

    def large_arrival(self, digest: str) -> ArrivingBlob | None:
        """The blob's arrival, if it is under way and worth serving before it ends."""
        arrival = self.arrivals.get(digest)
        return arrival if arrival and arrival.size >= LARGE_BYTES else None

    def recent_keeper(self, digest: str) -> Address | None:
        """The keeper of a chain that has just brought the blob here, and so may still be busy."""
        keeper, since = self._keepers.get(digest, (None, -inf))
        return keeper if trio.current_time() - since < IDLE_SECONDS else None

    async def wait_for_large_arrival(self, digest: str) -> ArrivingBlob:
        while not (arrival := self.large_arrival(digest)):
            await self._begun.setdefault(digest, trio.Event()).wait()
        return arrival

    @asynccontextmanager
    async def arriving(self, digest: str, size: int) -> AsyncIterator[ArrivingBlob]:
        """For the holder of the blob's `receiving` lock. The block must publish it, or raise."""
        try:
            draft = self.store.draft(size)
            try:
                with self.incoming.measuring(digest, size) as meter:
                    arrival = self.arrivals[digest] = ArrivingBlob(digest, draft, meter)
                    if (begun := self._begun.pop(digest, None)) is not None:
                        begun.set()
                    try:
                        yield arrival
                    finally:
                        self.arrivals.pop(digest).end()
                if arrival.keeper:
                    self._keepers[digest] = arrival.keeper, trio.current_time()
            except BaseException:
                with trio.CancelScope(shield=True):  # deleting gigabytes takes a while
                    await trio.to_thread.run_sync(draft.discard)
                raise
        except NoRoom:
            self._on_no_room()
            raise

    def _report(self, digest: str) -> None:
        self._reported[digest] = trio.current_time()
        self._on_damage(digest)
