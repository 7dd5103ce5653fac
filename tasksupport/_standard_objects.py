"""Objects of the standard library that scripts commonly hold, and that pickle gets wrong."""

import functools
import importlib
import sys
import threading
import typing
import weakref
from collections.abc import Callable
from types import FunctionType
from typing import Any

from tasksupport._pickling import Reduced

_LOCK, _RLOCK = type(threading.Lock()), type(threading.RLock())
_CACHED_FUNCTION = type(functools.cache(len))
_SINGLEDISPATCH_CODE = functools.singledispatch(len).__code__  # type: ignore[attr-defined]
_MADE_AGAIN = ("__wrapped__", "__annotate__", "cache_parameters")
_DISPATCH_ATTRIBUTES = ("register", "dispatch", "registry", "_clear_cache")
_RANDOM_MODULES = (("random", "random"), ("numpy.random", "rand"))
"""Modules whose functions are the methods of one hidden generator, with one such function."""
MODULES = (
    "builtins",
    "_thread",
    "dataclasses",
    "typing",
    "random",
    "numpy.random",
    "numpy.random.mtrand",
)
"""For the types of these modules, the treatment depends on the object or on where it is."""


def by_name(module: str, name: str) -> Any:
    return getattr(importlib.import_module(module), name)


def reduce_public_name(cls: type) -> Reduced | None:
    """`pathlib.Path` is `pathlib._local.Path` on Python 3.13, which older versions do not have."""
    package, private, _ = cls.__module__.partition("._")
    public = private and package in sys.stdlib_module_names
    if public and getattr(sys.modules.get(package), cls.__qualname__, None) is cls:
        return by_name, (package, cls.__qualname__)
    return None


def reduce_global_generator(obj: object) -> Reduced | None:
    """A copy would draw the same numbers in every task, so each uses its own process's."""
    for module, function in _RANDOM_MODULES:
        if getattr(getattr(sys.modules.get(module), function, None), "__self__", None) is obj:
            return _global_generator, (module, function)
    return None


def _global_generator(module: str, function: str) -> Any:
    return by_name(module, function).__self__


def reduce_random_function(method: Any) -> Reduced | None:
    generator = None if method.__self__ is None else reduce_global_generator(method.__self__)
    return generator and (_generator_method, (*generator[1], method.__name__))


def _generator_method(module: str, function: str, name: str) -> Any:
    return getattr(_global_generator(module, function), name)


def is_lock(obj: object) -> bool:
    return type(obj) in (_LOCK, _RLOCK)


def reduce_per_process(obj: Any) -> Reduced | None:
    """Each process has its own of these, as it would if it had imported the script."""
    if is_lock(obj):
        return _lock, (type(obj) is _RLOCK,)
    if type(obj) is threading.local:
        return threading.local, (), dict(vars(obj)), None, None, _update_attributes
    return None


def _lock(reentrant: bool) -> object:
    return threading.RLock() if reentrant else threading.Lock()


def _update_attributes(obj: object, attributes: dict[str, Any]) -> None:
    vars(obj).update(attributes)


def is_cached_function(obj: object) -> bool:
    return type(obj) is _CACHED_FUNCTION


def reduce_cached_function(function: Any) -> Reduced:
    """The cache arrives empty."""
    own = {name: value for name, value in vars(function).items() if name not in _MADE_AGAIN}
    arguments = function.__wrapped__, function.cache_parameters()
    return _cached_function, arguments, own, None, None, _update_attributes


def _cached_function(function: Callable[..., Any], parameters: dict[str, Any]) -> object:
    return functools.lru_cache(**parameters)(function)


def is_singledispatch(function: FunctionType) -> bool:
    return function.__code__ is _SINGLEDISPATCH_CODE


def reduce_singledispatch(function: Any) -> Reduced:
    left_out = _MADE_AGAIN + _DISPATCH_ATTRIBUTES
    own = {name: value for name, value in vars(function).items() if name not in left_out}
    state = dict(function.registry), own
    return functools.singledispatch, (function.__wrapped__,), state, None, None, _register


def _register(function: Any, state: tuple[dict[type, Any], dict[str, Any]]) -> None:
    for cls, implementation in state[0].items():
        function.register(cls, implementation)
    vars(function).update(state[1])


def reduce_other(obj: Any) -> Reduced | None:
    kind = type(obj)
    if kind.__name__ in ("PosixPath", "WindowsPath") and kind.__module__.startswith("pathlib"):
        return by_name("pathlib", "Path"), (obj.as_posix(),)  # neither loads on the other's system
    if kind is functools.cached_property:
        return kind, (obj.func,), {"attrname": obj.attrname}
    if issubclass(kind, property) and kind is not property:
        own = getattr(obj, "__dict__", {})
        return _property, (kind, obj.fget, obj.fset, obj.fdel), own or None
    if kind is weakref.WeakValueDictionary or kind is weakref.WeakKeyDictionary:
        return kind, (), None, None, iter(list(obj.items()))
    if kind is memoryview and (obj.format, obj.ndim) != ("B", 1):  # cloudpickle sends bare bytes
        return _memoryview, (obj.tobytes(), obj.format, obj.shape)
    if kind is functools.singledispatchmethod:
        return kind, (obj.func,), {"dispatcher": obj.dispatcher}
    if kind.__module__ == "dataclasses":
        for name in ("MISSING", "KW_ONLY"):
            if obj is by_name("dataclasses", name):
                return by_name, ("dataclasses", name)
    if kind is typing.ForwardRef:  # It holds code, and from Python 3.14 a whole namespace.
        return _forward_reference, (obj.__forward_arg__,)
    if kind.__module__ == "typing":
        return _reduce_type_declaration(obj)
    return None


def _property(kind: type[property], *accessors: Any) -> property:
    made = property.__new__(kind)
    property.__init__(made, *accessors)
    return made


def _memoryview(data: bytes, format: Any, shape: Any) -> Any:
    return memoryview(data).cast(format, shape)


def _forward_reference(text: str) -> object:
    return typing.ForwardRef(text)


def _reduce_type_declaration(obj: Any) -> Reduced | None:
    """These are pickled by name, which fails for those that a script declares."""
    kind: Any = type(obj)
    if getattr(obj, "__module__", None) not in ("__main__", "typing"):
        return None
    if kind is typing.NewType:
        return kind, (obj.__name__, obj.__supertype__), {"__module__": obj.__module__}
    if kind in (typing.ParamSpec, typing.TypeVarTuple):
        return kind, (obj.__name__,)
    if kind.__name__ == "TypeAliasType":
        return functools.partial(kind, type_params=obj.__type_params__), (
            obj.__name__,
            obj.__value__,
        )
    return None
