"""Remembers which blob files this process has hashed, and how each looked at the time."""

import os
import threading
import time
from collections import OrderedDict
from typing import NamedTuple

TRUST_SECONDS = 3600.0
"""A disk can decay without changing a file's times, so a hash is repeated after this long."""
REMEMBERED_BLOBS = 100_000
"""About 40 MB of memory. A blob that has been pushed out is only hashed again."""

Signature = tuple[int, int, int, int]
"""A file's inode, size, and times of modification and of change. Any write alters it."""


def signature(status: os.stat_result) -> Signature:
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


class _Check(NamedTuple):
    signature: Signature
    at: float


class CheckedBlobs:
    """Safe to use from several threads. Nothing is stored, so a restart trusts no file."""

    def __init__(self) -> None:
        self._checks: OrderedDict[str, _Check] = OrderedDict()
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

    def trusts(self, digest: str, seen: Signature) -> bool:
        check = self._checks.get(digest)
        if check is None or check.signature != seen:
            return False
        return time.monotonic() - check.at <= TRUST_SECONDS

    def carry_over(self, digest: str, before: Signature, after: Signature) -> None:
        """Notes a change of times that this process made itself."""
        with self.lock:
            check = self._checks.get(digest)
            if check and check.signature == before:
                self._checks[digest] = _Check(after, check.at)
