"""Classes that a script defines in `__main__`, where no other process can import them.

Such a class travels with three ways to get it back, and the first that works is used: the class
of that name, if the same script is running; a full copy, on the same version of Python; an
outline that has its fields and none of its methods.
"""

import enum
import os
import pickle
import sys
from collections import namedtuple
from functools import lru_cache
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from tasksupport import _running
from tasksupport._pickling import PYTHON, CannotTravel, dump_by_value

_THIS_PROCESS = os.urandom(16)


class ClassDescription(NamedTuple):
    """All that travels for a script's class. Stored pickles hold its fields by position."""

    script: bytes
    name: str
    python: str
    copy: bytes
    blobs: tuple[str, ...]
    outline: bytes


class NotYetDefined(Exception):
    """A task's arguments are of its own classes, so they must wait until the script asks."""


_stand_ins: WeakKeyDictionary[type, ClassDescription] = WeakKeyDictionary()
"""A stand-in travels on as the class it stands for, and so is the real one again back home."""


def describe(cls: type) -> ClassDescription | None:
    if cls.__module__ != "__main__":
        return None
    if cls in _stand_ins:
        return _stand_ins[cls]
    if _in_main(cls.__qualname__) is not cls:
        return None
    known = _running.task.classes if _running.task else {}
    if cls not in known:
        try:
            copy, blobs = dump_by_value(cls)
        except CannotTravel:
            copy, blobs = b"", ()
        known[cls] = ClassDescription(
            _script(), cls.__qualname__, PYTHON, copy, blobs, _outline(cls)
        )
    return known[cls]


def find(*fields: Any) -> type:
    described = ClassDescription(*fields)
    if described.script == _script():
        found = _in_main(described.name)
        if isinstance(found, type):
            return found
        if _running.task and not _running.task.begun:
            raise NotYetDefined
    return _stand_in(described)


@lru_cache(maxsize=64)
def _stand_in(described: ClassDescription) -> type:
    cls: type
    if described.copy and described.python == PYTHON:
        cls = pickle.loads(described.copy)
    else:
        cls = _from_outline(described.script, described.name, described.outline)
    _stand_ins[cls] = described
    return cls


def _in_main(name: str) -> object:
    found: object = sys.modules.get("__main__")
    for part in name.split("."):
        found = getattr(found, part, None)
    return found


def _script() -> bytes:
    return _source_digest(getattr(sys.modules.get("__main__"), "__file__", None))


@lru_cache(maxsize=256)
def _source_digest(path: str | None) -> bytes:
    import hashlib

    if path is None or not os.path.isfile(path):
        return _THIS_PROCESS
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").digest()[:16]


def _outline(cls: Any) -> bytes:
    import dataclasses

    bases = [base for base in cls.__mro__[1:-1] if base.__module__ not in ("__main__", "typing")]
    shape: tuple[str, Any]
    if issubclass(cls, enum.Enum):
        shape = "enum", {name: member.value for name, member in cls.__members__.items()}
    elif dataclasses.is_dataclass(cls):
        params = cls.__dataclass_params__  # type: ignore[union-attr]
        flags = {"eq": params.eq, "frozen": params.frozen, "slots": "__slots__" in vars(cls)}
        shape = "dataclass", ([field.name for field in dataclasses.fields(cls)], flags)
    elif issubclass(cls, tuple) and hasattr(cls, "_fields"):
        shape = "namedtuple", cls._fields
    else:
        shape = "class", None
    try:
        return dump_by_value((*shape, tuple(bases)))[0]
    except CannotTravel:
        return b""


@lru_cache(maxsize=64)
def _from_outline(script: bytes, qualname: str, outline: bytes) -> type:
    """`script` keeps apart, in the cache, the like-named classes of different scripts."""
    import dataclasses

    if not outline:
        raise CannotTravel(
            f"The class {qualname} cannot be rebuilt outside the script that defines it. "
            "Move it to a module that both sides import."
        )
    kind, detail, bases = pickle.loads(outline)
    name = qualname.rpartition(".")[2]
    cls: Any
    if kind == "enum":
        base = next(base for base in bases if issubclass(base, enum.Enum))
        mixin = next((b for b in bases if b in (int, str, float) and not issubclass(base, b)), None)
        cls = base(name, detail, type=mixin)
    elif kind == "dataclass":
        cls = dataclasses.make_dataclass(name, detail[0], bases=bases, **detail[1])
    elif kind == "namedtuple":
        make: Any = namedtuple
        cls = make(name, detail, rename=True)
    else:
        cls = type(name, bases, {})
    cls.__module__, cls.__qualname__ = "__main__", qualname
    return cls  # type: ignore[no-any-return]
