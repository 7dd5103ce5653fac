"""Notices what importing a module does to the process, since a warm module will not do it again."""

import os
import sys
import threading
from collections.abc import Callable
from typing import NamedTuple

from . import internals, library_state, process_state
from .changes import apply_change


class ImportSnapshot(NamedTuple):
    """All that is compared before and after an import."""

    state: process_state.ProcessState
    path: list[str]
    generators: dict[str, object]
    folder: str


def _snapshot() -> ImportSnapshot:
    state, generators = process_state.capture_without_umask(), library_state.generator_states()
    return ImportSnapshot(state, list(sys.path), generators, os.getcwd())


class _Import:
    """An import that is in progress."""

    def __init__(self, name: str, outer: "_Import | None", within_library: bool) -> None:
        self.name = name
        self.outer = outer
        self.within_library = within_library
        self.before: ImportSnapshot | None = None


class _ThreadImports(threading.local):
    """The import that each thread is in."""

    innermost: _Import | None = None


class ImportWatch:
    """Calls `on_library` if importing a library changed the process's state, and `on_seeding` if
    importing a shipped module used a global random generator. It calls `on_unknown_change` if it
    cannot tell, or if a library did what only importing it again would repeat.

    A library is any module that is not shipped. What it imports in turn counts as part of it.
    """

    def __init__(
        self,
        is_shipped: Callable[[object], bool],
        on_library: Callable[[ImportSnapshot, ImportSnapshot], None],
        on_seeding: Callable[[], None],
        on_unknown_change: Callable[[], None],
    ) -> None:
        self._on_unknown_change = on_unknown_change
        self._is_shipped = is_shipped
        self._on_library = on_library
        self._on_seeding = on_seeding
        self._imports = _ThreadImports()
        self._reported: set[str] = set()

    def install(self) -> None:
        internals.wrap_first_imports(self._begin, self._end)

    def _is_library(self, name: str) -> bool:
        return name in sys.modules and not self._is_shipped(sys.modules[name])

    def _begin(self, name: str) -> _Import:
        outer = self._imports.innermost
        within = outer is not None and (outer.within_library or self._is_library(outer.name))
        begun = self._imports.innermost = _Import(name, outer, within)
        if not within and name not in sys.modules:
            # Whatever the task has patched or broken, looking must not make its import fail.
            try:
                begun.before = _snapshot()
            except Exception:
                self._on_unknown_change()
        return begun

    def _end(self, ended: _Import) -> None:
        self._imports.innermost = ended.outer
        try:
            self._compare(ended)
        except Exception:
            self._on_unknown_change()

    def _note_new_generator(self, ended: _Import) -> None:
        """Its first state, so that an import which goes on to seed it is noticed."""
        states, outer = library_state.generator_states(), ended.outer
        while outer is not None:
            if outer.before is not None:
                outer.before = outer.before._replace(generators=states | outer.before.generators)
            outer = outer.outer

    def _compare(self, ended: _Import) -> None:
        if ended.name in library_state.GENERATOR_MODULES:
            self._note_new_generator(ended)
        if ended.before is None or ended.name not in sys.modules:
            return
        before, after = ended.before, _snapshot()
        if not self._is_library(ended.name):
            if before.generators != after.generators:
                self._on_seeding()
            return
        used = any(after.generators.get(name) != state for name, state in before.generators.items())
        if used or before.folder != after.folder:
            self._on_unknown_change()
        outer = ended.outer
        while outer is not None:
            if outer.before is not None:
                states = apply_change(outer.before.generators, before.generators, after.generators)
                outer.before = outer.before._replace(generators=states)
            outer = outer.outer
        # Only once, or a script that unloads a library would pile up its changes, task after task.
        if ended.name not in self._reported and before[:2] != after[:2]:
            self._reported.add(ended.name)
            self._on_library(before, after)
