"""Keeps track of the blobs that must stay although nothing on this node refers to them yet."""

from collections import Counter, OrderedDict
from collections.abc import Collection, Iterator
from contextlib import contextmanager

import trio

EXPECTED_SECONDS = 600.0
"""A blob arrives before the record or task that refers to it, and is kept this long for it."""
_REMEMBERED_PUSHES = 100_000
"""If a push is forgotten and its blob deleted, the sender is asked for it again."""


class ExpectedBlobs:
    """A push announces one message that refers to the blob. It has come when the core asks."""

    def __init__(self) -> None:
        self._pushes: OrderedDict[str, tuple[int, float]] = OrderedDict()
        """How many messages are still to come for each blob, and when it was last pushed."""
        self._fetching: Counter[str] = Counter()

    def on_push(self, digest: str) -> None:
        count, _ = self._pushes.pop(digest, (0, 0.0))
        self._pushes[digest] = count + 1, trio.current_time()
        self._drop_oldest()

    def on_asked_for(self, digests: Collection[str]) -> None:
        for digest in self._pushes.keys() & digests if self._pushes else ():
            count, at = self._pushes[digest]
            if count > 1:
                self._pushes[digest] = count - 1, at
            else:
                del self._pushes[digest]

    @contextmanager
    def fetching(self, digests: Collection[str]) -> Iterator[None]:
        """Keeps those that are already here while the others come."""
        self._fetching.update(digests)
        try:
            yield
        finally:
            for digest in digests:
                self._fetching[digest] -= 1
                if not self._fetching[digest]:
                    del self._fetching[digest]

    def digests(self) -> set[str]:
        self._drop_oldest()
        return {*self._pushes, *self._fetching}

    def _drop_oldest(self) -> None:
        oldest = trio.current_time() - EXPECTED_SECONDS
        while self._pushes and (
            len(self._pushes) > _REMEMBERED_PUSHES or next(iter(self._pushes.values()))[1] < oldest
        ):
            self._pushes.popitem(last=False)
