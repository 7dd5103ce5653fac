"""The blobs on a client's own disk, and which of them it still needs."""

import os
import weakref
from collections.abc import Callable, Collection
from pathlib import Path

from hive import limits
from hive.blobs.store import BlobStore
from tasksupport._blobs import signature
from tasksupport._values import BlobFolder, Shared, share

CACHE_BYTES = 2 * limits.GIB
"""Beyond this, blobs that nothing needs are deleted."""


class _Values(BlobFolder):
    """Writes values into the store's folder, and tells the store that they are sound."""

    may_use_threads = True

    def __init__(self, store: BlobStore) -> None:
        super().__init__(store.folder)
        self._store = store

    def on_written(self, digest: str) -> None:
        self._store.note_written(digest, signature(os.stat(self.locate(digest))))


class PinnedBlobs:
    """The client's blob store, with the blobs that a sweep must leave alone."""

    def __init__(self, folder: Path) -> None:
        self.store = BlobStore(folder, CACHE_BYTES, durable=False)
        self._process = os.getpid()
        self.values = _Values(self.store)
        self._pins: dict[object, Collection[str]] = {}

    def pin(self, owner: object, digests: Collection[str]) -> Callable[[], object]:
        """Keeps the blobs while `owner` lives, or until what this returns is called."""
        pin = object()
        self._pins[pin] = digests
        unpin = weakref.finalize(owner, self._unpin, pin)
        unpin.atexit = False
        return unpin

    def pinned(self) -> set[str]:
        return {digest for digests in self._pins.copy().values() for digest in digests}

    def share(self, value: object) -> Shared:
        shared = share(value, self.values)
        self.pin(shared, shared.blobs)
        return shared

    def _unpin(self, pin: object) -> None:
        if os.getpid() != self._process:
            return  # in a forked child, the store's lock may be held for ever
        for digest in self._pins[pin]:
            self.store.touch(digest)  # an embedded hive may not have told us yet that it needs it
        del self._pins[pin]
