"""Turns values into bytes and back. A big value goes to a blob, and its bytes only name that."""

import io
import pickle
import sys
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from typing import Any

from tasksupport._blobs import BlobFolder, BlobWriter, Bytes, TooLarge

INLINE_BYTES = 64 * 1024
"""A pickle up to this size travels inside messages and records. A larger one becomes a blob."""
PROTOCOL = 5
_REFERENCE = b"@"  # no pickle starts with it
_NUMBERS = frozenset({int, float, bool, type(None)})

Dumped = tuple[bytes, tuple[str, ...]]
"""A value's bytes, and the digests of the blobs that they refer to."""

loading: ContextVar[BlobFolder] = ContextVar("loading")
"""The folder of the value that is being loaded."""
_results: ContextVar[Mapping[bytes, bytes]] = ContextVar("results")


class CannotTravel(TypeError):
    """A value cannot be pickled, or cannot be loaded where it has arrived."""

    __module__ = "tasksupport"


class Reference:
    """Stands for something else, which is what it loads as."""

    __slots__ = ()

    def _reduce(self, pickler: "Pickler") -> tuple[Any, ...]:
        raise NotImplementedError


class Pickler(pickle.Pickler):
    """Pickles a task's value. Plain data is handled in C, and never reaches `reducer_override`."""

    awaited: dict[bytes, Any] | None = None
    """Collects the handles among a subtask's arguments. Elsewhere they are refused."""
    by_value = False
    """Writes a script's classes out in full, with no attempt to find them again by name."""
    blobs: frozenset[str] | set[str] = frozenset()
    _latest: type | None = None
    _reducer: Callable[[Any], Any] | None = None

    def refer(self, blobs: tuple[str, ...]) -> None:
        if not isinstance(self.blobs, set):
            self.blobs = set()
        self.blobs.update(blobs)

    def reducer_override(self, obj: Any) -> Any:
        self._latest = type(obj)
        if isinstance(obj, Reference):
            return obj._reduce(self)
        if self._reducer is None:
            from tasksupport._objects import Reducer

            self._reducer = Reducer(self).reduce
        return self._reducer(obj)

    def write_value(self, value: object) -> None:
        try:
            self.dump(value)
        except (TooLarge, OSError, MemoryError, CannotTravel):
            raise
        except Exception as error:
            kind = type(value) if isinstance(error, RecursionError) else self._latest or type(value)
            raise CannotTravel(
                f"A value of type {type_name(kind)} cannot travel between tasks ({error}). "
                "Send the plain data that it is made from instead."
            ) from None
        finally:
            self._reducer = None  # a cycle would keep the memo, and so the value, alive


class _SpillingFile:
    """Keeps a small pickle in memory, and streams a larger one to a blob."""

    held = b""
    blob: BlobWriter | None = None

    def __init__(self, store: BlobFolder) -> None:
        self._store = store

    def write(self, data: Bytes | pickle.PickleBuffer) -> None:
        if isinstance(data, pickle.PickleBuffer):
            data = data.raw()
        if self.blob is None:
            if len(self.held) + len(data) <= INLINE_BYTES:
                self.held += data
                return
            self.blob = BlobWriter(self._store)
            self.blob.write(self.held)
        self.blob.write(data)


class _NullFile:
    """A file that discards what is written to it."""

    def write(self, data: object) -> None:
        pass


def dump(value: object, store: BlobFolder, awaited: dict[bytes, Any] | None = None) -> Dumped:
    kind = type(value)
    if kind in _NUMBERS or (isinstance(value, tuple) and kind is tuple and _are_few_numbers(value)):
        data = pickle.dumps(value, PROTOCOL)
        if len(data) <= INLINE_BYTES:
            return data, ()
    file = _SpillingFile(store)
    pickler = Pickler(file, PROTOCOL)
    pickler.awaited = awaited
    try:
        pickler.write_value(value)
        blobs = tuple(sorted(pickler.blobs)) if pickler.blobs else ()
        if file.blob is None:
            return file.held, blobs
        digest = file.blob.commit()
        return _REFERENCE + digest.encode(), (digest, *blobs)
    finally:
        if file.blob is not None:
            file.blob.discard()


def _are_few_numbers(values: tuple[object, ...]) -> bool:
    return len(values) < 16 and _NUMBERS.issuperset(map(type, values))


def load(data: bytes, store: BlobFolder) -> Any:
    """The value that `dump` was given. Empty bytes load as None."""
    if not data:
        return None
    token = loading.set(store)
    try:
        if data[:1] != _REFERENCE:
            return pickle.loads(data)
        with open(store.locate(data[1:].decode()), "rb") as file:
            return pickle.load(file)
    finally:
        loading.reset(token)


def dump_by_value(value: object) -> Dumped:
    file = io.BytesIO()
    pickler = Pickler(file, PROTOCOL)
    pickler.by_value = True
    pickler.write_value(value)
    return file.getvalue(), tuple(pickler.blobs)


def check_can_travel(value: object) -> None:
    Pickler(_NullFile(), PROTOCOL).write_value(value)


class ArgumentsWithResults(Reference):
    """Arguments that hold handles, with those handles' results, neither of them unpickled."""

    def __init__(self, args: Dumped, results: Mapping[bytes, Dumped]) -> None:
        self._args = args
        self._results = results

    def _reduce(self, pickler: Pickler) -> tuple[Any, ...]:
        for _, blobs in (self._args, *self._results.values()):
            pickler.refer(blobs)
        return _fill, (self._args[0], {id: data for id, (data, _) in self._results.items()})


def _fill(args: bytes, results: Mapping[bytes, bytes]) -> Any:
    token = _results.set(results)
    try:
        return load(args, loading.get())
    finally:
        _results.reset(token)


def result_of(subtask: bytes) -> Any:
    """What a handle loads as."""
    return load(_results.get()[subtask], loading.get())


def type_name(kind: type) -> str:
    if kind.__module__ in ("builtins", "__main__"):
        return kind.__qualname__
    return f"{kind.__module__}.{kind.__qualname__}"


PYTHON = f"{sys.implementation.name} {sys.version_info[0]}.{sys.version_info[1]}"
"""Compiled code can only be run where this is the same."""
