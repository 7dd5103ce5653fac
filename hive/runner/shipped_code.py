"""The bundle as a runner's tasks see it: its files, its import path and its warm modules."""

import importlib
import marshal
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from types import ModuleType
from typing import Any

from ..system.files import remove_tree
from . import own_packages
from .changes import apply_change
from .client_paths import ClientPaths
from .internals import namespace_folders
from .workspace import Workspace, copy

MANIFEST_EXTRAS = "extras.marshal"
"""In the runner's folder, the manifest's fields that few bundles have, if it has any."""
PROGRAMS_FOLDER = "programs"
_REMEMBERED_LOOKUPS = 1024
"""Far more scripts than a job names. It only bounds the cache."""


class ShippedCode:
    """This runner's copy of the bundle, and the modules that tasks have imported from it."""

    def __init__(self, runner_folder: str, original: str, cwd: str, path: list[str]) -> None:
        self.root = os.path.join(runner_folder, "bundle")
        self._runner_folder = runner_folder
        self._original = original
        self._cwd = cwd
        self.shipped_path = [os.path.normpath(os.path.join(self.root, entry)) for entry in path]
        self._python_path = sys.path[:]
        self._workspaces = [Workspace(self.root, original, cwd, watched=True)]
        self._path_changes: list[tuple[list[str], list[str]]] = []
        self._scripts: dict[str, tuple[str, str, list[str]]] = {}
        self._found: dict[tuple[str, str], str] = {}
        self._folder: str | None = None
        self._modules_of_folder: dict[str, dict[str, ModuleType]] = {}
        extras = _read_extras(os.path.join(runner_folder, MANIFEST_EXTRAS))
        self.client_paths = ClientPaths(
            self.root, extras.get("origins", ()), "backslashes" in extras
        )
        own_packages.hide_editable_copies(self.shipped_path)
        if exported := extras.get("exported"):
            own_packages.export([os.path.normpath(f"{self.root}/{entry}") for entry in exported])
        if extras.get("programs"):
            own_packages.offer_programs(os.path.join(runner_folder, PROGRAMS_FOLDER))

    def script(self, name: str) -> tuple[str, str, list[str]]:
        """The script's path, which is empty for function calls, its folder and its `sys.path`."""
        if name not in self._scripts:
            path = os.path.normpath(os.path.join(self.root, name)) if name else ""
            folder = os.path.dirname(path) or self.root
            import_path = [*dict.fromkeys([folder, *self.shipped_path]), *self._python_path]
            for change in self._path_changes:
                import_path = apply_change(import_path, *change)
            self._scripts[name] = path, folder, import_path
        return self._scripts[name]

    def change_path(self, before: list[str], after: list[str]) -> None:
        """Makes that change to the `sys.path` that each script starts with, in place."""
        if before != after:
            self._path_changes.append((before, after))
            for _, _, import_path in self._scripts.values():
                import_path[:] = apply_change(import_path, before, after)

    def is_shipped(self, module: object) -> bool:
        return type(module) is ModuleType and _source(module).startswith(self.root)

    @contextmanager
    def apart_from_users_modules(self) -> Iterator[None]:
        """If a project has a `signal.py`, the runner must not get it, nor the task Python's own."""
        path, before = sys.path, set(sys.modules)
        sys.path = [entry for entry in path if not entry.startswith(self.root)]
        try:
            yield
        finally:
            sys.path = path
        folders = [".", *(entry for entry in path if entry.startswith(self.root))]
        for name in sys.modules.keys() - before:
            top = name.partition(".")[0]
            files = (
                f"{folder}/{top}{end}" for folder in folders for end in (".py", "/__init__.py")
            )
            if any(map(os.path.exists, files)):
                del sys.modules[name]

    def workspace(self, level: int) -> Workspace:
        """Level 0 is the usual one. An inline subtask goes a level up if its parent wrote files."""
        if level == len(self._workspaces):
            root = f"{self.root}-{level}"
            with suppress(FileNotFoundError):  # that shows in the comparison below
                copy(self._original, root)
            self._workspaces.append(Workspace(root, self._original, self._cwd, watched=False))
            shipped = self._workspaces[0].shipped
            if not self._workspaces[level].shipped.items() >= shipped.items():
                # The drone unpacks the bundle again for the runner that takes these tasks over.
                os.write(2, f"hive: {self._original} has changed, so the runner ends\n".encode())
                os._exit(1)
        return self._workspaces[level]

    def find(self, name: str, caller: str) -> str | None:
        """The path inside the bundle of the shipped file that the script `caller` means."""
        key = name, caller
        if key not in self._found:
            found = self._search(name, os.path.dirname(caller) or self.root)
            if found is None:
                return None
            if len(self._found) >= _REMEMBERED_LOOKUPS:
                self._found.clear()
            self._found[key] = found
        return self._found[key]

    def _search(self, name: str, beside: str) -> str | None:
        for folder in (beside, self._workspaces[0].folder, *self.shipped_path, self.root):
            path = os.path.normpath(os.path.join(folder, name))
            for workspace in self._workspaces:
                inside = path.removeprefix(workspace.root + os.sep)
                if inside != path and inside in self._workspaces[0].shipped:
                    return inside.replace(os.sep, "/")
        return None

    def import_from(self, folder: str) -> None:
        """Swaps in the modules of this folder's scripts: two folders may have a `tools.py`."""
        if folder == self._folder:
            return
        if self._folder is not None:
            self._modules_of_folder[self._folder] = self._unload(list(sys.modules), lambda _: True)
            sys.modules.update(self._modules_of_folder.pop(folder, {}))
        self._folder = folder

    def forget_imports(self, since: int) -> dict[str, ModuleType]:
        """Unloads the shipped modules from that position in `sys.modules` on, and returns them."""
        forgotten = self._unload(list(sys.modules)[since:], lambda _: True)
        for name in forgotten:
            package, _, attribute = name.rpartition(".")
            if package in sys.modules:
                vars(sys.modules[package]).pop(attribute, None)
        return forgotten

    def restore_imports(self, forgotten: dict[str, ModuleType]) -> None:
        for name, module in forgotten.items():
            package, _, attribute = name.rpartition(".")
            if package in sys.modules and package not in forgotten:
                setattr(sys.modules[package], attribute, module)
        sys.modules.update(forgotten)

    def forget_files(self, paths: list[str]) -> None:
        """Unloads the modules whose source files a task has written."""
        if sources := {path for path in paths if path.endswith(".py")}:
            self._unload(list(sys.modules), sources.__contains__)
            for folder in set(map(os.path.dirname, sources)):
                remove_tree(os.path.join(folder, "__pycache__"))
            importlib.invalidate_caches()

    def _unload(self, names: Iterable[str], chosen: Callable[[str], bool]) -> dict[str, ModuleType]:
        unloaded = {}
        for name in names:
            module = sys.modules[name]
            is_main = name in ("__main__", "__mp_main__")
            if self.is_shipped(module) and not is_main and chosen(_source(module)):
                unloaded[name] = sys.modules.pop(name)
        return unloaded


def _read_extras(path: str) -> dict[str, Any]:
    if not os.path.exists(path):
        return {}
    with open(path, "rb") as file:
        return dict(marshal.load(file))


def _source(module: ModuleType) -> str:
    return str(vars(module).get("__file__") or next(iter(namespace_folders(module)), ""))
