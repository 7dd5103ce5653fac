"""Tells the user what Hive is doing when it has much to read before a job can start."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

SLOW_SECONDS = 3.0
_TEXT = "reading the files to ship; the next time, only those that have changed are read"


@contextmanager
def saying_if_slow(notify: Callable[[str], None], text: str = _TEXT) -> Iterator[None]:
    timer = threading.Timer(SLOW_SECONDS, notify, [text])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
