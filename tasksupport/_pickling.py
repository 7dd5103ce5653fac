"""Turns values into bytes and back. A big value goes to a blob, and its bytes only name that."""

import io
import pickle
import sys
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, Literal

from tasksupport._blobs import BlobFolder, BlobWriter, Bytes, TooLarge, check_size

if TYPE_CHECKING:
    from tasksupport._objects import Reducer

INLINE_BYTES = 64 * 1024
"""A pickle up to this size travels inside messages and records. A larger one becomes a blob."""
PROTOCOL = 5
_REFERENCE = b"@"  # no pickle starts with it
_NUMBERS = frozenset({int, float, bool, type(None)})
ATOMS = _NUMBERS | {complex, str, bytes}

Reduced = tuple[Any, ...]
"""What `__reduce__` returns."""
Dumped = tuple[bytes, tuple[str, ...]]
"""A value's bytes, and the digests of the blobs that they refer to."""

loading: ContextVar[BlobFolder] = ContextVar("loading")
"""The folder of the value that is being loaded."""
_results: ContextVar[Mapping[bytes, bytes]] = ContextVar("results")


class CannotTravel(TypeError, pickle.PicklingError):
    """A value cannot be pickled, or cannot be loaded where it has arrived."""

    __module__ = "tasksupport"


class NotYetDefined(Exception):
    """A task's arguments are of its own classes, so they must wait until the script asks."""


class Reference:
    """Stands for something else, which is what it loads as."""

    __slots__ = ()

    def _reduce(self, pickler: "Pickler") -> tuple[Any, ...]:
        raise NotImplementedError


class Called(Reference):
    """Loads as the result of a call, whichever pickler writes it."""

    def __init__(self, function: Callable[..., object], *args: object) -> None:
        self._call = function, args

    def __reduce__(self) -> Reduced:
        return self._call

    def _reduce(self, pickler: "Pickler") -> Reduced:
        return self._call


Place = Literal["function", "global"]
"""Part of a function; or a global or a class's attribute, of which each process has its own."""


class Boundary(Reference):
    """Tells the pickler that it is entering a place, or leaving the last one. It loads as 0."""

    __slots__ = ("_place",)

    def __init__(self, place: Place | None) -> None:
        self._place = place

    def _reduce(self, pickler: "Pickler") -> Reduced:
        pickler.inside = (*pickler.inside, self._place) if self._place else pickler.inside[:-1]
        return int, ()


def within(place: Place, value: object) -> tuple[object, object, object]:
    """While the middle item is pickled, `Pickler.inside` includes that place."""
    return (Boundary(place), value, Boundary(None)) if value else (0, value, 0)


class Pickler(pickle.Pickler):
    """Pickles a task's value. Plain data is handled in C, and never reaches `reducer_override`."""

    awaited: dict[bytes, Any] | None = None
    """Collects the handles among a subtask's arguments. Elsewhere they are refused."""
    by_value = False
    """Writes a script's classes out in full, with no attempt to find them again by name."""
    blobs: tuple[()] | dict[str, None] = ()
    """The digests that the value refers to, in order."""
    has_code = False
    """The pickle holds something that only this version of Python can load."""
    inside: tuple[Place, ...] = ()
    global_name = ""
    """For errors, when the value is a tuple that starts with the value of this global."""
    _latest: object = None
    _reducer: "Reducer | None" = None

    def make_reducer(self) -> "Reducer":
        from tasksupport._objects import Reducer

        return Reducer(self)

    def refer(self, blobs: tuple[str, ...]) -> None:
        if not isinstance(self.blobs, dict):
            self.blobs = {}
        self.blobs.update(dict.fromkeys(blobs))

    def reducer_override(self, obj: Any) -> Any:
        self._latest = obj
        if isinstance(obj, Reference):
            return obj._reduce(self)
        if self._reducer is None:
            self._reducer = self.make_reducer()
        return self._reducer.reduce(obj)

    def write_value(self, value: object) -> None:
        try:
            self.dump(value)
        except (TooLarge, OSError, MemoryError, CannotTravel):
            raise
        except Exception as error:
            raise self._refusal(value, error) from None
        finally:
            self._reducer = self._latest = None  # a cycle would keep the value alive

    def _refusal(self, value: Any, error: Exception) -> CannotTravel:
        from tasksupport._culprit import holder_of

        value, name = (
            (value[0], f"the global {self.global_name}") if self.global_name else (value, "")
        )
        unknown = isinstance(error, RecursionError) or self._latest is None
        culprit = value if unknown else self._latest
        holder = holder_of(culprit, value, name)
        advice = (
            f"It is held by {holder}. Make it where it is used, or keep it in an imported module."
            if holder
            else "Send the plain data that it is made from instead."
        )
        return CannotTravel(
            f"A value of type {type_name(type(culprit))} cannot travel between tasks ({error}). "
            + advice
        )


class SpillingFile:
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

    def finish(self, pickler: Pickler) -> Dumped:
        blobs = tuple(pickler.blobs)
        if self.blob is None:
            return self.held, blobs
        digest = self.blob.commit()
        return _REFERENCE + digest.encode(), (digest, *blobs)


class _CountingFile:
    """Discards what is written to it, and raises TooLarge once that is over the limit."""

    size = 0

    def write(self, data: Bytes | pickle.PickleBuffer) -> None:
        self.size += memoryview(data).nbytes
        check_size(self.size)


def dump(
    value: object,
    store: BlobFolder,
    awaited: dict[bytes, Any] | None = None,
    pickler_type: type[Pickler] = Pickler,
) -> Dumped:
    kind = type(value)
    if kind in _NUMBERS or (isinstance(value, tuple) and kind is tuple and are_few_numbers(value)):
        data = pickle.dumps(value, PROTOCOL)
        if len(data) <= INLINE_BYTES:
            return data, ()
    file = SpillingFile(store)
    pickler = pickler_type(file, PROTOCOL)
    pickler.awaited = awaited
    return dump_with(pickler, file, value)


def dump_with(pickler: Pickler, file: SpillingFile, value: object) -> Dumped:
    try:
        pickler.write_value(value)
        return file.finish(pickler)
    finally:
        if file.blob is not None:
            file.blob.discard()


def store_as_blob(dumped: Dumped, store: BlobFolder) -> Dumped:
    """The same value, however small, with bytes that only name a blob."""
    data, blobs = dumped
    if data[:1] == _REFERENCE:
        return dumped
    digest = store.add(data)
    return _REFERENCE + digest.encode(), (digest, *blobs)


def are_few_numbers(values: tuple[object, ...]) -> bool:
    return len(values) < 16 and _NUMBERS.issuperset(map(type, values))


def load(data: bytes, store: BlobFolder, read: Callable[[Any], Any] | None = None) -> Any:
    """The value that `dump` was given. Empty bytes load as None. `read` replaces `pickle.load`."""
    if not data:
        return None
    token = loading.set(store)
    try:
        if data[:1] != _REFERENCE:
            return read(io.BytesIO(data)) if read else pickle.loads(data)
        with store.open(data[1:].decode()) as file:
            return (read or pickle.load)(file)
    finally:
        loading.reset(token)


def dump_by_value(value: object) -> Dumped:
    file = io.BytesIO()
    pickler = Pickler(file, PROTOCOL)
    pickler.by_value = True
    pickler.write_value(value)
    return file.getvalue(), tuple(pickler.blobs)


def pickled_size(value: object) -> int:
    """Raises CannotTravel or TooLarge as `dump` would, and keeps nothing."""
    file = _CountingFile()
    Pickler(file, PROTOCOL).write_value(value)
    return file.size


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
