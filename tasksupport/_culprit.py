"""Finds the global or attribute that holds an object which could not be pickled."""

import functools
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from types import FunctionType, MethodType, ModuleType
from typing import Any

from tasksupport._functions import closure_of, globals_of
from tasksupport._objects import is_importable
from tasksupport._pickling import ATOMS

_SEARCHED_OBJECTS = 200_000
"""Keeps the search of a huge value to a fraction of a second."""
_KEY_CHARACTERS = 40


def holder_of(culprit: object, value: object, name: str = "") -> str:
    """Such as "the global CONFIG['db'].lock". Empty if `value` holds it under no name."""
    queue, seen = deque([(value, name)]), {id(value)}
    while queue:
        obj, path = queue.popleft()
        if obj is culprit:
            return path
        with suppress(Exception):  # A value that cannot be looked into only gets a vaguer error.
            for part, part_path in islice(_parts(obj, path), _SEARCHED_OBJECTS):
                if (
                    type(part) not in ATOMS
                    and id(part) not in seen
                    and len(seen) < _SEARCHED_OBJECTS
                ):
                    seen.add(id(part))
                    queue.append((part, part_path))
    return name


def _parts(obj: Any, path: str) -> Iterator[tuple[object, str]]:
    if isinstance(obj, ModuleType) or (isinstance(obj, type | FunctionType) and is_importable(obj)):
        return
    if isinstance(obj, FunctionType):
        # Inside a library's function, the name by which the user holds it says more.
        is_users = obj.__globals__.get("__name__") == "__main__" or not path
        for part, part_path in _parts_of_function(obj):
            yield part, part_path if is_users else path
    elif isinstance(obj, type):
        yield from ((base, path) for base in obj.__bases__)
        for name, value in vars(obj).items():
            yield value, f"the attribute {obj.__qualname__}.{name}"
    elif isinstance(obj, dict):
        for key, value in obj.items():
            yield key, path
            yield value, path and f"{path}[{repr(key)[:_KEY_CHARACTERS]}]"
    elif isinstance(obj, list | tuple | set | frozenset | deque):
        for index, item in enumerate(obj):
            yield item, path and f"{path}[{index}]"
    elif isinstance(obj, MethodType):
        yield from ((obj.__self__, path), (obj.__func__, path))
    elif isinstance(obj, functools.partial):
        yield from ((obj.func, path), (obj.args, ""), (obj.keywords, ""))
    elif isinstance(obj, property):
        yield from ((obj.fget, path), (obj.fset, path))
    elif isinstance(obj, classmethod | staticmethod):
        yield obj.__func__, path
    if not isinstance(obj, type | FunctionType):
        owner = path or f"the attribute {type(obj).__qualname__}"
        slots = [name for cls in type(obj).__mro__ for name in vars(cls).get("__slots__", ())]
        for name in (*getattr(obj, "__dict__", ()), *slots):
            yield getattr(obj, name, None), f"{owner}.{name}"
        yield type(obj), path


def _parts_of_function(function: FunctionType) -> Iterator[tuple[object, str]]:
    own_name = function.__qualname__
    for name, value in globals_of(function).items():
        yield value, f"the global {name}"
    for name, value in closure_of(function).items():
        yield value, f"{own_name}'s closure variable {name}"
    yield function.__defaults__, f"the attribute {own_name}.__defaults__"
    yield function.__kwdefaults__, f"the attribute {own_name}.__kwdefaults__"
    for name, value in vars(function).items():
        yield value, f"the attribute {own_name}.{name}"
