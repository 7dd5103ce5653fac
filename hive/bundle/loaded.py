"""The modules of the caller's own that this process has imported."""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

from hive.bundle.choosing.search_path import is_users_own
from hive.bundle.imported import is_remembered, source_if_edited
from hive.errors import InputError

NEVER_IMPORTED = ("__main__", "__mp_main__", "sitecustomize", "usercustomize")
"""A drone imports none of these from a bundle."""


class LocalModules:
    """The caller's own modules, as they were when this object was made."""

    def __init__(self) -> None:
        self._count = len(sys.modules)
        self.files = _local_files()
        """The file of each module, by the name it was imported under."""
        self.edited: dict[Path, bytes] = {}
        """The source that was imported, for each file that has changed or gone since."""
        self._edited_specs: dict[str, object] = {}

    def find_edited(self) -> None:
        """Fills in `edited`. Raises InputError if a module's imported code cannot be had."""
        for name, file, namespace in _importable(self.files):
            if (source := source_if_edited(name, file, namespace)) is not None:
                self.edited[file] = source
                self._edited_specs[name] = namespace.get("__spec__")

    def are_all_known(self) -> bool:
        """False once another has been imported, or an edited one reloaded. It is cheap."""
        for name, spec in self._edited_specs.items():
            if _namespace(sys.modules.get(name)).get("__spec__") is not spec:
                return False
        if (count := len(sys.modules)) != self._count:
            if not _local_files().items() <= self.files.items():
                return False
            self._count = count
        return True


def remember_local_modules() -> None:
    """Reads the modules that have been imported so far, before anybody can edit them."""
    for name, file, namespace in _importable(_local_files()):
        with suppress(InputError, OSError):  # building a bundle meets it again, and reports it
            source_if_edited(name, file, namespace)


def _importable(files: dict[str, Path]) -> Iterator[tuple[str, Path, dict[str, Any]]]:
    for name, file in files.items():
        if name not in NEVER_IMPORTED:
            yield name, file, _namespace(sys.modules.get(name))


def _local_files() -> dict[str, Path]:
    files = {}
    for name, module in sys.modules.copy().items():
        names = _namespace(module)
        file = getattr(names.get("__loader__"), "archive", None) or names.get("__file__")
        if isinstance(file, str) and is_users_own(file):
            path = Path(os.path.abspath(file))
            if is_remembered(name, path) or os.path.isfile(file):
                files[name] = path
    return files


def _namespace(module: object) -> dict[str, Any]:
    try:
        # Plain attribute access would make a lazy module load.
        return cast("dict[str, Any]", object.__getattribute__(module, "__dict__"))
    except AttributeError:
        return {}
