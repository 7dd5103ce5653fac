"""Classes that a script defines in `__main__`, where no other process can import them.

Such a class travels with three ways to get it back, and the first that applies is used: the class
itself, if it is here or the same script is running; a full copy, on the same version of Python; an
outline, which has its fields and raises when a method is called.
"""

import os
import pickle
import sys
from functools import lru_cache
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from tasksupport import _running
from tasksupport._class_copies import class_id, class_table
from tasksupport._pickling import PYTHON, CannotTravel, NotYetDefined, dump_by_value

_THIS_PROCESS = os.urandom(16)


class ClassDescription(NamedTuple):
    """All that travels for a script's class. Stored pickles hold its fields by position."""

    script: bytes
    name: str
    python: str
    copy: bytes
    blobs: tuple[str, ...]
    outline: bytes
    id: bytes = b""


_stand_ins: WeakKeyDictionary[type, ClassDescription] = WeakKeyDictionary()
"""A stand-in travels on as the class it stands for, and so is the real one again back home."""


def describe(cls: type) -> ClassDescription | None:
    from tasksupport._outlines import outline_of

    if cls.__module__ != "__main__":
        return None
    if cls in _stand_ins:
        return _stand_ins[cls]
    if in_main(cls.__qualname__) is not cls:
        return None
    # A program may change a class between two submissions. A script's are described once.
    task = _running.task
    known = class_table().descriptions if task and task.path else {}
    if cls not in known:
        try:
            (copy, blobs), reason = dump_by_value(cls), ""
        except CannotTravel as error:
            copy, blobs, reason = b"", (), str(error)
        outline = outline_of(cls, reason)
        known[cls] = ClassDescription(
            script_digest(), cls.__qualname__, PYTHON, copy, blobs, outline, class_id(cls)
        )
    described: ClassDescription = known[cls]
    return described


def find(*fields: Any) -> type:
    described = ClassDescription(*fields)
    table = class_table()
    known = table.by_id.get(described.id)
    if known is not None and known in table.protected:
        return known
    if described.script == script_digest():
        found = in_main(described.name)
        if isinstance(found, type):
            return found
        if (task := _running.task) and task.path:
            if not task.begun:
                raise NotYetDefined
            if task.early_classes and task.early_classes.define(described.name.partition(".")[0]):
                found = in_main(described.name)
                if isinstance(found, type):
                    return found
            task.copied_own_classes |= {described.name}
    return _stand_in(described)


def _stand_in(described: ClassDescription) -> type:
    whole = bool(described.copy) and described.python == PYTHON
    key = described if whole else (described.script, described.name, described.outline)
    known = class_table().stand_ins
    cls = known.get(key)
    if cls is None:
        cls = known.setdefault(key, pickle.loads(described.copy) if whole else _outline(described))
        _stand_ins[cls] = described
    return cls


def _outline(described: ClassDescription) -> type:
    from tasksupport._outlines import build

    why = f"It was compiled by {described.python}, and this is {PYTHON}." if described.copy else ""
    return build(described.name, described.outline, why)


def check_no_class_was_copied(names: frozenset[str]) -> None:
    """Fails a script that was given a copy of one of its classes and then defined that class."""
    for name in sorted(names):
        found = in_main(name)
        if isinstance(found, type) and found not in _stand_ins:
            raise CannotTravel(
                f"The script received a value of its class {name} before it had defined that "
                "class, so the two were different classes. Define it before reading the value."
            )


def in_main(name: str) -> object:
    found: object = sys.modules.get("__main__")
    for part in name.split("."):
        found = getattr(found, part, None)
    return found


def script_digest() -> bytes:
    """Equal in two processes that run the same script."""
    task = _running.task
    if task is not None and not task.path:
        return _THIS_PROCESS  # A function call has no script, whatever `__file__` says.
    return _source_digest(getattr(sys.modules.get("__main__"), "__file__", None))


@lru_cache(maxsize=256)
def _source_digest(path: str | None) -> bytes:
    import hashlib

    if path is None or not os.path.isfile(path):
        return _THIS_PROCESS
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").digest()[:16]
