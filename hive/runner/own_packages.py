"""Makes the user's shipped packages behave as installed ones, whatever copies this drone has."""

import os
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder
from typing import Any


def export(path: Sequence[str]) -> None:
    """Lets the processes that tasks start import what the tasks can."""
    _prepend("PYTHONPATH", path)


def offer_programs(folder: str) -> None:
    """The drone has written their console scripts there."""
    _prepend("PATH", [folder])


def hide_editable_copies(shipped_path: list[str]) -> None:
    """An editable install's finder pays no heed to sys.path, and would supply its own modules."""
    for index, finder in enumerate(sys.meta_path):
        if "editable" in f"{finder.__module__}".lower():
            sys.meta_path[index] = _UnlessShipped(finder, shipped_path)


class _UnlessShipped:
    """Stands in for a finder, and finds nothing of a package that has shipped."""

    def __init__(self, finder: Any, shipped_path: list[str]) -> None:
        self._finder = finder
        self._shipped_path = shipped_path

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: Any = None
    ) -> ModuleSpec | None:
        shipped = PathFinder.find_spec(name.partition(".")[0], self._shipped_path)
        if shipped and shipped.has_location:
            return None
        spec: ModuleSpec | None = self._finder.find_spec(name, path, target)
        return spec

    def __getattr__(self, name: str) -> Any:
        return getattr(self._finder, name)


def _prepend(variable: str, entries: Sequence[str]) -> None:
    os.environ[variable] = os.pathsep.join(filter(None, [*entries, os.environ.get(variable)]))
