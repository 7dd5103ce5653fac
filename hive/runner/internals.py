"""Every private detail of CPython and of libraries that a runner relies on.

They let one process run many scripts. `broken_hook` tries each by its effect when a runner starts,
and `libraries_are_understood` checks those of modules that are imported later. Where one fails,
each task gets a process of its own, which is slower and needs none of them.
"""

import _thread
import atexit
import importlib
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_modules = sys.modules
_set_recursion_limit = sys.setrecursionlimit
_PROBE = "_hive_probe"
_PROBE_SECONDS = 5
"""A thread that has not started or ended by then counts as a failure of the probe."""


def _c_module(name: str) -> Any:
    """`_signal` is `signal` without the enums, which make reading each handler ten times slower."""
    try:
        return importlib.import_module(f"_{name}")
    except ImportError:
        return importlib.import_module(name)


signal, locale = _c_module("signal"), _c_module("locale")


# Imports

ImportFunction = Callable[..., Any]


def wrap_first_imports(begin: Callable[[str], Any], end: Callable[[Any], None]) -> ImportFunction:
    """Calls `begin(name)` before each module's first import, and `end` with its result after it.

    Unlike a finder or `__import__`, this never runs for a module that is already loaded. Returns
    the function that it replaced.
    """
    bootstrap = vars(_modules["_frozen_importlib"])
    standard: ImportFunction = bootstrap["_find_and_load_unlocked"]

    def watched(name: str, *args: object, **kwargs: object) -> Any:
        begun = begin(name)
        try:
            return standard(name, *args, **kwargs)
        except BaseException as error:
            error.__traceback__ = error.__traceback__ and error.__traceback__.tb_next
            raise
        finally:
            end(begun)

    # Warnings skip the frames of this file when they look for the line to blame.
    watched.__code__ = watched.__code__.replace(co_filename=standard.__code__.co_filename)
    bootstrap["_find_and_load_unlocked"] = watched
    return standard


def _imports_are_seen() -> bool:
    events: list[object] = []

    class Finder:
        def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
            return ModuleSpec(name, self) if name == _PROBE else None  # type: ignore[arg-type]

        def create_module(self, spec: ModuleSpec) -> None:
            events.append("created")

        def exec_module(self, module: ModuleType) -> None:
            events.append("executed")

    standard = wrap_first_imports(events.append, lambda _: events.append("ended"))
    sys.meta_path.insert(0, Finder())
    try:
        __import__(_PROBE)
    finally:
        del sys.meta_path[0]
        _modules.pop(_PROBE, None)
        vars(_modules["_frozen_importlib"])["_find_and_load_unlocked"] = standard
    return events == [_PROBE, "created", "executed", "ended"]


def namespace_folders(module: ModuleType) -> list[str]:
    """The public `__path__` of a namespace package cannot be read once its parent is unloaded."""
    path = vars(module).get("__path__", ())
    with suppress(KeyError):
        return getattr(path, "_path", None) or list(path)
    return []


# The interpreter

environment: dict[Any, Any] = getattr(os.environ, "_data", {})
"""The dict behind `os.environ`, which is much quicker to compare. It has bytes, or text."""


def _environment_is_live() -> bool:
    os.environ[name := _PROBE.upper()] = "1"
    seen = environment.items() & {(name, "1"), (name.encode(), b"1")}
    del os.environ[name]
    return bool(seen) and not seen & environment.items()


def forget_warnings() -> None:
    """Makes loaded modules give again the warnings that they give only once."""
    warnings._filters_mutated()  # type: ignore[attr-defined]


def _warnings_are_forgotten() -> bool:
    registry: dict[Any, Any] = {}
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("default")
        for _ in range(2):
            warnings.warn_explicit(_PROBE, UserWarning, _PROBE, 1, registry=registry)
            forget_warnings()
    return len(given) == 2


def stack_depth() -> int:
    """Counting frames would be slower, and miss the calls through C that the interpreter counts."""
    try:
        _set_recursion_limit(1)
    except RecursionError as refusal:
        return int(str(refusal).partition("depth ")[2].partition(":")[0])
    raise AssertionError("the interpreter accepted a recursion limit of 1")


def _depth_is_counted() -> bool:
    limit = sys.getrecursionlimit()
    try:
        return (lambda: stack_depth())() == stack_depth() + 1
    finally:
        _set_recursion_limit(limit)


def watch_exit_calls() -> Callable[[], bool]:
    """Returns a test of whether `atexit` may have anything to call. In doubt, it says yes."""
    count = getattr(atexit, "_ncallbacks", lambda: -1)
    before = count()
    counted = atexit.register(lambda: None)
    is_reliable = (before, count()) == (0, 1)
    atexit.unregister(counted)
    after = count()  # Some Pythons go on counting a call that was unregistered.
    return lambda: not is_reliable or count() != after


# Threads

other_threads: Callable[[], int] = getattr(_thread, "_count", lambda: -1)
"""How many threads there are besides the main one, including those that `threading` never saw."""


def _threads_are_counted() -> bool:
    def count_becomes(count: int) -> bool:
        deadline = time.monotonic() + _PROBE_SECONDS
        while other_threads() != count and time.monotonic() < deadline:
            time.sleep(0.00005)
        return other_threads() == count

    before, gate = other_threads(), _thread.allocate_lock()
    if before < 0:
        return False
    with gate:
        _thread.start_new_thread(gate.acquire, ())
        counted = count_becomes(before + 1)
    return counted and count_becomes(before)


def thread_exit_calls() -> list[Callable[[], object]]:
    """What Python calls before it waits for threads. This is how pools tell theirs to end."""
    return threading._threading_atexits  # type: ignore[attr-defined, no-any-return]


def _thread_exit_calls_are_listed() -> bool:
    called: list[int] = []
    threading._register_atexit(called.append, 1)  # type: ignore[attr-defined]
    thread_exit_calls().pop()()
    return called == [1]


def allow_pools_again() -> None:
    """After their exit calls, these libraries would refuse to start a pool."""
    for name, flag in (
        ("concurrent.futures.thread", "_shutdown"),
        ("concurrent.futures.process", "_global_shutdown"),
        ("joblib.externals.loky.process_executor", "_global_shutdown"),
    ):
        if name in _modules:
            setattr(_modules[name], flag, False)


_PROBES = {
    "importlib._bootstrap._find_and_load_unlocked": _imports_are_seen,
    "os.environ._data": _environment_is_live,
    "warnings._filters_mutated": _warnings_are_forgotten,
    "the depth in a RecursionError": _depth_is_counted,
    "_thread._count": _threads_are_counted,
    "threading._threading_atexits": _thread_exit_calls_are_listed,
}


@cache
def broken_hook() -> str | None:
    """The name of a detail that does not work on this Python as a runner needs it to."""
    for name, works in _PROBES.items():
        try:
            if not works():
                return name
        except Exception:
            return name
    return None


# Libraries

_LAZY_DEFAULTS = (
    ("asyncio.events", "", "_event_loop_policy"),
    ("tempfile", "", "tempdir"),
    ("logging", "", "_warnings_showwarning"),
    ("multiprocessing.context", "_default_context", "_actual_context"),
)
"""Attributes that start as None and are filled in on first use: module, owner in it, and name."""
_OTHER_ATTRIBUTES = (
    ("multiprocessing.util", "", "_finalizer_registry"),
    ("multiprocessing.util", "", "_exit_function"),
    ("matplotlib.pyplot", "_pylab_helpers", "Gcf"),
)


def _owner(module: str, owner: str) -> Any:
    return getattr(_modules[module], owner, None) if owner else _modules[module]


def libraries_are_understood(is_shipped: Callable[[object], bool]) -> bool:
    """Whether the libraries that are loaded keep their state where this module looks for it."""
    return all(
        hasattr(_owner(module, owner), name) or is_shipped(_modules[module])
        for module, owner, name in _LAZY_DEFAULTS + _OTHER_ATTRIBUTES
        if module in _modules
    )


def lazy_defaults() -> list[tuple[Any, str]]:
    return [
        (_owner(module, owner), name)
        for module, owner, name in _LAZY_DEFAULTS
        if module in _modules
    ]


def figure_registry() -> Any:
    """Its `figs` are pyplot's open figures, on which the next `plot` would draw."""
    return getattr(_modules.get("matplotlib._pylab_helpers"), "Gcf", None)


def keep_shuffle_folders() -> None:
    """partd deletes the folders that it made when this process exits. Other workers use them."""
    getattr(_modules.get("partd.file"), "cleanup_files", []).clear()


def uses_multiprocessing() -> bool:
    util = _modules.get("multiprocessing.util")
    if util is None:
        return False
    finalizers = getattr(util, "_finalizer_registry", True)
    return bool(finalizers or _modules["multiprocessing"].active_children())


def end_multiprocessing() -> None:
    """Does what multiprocessing does at exit, and leaves it usable."""
    util: Any = _modules["multiprocessing.util"]
    if hasattr(util, "_exit_function"):
        util._exit_function()
        util._exiting = False
        return
    for child in _modules["multiprocessing"].active_children():
        if child.daemon:
            child.terminate()
        child.join()
