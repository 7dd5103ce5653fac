"""Tells the hive of large blobs that are about to be uploaded, so that drones fetch meanwhile."""

from collections.abc import Sequence

from hive import limits
from hive.ring.outbox import Outbox
from hive.ring.uplink import Uplink
from hive.wire.messages import ItemComing, SharedComing
from hive.wire.records import Head, Items, Open
from hive.wire.tasks import Demand
from hive.wire.world import Blobs


class UploadAnnouncer:
    """Is shown each record of one job before it is written. What it sends is only advice."""

    def __init__(self, job: str, uplink: Uplink, outbox: Outbox, blobs: Blobs) -> None:
        self._job = job
        self._uplink = uplink
        self._outbox = outbox
        self._blobs = blobs
        self._demand = Demand()
        self._of_job: list[str] = []
        """The large blobs that every task needs."""
        self._of_items: set[str] = set()
        """The blobs of the last items. One that the next items have too is a shared value."""
        self._readers: dict[str, int] = {}
        """For each large blob of either kind, roughly how many tasks need it."""

    def on_record(self, head: Head, digests: Sequence[str]) -> None:
        if isinstance(head, Open):
            self._demand = head.spec.options.demand
            self._of_job = list(self._large(digests))
        elif isinstance(head, Items) and (digests or self._of_job):
            new = self._large([d for d in digests if d not in self._of_items])
            self._of_items = set(digests)
            if new:
                self._outbox.announce(ItemComing(self._job, tuple(new.items())))
            large = [d for d in digests if d in new or d in self._readers]
            self._count_readers([*self._of_job, *large], head.stop - head.start, new)

    def _count_readers(self, digests: list[str], more: int, new: dict[str, int]) -> None:
        """The hive is told again whenever a count passes a power of two."""
        before = self._readers
        self._readers = {digest: before.get(digest, 0) + more for digest in digests}
        shared: dict[int, list[str]] = {}
        for digest, count in self._readers.items():
            has_doubled = count.bit_length() > before.get(digest, 0).bit_length()
            if has_doubled and digest not in new and not self._outbox.has_pushed(digest):
                shared.setdefault(count, []).append(digest)
        for count, alike in shared.items():
            self._uplink.send(SharedComing(self._job, tuple(alike), count, self._demand))

    def _large(self, digests: Sequence[str]) -> dict[str, int]:
        sizes = ((digest, self._blobs.size([digest])) for digest in digests)
        return {digest: size for digest, size in sizes if size >= limits.LARGE_VALUE_BYTES}
