"""Pickles a class that cannot be imported, with all its attributes.

cloudpickle makes an empty class and then sets its attributes. This module adds what that leaves
out, and decides when a copy that arrives is a class that is already here.
"""

import enum
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import GetSetDescriptorType, MemberDescriptorType
from typing import Any
from weakref import WeakKeyDictionary, WeakSet, WeakValueDictionary

from tasksupport import _running
from tasksupport._functions import annotations_of
from tasksupport._pickling import CannotTravel, Reduced, within

_CACHES = ("__slotnames__", "__annotations__", "__annotations_cache__", "__annotate_func__")
"""Python adds these to a class when they are first needed, which must not count as a change."""

_ids: WeakKeyDictionary[type, bytes] = WeakKeyDictionary()


class ClassTable:
    """The classes that one task has sent or received. All copies of a class have its id."""

    def __init__(self) -> None:
        self.by_id: WeakValueDictionary[bytes, type] = WeakValueDictionary()
        self.protected: WeakSet[type] = WeakSet()
        """Their methods use the real globals, so a copy that comes back must not replace them."""
        self.descriptions: WeakKeyDictionary[type, Any] = WeakKeyDictionary()
        """The `ClassDescription` that a class was sent as."""
        self.stand_ins: WeakValueDictionary[Any, type] = WeakValueDictionary()
        """The class that was made for a `ClassDescription`."""


_process_table = ClassTable()


def class_table() -> ClassTable:
    """Scripts that share a runner each have their own. Any other process has just one."""
    task = _running.task
    if task is None or not task.has_own_classes:
        return _process_table
    table: ClassTable = vars(task).get("class_table") or vars(task).setdefault(
        "class_table", ClassTable()
    )
    return table


def known_id(cls: type) -> bytes | None:
    return _ids.get(cls)


def class_id(cls: type) -> bytes:
    table = class_table()
    id = _ids.get(cls) or _ids.setdefault(cls, _new_id(cls))
    if id not in table.by_id:
        table.by_id[id] = cls
        table.protected.add(cls)
    return id


def _new_id(cls: type) -> bytes:
    """Tasks that define a class alike give it one id, so that their results are of one class."""
    task = _running.task
    if task and task.path and cls.__module__ == "__main__" and "<locals>" not in cls.__qualname__:
        from tasksupport._objects import fingerprint

        with suppress(CannotTravel):
            return fingerprint(cls)
    return os.urandom(12)


def reduce_class(cls: type, id: bytes, by_cloudpickle: Reduced, for_pool: bool) -> Reduced:
    make, (*arguments, _, extra), (given, slots), _, _, set_state = by_cloudpickle
    attributes = {
        name: given.get(name, value)
        for name, value in vars(cls).items()
        if name not in _CACHES and (name in given or _was_left_out(cls, name, value))
    }
    if annotations := annotations_of(cls):
        attributes["__annotations__"] = annotations
    members: dict[str, dict[str, Any]] = {}
    if issubclass(cls, enum.Enum):
        arguments[3] = {name: member.value for name, member in cls.__members__.items()}
        for name, member in cls.__members__.items():
            attributes.pop(name, None)
            members[name] = {k: v for k, v in vars(member).items() if not _is_special(k)}
    else:
        attributes["__qualname__"] = cls.__qualname__
        if "__slots__" in attributes and not issubclass(cls, tuple):
            arguments[3] = {**arguments[3], "__slots__": attributes.pop("__slots__")}
    # No id is given to cloudpickle, whose own table is shared by all the tasks of a runner.
    empty = id, cls.__bases__, type(cls), make, (*arguments, None, extra)
    state = within("global", (for_pool, set_state, (attributes, slots), members))
    return _class, empty, state, None, None, _set_class_state


def _is_special(name: str) -> bool:
    return name.startswith("_") and name.endswith("_")


def _was_left_out(cls: type, name: str, value: object) -> bool:
    """cloudpickle drops an attribute that a base has too, although either may change later."""
    made_by_python = isinstance(value, MemberDescriptorType | GetSetDescriptorType)
    return not (made_by_python or _is_special(name) or issubclass(cls, enum.Enum))


def _class(
    id: bytes, bases: tuple[type, ...], metaclass: type, make: Callable[..., type], arguments: Any
) -> type:
    table = class_table()
    cls = table.by_id.get(id)
    if cls is None:
        with _without_creation_hooks(bases, metaclass):
            cls = table.by_id.setdefault(id, make(*arguments))
        _ids[cls] = id
    return cls


@contextmanager
def _without_creation_hooks(bases: tuple[type, ...], metaclass: type) -> Iterator[None]:
    """The script's own hooks ran when it defined the class, and what they did travels with it."""
    hooks = [(cls, "__init_subclass__") for base in bases for cls in base.__mro__]
    hooks += [(cls, name) for cls in metaclass.__mro__ for name in ("__new__", "__init__")]
    hidden = {
        (cls, name): vars(cls)[name]
        for cls, name in hooks
        if name in vars(cls) and (cls in _ids or cls.__module__ == "__main__")
    }
    for cls, name in hidden:
        type.__delattr__(cls, name)
    try:
        yield
    finally:
        for (cls, name), hook in hidden.items():
            type.__setattr__(cls, name, hook)


def _set_class_state(cls: Any, state: Any) -> None:
    for_pool, set_state, attributes, members = state[1]
    protected = class_table().protected
    if for_pool:
        protected.add(cls)
    elif cls in protected:
        return
    set_state(cls, attributes)
    for name, own in members.items():
        vars(cls[name]).update(own)
