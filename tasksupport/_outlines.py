"""An outline of a script's class, for a process to which its code cannot travel.

It has the fields, the constants and the importable bases. Whatever else the class defines raises
CannotTravel when it is used, so that an inherited method never runs in its place.
"""

import dataclasses
import enum
import pickle
from collections import namedtuple
from types import FunctionType, GetSetDescriptorType, MemberDescriptorType
from typing import Any, NoReturn

from tasksupport._pickling import ATOMS, CannotTravel, dump_by_value

_NEVER_REPLACED = frozenset(
    {"__del__", "__init_subclass__", "__class_getitem__", "__annotate__", "__annotate_func__"}
)
"""Python calls these by itself, and none of them changes what an instance answers."""
_GENERATING_MODULES = ("dataclasses", "collections", "typing", "enum", "reprlib")
_ADVICE = "Move the class to a module that both sides import."


def outline_of(cls: Any, reason: str) -> bytes:
    """`reason` says why there is no full copy, unless that is the version of Python."""
    own = [each for each in cls.__mro__ if each is cls or _is_scripts(each)]
    bases = [base for base in cls.__mro__[:-1] if base not in own and base.__module__ != "typing"]
    shape: tuple[str, Any]
    fields: Any = ()
    if issubclass(cls, enum.Enum):
        fields = {name: member.value for name, member in cls.__members__.items()}
        shape = "enum", fields
    elif dataclasses.is_dataclass(cls):
        shape = "dataclass", _dataclass_shape(cls)
    elif issubclass(cls, tuple) and hasattr(cls, "_fields"):
        fields = cls._fields
        shape = "namedtuple", fields
    else:
        shape = "class", None
    constants, missing = _sort_attributes(cls, own, fields)
    try:
        return dump_by_value((*shape, tuple(bases), constants, missing, reason))[0]
    except CannotTravel:
        return b""


def _is_scripts(cls: type) -> bool:
    return cls.__module__ == "__main__" or "<locals>" in cls.__qualname__


def _dataclass_shape(cls: Any) -> tuple[list[str], dict[str, bool], dict[str, dict[str, Any]]]:
    params = cls.__dataclass_params__
    flags = {
        name: getattr(params, name) for name in ("repr", "eq", "order", "frozen", "unsafe_hash")
    }
    flags["slots"] = "__slots__" in vars(cls)
    uses = {
        field.name: {"repr": field.repr, "compare": field.compare, "hash": field.hash}
        for field in dataclasses.fields(cls)
    }
    return list(uses), flags, uses


def _sort_attributes(
    cls: type, own: list[type], fields: Any
) -> tuple[dict[str, Any], dict[str, str]]:
    """Returns the constants, and the kind of each attribute that cannot be in an outline."""
    constants, missing, seen = {}, {}, {*fields, *_NEVER_REPLACED}
    for owner in cls.__mro__:
        for name, value in vars(owner).items():
            if name in seen:
                continue
            seen.add(name)
            special = name.startswith("_") and name.endswith("_")
            code = getattr(value, "__func__", value)
            if owner not in own or isinstance(value, MemberDescriptorType | GetSetDescriptorType):
                continue
            if isinstance(code, FunctionType):
                if not _is_generated(cls, code):
                    missing[name] = "method"
            elif special or name in ("_abc_impl", "_fields", "_field_defaults"):
                continue
            elif _is_constant(value):
                constants[name] = value
            else:
                missing[name] = "property" if isinstance(value, property) else "attribute"
    if issubclass(cls, tuple) and fields:
        missing.pop("__new__", None)  # Pickle calls it with the fields as they are.
    if hasattr(cls, "__post_init__"):
        missing.pop("__post_init__", None)
        missing["__init__"] = "method"
    return constants, missing


def _is_constant(value: Any) -> bool:
    return type(value) in ATOMS or (type(value) is tuple and all(map(_is_constant, value)))


def _is_generated(cls: type, function: FunctionType) -> bool:
    """Whether building the outline makes this method again."""
    inner = getattr(function, "__wrapped__", function)
    if not isinstance(inner, FunctionType):
        return False
    if dataclasses.is_dataclass(cls) and inner.__code__.co_qualname.startswith("__create_fn__"):
        return True
    module = str(inner.__globals__.get("__name__"))
    return module in _GENERATING_MODULES or module.startswith("namedtuple_")


def build(qualname: str, outline: bytes, other_python: str) -> type:
    if not outline:
        raise CannotTravel(
            f"The class {qualname} cannot be rebuilt outside the script that defines it. {_ADVICE}"
        )
    kind, detail, bases, *rest = pickle.loads(outline)
    cls = _empty_class(qualname.rpartition(".")[2], kind, detail, bases)
    cls.__module__, cls.__qualname__ = "__main__", qualname
    constants, missing, reason = rest or ({}, _inherited_methods(bases), "")
    reason = reason or other_python or "It holds something that cannot be pickled."
    for name, value in constants.items():
        if name not in vars(cls):
            type.__setattr__(cls, name, value)
    for name, kind in missing.items():
        message = f"{qualname}.{name} is missing, since only the class's fields came here. {reason}"
        type.__setattr__(cls, name, _refusal(name, kind, f"{message} {_ADVICE}"))
    return cls


def _empty_class(name: str, kind: str, detail: Any, bases: tuple[Any, ...]) -> type:
    cls: type
    if kind == "enum":
        base = next(base for base in bases if issubclass(base, enum.Enum))
        mixin = next((b for b in bases if b in (int, str, float) and not issubclass(base, b)), None)
        cls = base(name, detail, type=mixin)
    elif kind == "dataclass":
        names, flags, *uses = detail
        fields = [(n, Any, dataclasses.field(**(uses[0][n] if uses else {}))) for n in names]
        cls = dataclasses.make_dataclass(name, fields, bases=bases, **flags)
    elif kind == "namedtuple":
        make: Any = namedtuple
        cls = make(name, detail, rename=True)
        if mixins := tuple(base for base in bases if base is not tuple):
            cls = type(name, (cls, *mixins), {})
    else:
        cls = type(name, bases, {})
    if getattr(cls, "__abstractmethods__", None):
        cls.__abstractmethods__ = frozenset()  # type: ignore[attr-defined]
    return cls


def _inherited_methods(bases: tuple[type, ...]) -> dict[str, str]:
    """An outline from Hive 0.1.0 does not say which of these the class had replaced."""
    return {
        name: "method"
        for base in bases
        for name, value in vars(base).items()
        if isinstance(value, FunctionType) and not name.startswith("_")
    }


class _MissingAttribute:
    """Raises when it is read, unless the instance has a value of its own."""

    def __init__(self, message: str) -> None:
        self._message = message

    def __get__(self, instance: object, owner: type | None = None) -> NoReturn:
        raise CannotTravel(self._message)


def _refusal(name: str, kind: str, message: str) -> object:
    def refuse(*args: object, **kwargs: object) -> NoReturn:
        if name == "__getattr__" and str(args[1]).startswith("__"):
            raise AttributeError(args[1])  # Pickle asks every instance for optional methods.
        raise CannotTravel(message)

    if kind == "property":
        return property(refuse, refuse, refuse)
    return refuse if kind == "method" else _MissingAttribute(message)
