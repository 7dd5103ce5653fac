"""Remembers how files looked, to tell later without reading them whether they changed."""

import os
import time
from collections.abc import Callable
from pathlib import Path

_CLOCK_TICK_NS = 12_000_000
"""A little over the 10 ms by which the kernel's coarsest clock advances."""

FileSignature = tuple[int, int, int, int]


class FileSnapshot:
    """The sizes and times of some files. `also` is one more condition for being current."""

    def __init__(self, also: Callable[[], bool] | None = None) -> None:
        self._signatures: dict[str, FileSignature | None] = {}
        self._also = also

    def watch(self, path: Path) -> None:
        """Call this before reading `path`. A path that does not exist yet can be watched too."""
        name = str(path)
        if name in self._signatures:
            return
        signature = self._signatures[name] = _signature(name)
        # File times come from a coarse clock, so a second write in the same tick would not show.
        if signature is not None and 0 <= (age := time.time_ns() - signature[0]) < _CLOCK_TICK_NS:
            time.sleep((_CLOCK_TICK_NS - age) / 1e9)

    def is_current(self) -> bool:
        for name, signature in self._signatures.items():
            if _signature(name) != signature:
                return False
        return self._also is None or self._also()


def _signature(name: str) -> FileSignature | None:
    try:
        found = os.stat(name)
    except (OSError, ValueError):
        return None
    return found.st_ctime_ns, found.st_mtime_ns, found.st_size, found.st_ino
