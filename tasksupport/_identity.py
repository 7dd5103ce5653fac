"""Subtask ids, which come out the same when the parent runs again in another process.

A pickle will not do for that: its bytes depend on the order of sets, on which equal objects are
one object, and on the random ids that cloudpickle gives to classes.
"""

import copyreg
import marshal
from hashlib import sha256
from pickle import PickleBuffer
from types import FunctionType, ModuleType
from typing import Any

from tasksupport._pickling import ATOMS, PROTOCOL

STEP = 8
"""The bytes that each level of subtask adds to an id."""
_REMEMBERED_CALLS = 1_000_000
"""Bounds the table that counts equal spawns. Later ones are told apart by their position."""
_UNREAD = 10_000
"""Bounds what a checkpoint says about subtasks. A restored parent runs any older ones again."""
_NO_SHARING = 2  # the last version of marshal that writes equal values alike


def call_digest(script: str, args: tuple[object, ...], pickled: bytes) -> bytes:
    try:
        content = _Fingerprints().of(args)
    except Exception:
        content = pickled  # at worst, a task that runs again repeats this call
    return sha256(marshal.dumps((script, content), _NO_SHARING)).digest()[:16]


class SubtaskNamer:
    """Names the subtasks of one parent.

    Identical calls are counted from the parent's last checkpoint, whose own count is part of the
    name. So a restored parent never gets a result that went into its checkpoint for a later call.
    """

    def __init__(self, parent: bytes) -> None:
        self.unread: dict[bytes, bytes] = {}
        """By id, the call of each subtask whose outcome the parent has yet to ask for. Kept only
        for a parent with checkpoints, whose next attempt may make those calls again."""
        self._parent = parent
        self._checkpoint = b""
        self._offered: dict[bytes, list[bytes]] = {}
        self._counts: dict[bytes, int] = {}
        self._calls = 0

    def offer_again(self, unread: dict[bytes, bytes]) -> None:
        """An identical call gets the same id, and so that subtask's result or checkpoint."""
        self.unread.update(unread)
        for id, call in reversed(unread.items()):
            self._offered.setdefault(call, []).append(id)

    def name(
        self, script: str, args: tuple[object, ...], pickled: bytes, checkpoints: int | None = None
    ) -> bytes:
        """`checkpoints` counts the parent's so far. It is None for a parent that uses none."""
        call = call_digest(script, args, pickled)
        if checkpoints is None:
            return self._next_id(call)
        if checkpoints and (checkpoint := checkpoints.to_bytes(8)) != self._checkpoint:
            self._checkpoint, self._counts, self._calls = checkpoint, {}, 0
        id = self._offered[call].pop() if self._offered.get(call) else self._next_id(call)
        if len(self.unread) >= _UNREAD:
            del self.unread[next(iter(self.unread))]
        self.unread[id] = call
        return id

    def _next_id(self, call: bytes) -> bytes:
        self._calls += 1
        if call in self._counts or len(self._counts) < _REMEMBERED_CALLS:
            count = self._counts[call] = self._counts.get(call, 0) + 1
        else:
            count = self._calls
        return self._parent + sha256(call + count.to_bytes(8) + self._checkpoint).digest()[:STEP]


class _Fingerprints:
    """Hashes values by what they contain, so that equal arguments give equal bytes."""

    def __init__(self) -> None:
        # Holding each object keeps its id from being used again.
        self._seen: dict[int, tuple[bytes, object]] = {}

    def of(self, value: Any) -> bytes:
        kind = type(value)
        if kind in (bytes, bytearray, PickleBuffer):
            return kind.__name__.encode() + sha256(PickleBuffer(value).raw()).digest()
        if kind in ATOMS:
            return marshal.dumps(value, _NO_SHARING)
        if id(value) not in self._seen:
            self._seen[id(value)] = b"cycle", value
            outline = marshal.dumps((kind.__name__, self._parts(value)), _NO_SHARING)
            self._seen[id(value)] = b"#" + sha256(outline).digest(), value
        return self._seen[id(value)][0]

    def _parts(self, value: Any) -> Any:
        kind = type(value)
        if kind in (list, tuple):
            if ATOMS.issuperset(map(type, value)):
                return "atoms", value
            return [self.of(item) for item in value]
        if kind is dict:
            return self.of(list(value)), self.of(list(value.values()))
        if isinstance(value, set | frozenset):
            return sorted(map(self.of, value)), self.of(getattr(value, "__dict__", None))
        if isinstance(value, type):
            return value.__module__, value.__qualname__
        if kind is ModuleType:
            return value.__name__
        if kind is FunctionType:
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            bound = self.of((cells, value.__defaults__, value.__kwdefaults__))
            return value.__module__, value.__qualname__, value.__code__.co_firstlineno, bound
        return self._reduced(value)

    def _reduced(self, value: Any) -> object:
        if hasattr(type(value), "_subtask_id"):
            return value._subtask_id
        special = copyreg.dispatch_table.get(type(value))
        reduced: Any = special(value) if special else value.__reduce_ex__(PROTOCOL)
        if isinstance(reduced, str):
            return reduced
        items = [list(iterator or ()) for iterator in reduced[3:5]]
        return [self.of(part) for part in (*reduced[:3], *items)]
