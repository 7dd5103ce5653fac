"""Follows imports and subtask scripts from file to file, adding the user's own to a bundle."""

import os
import sys
from collections import deque
from collections.abc import Iterable
from importlib.machinery import all_suffixes
from importlib.util import decode_source
from pathlib import Path

from hive.bundle import references
from hive.bundle.archive import open_source
from hive.bundle.contents import BundleContents, PlacedPath
from hive.bundle.header import ScriptHeader, read_header
from hive.bundle.references import ImportReference, Reference, SubtaskReference
from hive.bundle.scope import HERE
from hive.errors import InputError
from hive.limits import MIB

MAX_SCANNED_BYTES = 16 * MIB
"""Larger source files are generated data, and parsing them whole would take gigabytes."""
_SUFFIXES = tuple(all_suffixes())
_INSTALLED = Path(__file__).resolve().parents[2]
OWN_PACKAGES = (_INSTALLED / "hive", _INSTALLED / "tasksupport")
"""Every drone has these, even when the user's script happens to lie beside them."""
INSTALL_FOLDERS = frozenset({"site-packages", "dist-packages"})
"""An installed package ships only when it is named: it is seldom just Python modules."""


class DependencyWalker:
    """Reads each source file once, and queues the files that it refers to."""

    def __init__(
        self, contents: BundleContents, roots: list[PlacedPath], working: PlacedPath
    ) -> None:
        self.headers: list[ScriptHeader] = []
        self.imports: set[str] = set()
        """Top-level names that are imported, and are neither the user's own nor Python's."""
        self._contents = contents
        self._roots = [root for root in roots if root.source.name not in INSTALL_FOLDERS]
        """The folders that imports search, in order."""
        self._working = working
        self._pending: deque[tuple[PlacedPath, PlacedPath | None, bool]] = deque()
        self._seen: set[tuple[PlacedPath, PlacedPath | None, bool]] = set()
        self._packages: set[PlacedPath] = set()

    def add_script(self, script: PlacedPath) -> None:
        """A file that may run as a task: its header counts, and its folder is searched first."""
        self._contents.add_file(script)
        self._queue(script, script.parent, is_script=True)

    def add_module(self, module: PlacedPath, beside: PlacedPath | None = None) -> None:
        self._contents.add_file(module)
        if module.source.suffix == ".py":
            self._queue(module, beside, is_script=False)

    def add_imports_of(self, file: PlacedPath) -> None:
        self._queue(file, None, is_script=False)

    def add_import(self, module: str) -> None:
        self._follow_import(ImportReference(module), self._working, None)

    def follow(self) -> None:
        while self._pending:
            file, beside, is_script = self._pending.popleft()
            source = read_source(file.source)
            if is_script:
                self.headers.append(read_header(as_text(source), file.source))
            for reference in _references(source, file.source):
                if isinstance(reference, ImportReference):
                    self._follow_import(reference, file, beside)
                elif not self._follow_subtask(reference.script, file, beside):
                    self._refuse_if_sure(reference, file, is_script)

    def _queue(self, file: PlacedPath, beside: PlacedPath | None, is_script: bool) -> None:
        visit = (file, None if beside in self._roots[:1] else beside, is_script)
        if visit not in self._seen:
            self._seen.add(visit)
            self._pending.append(visit)

    def _search_path(self, beside: PlacedPath | None) -> list[PlacedPath]:
        if beside is None or beside.source.name in INSTALL_FOLDERS:
            return self._roots
        return [beside, *self._roots]

    def _follow_import(
        self, wanted: ImportReference, file: PlacedPath, beside: PlacedPath | None
    ) -> None:
        if wanted.level:
            roots = [file.parent.child("../" * (wanted.level - 1) or ".")]
        else:
            roots = self._search_path(beside)
        for root in roots:
            if self._import_from(root, wanted.module.split("."), beside):
                return
        name = wanted.module.partition(".")[0]
        ours = any(os.path.isdir(root.source / name) for root in roots)
        if not (wanted.level or ours or name in sys.stdlib_module_names or name == "tasksupport"):
            self.imports.add(name)

    def _import_from(self, folder: PlacedPath, parts: list[str], beside: PlacedPath | None) -> bool:
        """Adds what this folder has of a dotted name, and says whether the search ends here."""
        if not parts or not parts[0]:
            return False
        name, inner = parts[0], folder.child(parts[0])
        if os.path.isfile(inner.source / "__init__.py"):
            if inner.source.resolve() not in OWN_PACKAGES:
                self._add_package(inner, beside)
            return True
        for suffix in _SUFFIXES:
            if os.path.isfile((module := folder.child(name + suffix)).source):
                self.add_module(module, beside)
                return True
        if name not in sys.stdlib_module_names and name != "tasksupport":
            self._contents.snapshot.watch(folder.source / f"{name}.py")
            self._contents.snapshot.watch(inner.source / "__init__.py")
        return os.path.isdir(inner.source) and self._import_from(inner, parts[1:], beside)

    def _add_package(self, package: PlacedPath, beside: PlacedPath | None) -> None:
        """Every module ships, because packages often import their own parts by computed names."""
        if package not in self._packages:
            self._packages.add(package)
            for placed, is_folder in self._contents.walk(package):
                if not is_folder and placed.source.name.endswith(_SUFFIXES):
                    self.add_module(placed, beside)

    def _follow_subtask(self, name: str, file: PlacedPath, beside: PlacedPath | None) -> bool:
        if name.startswith(HERE):
            candidates = [file.parent.child(name[1:].lstrip("/"))]
        else:
            folders = [*self._search_path(beside), self._working, file.parent]
            candidates = [folder.child(name) for folder in folders]
        for script in candidates:
            shipped = self._contents.files.get(script.place)
            if shipped or os.path.isfile(script.source):
                self.add_script(PlacedPath(shipped or script.source, script.place))
                return True
            self._contents.snapshot.watch(script.source)
        return False

    def _refuse_if_sure(self, subtask: SubtaskReference, file: PlacedPath, is_script: bool) -> None:
        name = os.path.basename(subtask.script)
        if is_script and subtask.certain and all(p.name != name for p in self._contents.files):
            raise InputError(
                f"{file.source}, line {subtask.line}: the subtask script {subtask.script!r} is not "
                f"in {file.source.parent}. Correct its name, or ship it with --dep."
            )


def read_source(path: Path) -> bytes:
    with open_source(path) as file:
        return file.read(MAX_SCANNED_BYTES)


def as_text(source: bytes) -> str:
    source = source.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    try:
        return decode_source(source)
    except (SyntaxError, ValueError, LookupError):
        return source.decode(errors="replace")


def _references(source: bytes, path: Path) -> Iterable[Reference]:
    try:
        return dict.fromkeys(references.in_tree(references.parse(source, str(path)), path.name))
    except (SyntaxError, RecursionError):
        return references.in_text(as_text(source))
