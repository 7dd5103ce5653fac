"""The tuples of one space, and the finding of those that match a pattern.

A job's home keeps one table, and so does a program under plain Python. It never looks into a value:
`fields.py` describes each field by a key and by the names of its classes.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from hashlib import sha256
from heapq import heapify, heappop, heappush
from itertools import count
from typing import NamedTuple

Description = tuple[tuple[bytes, ...], tuple[str, ...]]
"""Of a tuple or a pattern: each field's key, and its class names with spaces between them.

A tuple's field has a key if it is plain. A pattern's has a key, or names, or for `...` neither.
"""
Row = tuple[bytes, Description, bytes, tuple[str, ...]]
"""A tuple's id, its description, its value, and the blobs that the value needs."""

ID_BYTES = 12
_INDEXES = 32
"""Shapes of pattern that have an index at once. Another has its index built again when it comes."""
_STALE_RANKS = 1024
"""The indexes are dropped once their stale ranks outnumber the free tuples by this many."""
_HANDED_ONCE = 1 << 48


def tuple_id(owner: bytes, name: bytes) -> bytes:
    """The `owner` is a task's id or a taken tuple's. A repeated `fout` has the same name."""
    return sha256(owner + name).digest()[:ID_BYTES]


def weight_of(row: Row) -> int:
    """Roughly its size on the wire. Each blob is named twice: here, and by its record."""
    _, (keys, classes), value, blobs = row
    fields = sum(map(len, keys)) + sum(map(len, classes)) + 4 * len(keys)
    return 24 + fields + len(value) + 140 * len(blobs)


class _Shape(NamedTuple):
    """All of a pattern but its keys."""

    keyed: tuple[int, ...]
    """The positions of its plain values."""
    classes: tuple[str, ...]

    def keys_of(self, row: Row) -> tuple[bytes, ...] | None:
        """The keys that a pattern of this shape would need to match the tuple, if any would do."""
        keys, classes = row[1]
        return tuple([keys[at] for at in self.keyed]) if _fit(self.classes, classes) else None


@lru_cache(maxsize=1024)
def _fit(wanted: tuple[str, ...], classes: tuple[str, ...]) -> bool:
    return len(wanted) == len(classes) and all(
        not names or not set(names.split()).isdisjoint(own.split())
        for names, own in zip(wanted, classes, strict=True)
    )


@lru_cache(maxsize=1024)
def _one_copy(classes: tuple[str, ...]) -> tuple[str, ...]:
    return classes


def _split(pattern: Description) -> tuple[_Shape, tuple[bytes, ...]]:
    keys, classes = pattern
    keyed = tuple([at for at, key in enumerate(keys) if key])
    return _Shape(keyed, classes), tuple(filter(None, keys))


class Waiter:
    """A `frd` or a `fin` that nothing has matched yet."""

    def __init__(self, pattern: Description, takes: bool, give: Callable[[Row], None]) -> None:
        self.shape, self.keys = _split(pattern)
        self.takes = takes
        self.give = give
        self.number = 0


class _IdSet:
    """A set of tuples' ids that takes no more memory than their bytes."""

    def __init__(self) -> None:
        self.size = 0
        self._parts: dict[int, bytearray] = {}

    def add(self, id: bytes) -> None:
        self.size += 1
        self._parts.setdefault(int.from_bytes(id[:2]) >> 4, bytearray()).extend(id)

    def __contains__(self, id: bytes) -> bool:
        return id in self._parts.get(int.from_bytes(id[:2]) >> 4, b"")


class TupleTable:
    """Applies changes in any order and any number of times, and hands out the free tuples."""

    def __init__(self) -> None:
        self.rows: dict[bytes, Row] = {}
        self.weight = 0
        self.erased = _IdSet()
        self._ranks: dict[bytes, int] = {}  # how often each was handed out, and then its age
        self._free: dict[int, Row] = {}  # by rank
        self._holds: dict[bytes, int] = {}
        self._indexes: dict[_Shape, dict[tuple[bytes, ...] | None, list[int]]] = {}
        """Heaps of ranks. One that is no longer in `_free` is stale, and is skipped."""
        self._stale = 0
        self._early: dict[bytes, list[tuple[Sequence[bytes], Sequence[Row]]]] = {}
        """Changes that have come ahead of a tuple that they erase, as after a change of home."""
        self._waiters: dict[_Shape, dict[tuple[bool, object], dict[Waiter, None]]] = {}
        self._numbers = count(1)

    def apply(self, erases: Sequence[bytes], adds: Sequence[Row]) -> bool:
        """Does all of it, or nothing if one of the tuples was erased before. Says which."""
        if any(id in self.erased for id in erases):
            return False
        changes, added = [(erases, adds)], []
        for erases, adds in changes:
            if (absent := next((id for id in erases if id not in self.rows), None)) is None:
                for id in erases:
                    self._erase(id)
                for row in adds:
                    if self._add(row):
                        added.append(row[0])
                        changes += self._early.pop(row[0], ())
            elif absent not in self.erased:
                self._early.setdefault(absent, []).append((erases, adds))
        for id in added:
            self._offer(id)
        return True

    def find(self, pattern: Description, takes: bool) -> Row | None:
        """The match that has been handed out least, and then the oldest. `takes` holds it."""
        shape, keys = _split(pattern)
        ranks = self._index(shape).get(keys)
        while ranks:
            if row := self._free.get(heappop(ranks)):
                self._withdraw(row[0])
                self._hand_out(row[0], takes)
                if not takes:
                    self._list(row[0])
                return row
        return None

    def scan(self, pattern: Description) -> list[Row]:
        """Oldest first."""
        shape, keys = _split(pattern)
        ranks = self._index(shape).get(keys, [])
        ranks[:] = sorted({rank for rank in ranks if rank in self._free})
        return [self._free[rank] for rank in sorted(ranks, key=_HANDED_ONCE.__rmod__)]

    def hold(self, id: bytes) -> None:
        """Nobody finds the tuple until each of its holds is released. It may have yet to come."""
        self._holds[id] = self._holds.get(id, 0) + 1
        self._withdraw(id)

    def release(self, id: bytes) -> None:
        if holds := self._holds.pop(id) - 1:
            self._holds[id] = holds
        else:
            self._offer(id)

    def add_waiter(self, waiter: Waiter) -> None:
        waiter.number = next(self._numbers)
        by_keys = self._waiters.setdefault(waiter.shape, {})
        by_keys.setdefault((waiter.takes, waiter.keys), {})[waiter] = None

    def remove_waiter(self, waiter: Waiter) -> None:
        by_keys, key = self._waiters[waiter.shape], (waiter.takes, waiter.keys)
        del by_keys[key][waiter]
        if not by_keys[key]:
            del by_keys[key]
        if not by_keys:
            del self._waiters[waiter.shape]

    def _add(self, row: Row) -> bool:
        id, (keys, classes), value, blobs = row
        if id in self.rows or id in self.erased:
            return False
        self.rows[id] = id, (keys, _one_copy(classes)), value, blobs
        self._ranks[id] = next(self._numbers)
        self.weight += weight_of(row)
        return True

    def _erase(self, id: bytes) -> None:
        self._withdraw(id)
        del self._ranks[id]
        self.weight -= weight_of(self.rows.pop(id))
        self.erased.add(id)

    def _offer(self, id: bytes) -> None:
        """Gives the tuple to each waiting reader, and then to the taker that has waited longest."""
        row = self.rows.get(id)
        if row is None or id in self._holds:
            return
        readers: list[Waiter] = []
        takers: list[Waiter] = []
        for shape, by_keys in self._waiters.items():
            keys = shape.keys_of(row)
            readers += by_keys.get((False, keys), ())
            takers += _first(by_keys.get((True, keys), ()))
        for waiter in readers + _first(sorted(takers, key=lambda waiter: waiter.number)):
            self.remove_waiter(waiter)
            self._hand_out(id, waiter.takes)
            waiter.give(row)
        if not takers:
            self._list(id)

    def _hand_out(self, id: bytes, takes: bool) -> None:
        self._ranks[id] += _HANDED_ONCE
        if takes:
            self._holds[id] = 1

    def _list(self, id: bytes) -> None:
        rank, row = self._ranks[id], self.rows[id]
        self._free[rank] = row
        for shape, index in self._indexes.items():
            if (keys := shape.keys_of(row)) is not None:
                heappush(index.setdefault(keys, []), rank)

    def _withdraw(self, id: bytes) -> None:
        if self._free.pop(self._ranks.get(id, 0), None):
            self._stale += 1
            if self._stale > len(self._free) + _STALE_RANKS:
                self._indexes, self._stale = {}, 0

    def _index(self, shape: _Shape) -> dict[tuple[bytes, ...] | None, list[int]]:
        index = self._indexes.pop(shape, None)
        if index is None:
            index = {}
            for rank, row in self._free.items():
                if (keys := shape.keys_of(row)) is not None:
                    index.setdefault(keys, []).append(rank)
            for ranks in index.values():
                heapify(ranks)
            if len(self._indexes) >= _INDEXES:
                del self._indexes[next(iter(self._indexes))]
        self._indexes[shape] = index  # last, as the one that was used most recently
        return index


def _first(waiters: Iterable[Waiter]) -> list[Waiter]:
    for waiter in waiters:
        return [waiter]
    return []
