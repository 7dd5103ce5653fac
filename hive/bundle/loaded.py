"""The modules of the caller's own that this process has imported."""

import os
import sys
from pathlib import Path
from typing import Any, cast

from hive.bundle.walker import INSTALL_FOLDERS, OWN_PACKAGES

_ON_EVERY_DRONE = tuple(
    f"{folder}{os.sep}" for folder in (os.path.dirname(os.__file__), *OWN_PACKAGES)
)


class LocalModules:
    """The caller's own modules, as they were when this object was made."""

    def __init__(self) -> None:
        self._count = len(sys.modules)
        self.files = _local_files()
        """The file of each module, by the name it was imported under."""

    def are_all_known(self) -> bool:
        """False once another has been imported. It costs nothing while none at all has been."""
        if (count := len(sys.modules)) != self._count:
            if not _local_files().items() <= self.files.items():
                return False
            self._count = count
        return True


def local_path() -> list[Path]:
    """The folders and zips on sys.path that are the caller's own."""
    entries = (os.path.abspath(entry) for entry in sys.path if isinstance(entry, str))
    return [Path(entry) for entry in entries if _is_local(entry + os.sep) and os.path.exists(entry)]


def _local_files() -> dict[str, Path]:
    files = {}
    for name, module in sys.modules.copy().items():
        names = _namespace(module)
        file = getattr(names.get("__loader__"), "archive", None) or names.get("__file__")
        if isinstance(file, str) and _is_local(file) and os.path.isfile(file):
            files[name] = Path(os.path.abspath(file))
    return files


def _namespace(module: object) -> dict[str, Any]:
    try:
        # Plain attribute access would make a lazy module load.
        return cast("dict[str, Any]", object.__getattribute__(module, "__dict__"))
    except AttributeError:
        return {}


def _is_local(path: str) -> bool:
    if path.startswith(_ON_EVERY_DRONE) or not INSTALL_FOLDERS.isdisjoint(path.split(os.sep)):
        return False
    return not (os.path.realpath(path) + os.sep).startswith(_ON_EVERY_DRONE)
