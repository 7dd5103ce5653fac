"""Picklers for a pool's workers, which keep the program's `__main__` and so need no copy of it."""

import dis
import enum
import io
import logging
import sys
from collections.abc import Callable
from functools import lru_cache
from pickle import PickleBuffer
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType, WrapperDescriptorType
from typing import Any

from hive.client.api.functions.needs import PoolNeeds
from tasksupport import _functions, _pool, _standard_objects
from tasksupport._blobs import BlobFolder
from tasksupport._objects import Reducer, is_importable
from tasksupport._pickling import (
    ATOMS,
    PROTOCOL,
    Boundary,
    Called,
    CannotTravel,
    Dumped,
    Pickler,
    Reduced,
    SpillingFile,
    dump_with,
)
from tasksupport._shared import Shared, share

ObjectAddress = tuple[str, int]
"""The global that an object travels in, and its position among that global's mutable objects."""

_NEVER_SHARED = ATOMS | {tuple, frozenset, CodeType, ModuleType, PickleBuffer, Boundary}
_BY_NAME_OR_VALUE = (enum.Enum, logging.Logger, io.TextIOWrapper)
_IMMUTABLE_MODULES = ("typing", "pathlib", "fractions", "uuid")
_EVALUATES_TEXT = frozenset({"globals", "eval", "exec"})
_FINDS_DEFINITIONS = frozenset({"globals", "__subclasses__"})


class Program:
    """The namespace of the user's script or notebook."""

    def __init__(self, has_initializer: bool, needs: PoolNeeds) -> None:
        self.needs = needs
        self.namespace: dict[str, Any] = vars(sys.modules["__main__"])
        self.has_initializer = has_initializer
        self.modules: set[str] | None = set()
        """The top-level modules that pickles have referred to, for as long as they are noted."""
        self._settled = False

    def owns(self, function: FunctionType) -> bool:
        # Under cProfile or pdb, the script runs in a namespace that is not that of any module.
        if not self._settled and function.__globals__.get("__name__") == "__main__":
            self.namespace, self._settled = function.__globals__, True
        return function.__globals__ is self.namespace

    def name_of(self, obj: Any) -> str | None:
        """The qualified name of a function or class that the program defines at its top level."""
        kind = type(obj)
        if kind is FunctionType:
            self.owns(obj)
        elif not (issubclass(kind, type) or _standard_objects.is_cached_function(obj)):
            return None
        if getattr(obj, "__module__", None) != "__main__":
            return None
        qualname: str = getattr(obj, "__qualname__", "")
        first, *rest = qualname.split(".")
        found = self.namespace.get(first)
        for part in rest:
            found = getattr(found, part, None)
        return qualname if found is obj else None


class CallPickler(Pickler):
    """Refers to the program's functions, classes and globals by name, and notes which it did."""

    writes_definitions = False

    def __init__(self, program: Program, file: Any, protocol: int = PROTOCOL, **how: Any) -> None:
        super().__init__(file, protocol, **how)
        self._file = file
        self.program = program
        self.names: dict[str, None] = {}
        self.needs_definitions = False
        """The code may reach any of the program's functions and classes, without naming them."""

    def make_reducer(self) -> Reducer:
        return (_ProgramReducer if self.program.modules is None else _NotingReducer)(self)

    def pickle(self, value: object) -> Dumped:
        return dump_with(self, self._file, value)


class PoolShared(Shared):
    """A shared value, with the program's definitions that a call must bring to load it."""

    __slots__ = ("_names",)

    def __init__(self, shared: Shared, names: dict[str, None]) -> None:
        super().__init__(shared.digest, shared.blobs[1:], shared._warm)
        self._names = names

    def _reduce(self, pickler: Pickler) -> Reduced:
        if self._names:
            if not isinstance(pickler, CallPickler):
                raise CannotTravel(
                    "A value that a pool has shared can go only to that pool's calls."
                )
            pickler.names.update(self._names)
            pickler.has_code = True
        return super()._reduce(pickler)


def share_with_pool(value: object, program: Program, store: BlobFolder) -> PoolShared:
    picklers: list[CallPickler] = []

    def make_pickler(*args: Any, **how: Any) -> Pickler:
        picklers.append(CallPickler(program, *args, **how))
        return picklers[0]

    return PoolShared(share(value, store, make_pickler), picklers[0].names)


class IdentityPickler(CallPickler):
    """Also refers to the objects that travel in other globals, and lists those that it writes."""

    def __init__(
        self, program: Program, file: SpillingFile, locate: Callable[[object], ObjectAddress | None]
    ) -> None:
        super().__init__(program, file)
        self.objects: list[object] = []
        self.referred: dict[str, None] = {}
        """The globals whose objects it refers to."""
        self._locate = locate
        self._written = {id(self.objects)}

    def persistent_id(self, obj: object) -> ObjectAddress | None:
        if type(obj) in _NEVER_SHARED or id(obj) in self._written or not is_mutable(obj):
            return None
        address = self._locate(obj)
        if address is None:
            self._written.add(id(obj))
            self.objects.append(obj)
        else:
            self.referred[address[0]] = None
        return address


def is_mutable(obj: Any) -> bool:
    """Whether two globals that hold this object must still hold one object in a worker."""
    kind: Any = type(obj)
    if kind is dict or kind is list:
        return True
    if not _has_identity(kind):
        return False
    if callable(obj) and is_importable(obj):
        return False
    return _standard_objects.reduce_global_generator(obj) is None


@lru_cache(maxsize=1024)
def _has_identity(kind: Any) -> bool:
    if kind in _NEVER_SHARED or issubclass(kind, _BY_NAME_OR_VALUE):
        return False
    hash = kind.__hash__
    hashed_by_value = isinstance(hash, WrapperDescriptorType) and hash is not object.__hash__
    return not hashed_by_value and str(kind.__module__).partition(".")[0] not in _IMMUTABLE_MODULES


class _ProgramReducer(Reducer):
    """Pickles the program's own functions and classes by name, as globals of the worker."""

    for_pool = True
    _pickler: CallPickler

    def reduce_function(self, function: Any) -> Reduced:
        return self._by_name(function) or super().reduce_function(function)

    def reduce_class(self, cls: type) -> Any:
        return self._by_name(cls) or self.copy_class(cls)

    def _by_name(self, definition: object) -> Reduced | None:
        pickler = self._pickler
        name = None if pickler.writes_definitions else pickler.program.name_of(definition)
        if name is None:
            return None
        pickler.names[name.partition(".")[0]] = None
        return _pool.definition, (name,)

    def globals_for(self, function: FunctionType) -> tuple[object, dict[str, Any]]:
        if self._pickler.program.owns(function):
            self._note_globals(function.__code__)
            return Called(vars, sys.modules["__main__"]), {}
        module = sys.modules.get(function.__globals__.get("__name__", ""))
        importable = module and vars(module) is function.__globals__ and is_importable(module)
        if importable and self._needs_its_module(function):
            return Called(vars, module), {}
        return super().globals_for(function)

    def _needs_its_module(self, function: FunctionType) -> bool:
        """Any other lambda or local function of a module gets copies of its globals."""
        wraps_the_programs = function.__module__ == "__main__"
        assigns = any(_functions.global_names(function.__code__).values())
        return wraps_the_programs or assigns or self._pickler.program.has_initializer

    def _note_globals(self, code: CodeType) -> None:
        pickler, names = self._pickler, _functions.global_names(code)
        pickler.names.update(dict.fromkeys(names))
        pickler.program.needs.add_function(code)
        if not _EVALUATES_TEXT.isdisjoint(names):
            pickler.names.update(dict.fromkeys(_functions.words_in_strings(code)))
        if not _FINDS_DEFINITIONS.isdisjoint(_functions.mentioned_names(code)):
            pickler.needs_definitions = True


class _NotingReducer(_ProgramReducer):
    """Also notes the modules that a worker will import, so that their packages can be sent."""

    def reduce(self, obj: Any) -> Any:
        if (modules := self._pickler.program.modules) is not None:
            modules.update(name.partition(".")[0] for name in _modules_of(obj))
        return super().reduce(obj)


def _modules_of(obj: Any) -> list[str]:
    """The modules that loading it imports, or for code, that running it may."""
    kind = type(obj)
    if kind is CodeType:
        imports = (each for each in dis.get_instructions(obj) if each.opname == "IMPORT_NAME")
        inner = (each for each in obj.co_consts if type(each) is CodeType)
        return [*(each.argval for each in imports), *(n for c in inner for n in _modules_of(c))]
    if kind is ModuleType:
        name = obj.__name__
    else:
        named = kind in (FunctionType, BuiltinFunctionType) or issubclass(kind, type)
        name = getattr(obj if named else kind, "__module__", None)
    return [name] if isinstance(name, str) and name else []
