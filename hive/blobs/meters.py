"""Counts the bytes of the blobs that are on the move."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass(eq=False)
class Meter:
    """How far one blob has got. The thread that moves its content raises `done`."""

    size: int
    done: int = 0


class Meters:
    """The meters of one direction. A blob may have several, if it goes to several nodes."""

    def __init__(self) -> None:
        self.on_begin: Callable[[], None] = lambda: None
        self._running: dict[Meter, str] = {}
        self._ended_bytes = 0

    @contextmanager
    def measuring(self, digest: str, size: int) -> Iterator[Meter]:
        meter = Meter(size)
        self._running[meter] = digest
        self.on_begin()
        try:
            yield meter
        finally:
            del self._running[meter]
            self._ended_bytes += meter.done

    def total(self) -> int:
        """All the bytes that have ever moved this way."""
        return self._ended_bytes + sum(meter.done for meter in self._running)

    def left(self) -> int | None:
        """The bytes that those under way have yet to move, or None if none is under way."""
        return sum(meter.size - meter.done for meter in self._running) if self._running else None

    def of(self, digests: Collection[str]) -> list[Meter]:
        return [meter for meter, digest in self._running.items() if digest in digests]
