"""Tells a leak from something large that was loaded once."""

import gc
import time

from ..system.runner_process import watch_own_memory

LEAKED_BYTES = 512 * 1024**2
_LOADS = 4
"""This many tasks may add any amount, since each may have loaded a library or a model."""
_SAMPLE_SECONDS = 0.002
"""Reading the size after every empty task would slow it by a tenth."""


class Growth:
    """Follows a size from task to task. A leak is growth that is spread over many of them."""

    def __init__(self, limit: int, start: int = 0) -> None:
        self._limit = limit
        self._start = self._highest = start
        self._largest_steps: list[int] = []

    def is_leak(self, size: int) -> bool:
        if size > self._highest:
            self._largest_steps = sorted([*self._largest_steps, size - self._highest])[-_LOADS:]
            self._highest = size
        return size - self._start - sum(self._largest_steps) > self._limit


class MemoryWatch:
    """Follows the memory that this process still holds when a task has ended."""

    def __init__(self) -> None:
        self._size = watch_own_memory()
        self._growth = Growth(LEAKED_BYTES, self._size())
        self._next_sample = 0.0

    def has_leaked(self) -> bool:
        now = time.monotonic()
        if now < self._next_sample:
            return False
        self._next_sample = now + _SAMPLE_SECONDS
        if not self._growth.is_leak(self._size()):
            return False
        gc.collect()
        return self._growth.is_leak(self._size())
