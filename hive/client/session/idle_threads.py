"""Controls trio's idle worker threads, which otherwise live on for ten seconds.

A client needs some to be ready while Python exits, and none to be left after it has closed.
"""

import sys
import threading
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

import trio

RESERVE = 12
"""More threads than a client and its embedded hive use at once."""
_TIMED_OUT = SimpleNamespace(acquire=lambda timeout: False)
_keepers: set[trio.lowlevel.Task] = set()


async def keep_idle_threads() -> None:
    """Keeps threads ready on Python 3.12, which cannot start one while it exits."""
    if sys.version_info[:2] != (3, 12):
        return
    _keepers.add(task := trio.lowlevel.current_task())
    try:
        while True:
            all_taken = threading.Event()
            with suppress(RuntimeError):
                for _ in range(RESERVE):
                    trio.lowlevel.start_thread_soon(all_taken.wait, lambda outcome: None)
            all_taken.set()
            await trio.sleep(4)  # well within the ten seconds
    finally:
        _keepers.discard(task)


def end_idle_threads() -> None:
    """Uses trio's private parts. If those change, the threads are left to time out."""
    with suppress(ImportError, AttributeError, KeyError):
        from trio._core._thread_cache import THREAD_CACHE

        while not _keepers:
            _end(THREAD_CACHE._idle_workers.popitem()[0])


def _end(worker: Any) -> None:
    """Takes the worker out of trio's cache, with a job that makes its next wait time out."""
    wake, thread = worker._worker_lock, worker._thread
    worker._thread_cache = SimpleNamespace(_idle_workers={})
    worker._job = lambda: setattr(worker, "_worker_lock", _TIMED_OUT), lambda outcome: None, None
    wake.release()
    thread.join(1.0)
