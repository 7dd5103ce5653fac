"""Turns the console's events into signals."""

import ctypes
import signal
import sys
import time
from ctypes import wintypes
from functools import cache
from typing import TYPE_CHECKING

from . import calls

assert sys.platform == "win32" or not TYPE_CHECKING

HANGUP = signal.SIGBREAK
"""Windows has no SIGHUP, and this is the number that its C library gives a closed window."""
_BREAK, _CLOSE = 1, 2
_CLOSING_SECONDS = 5.0
"""Windows ends the process this long after its window has closed."""


def on_console_event(event: int) -> bool:
    """Runs in a thread that Windows makes. Returns whether the event has been dealt with."""
    if event == _BREAK:
        signal.raise_signal(signal.SIGTERM)
    elif event == _CLOSE:
        signal.raise_signal(HANGUP)
        time.sleep(_CLOSING_SECONDS)  # the process ends as soon as this returns
    return event in (_BREAK, _CLOSE)


_handler = ctypes.WINFUNCTYPE(wintypes.BOOL, wintypes.DWORD)(on_console_event)


@cache
def hear_console() -> None:
    # The newest handler is asked first, so this one comes before Python's own.
    calls.add_console_handler(_handler, True)
