"""The folders in which the client's Python looks for modules, and which of them are the user's."""

import os
import re
import sys
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from importlib.machinery import all_suffixes
from pathlib import Path

from hive.bundle.choosing.contents import PlacedPath
from hive.bundle.choosing.deps import ZIP_SUFFIXES
from hive.bundle.client_python import INSTALL_FOLDERS, ClientPython
from hive.bundle.storage.archive import EXTRAS
from hive.system.paths import python_folders

SUFFIXES = tuple(all_suffixes())
_HIVE = str(Path(__file__).resolve().parents[2])
_ON_EVERY_DRONE = tuple(
    os.path.join(folder, "")
    for folder in (*python_folders(), _HIVE, os.path.join(os.path.dirname(_HIVE), "tasksupport"))
)


class SearchPath:
    """The user's own entries of sys.path, by whether they come before installed packages."""

    def __init__(
        self, client: ClientPython, first: Iterable[PlacedPath], last: Iterable[PlacedPath]
    ) -> None:
        """`first` and `last` go around the client's own sys.path."""
        self._sites = [str(folder) for folder in client.site_folders]
        self._names: dict[str, set[str]] = {}
        early, late = list(first), list[PlacedPath]()
        entries = early
        for entry in map(str, client.path):
            if entry in self._sites or _is_standard_library(entry):
                entries = late
            elif is_users_own(os.path.join(entry, "")) and os.path.exists(entry):
                entries.append(PlacedPath.at(entry))
        self.early = [root for root in dict.fromkeys(early) if root.name not in INSTALL_FOLDERS]
        self.late = [root for root in dict.fromkeys([*late, *last]) if root not in self.early]
        """An editable install's folder is one. These cannot hide an installed package."""

    def has_regular(self, root: str, name: str) -> bool:
        """Whether that folder or zip has a module or a regular package of that name."""
        if name not in self._names_in(root):
            return False
        path = f"{root}/{name}"
        return os.path.isfile(root) or bool(package_file(path) or module_file(path))

    def has_folder(self, root: str, name: str) -> bool:
        return name in self._names_in(root) and os.path.isdir(f"{root}/{name}")

    def _names_in(self, root: str) -> set[str]:
        if root not in self._names:
            self._names[root] = {re.split("[./]", name)[0] for name in _listing(root)}
        return self._names[root]

    def is_installed(self, name: str) -> bool:
        """Whether Python or site-packages has a module or a regular package of that name."""
        if name in sys.stdlib_module_names:
            return True
        files = self._installed.get(name, ())
        return any(not os.path.isdir(file) or package_file(file) for file in files)

    def has_installed_part(self, name: str) -> bool:
        """It may be only a part of a namespace package."""
        return name in self._installed

    @cached_property
    def _installed(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for site in self._sites:
            for entry in os.listdir(site):
                if "." not in entry or entry.endswith(SUFFIXES):
                    found.setdefault(entry.partition(".")[0], []).append(os.path.join(site, entry))
        return found


def package_file(folder: str) -> str | None:
    """The `__init__` of a regular package."""
    return module_file(os.path.join(folder, "__init__")) if os.path.isdir(folder) else None


def module_file(stem: str) -> str | None:
    """The client's Python may not be the one that runs Hive, so any extension counts."""
    if found := next((stem + s for s in SUFFIXES if os.path.isfile(stem + s)), None):
        return found
    folder, name = os.path.split(stem)
    try:
        compiled = (each for each in os.listdir(folder) if each.endswith((".so", ".pyd")))
        return next((os.path.join(folder, e) for e in compiled if e.startswith(f"{name}.")), None)
    except OSError:
        return None


def is_users_own(path: str) -> bool:
    """Whether the file, or the folder that ends in a slash, is neither installed nor Hive's."""
    path = path.replace("/", os.sep)
    if path.startswith(_ON_EVERY_DRONE) or not INSTALL_FOLDERS.isdisjoint(path.split(os.sep)):
        return False
    return not (os.path.realpath(path) + os.sep).startswith(_ON_EVERY_DRONE)


def place_module(name: str, file: str, working: str) -> tuple[PlacedPath, PlacedPath] | None:
    """The sys.path entry under which `file` imports as `name`, and where the file goes."""
    if file.lower().endswith(ZIP_SUFFIXES):
        return PlacedPath.at(file), PlacedPath.at(file)
    folder, base = os.path.split(file)
    stem, _, suffix = base.partition(".")
    parts = [*name.split("."), stem] if stem == "__init__" else name.split(".")
    own = [*folder.split(os.sep), stem]
    if own[-len(parts) :] == parts:
        above = os.path.normpath(os.sep.join(own[: -len(parts)]) + os.sep)
        return PlacedPath.at(above), PlacedPath.at(file)
    if not all(part.isidentifier() for part in parts):
        return None
    root = os.path.join(working, EXTRAS)  # its file or its folder has some other name
    return PlacedPath.at(root), PlacedPath(file, f"{os.path.join(root, *parts)}.{suffix}")


def _listing(root: str) -> list[str]:
    """As for Python, an entry of sys.path that cannot be read holds nothing."""
    with suppress(OSError):
        if not os.path.isfile(root):
            return os.listdir(root)
        import zipfile

        with suppress(zipfile.BadZipFile), zipfile.ZipFile(root) as archive:
            return archive.namelist()
    return []


def _is_standard_library(entry: str) -> bool:
    """On Windows, the folder of `python.exe` or of an environment is on the path too."""
    marks = (f"{entry}/{name}" for name in ("os.py", "python.exe", "Scripts/python.exe"))
    return os.path.basename(entry) in ("lib-dynload", "DLLs") or any(map(os.path.isfile, marks))
