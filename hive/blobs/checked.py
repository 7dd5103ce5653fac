"""Remembers which blobs this process has hashed, how each looked then, and when it was used."""

import threading
import time
from collections import OrderedDict
from math import inf
from typing import NamedTuple

from hive.bounded_dict import BoundedDict
from tasksupport._blobs import Signature

TRUST_SECONDS = 3600.0
"""A disk can decay without changing a file's times, so a hash is repeated after this long."""
REMEMBERED_BLOBS = 100_000
"""Bounds the memory that this takes. A blob that has been pushed out is only hashed again."""


class _Check(NamedTuple):
    """When a file was last found to match its digest, and how it looked then."""

    signature: Signature
    at: float


class CheckedBlobs:
    """Safe to use from several threads. Nothing is stored, so a restart trusts no file."""

    def __init__(self) -> None:
        self._checks: OrderedDict[str, _Check] = OrderedDict()
        self._uses: dict[str, float] = BoundedDict(REMEMBERED_BLOBS)
        # Reentrant, because a finalizer may touch a blob at any moment.
        self.lock = threading.RLock()

    def add(self, digest: str, seen: Signature) -> None:
        now = time.monotonic()
        with self.lock:
            self._checks[digest] = _Check(seen, now)
            self._checks.move_to_end(digest)
            while (
                len(self._checks) > REMEMBERED_BLOBS
                or now - next(iter(self._checks.values())).at > TRUST_SECONDS
            ):
                self._checks.popitem(last=False)

    def trusts(self, digest: str, seen: Signature, within: float | None = None) -> bool:
        check = self._checks.get(digest)
        if check is None or check.signature != seen:
            return False
        return time.monotonic() - check.at <= (within or TRUST_SECONDS)

    def note_use(self, digest: str) -> None:
        with self.lock:
            self._uses[digest] = time.monotonic()

    def last_use(self, digest: str) -> float:
        """On the monotonic clock."""
        return self._uses.get(digest, -inf)

    def carry_over(self, digest: str, before: Signature, after: Signature) -> None:
        """Notes a change of times that this process made itself."""
        with self.lock:
            check = self._checks.get(digest)
            if check and check.signature == before:
                self._checks[digest] = _Check(after, check.at)
