"""The functions that a task calls."""

import importlib
import os
import sys
from collections import deque
from collections.abc import Iterable, Iterator
from types import ModuleType
from typing import Any, Unpack

from tasksupport import _running, _shared
from tasksupport._blobs import Bytes, StrPath
from tasksupport._options import Options, SpawnOptions, check_options
from tasksupport._subtasks import Handle
from tasksupport._task import RunningTask

_MAP_WINDOW = 1024
"""Enough subtasks to keep a large hive busy, without reading an endless iterable to its end."""


def _task() -> RunningTask:
    if _running.task is None:
        from tasksupport._plain import root

        _running.task = root
    return _running.task.of_this_thread()


def finalize(result: object) -> None:
    """Records the task's result as it is now. The script runs on; a second call raises."""
    _task().finalize(result)


class _CurrentTask:
    """The task that this script is running as."""

    __slots__ = ()
    finalize = staticmethod(finalize)

    @property
    def args(self) -> tuple[Any, ...]:
        """Read this after defining the script's classes, if arguments are instances of them."""
        task = _task()
        task.args_were_read = True
        return task.args

    @property
    def id(self) -> str:
        """The item's number, and for each level of subtask a dot and a hash."""
        id = _task().id
        return ".".join(filter(None, (str(int.from_bytes(id[:8])), id[8:].hex(".", 8))))

    @property
    def attempt(self) -> int:
        """Counted from 1."""
        return _task().attempt

    @property
    def drone(self) -> str:
        return _task().drone

    def progress(self, done: float, total: float) -> None:
        """Feeds the progress bar. It is cheap enough to call in a loop."""
        done, total = float(done), float(total)
        if not (0 <= done < float("inf") and 0 <= total < float("inf")):
            raise ValueError(f"progress takes two finite numbers from 0 up, not {done}, {total}.")
        task = _task()
        task.host.progress(task, done, total)

    def checkpoint(self, value: object) -> None:
        """Keeps the value as it is now, with the files written so far, for the task's next attempt.

        It is cheap enough to call in a loop: only the newest is sent and kept.
        """
        _task().checkpoint(value)

    def restore(self, default: object = None) -> Any:
        """The value of the task's last checkpoint, or `default` if it has none."""
        return _task().restore(default)

    def save(self, name: StrPath, data_or_path: Bytes | StrPath) -> None:
        """Sends a file back. A `str` is taken as a path if that exists, and otherwise as text."""
        _task().save(name, data_or_path)

    def __reduce__(self) -> str:
        return "CurrentTask"


CurrentTask = _CurrentTask()


def spawn(script: StrPath, /, *args: object, **options: Unpack[SpawnOptions]) -> Handle:
    """Starts a subtask. Handles among the arguments are first replaced by their results."""
    task = _task()
    return task.ensure_subtasks().spawn(_script_name(task, script), args, check_options(options))


def map(
    script: StrPath, iterable: Iterable[object], /, *args: object, **options: Unpack[SpawnOptions]
) -> Iterator[Any]:
    """Yields, in order, the result of one subtask per item. It reads at most 1,024 items ahead."""
    task = _task()
    return _results(task, _script_name(task, script), iter(iterable), args, check_options(options))


def _results(
    task: RunningTask,
    script: str,
    items: Iterator[object],
    args: tuple[object, ...],
    options: Options,
) -> Iterator[Any]:
    window: deque[Handle] = deque()
    for item in items:
        window.append(task.ensure_subtasks().spawn(script, (item, *args), options))
        while window and (len(window) == _MAP_WINDOW or window[0]._has_ended()):
            yield window.popleft().result()
    while window:
        yield window.popleft().result()


def _script_name(task: RunningTask, script: StrPath) -> str:
    if not isinstance(script, str | os.PathLike):
        raise TypeError(f"A subtask is a script, such as 'work.py', not {type(script).__name__}.")
    return task.host.script_name(task, os.fspath(script))


def as_completed(handles: Iterable[Handle]) -> Iterator[Handle]:
    """Yields each handle once, as its subtask ends."""
    subtasks = _task().ensure_subtasks()
    handles = list(handles)
    if not all(isinstance(handle, Handle) and handle._owner is subtasks for handle in handles):
        raise TypeError("as_completed takes the handles that this task got from spawn.")
    return subtasks.as_completed(handles)


def share(value: object) -> _shared.Shared:
    """A reference to pass as an argument. The value crosses the network once per drone."""
    store = _task().host.store
    shared = _shared.share(value, store)
    store.hold(shared, shared.blobs)
    return shared


def import_(name: StrPath) -> ModuleType:
    """Imports a shipped dependency by module name, such as "tools", or file name: "tools.py"."""
    name = os.fspath(name)
    if not name.endswith(".py"):
        return _import_module(name.removesuffix(".zip").strip("/").replace("/", "."))
    task = _task()
    path = task.host.locate(task, name)
    stem = os.path.basename(name).removesuffix(".py")
    return _import_module(stem) if path is None else _import_file(stem, path)


def _import_module(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise
        raise ModuleNotFoundError(f"{error}. Ship it with --dep.", name=error.name) from None


def _import_file(name: str, path: str) -> ModuleType:
    from importlib.util import find_spec, module_from_spec, spec_from_file_location

    name = name.replace(".", "_")
    # The plain name is used unless `import` would give another file for it.
    while (found := find_spec(name)) and os.path.realpath(found.origin or "") != os.path.realpath(
        path
    ):
        name += "_"
    if name in sys.modules:
        return sys.modules[name]
    spec = spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[name] = module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[name]
        raise
    return module
