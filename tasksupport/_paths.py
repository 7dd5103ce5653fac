"""Finds the paths inside a value: the program to ship their files, a worker to redirect them."""

import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import lru_cache, partial
from types import FunctionType, MethodType
from typing import Any

Change = Callable[[str], str | None]
"""Gives the path to use instead, which may be the same. None says that it is of no interest."""

_MAX_DEPTH = 8
_MAX_PATH = 1024
_MAX_MISSES = 500
"""The search ends after this many objects in a row with no path, so large values cost little."""
_MAX_MISSES_IN_A_LIST = 16
_PLAIN_HOLDERS = {"argparse.Namespace", "types.SimpleNamespace", "joblib.parallel.BatchedCalls"}
_NUMBERS = frozenset({int, float, bool, type(None), bytes, complex})


def change_paths(value: Any, change: Change, in_place: bool = True) -> Any:
    """Without `in_place`, containers that change are copied, and other objects are not entered."""
    return _PathSearch(change, in_place).visit(value, 0)


class _PathSearch:
    """One pass over a value."""

    def __init__(self, change: Change, in_place: bool) -> None:
        self._change = change
        self._in_place = in_place
        self._hits = 0
        self._misses = 0

    def visit(self, value: Any, depth: int) -> Any:
        kind = type(value)
        self._misses += 1
        if kind is str:
            return self._text(value)
        if kind in _NUMBERS or depth > _MAX_DEPTH or self._misses > _MAX_MISSES:
            return value
        if kind is tuple or kind is list or (issubclass(kind, tuple) and hasattr(kind, "_make")):
            return self._sequence(value, depth)
        if kind is dict:
            return self._dict(value, depth)
        if (pathlib := sys.modules.get("pathlib")) and issubclass(kind, pathlib.PurePath):
            text = str(value)
            return value if (new := self._text(text)) is text else kind(new)
        if self._in_place:
            self._object(value, depth)
        return value

    def _text(self, text: str) -> str:
        if not 0 < len(text) < _MAX_PATH or (new := self._change(text)) is None:
            return text
        self._hits, self._misses = self._hits + 1, 0
        return text if new == text else new

    def _changes(self, items: Iterable[tuple[Any, Any]], depth: int, most: int) -> dict[Any, Any]:
        """The new values, by key. It gives up after `most` in a row that hold no path."""
        changed, left = {}, most
        for key, item in items:
            hits = self._hits
            if (new := self.visit(item, depth + 1)) is not item:
                changed[key] = new
            left = most if self._hits > hits else left - 1
            if not left or self._misses > _MAX_MISSES:
                break
        return changed

    def _sequence(self, value: Any, depth: int) -> Any:
        if not (changed := self._changes(enumerate(value), depth, _MAX_MISSES_IN_A_LIST)):
            return value
        items = value if self._in_place and type(value) is list else list(value)
        for index, new in changed.items():
            items[index] = new
        return items if type(value) is list else getattr(value, "_make", tuple)(items)

    def _dict(self, value: dict[Any, Any], depth: int) -> dict[Any, Any]:
        keys = self._changes(((key, key) for key in value), depth, 2)
        changed = self._changes(value.items(), depth, _MAX_MISSES // 4)
        if not (keys or changed):
            return value
        new = {keys.get(key, key): changed.get(key, item) for key, item in value.items()}
        if not self._in_place:
            return new
        value.clear()
        value.update(new)
        return value

    def _object(self, value: Any, depth: int) -> None:
        kind = type(value)
        if kind is partial:
            self._dict(value.keywords, depth)
            self.visit(value.func, depth + 1)
            if (args := self._sequence(value.args, depth)) is not value.args:
                value.__setstate__((value.func, args, value.keywords, vars(value)))
        elif kind is MethodType:
            self.visit(value.__self__, depth + 1)
        elif kind is FunctionType:
            self._function(value, depth)
        elif issubclass(kind, type):
            if value.__module__ == "__main__":
                own = ((k, v) for k, v in vars(value).items() if k == "__init__" or k[:1] != "_")
                for name, new in self._changes(list(own), depth, _MAX_MISSES // 4).items():
                    setattr(value, name, new)
        elif kind.__dictoffset__ and _is_the_users(kind.__module__, kind.__name__):
            self._dict(vars(value), depth)

    def _function(self, function: FunctionType, depth: int) -> None:
        """One that is imported has the defaults of the machine that it is on."""
        if function.__module__ != "__main__" and "<" not in function.__qualname__:
            return
        defaults = function.__defaults__
        if defaults and (new := self._sequence(defaults, depth)) is not defaults:
            function.__defaults__ = new
        self._dict(function.__kwdefaults__ or {}, depth)
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # it is empty
                if (new := self.visit(cell.cell_contents, depth + 1)) is not cell.cell_contents:
                    cell.cell_contents = new


@lru_cache(maxsize=1024)
def _is_the_users(module: str, name: str) -> bool:
    """A library's objects may hold anything, and are left alone."""
    if module == "__main__" or f"{module}.{name}" in _PLAIN_HOLDERS:
        return True
    file = getattr(sys.modules.get(module), "__file__", None) or "-packages"
    top = str(module).partition(".")[0]
    return "-packages" not in file and top not in sys.stdlib_module_names
