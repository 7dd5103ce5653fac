"""Remembers how files looked, to tell later without reading them whether they changed."""

import os
import time
from collections.abc import Callable

from hive.system.files import CLOCK_TICK_NS, changed_ns
from tasksupport._blobs import signature

_COARSE_TICK_NS = 2_100_000_000
"""For file systems that keep only whole seconds, or even ones."""


class FileSnapshot:
    """The sizes and times of some files. `also` is one more condition for being current."""

    def __init__(self, also: Callable[[], bool] | None = None) -> None:
        self._seen: dict[str, os.stat_result | None] = {}
        self._also = also

    def watch(self, path: str) -> os.stat_result | None:
        """Call this before reading `path`. A path that does not exist yet can be watched too."""
        if path in self._seen:
            return self._seen[path]
        seen = self._seen[path] = status_of(path)
        # File times come from a coarse clock, so a second write in the same tick would not show.
        if seen is not None and 0 <= (age := time.time_ns() - changed_ns(seen)) < CLOCK_TICK_NS:
            time.sleep((CLOCK_TICK_NS - age) / 1e9)
        return seen

    def stamp(self, path: str) -> str | None:
        """Differs after any later write to the file. None if that cannot be promised."""
        status = self.watch(path)
        return str(signature(status)) if status and is_settled(status, time.time_ns()) else None

    def is_current(self) -> bool:
        for path, seen in self._seen.items():
            now = status_of(path)
            if (now and signature(now)) != (seen and signature(seen)):
                return False
        return self._also is None or self._also()


def is_settled(status: os.stat_result, now_ns: int) -> bool:
    """Whether any write from that moment on must give the file other times than these."""
    coarse = changed_ns(status) % 10**9 == 0
    return now_ns - changed_ns(status) >= (_COARSE_TICK_NS if coarse else CLOCK_TICK_NS)


def status_of(path: str) -> os.stat_result | None:
    try:
        return os.stat(path)
    except (OSError, ValueError):
        return None
