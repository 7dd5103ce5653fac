"""Gets one of the client's packages from the drone at the moment when it is first imported.

No reading of the code finds every import: a name may be computed, come in a call's arguments, or
be one that a library tries and can do without.

A copy of this file is in each environment that the drone builds from the client's packages, for
the Pythons that a task starts. So it imports only the standard library.

The drone makes a folder for each runner, and names it in the variable FOLDER_VARIABLE:

- INDEX says which modules to ask about.
- A request is one line: a name for the answer, the package, and 1 if a library is importing it or
  else 0. REQUESTS is a named pipe for those, or else a folder in which each is a file's name.
- The answer appears as a file of that name. It has a folder for `sys.path`, or is empty.
"""

import marshal
import os
import sys
import time
from contextlib import suppress
from importlib.machinery import ModuleSpec, PathFinder

FOLDER_VARIABLE = "HIVE_PACKAGE_REQUESTS"
INDEX, REQUESTS = "index", "requests"
_LONGEST_PAUSE_SECONDS = 0.05


def install() -> None:
    folder = os.environ.get(FOLDER_VARIABLE)
    if not folder or any(type(each).__name__ == "ClientPackageFinder" for each in sys.meta_path):
        return
    try:
        with open(os.path.join(folder, INDEX), "rb") as file:
            index = marshal.load(file)
    except FileNotFoundError:
        return  # this process has outlived its runner
    finders: list[object] = sys.meta_path  # type: ignore[assignment]
    finders.insert(finders.index(PathFinder), ClientPackageFinder(folder, *index))


class ClientPackageFinder:
    """Stands just before Python's own finder, and extends `sys.path` in time for it."""

    def __init__(
        self, folder: str, packages: dict[str, str], drone_folders: list[str], hive_folder: str
    ) -> None:
        """`packages` names the package of each module. `hive_folder` has the drone's `hive`."""
        self._folder = folder
        self._packages = packages
        self._drone_folders = tuple(os.path.join(each, "") for each in drone_folders)
        self._hive_folder = hive_folder
        self._given: dict[str, str] = {}

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name in self._packages:
            found = PathFinder.find_spec(name)
            if not (found and found.origin) or found.origin.startswith(self._drone_folders):
                self._provide(self._packages[name])
        elif name == "hive" and self._hive_folder:
            return PathFinder.find_spec(name) or PathFinder.find_spec(name, [self._hive_folder])
        return None

    def find_distributions(self, context: object = None) -> tuple[()]:
        """Libraries also ask `importlib.metadata` whether a package is installed."""
        name = getattr(context, "name", None) or ""
        package = name.lower().replace("_", "-").replace(".", "-")
        if package in self._packages.values():
            self._provide(package)
        return ()

    def invalidate_caches(self) -> None:
        """It has none. Before Python 3.12, importlib.metadata expects every finder to have this."""

    def _provide(self, package: str) -> None:
        folder = self._given.get(package) or self._ask(package)
        if folder:
            self._given[package] = folder
            if folder not in sys.path:
                ends = [os.path.join(str(entry), "") in self._drone_folders for entry in sys.path]
                sys.path.insert([*ends, True].index(True), folder)

    def _ask(self, package: str) -> str:
        name = f"answer-{os.urandom(8).hex()}"
        try:
            self._send(f"{name} {package} {int(self._is_for_a_library())}")
        except OSError:
            return ""  # this process has outlived its runner
        answer, pause = os.path.join(self._folder, name), 0.001
        while not os.path.exists(answer):
            if not os.path.isdir(self._folder):
                return ""
            time.sleep(pause := min(pause * 1.5, _LONGEST_PAUSE_SECONDS))
        with open(answer, "rb") as file:
            folder = os.fsdecode(file.read())
        with suppress(PermissionError):  # a virus scanner may have it open
            os.unlink(answer)
        return folder

    def _send(self, line: str) -> None:
        requests = os.path.join(self._folder, REQUESTS)
        if os.path.isdir(requests):
            open(os.path.join(requests, line), "xb").close()
            return
        pipe = os.open(requests, os.O_WRONLY | getattr(os, "O_NONBLOCK", 0))
        try:
            os.set_blocking(pipe, True)  # type: ignore[attr-defined, unused-ignore]
            os.write(pipe, f"{line}\n".encode())
        finally:
            os.close(pipe)

    def _is_for_a_library(self) -> bool:
        """Whether the nearest caller outside Python and Hive is one of the drone's packages."""
        frame = sys._getframe()
        while frame.f_back is not None:
            frame = frame.f_back
            module = str(frame.f_globals.get("__name__")).partition(".")[0]
            if module == "tasksupport":
                return False  # it is loading the task's arguments
            if not (module in sys.stdlib_module_names or module.startswith("_hive_")):
                return frame.f_code.co_filename.startswith(self._drone_folders)
        return False
