"""The signals by which a person or a supervisor ends a command or a node.

They are SIGINT for Ctrl-C, SIGTERM, and HANGUP for a terminal that has closed. On Windows, once
`hear_console` has been called, Ctrl-Break arrives as SIGTERM and a closed window as HANGUP.
"""

import signal
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import TypeVar

if sys.platform == "win32":
    from .windows.signals import HANGUP, hear_console
else:
    HANGUP = signal.SIGHUP

    def hear_console() -> None:
        pass


LONGEST_WAIT = 0.2 if sys.platform == "win32" else None
"""In seconds, for the main thread. On Windows no signal ends a wait for a lock or a queue."""

T = TypeVar("T")


def interruptibly(wait: Callable[[float | None], object], timeout: float | None = None) -> bool:
    """Calls `wait(timeout)`, in short steps if only that lets Ctrl-C through."""
    if LONGEST_WAIT is None:
        return bool(wait(timeout))
    deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
    while (left := deadline - time.monotonic()) > LONGEST_WAIT:
        if wait(LONGEST_WAIT):
            return True
    return bool(wait(max(0.0, left)))


def next_of(queue: "SimpleQueue[T]") -> T:
    """As `queue.get()`, which on Windows no Ctrl-C interrupts."""
    while True:
        with suppress(Empty):
            return queue.get(timeout=LONGEST_WAIT)


def stop_signals() -> list[int]:
    """SIGTERM, and HANGUP unless it is ignored, as it is under nohup. The caller handles them."""
    hear_console()
    ignored = signal.getsignal(HANGUP) is signal.SIG_IGN
    return [signal.SIGTERM] if ignored else [signal.SIGTERM, HANGUP]


__all__ = ["HANGUP", "LONGEST_WAIT", "interruptibly", "next_of", "stop_signals"]
