"""A runner's own process on Windows, which has few signals, no timers and no fork."""

import msvcrt
import os
import sys
from collections.abc import Callable, Sequence
from ctypes.wintypes import BOOL, HANDLE, UINT
from functools import cache
from typing import TYPE_CHECKING, Any

from ..runner_mark import MARK
from . import calls, job_objects, peak_memory, stop_request

assert sys.platform == "win32" or not TYPE_CHECKING

SIGNAL_NAMES = ("INT", "ABRT", "TERM", "BREAK")
INPUT_NEWLINE = None
_NO_ERROR_WINDOWS = 0x1 | 0x2 | 0x8000
_UTF_8 = 65001

_set_error_mode = calls.unchecked("SetErrorMode", UINT, UINT)
_set_output_code_page = calls.unchecked("SetConsoleOutputCP", BOOL, UINT)


def prepare() -> None:
    _set_error_mode(_NO_ERROR_WINDOWS)  # A crash would wait for somebody to close its window.
    _set_output_code_page(_UTF_8)  # cmd.exe and many programs print in this, even into a pipe.
    if "PYTHONIOENCODING" not in os.environ:
        for stream in (sys.stdout, sys.stderr):
            stream.reconfigure(encoding="utf-8", errors=stream.errors)  # type: ignore[union-attr]
    _own_job()
    stop_request.listen(os.environ[MARK])


@cache
def _own_job() -> job_objects.JobObject:
    """It is inside the drone's, and leaves out a virtual environment's launcher."""
    job = job_objects.JobObject(kill_on_close=False)
    job.add(os.getpid())
    return job


def descendants() -> set[int]:
    return _own_job().pids() - {os.getpid()}


def has_children() -> bool:
    return bool(descendants())


def _nothing(*_: object) -> Any:
    return None


blocked_signals = block_signals = read_timer = cancel_timer = _nothing
read_time_zone = call_before_fork = _nothing
exit_within = _nothing  # The drone ends a runner that takes too long.


def watch_own_memory() -> Callable[[], int]:
    return lambda: int(peak_memory.own_counters().private)


def hold_working_folder() -> Callable[[], None]:
    folder = os.getcwd()
    return lambda: os.chdir(folder)


def watch_standard_streams(originals: Sequence[int]) -> Callable[[], bool]:
    """Pipes have no inode here."""
    same = calls.unchecked("CompareObjectHandles", BOOL, HANDLE, HANDLE, library="kernelbase")
    handles = [*map(msvcrt.get_osfhandle, originals)]
    return lambda: all(map(same, handles, map(msvcrt.get_osfhandle, range(3))))
