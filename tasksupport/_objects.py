"""Chooses how each object other than plain data is pickled. cloudpickle does the rest."""

import importlib
import io
import marshal
import sys
from contextlib import suppress
from functools import lru_cache
from types import BuiltinFunctionType, CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from tasksupport import _class_copies, _classes, _functions, _standard_objects
from tasksupport._pickling import PROTOCOL, PYTHON, CannotTravel, Pickler, Reduced
from tasksupport._system_names import public_module_name, reduce_system_function

_MODULE_ATTRIBUTES = ("__package__", "__name__", "__path__", "__file__")


class Reducer:
    """Reduces the objects of one pickle, so that the functions in it share their globals."""

    for_pool = False
    """The pickle is for a pool's worker, whose classes it may replace."""

    def __init__(self, pickler: Pickler) -> None:
        self._pickler = pickler
        self._cloud: Any = None
        self._ordinary: set[int] = set()
        """Ids of the types that pickle handles by itself, so that each is examined once."""
        self._namespaces: dict[int, dict[str, Any]] = {}

    def reduce(self, obj: Any) -> Any:
        kind = type(obj)
        if id(kind) in self._ordinary:
            return NotImplemented
        if kind is FunctionType or _standard_objects.is_cached_function(obj):
            if is_importable(obj):
                return reduce_system_function(obj) or NotImplemented
            return self.reduce_function(obj)
        if issubclass(kind, type):
            if is_importable(obj):
                return _standard_objects.reduce_public_name(obj) or NotImplemented
            return self.reduce_class(obj)
        if kind is BuiltinFunctionType:
            reduced = _standard_objects.reduce_random_function(obj)
            return reduced or reduce_system_function(obj) or NotImplemented
        if kind is CodeType:
            self._pickler.has_code = True
            return _code, (PYTHON, obj.co_qualname, _marshal(obj, obj.co_filename, obj.co_qualname))
        if kind is CellType:
            return _functions.reduce_cell(obj)
        if kind is ModuleType and is_importable(obj):
            return importlib.import_module, (public_module_name(obj),)
        if isinstance(obj, BaseException):
            return _reduce_exception(obj)
        if isinstance(obj, io.TextIOWrapper) and obj not in (sys.stdout, sys.stderr):
            return NotImplemented  # cloudpickle would quietly turn an open file into a StringIO
        reduced = self._reduce_standard_object(obj) or self._ask_cloudpickle(obj)
        if reduced is NotImplemented and kind.__module__ not in _standard_objects.MODULES:
            self._ordinary.add(id(kind))
        return reduced

    def reduce_function(self, function: Any) -> Reduced:
        if _standard_objects.is_cached_function(function):
            return _standard_objects.reduce_cached_function(function)
        if _standard_objects.is_singledispatch(function):
            return _standard_objects.reduce_singledispatch(function)
        return _functions.reduce_function(function, *self.globals_for(function))

    def globals_for(self, function: FunctionType) -> tuple[object, dict[str, Any]]:
        """What loads as the function's namespace, and the globals to copy into that."""
        own = function.__globals__
        if id(own) not in self._namespaces:
            self._namespaces[id(own)] = {k: own[k] for k in _MODULE_ATTRIBUTES if k in own}
        return self._namespaces[id(own)], _functions.globals_of(function)

    def reduce_class(self, cls: type) -> Any:
        described = None if self._pickler.by_value else _classes.describe(cls)
        if described is None:
            return self.copy_class(cls)
        self._pickler.refer(described.blobs)
        return _classes.find, tuple(described)

    def copy_class(self, cls: type) -> Any:
        reduced = self._ask_cloudpickle(cls)
        if reduced is NotImplemented or len(reduced) == 2:  # a built-in type that has no name
            return reduced
        self._pickler.has_code = True
        return _class_copies.reduce_class(cls, self._id_of(cls), reduced, self.for_pool)

    def _id_of(self, cls: type) -> bytes:
        return _class_copies.class_id(cls)

    def _reduce_standard_object(self, obj: Any) -> Reduced | None:
        if type(obj) is MethodType:
            return _standard_objects.reduce_random_function(obj)
        inside = self._pickler.inside
        return (
            (_standard_objects.reduce_per_process(obj) if "global" in inside else None)
            or (_standard_objects.reduce_global_generator(obj) if inside else None)
            or _standard_objects.reduce_other(obj)
        )

    def _ask_cloudpickle(self, obj: Any) -> Any:
        if self._cloud is None:
            import cloudpickle

            self._cloud = cloudpickle.Pickler(io.BytesIO())
        reduced = self._cloud.reducer_override(obj)
        if reduced is NotImplemented and (special := self._cloud.dispatch_table.get(type(obj))):
            return special(obj)
        return reduced


class _FingerprintReducer(Reducer):
    """Leaves out what differs between two runners of one script: file names and random ids."""

    def reduce(self, obj: Any) -> Any:
        if type(obj) is CodeType:
            return tuple, ((obj.co_qualname, obj.co_firstlineno),)
        return super().reduce(obj)

    def globals_for(self, function: FunctionType) -> tuple[object, dict[str, Any]]:
        return None, _functions.globals_of(function)

    def _id_of(self, cls: type) -> bytes:
        return b""


class _FingerprintPickler(Pickler):
    """Writes bytes that are only hashed, to tell whether two definitions are alike."""

    by_value = True

    def make_reducer(self) -> Reducer:
        return _FingerprintReducer(self)


def fingerprint(cls: type) -> bytes:
    """A digest of the running script, and of one of its classes with all that this holds."""
    from hashlib import sha256

    file = io.BytesIO()
    _FingerprintPickler(file, PROTOCOL).write_value((_classes.script_digest(), cls))
    return sha256(file.getbuffer()).digest()[:12]


def is_importable(obj: Any) -> bool:
    """Whether another process can get this module, class or function by its name."""
    is_module = isinstance(obj, ModuleType)
    module = obj.__name__ if is_module else getattr(obj, "__module__", None)
    if not isinstance(module, str) or (module == "__main__" and not is_module):
        return False
    found = sys.modules.get(module)
    for part in () if is_module else getattr(obj, "__qualname__", "").split("."):
        found = getattr(found, part, None)
    return found is obj and not is_sent_by_value(module)


def is_sent_by_value(module: str) -> bool:
    """Whether the program has called `cloudpickle.register_pickle_by_value` for it."""
    registry: Any = getattr(
        sys.modules.get("cloudpickle"), "list_registry_pickle_by_value", tuple
    )()
    return bool(registry) and any(f"{module}.".startswith(f"{name}.") for name in registry)


@lru_cache(maxsize=_functions.REMEMBERED_CODE)
def _marshal(code: CodeType, filename: str, qualname: str) -> bytes:
    """Cached so that the bytes stay the same. Code compares equal whatever those two names are."""
    return marshal.dumps(code)


def _code(python: str, name: str, data: bytes) -> Any:
    if python != PYTHON:
        raise CannotTravel(
            f"The function {name} was compiled by {python} and cannot run on {PYTHON}. "
            "Move it to a module that is imported, or use one version of Python on both sides."
        )
    return marshal.loads(data)


def _reduce_exception(error: BaseException) -> Any:
    """Pickle would call the class with `error.args`, which few hand-written `__init__`s accept."""
    kind = type(error)
    own_way = any(isinstance(m, FunctionType) for m in (kind.__reduce__, kind.__reduce_ex__))
    if own_way or not isinstance(kind.__init__, FunctionType):
        return NotImplemented
    reduced: Any = error.__reduce__()
    _, args, *state = reduced
    return _exception, (kind, args), *state


def _exception(kind: type[BaseException], args: tuple[object, ...]) -> BaseException:
    base: Any = next(base for base in kind.__mro__ if base.__module__ == "builtins")
    error: BaseException = base.__new__(kind, *args)
    error.args = args
    with suppress(TypeError):
        base.__init__(error, *args)
    return error
