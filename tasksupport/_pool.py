"""The calls of a pool as they are stored, and the program's globals in a process that runs them.

A worker has one `__main__` for its whole life. Each call brings the globals that it may use, each
with a version, and the worker assigns only those whose version it does not have. So what the
worker has done to a global lasts until the program changes that global.

`hive.client.api.functions.program_globals` makes these entries.
"""

import pickle
import sys
from collections.abc import Callable
from typing import IO, Any

from tasksupport._blobs import BlobFolder
from tasksupport._pickling import CannotTravel, load

GlobalEntry = tuple[str, bytes, bool, str, bytes]
"""A global's name; its version; whether that is its first; the user's module that it was imported
from, if any; and its pickle, which is empty once the program has deleted it.

The pickle holds the value and a list of the mutable objects in it. Later pickles refer to such an
object by the global's name and its position in the list, so that it stays one object.
"""

PackedFunction = tuple[list[GlobalEntry], bytes, bool]
"""The globals that it needs; its pickle; and whether that refers to objects in those globals."""
PackedCall = tuple[bytes, bytes, list[GlobalEntry], bytes]
"""The pool's settings; a pickled `PackedFunction`; the globals that the arguments need; and the
positional and keyword arguments. The settings are a dict, which `CallPacker` makes. If the
call names files, they follow as a fifth item."""


def definition(qualname: str) -> Any:
    """What a function or class of the program loads as."""
    found: Any = sys.modules["__main__"]
    for part in qualname.split("."):
        found = getattr(found, part)
    return found


def own_definition(script: bytes, qualname: str) -> Any:
    """What a function of the program loads as when a worker sends it back."""
    from tasksupport._classes import script_digest

    if script != script_digest():
        raise CannotTravel(f"Only the program that defines the function {qualname} can load it.")
    return definition(qualname)


def shown_call(call: tuple[Any, ...], store: BlobFolder) -> tuple[Any, ...]:
    """The pickled function, the arguments and the keywords, which is all that Hive 0.1.0 stored."""
    if len(call) == 3:
        return call
    _, function, _, arguments, *_ = call
    return function, *load(arguments, store)


class WorkerGlobals:
    """Keeps `__main__` up to date with the entries that calls bring."""

    def __init__(
        self,
        store: BlobFolder,
        from_module: Callable[[str, str, Any], Any] | None = None,
        redirect: Callable[[str, Any], Any] | None = None,
    ) -> None:
        """`from_module(module, name, copy)` gives the value of a global that was imported.

        `redirect(name, value)` changes the paths in a global to this machine's.
        """
        self._redirect = redirect
        self.in_use: list[GlobalEntry] = []
        """The entries that the current call has brought."""
        self._versions: dict[str, bytes] = {}
        self._store = store
        self._from_module = from_module
        self._objects: dict[str, list[object]] = {}
        self._referrers: dict[str, set[str]] = {}

    def update(self, entries: list[GlobalEntry]) -> None:
        self.in_use += entries
        for entry in entries:
            if self._versions.get(entry[0]) != entry[1]:
                self._assign(entry)

    def _assign(self, entry: GlobalEntry) -> None:
        name, version, is_first, module, data = entry
        namespace = vars(sys.modules["__main__"])
        if data:
            copy, objects = self.load(data, name)
            copy = self._redirect(name, copy) if self._redirect else copy
            value = self._from_module(module, name, copy) if module and self._from_module else copy
            if value is not copy:
                objects = [value if each is copy else each for each in objects]
            self._objects[name] = objects
            # The worker may have set it without naming it, as through `globals()`.
            is_own = name in namespace and name not in self._versions and name != "__doc__"
            if not (is_first and is_own):
                namespace[name] = value
        else:
            self._objects.pop(name, None)
            namespace.pop(name, None)
        for referrer in self._referrers.pop(name, ()):
            self._versions[referrer] = b""  # It holds objects of the value that was replaced.
        self._versions[name] = version

    def load(self, data: bytes, name: str = "") -> Any:
        """Loads a pickle that may refer to the objects in globals."""

        def find(address: tuple[str, int]) -> object:
            self._referrers.setdefault(address[0], set()).add(name)
            return self._objects[address[0]][address[1]]

        return load(data, self._store, lambda file: _Unpickler(file, find).load())


class _Unpickler(pickle.Unpickler):
    """Looks up the objects that a pickle refers to instead of holding."""

    def __init__(self, file: IO[bytes], find: Callable[[Any], object]) -> None:
        super().__init__(file)
        self._find = find

    def persistent_load(self, address: Any) -> object:
        return self._find(address)


def start_child(folder: str, entries: list[GlobalEntry]) -> None:
    """Gives a process that a worker has spawned the globals that importing the program would."""
    WorkerGlobals(BlobFolder(folder)).update(entries)
