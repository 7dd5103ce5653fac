"""Follows imports and subtask scripts from file to file, adding the user's own to a bundle."""

import fnmatch
import glob
import os
import sys
from collections import deque
from collections.abc import Iterable
from pathlib import Path

from hive.bundle.choosing.contents import BundleContents, PlacedPath
from hive.bundle.choosing.ignore_rules import RESULTS
from hive.bundle.choosing.memo import BuildMemo
from hive.bundle.choosing.search_path import (
    SUFFIXES,
    SearchPath,
    is_users_own,
    module_file,
    package_file,
)
from hive.bundle.client_python import INSTALL_FOLDERS
from hive.bundle.scanning import scan
from hive.bundle.scanning.header import ScriptHeader, read_header
from hive.bundle.scanning.path_references import PathReferences
from hive.bundle.scanning.references import References
from hive.bundle.scanning.scan import POSSIBLY
from hive.bundle.scanning.scope import HERE, UNKNOWN
from hive.errors import InputError
from hive.system.paths import is_absolute

Folders = tuple[PlacedPath, ...]
"""Those that imports search first: a script's own, and what the code has added to sys.path."""


class DependencyWalker:
    """Reads each source file once, and queues the files that it refers to."""

    def __init__(
        self, contents: BundleContents, search: SearchPath, working: PlacedPath, memo: BuildMemo
    ) -> None:
        self.headers: list[ScriptHeader] = []
        self.imports: set[str] = set()
        """Top-level names that are imported, and are neither the user's own nor Python's."""
        self.own: set[str] = set()
        """Top-level names that are imported, and have shipped."""
        self.visited: set[str] = set()
        """The files whose references are followed."""
        self.used_roots: dict[PlacedPath, None] = {}
        self.distributions: set[str] = set()
        self.computes_imports = False
        """Some code imports a module whose name is known only when it runs."""
        self.unresolved: set[str] = set()
        """Dotted names that no folder has. This and the next two are for the caller to empty."""
        self.new_paths: list[tuple[PathReferences, PlacedPath]] = []
        """Each with the folder of the file that names them."""
        self.new_packages: list[PlacedPath] = []
        self._contents = contents
        self._search = search
        self._working = working
        self._memo = memo
        self._pending: deque[tuple[PlacedPath, Folders, bool]] = deque()
        self._seen: set[tuple[PlacedPath, Folders, bool]] = set()
        self._imported: dict[tuple[str, Folders], None] = {}
        self._settled: set[tuple[str, Folders]] = set()
        """Top-level names for which the rest of a dotted name makes no difference."""
        self._whole: set[str] = set()
        """The places of the folders of which every module has been added."""
        self._added: dict[PlacedPath, None] = {}
        """The folders that any code adds to sys.path, which then serve all code."""

    def add_script(self, script: PlacedPath) -> None:
        """A file that may run as a task: its header counts, and its folder is searched first."""
        self._contents.add_file(script)
        self._queue(script, (script.parent,), is_script=True)

    def add_module(self, module: PlacedPath, first: Folders = ()) -> None:
        if module.place not in self._contents.made:
            self._contents.add_file(module)
        if module.source.endswith((".py", ".pyc", ".so", ".pyd")):
            self._queue(module, first, is_script=False)

    def add_package(self, package: PlacedPath, first: Folders = ()) -> None:
        """Every module ships, because packages often import their own parts by computed names."""
        if package.place not in self._whole:
            self.new_packages.append(package)
            for placed, is_folder in self._contents.walk(package, _may_hold_modules):
                if is_folder:
                    self._whole.add(placed.place)
                else:
                    self.add_module(placed, first)

    def add_program(self, file: PlacedPath) -> None:
        """A file that some process may run, whatever its name."""
        self._queue(file, (file.parent,), is_script=False)

    def add_import(self, module: str, first: Folders = ()) -> None:
        self._follow_import(module, self._working, self._unless_usual(first))

    def add_own(self, name: str) -> None:
        """For a top-level name that has shipped by some other way than an import."""
        self.own.add(name)
        if not self._search.has_installed_part(name):
            self.imports.discard(name)

    @property
    def queued(self) -> int:
        """How many files have been given to it so far."""
        return len(self._seen)

    def add_references(
        self, found: References, folder: PlacedPath, first: Folders = (), script: str = ""
    ) -> None:
        """`folder` is that of the code. `script` is its file, if that may run as a task."""
        for text in found.search_folders:
            self._add_search_folder(text, folder)
        for module in found.imports:
            self._follow_import(module, folder, first)
        for name, line, certain in found.subtasks:
            if not self._follow_subtask(name, folder, first) and certain and script:
                self._refuse_unless_shipped(name, line, script)
        self.distributions.update(found.distributions)
        self.new_paths.append((found.paths, folder))

    def follow(self) -> None:
        while self._pending:
            file, first, is_script = self._pending.popleft()
            if is_script:
                text = scan.as_text(self._source(file))
                self.headers.append(read_header(text, Path(file.source)))
            script = file.source if is_script else ""
            self.add_references(self.references_of(file), file.parent, first, script)

    def references_of(self, file: PlacedPath) -> References:
        made = file.place in self._contents.made
        stamp = None if made else self._contents.snapshot.stamp(file.source)
        found = self._memo.get(
            file.source, stamp, lambda: scan.in_file(file.source, self._source(file))
        )
        return References(*found)

    def _source(self, file: PlacedPath) -> bytes:
        made = self._contents.made.get(file.place)
        return scan.read_source(file.source) if made is None else made

    def _queue(self, file: PlacedPath, first: Folders, is_script: bool) -> None:
        if (visit := (file, self._unless_usual(first), is_script)) not in self._seen:
            self._seen.add(visit)
            self.visited.add(file.source)
            self._pending.append(visit)

    def _unless_usual(self, first: Folders) -> Folders:
        usual = first and (first[0] in self._search.early[:1] or first[0].name in INSTALL_FOLDERS)
        return () if usual else first

    def _add_search_folder(self, text: str, folder: PlacedPath) -> None:
        """The code adds it on the drone too, so its modules need only be in their places."""
        if UNKNOWN in text or is_absolute(text):
            return
        added = folder.child(f".{text[1:]}") if text.startswith(HERE) else self._working.child(text)
        if added not in self._added and is_users_own(os.path.join(added.source, "")):
            self._added[added] = None
            for module, first in list(self._imported):
                self._import_from_added(added, module, first)

    def _import_from_added(self, added: PlacedPath, module: str, first: Folders) -> None:
        """Its copy ships beside any other, since only running the code shows which comes first."""
        search, name = self._search, module.partition(".")[0]
        is_there = search.has_regular(added.source, name) or search.has_folder(added.source, name)
        if (is_there or UNKNOWN in name) and self._import_from(added, module.split("."), first):
            self.add_own(name)

    def _follow_import(self, module: str, folder: PlacedPath, first: Folders) -> None:
        if module.startswith("."):
            name = module.lstrip(".")
            if (level := len(module) - len(name)) > 1:
                folder = folder.child("../" * (level - 1))
            if folder.place not in self._whole:
                self._import_from(folder, name.split("."), first)
        elif (module, first) not in self._imported:
            name = module.removeprefix(POSSIBLY).partition(".")[0]
            if not name.strip(UNKNOWN):
                self.computes_imports = True
            elif name != "tasksupport":
                sure = module[0] != POSSIBLY
                if (name, first) not in self._settled:
                    self._find(module.removeprefix(POSSIBLY), first, sure)
                if sure:
                    self._imported[module, first] = None
                    for added in self._added:
                        self._import_from_added(added, module, first)

    def _find(self, module: str, first: Folders, sure: bool) -> None:
        """Searches as Python does: a namespace package is the last resort."""
        search, parts = self._search, module.split(".")
        name, installed = parts[0], search.is_installed(parts[0])
        roots = [*first, *search.early, *self._added, *(() if installed else search.late)]
        regular = next((root for root in roots if search.has_regular(root.source, name)), None)
        portions = [root for root in roots if search.has_folder(root.source, name)]
        if regular or installed:
            self._settled.add((name, first))
        if regular:
            self._take(regular, parts[:1], first)
            return
        if sure and name not in sys.stdlib_module_names:
            for root in roots[:1]:
                self._contents.snapshot.watch(f"{root.source}/{name}.py")
                self._contents.snapshot.watch(f"{root.source}/{name}/__init__.py")
        if UNKNOWN in name or not installed:
            found = [
                self._take(root, parts, first) for root in portions or roots * (UNKNOWN in name)
            ]
            if sure and not any(found) and UNKNOWN not in module:
                self.unresolved.add(module)
        # A folder of logs may well have the name of the package that wrote them.
        is_local = any(_holds_modules(f"{root.source}/{name}") for root in portions)
        foreign = search.has_installed_part(name) or (sure and not (is_local or name in self.own))
        if foreign and name.isidentifier() and name not in sys.stdlib_module_names:
            self.imports.add(name)

    def _take(self, root: PlacedPath, parts: list[str], first: Folders) -> bool:
        if os.path.isfile(root.source):
            self._contents.add_file(root)
        elif not is_users_own(f"{root.source}/{parts[0]}/"):
            return True
        elif root in self._search.late and os.path.isdir(f"{root.source}/{parts[0]}") and parts[1:]:
            # Or else a drone with the same editable install would supply the rest of it.
            if not self._import_from(root, parts, first):
                return False
            self.add_package(root.child(parts[0]), first)
        elif not self._import_from(root, parts, first):
            return False
        self.own.add(parts[0])
        if root in (*self._search.early, *self._search.late):
            self.used_roots[root] = None
        return True

    def _import_from(self, folder: PlacedPath, parts: list[str], first: Folders) -> bool:
        """Adds what this folder has of a dotted name, and says whether it has any."""
        if not parts or not parts[0] or not os.path.isdir(folder.source):
            return False
        if UNKNOWN in parts[0]:
            stems = {name.partition(".")[0].rstrip("/") for name in os.listdir(folder.source)}
            names = fnmatch.filter(sorted(stems), parts[0].replace(UNKNOWN, "*"))
            return sum(self._import_from(folder, [n, *parts[1:]], first) for n in names) > 0
        inner = folder.child(parts[0])
        if package_file(inner.source):
            if is_users_own(os.path.join(inner.source, "")) or folder.place in self._whole:
                self.add_package(inner, first)
            return True
        if file := module_file(inner.source):
            self.add_module(folder.child(os.path.basename(file)), first)
            return True
        return self._import_from(inner, parts[1:], first)

    def _follow_subtask(self, name: str, folder: PlacedPath, first: Folders) -> bool:
        if name.startswith(HERE):
            candidates = [folder.child(name[1:].lstrip("/"))]
        else:
            folders = [*first, *self._search.early, self._working, folder]
            candidates = [each.child(name) for each in folders]
        for script in candidates:
            shipped = self._contents.files.get(script.place)
            if shipped or os.path.isfile(script.source):
                self.add_script(PlacedPath(shipped or script.source, script.place))
                return True
            self._contents.snapshot.watch(script.source)
        return False

    def _refuse_unless_shipped(self, name: str, line: int, script: str) -> None:
        if os.path.basename(name) not in map(os.path.basename, self._contents.files):
            raise InputError(
                f"{script}, line {line}: the subtask script {name!r} is not in "
                f"{os.path.dirname(script)}. Correct its name, or ship it with --dep."
            )


def _holds_modules(folder: str) -> bool:
    near = (glob.iglob(f"{glob.escape(folder)}/{inner}") for inner in ("*.py", "*/__init__.py"))
    return any(map(any, near))


def _may_hold_modules(folder: str, names: list[str]) -> Iterable[str]:
    wanted = (name for name in names if name.endswith(("/", ".so", ".pyd", *SUFFIXES)))
    return (name for name in wanted if not name.startswith(".") and name != RESULTS)
