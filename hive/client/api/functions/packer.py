"""Turns a call of a function into the item that a runner executes.

`tasksupport._pool` gives the layout of an item, and `hive.runner.pool_worker` runs it.
"""

import os
import pickle
import sys
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import FunctionType
from typing import Any, NamedTuple

from hive.client.api.functions.needs import PoolNeeds
from hive.client.api.functions.program_globals import PackedGlobals, ProgramGlobals
from hive.client.api.functions.program_logging import describe_logging
from hive.client.api.functions.program_pickling import (
    CallPickler,
    PoolShared,
    Program,
    share_with_pool,
)
from hive.wire.records import Item
from tasksupport._blobs import BlobFolder
from tasksupport._classes import script_digest
from tasksupport._functions import assigned_globals
from tasksupport._objects import is_importable
from tasksupport._pickling import (
    INLINE_BYTES,
    PROTOCOL,
    CannotTravel,
    SpillingFile,
    are_few_numbers,
    dump,
    store_as_blob,
)
from tasksupport._pool import GlobalEntry
from tasksupport._shared import NamedFile

_THIS_PYTHON = "=={}.{}.*".format(*sys.version_info)
_INLINE_SETTINGS_BYTES = 512
"""Every call carries the pool's settings, so larger ones travel once, as a blob."""


class WorkerSettings(NamedTuple):
    """What a process pool is told about its workers."""

    max_workers: int | None = None
    initializer: Callable[..., object] | None = None
    initargs: tuple[Any, ...] = ()
    max_tasks_per_child: int | None = None


@dataclass(eq=False)
class PickledFunction:
    """A function that has been pickled once, for many calls."""

    data: bytes
    blobs: tuple[str, ...]
    needs_this_python: bool
    files: tuple[NamedFile, ...] = ()
    """Those that it names by what it holds, as a `partial` or a batch of joblib's does."""


class CallPacker:
    """Packs the calls of one Executor. Any thread may use it.

    Its methods raise CannotTravel or TooLarge for a value that cannot be sent.
    """

    def __init__(self, values: BlobFolder, workers: WorkerSettings, needs: PoolNeeds) -> None:
        self._needs = needs
        self.pool = os.urandom(8).hex()
        """For the `pool` of its jobs' specs, which gives these calls runners of their own."""
        self.blobs: list[str] = []
        """Blobs that every call needs. The first call adds them, and the Executor keeps them."""
        self._values = values
        self._workers = workers
        self._program = Program(workers.initializer is not None, needs)
        self._globals = ProgramGlobals(self._program, values)
        self._settings: PickledFunction | None = None
        self._settings_lock = threading.Lock()
        self._last_imported: tuple[object, PickledFunction | None] = None, None

    def pickle_function(self, fn: object) -> PickledFunction:
        """The result can be given to `pack` in place of `fn`, while its blobs are kept."""
        last, pickled = self._last_imported
        if fn is last and pickled is not None:
            return pickled
        if isinstance(fn, FunctionType):
            self._program.owns(fn)  # The settings depend on which namespace is the program's.
        self._pool_settings()
        function, shares, packed = self._globals.pack_function(fn)
        data, blobs = self._dump_plain((packed.entries, function, shares))
        pickled = PickledFunction(data, (*packed.blobs, *blobs), _needs_this_python(packed))
        if not pickled.needs_this_python and is_importable(fn):
            self._last_imported = fn, pickled
        elif type(fn) is not FunctionType or fn.__closure__ or fn.__defaults__:
            pickled.files = self._needs.arguments.files_for(fn)
            pickled.blobs += tuple(digest for _, digest, _ in pickled.files if digest)
        return pickled

    def pack(
        self, fn: object, args: tuple[Any, ...], kwargs: Mapping[str, Any]
    ) -> tuple[Item, str]:
        """Returns the item, and a specifier of the Python that it needs (empty if any will do)."""
        function = fn if isinstance(fn, PickledFunction) else self.pickle_function(fn)
        settings = self._settings or self._pool_settings()
        blobs = {*settings.blobs, *function.blobs}
        pinned = settings.needs_this_python or function.needs_this_python
        entries: list[GlobalEntry] = []
        files = function.files
        if not kwargs and are_few_numbers(args):
            arguments = pickle.dumps((args, {}), PROTOCOL)
        else:
            arguments, packed = self._pickle((args, kwargs))
            entries = packed.entries
            blobs |= packed.blobs
            pinned |= _needs_this_python(packed)
            if named := self._needs.arguments.files_for((*args, *kwargs.values())):
                files += named
                blobs.update(digest for _, digest, _ in named if digest)
        fields = settings.data, function.data, entries, arguments
        call, spilled = self._dump_plain((*fields, files) if files else fields)
        return Item(call, (*blobs, *spilled)), _THIS_PYTHON if pinned else ""

    def take_modules(self) -> set[str]:
        """The top-level modules that the calls so far refer to. Later calls' are not noted."""
        modules, self._program.modules = self._program.modules, None
        return set(modules or ())

    def share(self, value: object) -> PoolShared:
        """The caller must keep the blobs of the result."""
        return share_with_pool(value, self._program, self._values)

    def _pickle(self, value: object) -> tuple[bytes, PackedGlobals]:
        pickler = CallPickler(self._program, SpillingFile(self._values))
        data, blobs = pickler.pickle(value)
        packed = self._globals.pack(pickler) if pickler.names else PackedGlobals([], set(), False)
        packed.blobs.update(blobs)
        packed.has_code |= pickler.has_code
        return data, packed

    def _dump_plain(self, value: object) -> tuple[bytes, tuple[str, ...]]:
        data = pickle.dumps(value, PROTOCOL)
        return (data, ()) if len(data) <= INLINE_BYTES else store_as_blob((data, ()), self._values)

    def _pool_settings(self) -> PickledFunction:
        """Taken at the first call, which is when a process pool starts its workers."""
        with self._settings_lock:
            if self._settings is None:
                self._settings = self._pickle_settings()
                self.blobs += self._settings.blobs
            return self._settings

    def _pickle_settings(self) -> PickledFunction:
        main = vars(sys.modules["__main__"])
        # With no script, the worker sends functions back as copies instead of by name.
        script = script_digest() if self._program.namespace is main else b""
        settings: dict[str, Any] = {"script": script, "argv": list(map(str, sys.argv))}
        if main.get("__package__"):
            settings["package"] = main["__package__"]
        _, initializer, initargs, max_tasks = self._workers
        if max_tasks is not None:
            settings["max_tasks"] = max_tasks
        if any(logging := describe_logging()):
            settings["logging"] = logging
        packed = PackedGlobals([], set(), False)
        if initializer is not None:
            self._globals.set_by_initializer = assigned_globals(initializer)
            try:
                data, packed = self._pickle((initializer, initargs))
            except CannotTravel as error:
                raise CannotTravel(f"The pool's initializer cannot be sent. {error}") from None
            settings["initializer"] = packed.entries, data
            self._needs.add_value((initializer, *initargs))
        dumped = dump(settings, self._values)
        if len(dumped[0]) > _INLINE_SETTINGS_BYTES:
            dumped = store_as_blob(dumped, self._values)
        return PickledFunction(dumped[0], (*packed.blobs, *dumped[1]), _needs_this_python(packed))


def _needs_this_python(packed: PackedGlobals) -> bool:
    """Only the same minor version runs compiled code, and a shared value may hold some too."""
    return packed.has_code or bool(packed.blobs)
