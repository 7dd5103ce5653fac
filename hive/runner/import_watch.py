"""Notices what importing a module does to the process, since a warm module will not do it again.

The hook is the lock that Python holds around a first import. Unlike a loader or `__import__`, it
puts no frame under the module's code, so tracebacks and `stacklevel` are as they would have been,
and an import of a warm module never reaches it.
"""

import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from importlib import _bootstrap
from typing import Any, NamedTuple

from . import library_state, process_state
from .changes import apply_change


class ImportSnapshot(NamedTuple):
    """All that is compared before and after an import."""

    state: process_state.ProcessState
    path: list[str]
    generators: dict[str, object]


def _snapshot() -> ImportSnapshot:
    return ImportSnapshot(
        process_state.capture_without_umask(), list(sys.path), library_state.generator_states()
    )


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
    importing a shipped module used a global random generator.

    A library is any module that is not shipped. What it imports in turn counts as part of it.
    """

    def __init__(
        self,
        is_shipped: Callable[[object], bool],
        on_library: Callable[[ImportSnapshot, ImportSnapshot], None],
        on_seeding: Callable[[], None],
    ) -> None:
        self._is_shipped = is_shipped
        self._on_library = on_library
        self._on_seeding = on_seeding
        self._imports = _ThreadImports()
        self._reported: set[str] = set()

    def install(self) -> None:
        watch, imports = self, self._imports
        lock: Any = vars(_bootstrap).get("_ModuleLockManager")
        if lock is None:  # It is private, and a drone may offer a Python newer than Hive.
            return

        class WatchedLock(lock):  # type: ignore[misc]
            def __enter__(self) -> None:
                self.begun = watch._begin(self._name)
                super().__enter__()
                imports.innermost = self.begun

            def __exit__(self, *error: object) -> None:
                imports.innermost = self.begun.outer
                super().__exit__(*error)
                if self.begun.before is not None:
                    with suppress(Exception):
                        watch._end(self.begun)

        vars(_bootstrap)["_ModuleLockManager"] = WatchedLock

    def _is_library(self, name: str) -> bool:
        return name in sys.modules and not self._is_shipped(sys.modules[name])

    def _begin(self, name: str) -> _Import:
        outer = self._imports.innermost
        within = outer is not None and (outer.within_library or self._is_library(outer.name))
        begun = _Import(name, outer, within)
        if not within and name not in sys.modules:
            # Whatever the task has patched or broken, looking must not make its import fail.
            with suppress(Exception):
                begun.before = _snapshot()
        return begun

    def _end(self, ended: _Import) -> None:
        if ended.before is None or ended.name not in sys.modules:
            return
        before, after = ended.before, _snapshot()
        if not self._is_library(ended.name):
            if before.generators != after.generators:
                self._on_seeding()
            return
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
