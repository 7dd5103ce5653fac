"""Tells the user what Hive is doing when it has many files to read."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

SLOW_SECONDS = 3.0
_TEXT = "reading the files to ship; the next time, only those that have changed are read"


@contextmanager
def saying_if_slow(notify: Callable[[str], None]) -> Iterator[None]:
    timer = threading.Timer(SLOW_SECONDS, notify, [_TEXT])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
