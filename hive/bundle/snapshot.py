"""Remembers how files looked, to tell later without reading them whether they changed."""

import os
import time
from collections.abc import Callable
from pathlib import Path

from tasksupport._blobs import Signature, signature

_CLOCK_TICK_NS = 12_000_000
"""A little over the 10 ms by which the kernel's coarsest clock advances."""


class FileSnapshot:
    """The sizes and times of some files. `also` is one more condition for being current."""

    def __init__(self, also: Callable[[], bool] | None = None) -> None:
        self._signatures: dict[str, Signature | None] = {}
        self._also = also

    def watch(self, path: Path) -> None:
        """Call this before reading `path`. A path that does not exist yet can be watched too."""
        name = str(path)
        if name in self._signatures:
            return
        seen = self._signatures[name] = _signature(name)
        # File times come from a coarse clock, so a second write in the same tick would not show.
        if seen is not None and 0 <= (age := time.time_ns() - seen[-1]) < _CLOCK_TICK_NS:
            time.sleep((_CLOCK_TICK_NS - age) / 1e9)

    def is_current(self) -> bool:
        for name, seen in self._signatures.items():
            if _signature(name) != seen:
                return False
        return self._also is None or self._also()


def _signature(name: str) -> Signature | None:
    try:
        found = os.stat(name)
    except (OSError, ValueError):
        return None
    return signature(found)
