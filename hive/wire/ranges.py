"""Sets of integers that cost memory per gap, not per member."""

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator

from hive.wire.tasks import Count

Spans = tuple[tuple[Count, Count], ...]
"""Half-open (start, stop) pairs: a set of integers on the wire."""


class Ranges:
    """A set of integers, stored as the edges of its runs of consecutive members."""

    __slots__ = ("_edges", "_size")

    def __init__(self, spans: Iterable[tuple[int, int]] = ()) -> None:
        self._edges = array("q")  # start, stop, start, stop, ... strictly rising
        self._size = 0
        for start, stop in spans:
            self.add(start, stop)

    def __len__(self) -> int:
        return self._size

    def __contains__(self, number: int) -> bool:
        return bisect_right(self._edges, number) % 2 == 1

    def __iter__(self) -> Iterator[int]:
        for start, stop in self.spans():
            yield from range(start, stop)

    def __repr__(self) -> str:
        return f"Ranges({self.spans()})"

    def spans(self) -> Spans:
        return tuple(zip(self._edges[::2], self._edges[1::2], strict=True))

    def first(self) -> int:
        return self._edges[0]

    def add(self, start: int, stop: int) -> int:
        """Returns how many were not members before."""
        new, edges = stop - start, self._edges
        if new <= 0:
            return 0
        if not edges or start > edges[-1]:  # most sets grow at their top
            edges.extend((start, stop))
        elif start == edges[-1]:
            edges[-1] = stop
        else:
            new -= self.count(start, stop)
            self._overwrite(start, stop, outside=0)
        self._size += new
        return new

    def remove(self, start: int, stop: int) -> None:
        if gone := self.count(start, stop):
            self._size -= gone
            self._overwrite(start, stop, outside=1)

    def within(self, start: int, stop: int) -> Spans:
        """The members from `start` up to `stop`."""
        if start >= stop or not self._edges or start >= self._edges[-1]:
            return ()
        if start >= self._edges[-2]:
            return ((start, min(stop, self._edges[-1])),)
        low, high = bisect_right(self._edges, start), bisect_left(self._edges, stop)
        edges = [start] * (low % 2) + self._edges[low:high].tolist() + [stop] * (high % 2)
        return tuple(zip(edges[::2], edges[1::2], strict=True))

    def missing(self, start: int, stop: int) -> Spans:
        """The non-members from `start` up to `stop`."""
        if not (members := self.within(start, stop)):
            return ((start, stop),) if start < stop else ()
        edges = [start, *(edge for span in members for edge in span), stop]
        return tuple((a, b) for a, b in zip(edges[::2], edges[1::2], strict=True) if a < b)

    def count(self, start: int, stop: int) -> int:
        members = self.within(start, stop)
        return sum([b - a for a, b in members]) if members else 0

    def _overwrite(self, start: int, stop: int, outside: int) -> None:
        """Makes the span all members if `outside` is 0, and all non-members if it is 1."""
        low, high = bisect_left(self._edges, start), bisect_right(self._edges, stop)
        edges = [start] * (low % 2 == outside) + [stop] * (high % 2 == outside)
        self._edges[low:high] = array("q", edges)


def spans_of(numbers: Iterable[int]) -> Spans:
    spans: list[tuple[int, int]] = []
    start = stop = -1
    for number in sorted(numbers):
        if number > stop:
            if stop > 0:
                spans.append((start, stop))
            start = number
        stop = number + 1
    if stop > 0:
        spans.append((start, stop))
    return tuple(spans)
