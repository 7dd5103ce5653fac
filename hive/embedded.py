"""A private hive inside the client's process: the same overlord and drone, on loopback."""

from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager
from dataclasses import dataclass
from math import inf
from pathlib import Path

import trio

from hive.blobs.store import BlobStore
from hive.drone.capacity import allowed_cpus
from hive.drone.serve import LiveDrone, open_drone
from hive.net import tls
from hive.net.key import Key
from hive.quick_import import quick_import
from hive.settings import Network
from hive.wire.tasks import Address

LOOPBACK = "127.0.0.1"
DEAD_AFTER = 60.0
"""Long, because the user's own code may hold the GIL, and no node here can die on its own."""


class EmbeddedStore(BlobStore):
    """An embedded node's view of the client's blob folder.

    Only the client deletes from that folder, so `sweep` just notes what this node needs.
    """

    keep: Collection[str] = ()
    min_age = inf

    def __init__(self, store: BlobStore) -> None:
        super().__init__(store.folder, None, durable=False, checked=store.checked)

    def sweep(self, keep: Collection[str], min_age: float, make_room: bool = False) -> None:
        self.keep, self.min_age = keep, min_age

    def delete(
        self, digests: Collection[str], unused_since: float, written_before: float = inf
    ) -> None:
        """The client may still need them, and its own sweep frees them if not."""


class _NeverLeaves:
    """The listener of an embedded overlord, which no command can reach to drain it."""

    def on_drain(self) -> None:
        pass

    def on_left(self) -> None:
        pass


@dataclass
class Embedded:
    """A running embedded hive, and what its client needs to connect to it."""

    key: Key
    network: Network
    drone: LiveDrone
    stores: tuple[EmbeddedStore, ...]


@asynccontextmanager
async def open_embedded(
    folder: Path, store: BlobStore, slots: int | None
) -> AsyncIterator[Embedded]:
    """Its nodes share the client's `store`, so no blob is ever copied."""
    key = Key.generate()
    stores = EmbeddedStore(store), EmbeddedStore(store)
    with tls.listen(LOOPBACK, 0) as sock:
        network = Network((Address(*sock.getsockname()),), LOOPBACK, dead_after=DEAD_AFTER)
        alone = Network((), LOOPBACK, dead_after=DEAD_AFTER)
        slots = slots or allowed_cpus()
        async with open_drone(key, network, stores[1], slots, pinned=True) as drone:
            # The drone's fork server starts on another core while the overlord is imported.
            await trio.to_thread.run_sync(quick_import, "hive.overlord.serve")
            from hive.journal.sqlite import SqliteJournal
            from hive.overlord.serve import open_overlord

            journal = SqliteJournal.open(folder / "journal", durable=False)
            async with open_overlord(
                key, alone, sock, journal, stores[0], _NeverLeaves(), replicas=1, alone=True
            ):
                while not drone.core.uplink.overlord:
                    await trio.sleep(0.001)
                yield Embedded(key, network, drone, stores)
