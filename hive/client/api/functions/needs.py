"""Keeps track of the code and files that a pool's calls use, so that they ship."""

import threading
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from types import CodeType

from hive.bundle.argument_files import ArgumentFiles
from hive.bundle.build import Bundle
from hive.bundle.for_functions import CallNeeds, build_for_functions, origin_folders
from hive.bundle.slow_notice import saying_if_slow
from hive.wire.records import Notice
from tasksupport._blobs import BlobFolder
from tasksupport._options import Options

_MAX_REMEMBERED = 4096
"""Functions, and paths. A notebook can define new ones for days, so the oldest are dropped."""
_RESTARTS_BEFORE_A_NOTICE = 5


class PoolNeeds:
    """What functions and globals name goes into the bundle. What arguments name goes with a call.

    A new bundle means new workers, and arguments differ from call to call.
    """

    def __init__(
        self,
        options: Options,
        values: BlobFolder,
        shares_disk: bool,
        notify: Callable[[Notice], None],
    ) -> None:
        self._version = 0
        self._options = options
        self._values = values
        self._notify = notify
        self._origins = [] if shares_disk else origin_folders(options)
        self._lock = threading.RLock()
        self._functions: dict[CodeType, None] = {}
        self._paths: dict[str, None] = {}
        self._told: set[str] = set()
        self._latest: Bundle | None = None
        self._restarts = Counter[Path]()
        relative = "cwd" not in options
        self.arguments = ArgumentFiles(values, self._warn, relative, self._origins)

    @property
    def version(self) -> object:
        """Changes whenever the bundle may need more."""
        return self._version, self.arguments.version

    def add_function(self, code: CodeType) -> None:
        if code not in self._functions:
            with self._lock:
                self._functions[code] = None
                self._grow(self._functions)

    def add_value(self, value: object) -> None:
        """Of a global, or whatever else all calls share."""
        for path in self.arguments.paths_in(value):
            self._add_path(path)

    def build(self) -> Bundle:
        with self._lock:
            version, paths = self.version, [*self._paths, *self.arguments.for_bundle.copy()]
            needs = CallNeeds(
                [*self._functions],
                paths,
                self._origins,
                self.arguments.top,
                lambda: self.version == version,
            )
        with saying_if_slow(lambda text: self._notify(Notice("info", text))):
            bundle = build_for_functions(self._options, Path(self._values.path), needs)
        for text in bundle.notices:
            self._warn(text)
        if self._latest:
            self._count_changes(self._latest, bundle)
        self._latest = bundle
        self.arguments.use_with(bundle)
        return bundle

    def _add_path(self, path: str) -> None:
        if path not in self._paths:
            with self._lock:
                self._paths[path] = None
                self._grow(self._paths)

    def _grow(self, grown: dict[CodeType, None] | dict[str, None]) -> None:
        self._version += 1
        if len(grown) > _MAX_REMEMBERED:
            del grown[next(iter(grown))]  # type: ignore[arg-type]

    def _count_changes(self, old: Bundle, new: Bundle) -> None:
        changed = {
            file for file, _ in new.files.items() - old.files.items() if file.suffix != ".py"
        }
        for path in {file if file in old.files else file.parent for file in changed}:
            self._restarts[path] += 1
            if self._restarts[path] == _RESTARTS_BEFORE_A_NOTICE:
                self._warn(
                    f"{path} keeps changing, and each time the calls get new workers, since their "
                    "code names it. If they do not read it, list it in .hiveignore."
                )

    def _warn(self, text: str) -> None:
        if text not in self._told:
            self._told.add(text)
            self._notify(Notice("warning", text))
