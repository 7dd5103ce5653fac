"""Pickles the globals that a pool's calls use, one by one, each with a version.

`tasksupport._pool` describes the entries, and what a worker does with them. A version changes when
the program rebinds the global or changes its content, and so the global is pickled for every call.
"""

import sys
import threading
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from hashlib import blake2b
from operator import is_
from types import FunctionType, ModuleType
from typing import Any

from hive.client.api.functions.program_pickling import (
    CallPickler,
    IdentityPickler,
    ObjectAddress,
    Program,
    is_mutable,
)
from tasksupport._blobs import BlobFolder
from tasksupport._functions import closure_of, is_lazy_import, read_global
from tasksupport._pickling import ATOMS, Called, CannotTravel, Dumped, SpillingFile
from tasksupport._pool import GlobalEntry
from tasksupport._standard_objects import by_name, is_lock

_MODULE_ATTRIBUTES = frozenset({"__name__", "__builtins__", "__spec__", "__loader__"})
"""A worker's `__main__` has its own."""
_GONE = object()


@dataclass
class _PickledGlobal:
    """A global as it was last pickled."""

    value: object
    rebindings: int
    module: str
    """The module that has the same object under the same name, if one does."""
    entry: GlobalEntry = ("", b"", False, "", b"")
    first_version: bytes = b""
    blobs: tuple[str, ...] = ()
    has_code: bool = False
    objects: list[object] = field(default_factory=list)
    referred: Iterable[str] = ()
    names: Iterable[str] = ()
    needs_definitions: bool = False
    parts: tuple[object, ...] | None = None
    """While these stay the same objects, it need not be pickled again."""


@dataclass
class PackedGlobals:
    """The entries for one call, in an order in which they can be loaded."""

    entries: list[GlobalEntry]
    blobs: set[str]
    has_code: bool


class ProgramGlobals:
    """Remembers what one pool has sent. Any thread may use it."""

    def __init__(self, program: Program, store: BlobFolder) -> None:
        self.set_by_initializer: Iterable[str] = ()
        """These need not be able to travel, since each worker makes its own."""
        self._program = program
        self._store = store
        self._known: dict[str, _PickledGlobal] = {}
        self._never_sent: set[str] = set()
        """Names that a call used when they had no value to send. A later value is a change."""
        self._addresses: dict[int, ObjectAddress] = {}
        """By id. The objects are kept alive by `_known`."""
        self._last_function: tuple[tuple[object, ...], CallPickler, Dumped] | None = None
        self._lock = threading.RLock()
        self._current: dict[str, _PickledGlobal] = {}
        """Those that are up to date for this call. Each comes after those that it refers to."""
        self._in_progress: set[str] = set()

    def pack(self, pickler: CallPickler) -> PackedGlobals:
        """The globals that are needed to load and run what that pickler has written."""
        with self._lock:
            self._current = {}
            self._release_rebound()
            order = self._collect(pickler)
            current = self._current
            # Unpickling an object can run the program's code, so objects go after what they call.
            order.sort(key=lambda name: self._may_run_code(current[name]))
            entries: dict[str, GlobalEntry] = {}
            for name in order:
                self._add_entry(name, entries)
            blobs = {digest for each in current.values() for digest in each.blobs}
            has_code = any(each.has_code for each in current.values())
            return PackedGlobals(list(entries.values()), blobs, has_code)

    def pack_function(self, function: object) -> tuple[bytes, bool, PackedGlobals]:
        """Returns its pickle, whether that refers to objects in globals, and the globals."""
        with self._lock:
            pickler, (data, blobs) = self._pickle_function(function)
            packed = self.pack(pickler)
            shares = pickler.has_code and any(map(self._address_now, _held_by(function)))
            if shares:
                sharing = IdentityPickler(
                    self._program, SpillingFile(self._store), self._address_now
                )
                data, blobs = sharing.pickle(function)
            packed.blobs.update(blobs)
            packed.has_code |= pickler.has_code
            return data, shares, packed

    def _pickle_function(self, function: Any) -> tuple[CallPickler, Dumped]:
        """Reuses the last call's pickle for the same name, or for the same simple lambda."""
        parts: tuple[object, ...] | None = None
        if name := self._program.name_of(function):
            parts = (name,)
        elif type(function) is FunctionType and function.__name__ == "<lambda>":
            parts = _fixed_parts(function) if self._program.owns(function) else None
        if parts and self._last_function and _are_identical(parts, self._last_function[0]):
            return self._last_function[1:]
        pickler = CallPickler(self._program, SpillingFile(self._store))
        dumped = pickler.pickle(function)
        if parts and not dumped[1]:
            self._last_function = parts, pickler, dumped
        return pickler, dumped

    def _collect(self, pickler: CallPickler) -> list[str]:
        """Brings the needed globals up to date, and lists them with the users of each after it."""
        order = self._follow(pickler.names)
        if pickler.needs_definitions or any(e.needs_definitions for e in self._current.values()):
            for name, value in list(self._program.namespace.items()):
                if name not in order and self._program.name_of(value):
                    with suppress(CannotTravel):  # It is a NameError or KeyError if it is used.
                        order += self._follow([name])
        return list(dict.fromkeys(reversed(order)))

    def _follow(self, names: Iterable[str]) -> list[str]:
        queue, found = list(names), {}
        for name in queue:  # The list grows.
            if name in found or name in _MODULE_ATTRIBUTES:
                continue
            if name not in self._program.namespace and name not in self._known:
                self._never_sent.add(name)
                continue
            try:
                pickled = found[name] = self._refresh(name)
            except CannotTravel:
                if name not in self.set_by_initializer:
                    raise
                self._never_sent.add(name)
            else:
                queue += (*pickled.referred, *pickled.names)
        return list(found)

    def _may_run_code(self, pickled: _PickledGlobal) -> bool:
        is_definition = isinstance(pickled.value, type | FunctionType)
        return not is_definition and bool(pickled.referred or pickled.has_code)

    def _add_entry(self, name: str, entries: dict[str, GlobalEntry]) -> None:
        if name not in entries:
            for other in self._current[name].referred:
                self._add_entry(other, entries)
            entries[name] = self._current[name].entry

    def _release_rebound(self) -> None:
        """Lets go of the values that the program no longer has under their names."""
        namespace = self._program.namespace
        for name, known in self._known.items():
            now = namespace.get(name, _GONE)
            if now is not known.value and known.value is not _GONE and not is_lazy_import(now):
                self._forget_objects(name, known)
                self._known[name] = _PickledGlobal(
                    _GONE, known.rebindings + 1, "", first_version=known.first_version
                )

    def _forget_objects(self, name: str, known: _PickledGlobal) -> None:
        addresses = self._addresses
        for key in map(id, known.objects):
            if key in addresses and addresses[key][0] == name:
                del addresses[key]

    def _refresh(self, name: str) -> _PickledGlobal:
        if name not in self._current:
            namespace, known = self._program.namespace, self._known.get(name)
            value = read_global(namespace, name) if name in namespace else _GONE
            if known is None or not self._is_unchanged(name, known, value):
                self._in_progress.add(name)
                try:
                    known = self._pickle_again(name, value, known)
                finally:
                    self._in_progress.remove(name)
            self._current[name] = known
        return self._current[name]

    def _is_unchanged(self, name: str, known: _PickledGlobal, value: object) -> bool:
        if known.parts is None or known.value is not value:
            return False
        parts = _fixed_parts(value)
        return (
            parts is not None
            and _are_identical(parts, known.parts)
            and all(self._addresses.get(id(each), ("",))[0] == name for each in known.objects)
        )

    def _pickle_again(self, name: str, value: object, old: _PickledGlobal | None) -> _PickledGlobal:
        module = old.module if old and old.value is value else self._module_with(name, value)
        new = _PickledGlobal(value, old.rebindings if old else 0, module)
        data = b"" if value is _GONE else self._write(name, new)
        if name != "__file__" and not (old and old.entry[4] == data):
            self._program.needs.add_value(value)
        versions = [self._current[other].entry[1] for other in new.referred]
        version = blake2b(
            b"".join([data, *versions, b"%d" % new.rebindings]), digest_size=12
        ).digest()
        if old or name not in self._never_sent:
            new.first_version = old.first_version if old else version
        merged_into = module if _is_users(module) else ""
        new.entry = name, version, version == new.first_version, merged_into, data
        if not new.blobs and not new.referred:
            new.parts = _fixed_parts(value)
        if old:
            self._forget_objects(name, old)
        self._addresses.update((id(each), (name, at)) for at, each in enumerate(new.objects))
        self._known[name] = new
        return new

    def _write(self, name: str, new: _PickledGlobal) -> bytes:
        # For a sentinel or a lock, only the module's own object will do.
        if not (new.module and (type(new.value) is object or is_lock(new.value))):
            try:
                return self._write_copy(name, new)
            except CannotTravel:
                if not new.module:
                    raise
        imported = Called(by_name, new.module, name)
        new.objects = [new.value]
        pickler = CallPickler(self._program, SpillingFile(self._store))
        return pickler.pickle((imported, [imported]))[0]

    def _write_copy(self, name: str, new: _PickledGlobal) -> bytes:
        pickler: CallPickler
        if _holds_only_atoms(new.value) and self._locate(name, new.value) is None:
            # Asking about each of a million numbers would take five times as long as writing them.
            pickler = CallPickler(self._program, SpillingFile(self._store))
            new.objects = [new.value]
            data, new.blobs = pickler.pickle((new.value, new.objects))
            return data
        while True:
            before = len(self._current)
            pickler = IdentityPickler(
                self._program, SpillingFile(self._store), partial(self._locate, name)
            )
            pickler.writes_definitions, pickler.inside = True, ("global",)
            pickler.global_name = name
            data, blobs = pickler.pickle((new.value, pickler.objects))
            # In a cycle, a global that was pickled meanwhile has taken some of these objects.
            if len(self._current) == before or not any(map(self._address_now, pickler.objects)):
                break
        new.blobs, new.has_code, new.objects = blobs, pickler.has_code, pickler.objects
        new.referred, new.names = pickler.referred, pickler.names
        new.needs_definitions = pickler.needs_definitions
        return data

    def _locate(self, name: str, obj: object) -> ObjectAddress | None:
        """An object stays with the global that it first travelled in. A definition has its own."""
        address = self._addresses.get(id(obj))
        owner = address[0] if address else (self._program.name_of(obj) or name).partition(".")[0]
        if owner == name or owner in self._in_progress:
            return None
        self._refresh(owner)
        return self._address_now(obj)

    def _address_now(self, obj: object) -> ObjectAddress | None:
        address = self._addresses.get(id(obj))
        return address if address and address[0] in self._current else None

    def _module_with(self, name: str, value: object) -> str:
        if value is _GONE or isinstance(value, type | FunctionType) or not is_mutable(value):
            return ""
        for module_name, module in list(sys.modules.items()):
            found = type(module) is ModuleType and vars(module).get(name) is value
            if found and vars(module).get("__name__") != "__main__":
                return module_name
        return ""


def _are_identical(first: tuple[object, ...], second: tuple[object, ...]) -> bool:
    return len(first) == len(second) and all(map(is_, first, second))


def _is_users(module: str) -> bool:
    path = getattr(sys.modules.get(module), "__file__", None)
    standard = module.partition(".")[0] in sys.stdlib_module_names
    return bool(path) and not standard and "-packages" not in str(path)


def _holds_only_atoms(value: Any) -> bool:
    if type(value) is dict:
        return ATOMS.issuperset(map(type, value)) and ATOMS.issuperset(map(type, value.values()))
    return type(value) in (list, set) and ATOMS.issuperset(map(type, value))


def _held_by(function: object) -> list[object]:
    if not isinstance(function, FunctionType):
        return []
    defaults = *(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()
    return [*defaults, *closure_of(function).values()]


def _fixed_parts(value: Any) -> tuple[object, ...] | None:
    """All that could change in a constant, a module or a simple function. None for the rest."""
    if type(value) in ATOMS or value is _GONE:
        return ()
    if type(value) is ModuleType:
        return () if sys.modules.get(value.__name__) is value else None
    simple = type(value) is FunctionType and not (value.__closure__ or vars(value))
    if not simple or value.__globals__.get("__name__") != "__main__":
        return None
    held = _held_by(value)
    return (value.__code__, *held) if ATOMS.issuperset(map(type, held)) else None
