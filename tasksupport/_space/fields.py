"""Describes tuples and patterns, so that they can be matched by a node that decodes no value.

Plain values that are equal in Python get the same key. A class goes by its name.
"""

import reprlib
import sys
from abc import ABCMeta
from enum import Enum
from hashlib import sha256
from numbers import Number
from types import UnionType
from typing import Any, Union, get_args, get_origin

from tasksupport._pickling import type_name
from tasksupport._space.table import Description

FIELDS = 64
_KEY_BYTES = 24
"""A longer key is replaced by a hash."""
_PLAIN_BASES = (str, bytes, bytearray, tuple, int, float, complex)
_BUILTIN_NAMES: dict[type, str] = {
    kind: kind.__name__ for kind in (*_PLAIN_BASES, list, dict, type(None))
}
_SHORT = reprlib.Repr()
_SHORT.maxstring = _SHORT.maxother = 60


def describe_tuple(fields: tuple[object, ...]) -> Description:
    _check_length(fields)
    return tuple([_key(field) for field in fields]), tuple([_names(field) for field in fields])


def describe_pattern(pattern: tuple[object, ...]) -> Description:
    _check_length(pattern)
    keys, classes = [], []
    for field in pattern:
        kinds = _classes_in(field)
        key = b"" if kinds else _key(field)
        if not (key or kinds):
            raise _not_plain(field)
        keys.append(key)
        classes.append("" if object in kinds else " ".join(map(_name_in_pattern, kinds)))
    return tuple(keys), tuple(classes)


def check_classes(pattern: tuple[object, ...], fields: tuple[Any, ...]) -> None:
    """A match by name is not always a true one: two scripts may each define the class."""
    for wanted, field in zip(pattern, fields, strict=True):
        if isinstance(wanted, tuple):
            check_classes(wanted, field)
        elif (isinstance(wanted, Enum) and wanted != field) or (
            (kinds := _classes_in(wanted)) and not isinstance(field, kinds)
        ):
            raise TypeError(
                f"A tuple that matches {show(pattern)} holds a {type_name(type(field))} whose "
                "class only has the same name as this script's. Define that class in a module "
                "that both scripts import."
            )


def show(pattern: tuple[object, ...]) -> str:
    def shown(field: object) -> str:
        kinds = _classes_in(field)
        return "..." if field is ... else " | ".join(map(type_name, kinds)) or _SHORT.repr(field)

    return f"({', '.join(map(shown, pattern))})"[:300]


def _check_length(fields: tuple[object, ...]) -> None:
    if not 0 < len(fields) <= FIELDS:
        raise ValueError(
            f"A tuple or a pattern has 1 to {FIELDS} fields, not {len(fields):,}. "
            "Put a long sequence in one field, as a list."
        )


def _classes_in(field: object) -> tuple[type, ...]:
    """Those whose instances a field of a pattern stands for. Empty if it stands for itself."""
    if type(field) in _BUILTIN_NAMES:
        return ()
    if field is ... or field is Any:
        return (object,)
    kinds = get_args(field) if get_origin(field) in (Union, UnionType) else (field,)
    return kinds if all(isinstance(kind, type) for kind in kinds) else ()


def _name(kind: type) -> str:
    """Without its module's path inside its package, which differs between releases."""
    package = str(kind.__module__).partition(".")[0]
    name = kind.__qualname__ if package == "builtins" else f"{package}.{kind.__qualname__}"
    return "_".join(name.split())


def _names(field: object) -> str:
    return _BUILTIN_NAMES.get(type(field)) or " ".join(map(_name, type(field).__mro__[:-1]))


def _name_in_pattern(kind: type) -> str:
    check = type(kind).__instancecheck__
    is_abstract = kind is Number or getattr(kind, "__abstractmethods__", None)
    if check is not type.__instancecheck__ and (
        is_abstract or check is not ABCMeta.__instancecheck__
    ):
        raise TypeError(
            f"{type_name(kind)} cannot be in a pattern, since it may count objects of unrelated "
            "classes as its instances. Name the classes themselves, as in int | float, or use ..."
        )
    return _name(kind)


def _not_plain(field: Any) -> Exception:
    if isinstance(field, Number) and field != field:
        return ValueError("NaN equals nothing, so a pattern with it could never match. Use float.")
    return TypeError(
        f"{_SHORT.repr(field)} cannot be in a pattern. A pattern takes types, ..., and plain "
        "values: None, numbers, strings, bytes, members of enums, and tuples of plain values."
    )


def _key(value: object) -> bytes:
    """Empty if the value is not plain."""
    key = b"s" + value.encode(errors="surrogatepass") if type(value) is str else _long_key(value)
    return key if len(key) <= _KEY_BYTES else b"#" + sha256(key).digest()[:16]


def _long_key(value: Any) -> bytes:
    kind = type(value)
    if kind is int:
        return b"n%x" % value
    if value is None:
        return b"0"
    if kind not in _BUILTIN_NAMES and isinstance(value, _PLAIN_BASES):
        _check_equality(kind)
    if isinstance(value, str):
        return b"s" + str.encode(value, errors="surrogatepass")
    if isinstance(value, bytes | bytearray):
        return b"b" + (bytes(value) if len(value) < _KEY_BYTES else sha256(value).digest())
    if isinstance(value, tuple):
        keys = [_key(item) for item in value]
        return b"t" + b"".join([bytes([len(key)]) + key for key in keys]) if all(keys) else b""
    if isinstance(value, Number):
        return _number_key(value)
    if isinstance(value, Enum):
        return f"e{_name(kind)} {value.name or value.value}".encode()
    numpy = sys.modules.get("numpy")
    return b"n%x" % bool(value) if numpy and isinstance(value, numpy.bool_) else b""


def _number_key(number: Any) -> bytes:
    if hasattr(number, "__index__"):
        return b"n%x" % number.__index__()
    if getattr(number, "imag", 0):
        parts = _long_key((number.real, number.imag))
        return parts and b"c" + parts
    try:
        numerator, denominator = number.real.as_integer_ratio()
    except OverflowError:
        return b"n+inf" if number.real > 0 else b"n-inf"
    except (ValueError, AttributeError):  # NaN, or a kind of number that has no exact value
        return b""
    return b"n%x" % numerator if denominator == 1 else b"n%x/%x" % (numerator, denominator)


def _check_equality(kind: type) -> None:
    owner = next(base for base in kind.__mro__ if "__eq__" in vars(base))
    if owner not in _PLAIN_BASES and not _name(owner).startswith("numpy."):
        raise TypeError(
            f"{type_name(kind)} has an __eq__ of its own, which the tuple space cannot run. "
            "Convert the value to a built-in type, or put it in a list."
        )
