"""A runner's own process on Linux and macOS."""

import os
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING

from ..pipes import move_descriptor

assert sys.platform != "win32" or not TYPE_CHECKING

try:  # This is `signal` without the enums, which are slow to import and to make.
    _signal = import_module("_signal")
except ImportError:
    _signal = import_module("signal")

SIGNAL_NAMES = "HUP INT QUIT ABRT USR1 USR2 PIPE ALRM TERM CHLD VTALRM PROF XCPU WINCH".split()  # noqa: SIM905
INPUT_NEWLINE = "\n"

blocked_signals = partial(_signal.pthread_sigmask, _signal.SIG_BLOCK, ())
block_signals = partial(_signal.pthread_sigmask, _signal.SIG_SETMASK)
cancel_timer = partial(_signal.setitimer, _signal.ITIMER_REAL, 0)
read_time_zone = time.tzset


def prepare() -> None:
    """The way in which the process was started has done all that is needed."""


def read_timer() -> float:
    return float(_signal.getitimer(_signal.ITIMER_REAL)[0])


def exit_within(seconds: int) -> None:
    _signal.signal(_signal.SIGALRM, _signal.SIG_DFL)
    _signal.alarm(seconds)


def call_before_fork(function: Callable[[], object]) -> None:
    os.register_at_fork(before=function)


def has_children() -> bool:
    try:
        os.waitpid(-1, os.WNOHANG)
    except ChildProcessError:
        return False
    return True


def watch_own_memory() -> Callable[[], int]:
    """Without /proc, the peak serves, since a leak raises that too."""
    statm, page_bytes = -1, os.sysconf("SC_PAGE_SIZE")
    with suppress(OSError):
        statm = move_descriptor(os.open("/proc/self/statm", os.O_RDONLY))

    def size() -> int:
        with suppress(OSError, ValueError):
            _, resident, mapped_files, *_ = os.pread(statm, 256, 0).split()
            return (int(resident) - int(mapped_files)) * page_bytes
        import resource

        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return peak if sys.platform == "darwin" else peak * 1024

    return size


def hold_working_folder() -> Callable[[], None]:
    folder = os.open(".", getattr(os, "O_PATH", os.O_RDONLY))

    def go_back() -> None:
        os.fchdir(folder)
        os.close(folder)

    return go_back


def watch_standard_streams(originals: Sequence[int]) -> Callable[[], bool]:
    inodes = [os.fstat(fd).st_ino for fd in originals]
    return lambda: [os.fstat(fd).st_ino for fd in range(3)] == inodes
