"""Remembers how files looked, to tell later without reading them whether they changed."""

import os
import time
from collections.abc import Callable
from pathlib import Path

_CLOCK_TICK_NS = 12_000_000

Look = tuple[int, int, int, int]


class FileSnapshot:
    def __init__(self, also: Callable[[], bool] | None = None) -> None:
        self._looks: dict[str, Look | None] = {}
        self._also = also

    def watch(self, path: Path) -> None:
        """Call this before reading `path`. A path that does not exist yet can be watched too."""
        name = str(path)
        if name in self._looks:
            return
        look = self._looks[name] = _look(name)
        # File times come from a coarse clock, so a second write in the same tick would not show.
        if look is not None and 0 <= (age := time.time_ns() - look[0]) < _CLOCK_TICK_NS:
            time.sleep((_CLOCK_TICK_NS - age) / 1e9)

    def holds(self) -> bool:
        for name, look in self._looks.items():
            if _look(name) != look:
                return False
        return self._also is None or self._also()


def _look(name: str) -> Look | None:
    try:
        found = os.stat(name)
    except (OSError, ValueError):
        return None
    return found.st_ctime_ns, found.st_mtime_ns, found.st_size, found.st_ino
