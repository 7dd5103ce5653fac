"""Lets a pool's worker hand the program's functions to a pool of its own.

A forked child has the worker's `__main__`. With the start methods spawn and forkserver, a child
would import the program's script instead, and that is not on this machine. So it is sent the
globals as the program sent them, which is what importing the script would have given it.
"""

import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder
from typing import Any

from tasksupport._pickling import Called
from tasksupport._pool import WorkerGlobals, start_child

_MODULE = "multiprocessing.spawn"


class SpawnedChildren:
    """Waits for that module to be imported, since most workers never need it and it is slow to."""

    def __init__(self, blob_folder: str, globals: WorkerGlobals) -> None:
        self._blob_folder = blob_folder
        self._globals = globals

    def install(self) -> None:
        if _MODULE in sys.modules:
            self._extend(sys.modules[_MODULE])
        else:
            sys.meta_path.insert(0, self)

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: object = None
    ) -> ModuleSpec | None:
        spec: Any = PathFinder.find_spec(name, path) if name == _MODULE else None
        if spec is not None:
            execute = spec.loader.exec_module
            spec.loader.exec_module = lambda module: (execute(module), self._extend(module))
        return spec  # type: ignore[no-any-return]

    def _extend(self, spawn: Any) -> object:
        standard = spawn.get_preparation_data

        def get_preparation_data(name: str) -> dict[str, Any]:
            data: dict[str, Any] = standard(name)
            data.pop("init_main_from_path", None)
            # The child runs these two as it unpickles the data, and then ignores the key.
            data["hive"] = (
                Called(spawn.prepare, {"sys_path": data["sys_path"]}),
                Called(start_child, self._blob_folder, self._globals.in_use),
            )
            return data

        spawn.get_preparation_data = get_preparation_data
        return spawn
