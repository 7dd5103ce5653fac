"""Reads and restores the process-wide settings that a script may change.

Each task must find them as a new process would have them.
"""

import builtins
import gc
import os
import sys
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from ..system import runner_process
from ..system.runner_process import blocked_signals
from . import recursion
from .changes import apply_change, equal
from .internals import environment, locale, signal

_SIGNALS = [getattr(signal, f"SIG{name}") for name in runner_process.SIGNAL_NAMES]
_builtins = vars(builtins)
_modules = sys.modules

ProcessState = tuple[Any, ...]
"""One entry for each setting, in the order of `_WRITERS`."""


def _umask() -> int:
    umask = os.umask(0o077)
    os.umask(umask)
    return umask


def _read(umask: int | None) -> ProcessState:
    """Containers are not copied, since this runs after every task and must be quick."""
    return (
        environment,
        _builtins,
        warnings.filters,
        tuple(map(signal.getsignal, _SIGNALS)),
        blocked_signals(),
        umask,
        recursion.limit,
        sys.get_int_max_str_digits(),
        sys.getswitchinterval(),
        gc.isenabled(),
        gc.get_threshold(),
        locale.setlocale(locale.LC_ALL),
        (sys.excepthook, sys.unraisablehook, threading.excepthook, warnings.showwarning),
        (sys.gettrace(), sys.getprofile()),
        _modules["_socket"].getdefaulttimeout() if "_socket" in _modules else None,
        # A script's own `logging.py` may have taken the name.
        _read_logging() if hasattr(_modules.get("logging"), "captureWarnings") else _NO_LOGGING,
    )


def capture() -> ProcessState:
    return _copy(_read(_umask()))


def capture_without_umask() -> ProcessState:
    """Safe while other threads make files. The umask can be read only by changing it."""
    return _copy(_read(None))


def _copy(state: ProcessState) -> ProcessState:
    return tuple([part.copy() if type(part) in (dict, list) else part for part in state])


def with_change(state: ProcessState, before: ProcessState, after: ProcessState) -> ProcessState:
    """`state`, changed as `before` was to become `after`."""
    logging = _change_logging(state[-1], before[-1], after[-1])
    return *apply_change(state[:-1], before[:-1], after[:-1]), logging


def restore(wanted: ProcessState, ending: bool = False) -> bool:
    """Returns whether anything had changed."""
    return replace(_read(_umask()), wanted, ending)


def replace(found: ProcessState, wanted: ProcessState, ending: bool = False) -> bool:
    """As `restore`, for a caller that has just read the state."""
    if equal(found, wanted):
        return False
    if ending:
        _close_log_handlers(found[-1][1], wanted[-1][1])
    for write, old, new in zip(_WRITERS, found, wanted, strict=True):
        if not equal(old, new):
            write(new)
    return True


def _write_environment(wanted: dict[Any, Any]) -> None:
    for name in environment.keys() - wanted.keys():
        del os.environ[os.fsdecode(name)]
    for name, value in wanted.items() - environment.items():
        os.environ[os.fsdecode(name)] = os.fsdecode(value)
    runner_process.read_time_zone()


def _write_builtins(wanted: dict[str, Any]) -> None:
    _builtins.update(wanted)
    for name in _builtins.keys() - wanted.keys():
        del _builtins[name]


def _write_warnings(wanted: list[Any]) -> None:
    warnings.resetwarnings()
    warnings.filters = wanted[:]


def _write_signals(wanted: tuple[Any, ...]) -> None:
    for number, handler in zip(_SIGNALS, wanted, strict=True):
        if handler is not None:
            signal.signal(number, handler)


def _write_hooks(wanted: tuple[Any, ...]) -> None:
    sys.excepthook, sys.unraisablehook, threading.excepthook, warnings.showwarning = wanted


def _write_tracing(wanted: tuple[Any, Any]) -> None:
    sys.settrace(wanted[0])
    sys.setprofile(wanted[1])


_NO_LOGGING: tuple[int, dict[Any, Any]] = (0, {})


def _loggers() -> list[Any]:
    logging = _modules["logging"]
    named = list(logging.root.manager.loggerDict.values())
    return [logging.root, *[logger for logger in named if type(logger) is not logging.PlaceHolder]]


def _default_state(logger: Any) -> tuple[Any, ...]:
    return _modules["logging"].WARNING if logger.parent is None else 0, [], [], True, False


def _read_logging() -> tuple[int, dict[Any, Any]]:
    """The loggers that have been configured. Adding a NullHandler does not count."""
    logging = _modules["logging"]
    configured = {}
    for each in _loggers():
        unusual = each.level or each.handlers or each.filters or each.disabled
        if unusual or not each.propagate or each is logging.root:
            handlers = [h for h in each.handlers if type(h) is not logging.NullHandler]
            state = each.level, handlers, each.filters[:], each.propagate, each.disabled
            if state != _default_state(each):
                configured[each] = state
    return logging.root.manager.disable, configured


def _write_logging(wanted: tuple[int, dict[Any, Any]]) -> None:
    logging = _modules["logging"]
    for logger in _loggers():
        state = wanted[1].get(logger) or _default_state(logger)
        logger.level, handlers, logger.filters[:], logger.propagate, logger.disabled = state
        logger.handlers = [h for h in logger.handlers if type(h) is logging.NullHandler] + handlers
    logging.disable(wanted[0])


def _change_logging(*states: tuple[int, dict[Any, Any]]) -> tuple[int, dict[Any, Any]]:
    disabled, configured = zip(*states, strict=True)
    loggers = {
        logger: apply_change(*[each.get(logger) or _default_state(logger) for each in configured])
        for logger in set().union(*configured)
    }
    return apply_change(*disabled), {
        key: state for key, state in loggers.items() if state != _default_state(key)
    }


def _close_log_handlers(configured: dict[Any, Any], lasting: dict[Any, Any]) -> None:
    kept = [handler for state in lasting.values() for handler in state[1]]
    for state in configured.values():
        for handler in state[1]:
            with suppress(Exception):
                handler.flush()
                if handler not in kept:
                    handler.close()


_WRITERS: tuple[Callable[[Any], object], ...] = (
    _write_environment,
    _write_builtins,
    _write_warnings,
    _write_signals,
    runner_process.block_signals,
    os.umask,
    recursion.set_limit,
    sys.set_int_max_str_digits,
    sys.setswitchinterval,
    lambda enabled: gc.enable() if enabled else gc.disable(),
    lambda thresholds: gc.set_threshold(*thresholds),
    lambda name: locale.setlocale(locale.LC_ALL, name),
    _write_hooks,
    _write_tracing,
    lambda seconds: _modules["_socket"].setdefaulttimeout(seconds),
    _write_logging,
)
