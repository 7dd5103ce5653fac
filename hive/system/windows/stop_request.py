"""Stands in for SIGTERM, which one Windows process cannot send to another.

The drone sets an event. The runner then raises SIGTERM in itself, and sends Ctrl-C to the other
processes on its console, which is a hidden one of its own.
"""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from ctypes.wintypes import BOOL, BOOLEAN, DWORD, HANDLE, LPCWSTR, LPVOID
from importlib import import_module
from typing import TYPE_CHECKING

from . import calls

assert sys.platform == "win32" or not TYPE_CHECKING

_SYNCHRONIZE = 0x100000
_CTRL_C = 0
_C_RUNTIME = ctypes.CDLL("ucrtbase")
_signal = import_module("_signal")  # `signal` would hide a user's file of that name
_postponed: list[bool] = []
"""While a program runs, whether the runner has been asked to stop."""

_open_event = calls.checked("OpenEventW", HANDLE, DWORD, BOOL, LPCWSTR)
_call_when_set = calls.checked(
    "RegisterWaitForSingleObject", BOOL, LPVOID, HANDLE, LPVOID, LPVOID, DWORD, DWORD
)
_signal_console = calls.unchecked("GenerateConsoleCtrlEvent", BOOL, DWORD, DWORD)


def event_name(mark: str) -> str:
    return f"hive-stop-{mark}"


def listen(mark: str) -> None:
    """A thread of Windows' own does the waiting, so tasks see no thread."""
    calls.add_console_handler(None, False)  # Programs would inherit a drone's ignoring of Ctrl-C.
    event = _open_event(_SYNCHRONIZE, False, event_name(mark))
    _call_when_set(ctypes.byref(HANDLE()), event, _on_request, None, -1, 0)


@ctypes.WINFUNCTYPE(BOOL, DWORD)  # type: ignore[untyped-decorator]
def _ignore_ctrl_c(event: int) -> bool:
    return event == _CTRL_C


@ctypes.WINFUNCTYPE(None, LPVOID, BOOLEAN)  # type: ignore[untyped-decorator]
def _on_request(*_: object) -> None:
    if is_postponed := bool(_postponed):
        _postponed[:] = [True]
    if calls.add_console_handler(_ignore_ctrl_c, True):
        _signal_console(_CTRL_C, 0)
    if not is_postponed:
        _terminate()


@contextmanager
def postponed() -> Iterator[None]:
    """A virtual environment's launcher ends a runner's programs as soon as the runner ends."""
    _postponed[:] = [False]
    try:
        yield
    finally:
        if _postponed.pop():
            _terminate()


def _terminate() -> None:
    if _signal.getsignal(calls.SIGTERM) == _signal.SIG_DFL:
        os._exit(128 + calls.SIGTERM)
    _C_RUNTIME["raise"](calls.SIGTERM)
    _interrupt_sleep()


def _interrupt_sleep() -> None:
    """Python does this only for SIGINT. Without it, the handler runs when the sleep is over."""
    with suppress(AttributeError, OSError):
        event_of_sleep = ctypes.pythonapi["_PyOS_SigintEvent"]
        event_of_sleep.restype = HANDLE
        calls.set_event(event_of_sleep())
