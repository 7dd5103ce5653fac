"""Keeps `from settings import OPTIONS` one object in a pool's worker, as it is in the program.

The program sends its copy of OPTIONS, which it may have changed, and the worker's `settings` has
its own, which an initializer may have changed. The worker's is kept, and gets the changes that the
program has made since the module was imported.
"""

import importlib
import sys
from importlib import machinery
from types import ModuleType, SimpleNamespace
from typing import Any

from .changes import equal

_COPIED_ITEMS = 10_000
"""For each global. Containers beyond that are compared as they are now, to spare the memory."""
_ABSENT = object()


class ModuleGlobals:
    """Remembers the content of shipped modules' mutable globals, as their import left it."""

    def __init__(self, root: str) -> None:
        self._root = root
        self._contents: dict[int, tuple[object, Any]] = {}

    def install(self) -> None:
        remember = self._remember

        class Loader(machinery.SourceFileLoader):
            def exec_module(self, module: ModuleType) -> None:
                super().exec_module(module)
                remember(module)

        find = machinery.FileFinder.path_hook(
            (machinery.ExtensionFileLoader, machinery.EXTENSION_SUFFIXES),
            (Loader, machinery.SOURCE_SUFFIXES),
            (machinery.SourcelessFileLoader, machinery.BYTECODE_SUFFIXES),
        )

        def find_in_bundle(path: str) -> Any:
            if not path.startswith(self._root):
                raise ImportError("not in the bundle")
            return find(path)

        sys.path_hooks.insert(0, find_in_bundle)

    def _remember(self, module: ModuleType) -> None:
        for name, value in list(vars(module).items()):
            content = None if name.startswith("__") else _content(value)
            if content is not None and id(value) not in self._contents:
                self._contents[id(value)] = value, _copy(content, _COPIED_ITEMS)

    def merge(self, module: str, name: str, copy: Any) -> Any:
        """The module's own object with the program's changes, or the copy if there is no such."""
        try:
            own = getattr(importlib.import_module(module), name, None)
        except ImportError:
            return copy  # Nothing here can use the module's object either.
        if id(own) not in self._contents or type(own) is not type(copy):
            return copy
        before, after, target = self._contents[id(own)][1], _content(copy), _content(own)
        if isinstance(target, dict):
            for key in before.keys() - after.keys():
                target.pop(key, None)
            for key, value in after.items():
                if not equal(before.get(key, _ABSENT), value):
                    target[key] = value
        elif not equal(before, after):
            target.clear()
            (target.extend if isinstance(target, list) else target.update)(after)
        self._contents[id(own)] = own, _copy(after, _COPIED_ITEMS)
        return own


def _content(value: Any) -> Any:
    """The dict, list or set that holds all its state, if there is one."""
    kind: Any = type(value)
    if issubclass(kind, dict | list | set):
        return value
    plain = kind.__new__ is object.__new__ and not hasattr(kind, "__slots__")
    return vars(value) if kind is SimpleNamespace or (plain and kind.__dictoffset__) else None


def _copy(value: Any, items: int) -> Any:
    """Copies it, and the containers in it for as long as they stay within that many items."""
    each = items // (len(value) + 1)

    def part(item: Any) -> Any:
        return _copy(item, each) if type(item) in (dict, list, set) and len(item) < each else item

    if isinstance(value, dict):
        return {key: part(item) for key, item in value.items()}
    return set(value) if isinstance(value, set) else [part(item) for item in value]
