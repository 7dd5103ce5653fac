"""Looks after the worker threads that trio keeps for ten seconds, in case they are wanted."""

import sys
import threading
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

import trio

RESERVE = 12
_TIMED_OUT = SimpleNamespace(acquire=lambda timeout: False)
_keepers: set[trio.lowlevel.Task] = set()


async def keep_idle_threads() -> None:
    """Python 3.12 starts no thread while it exits, and a client may have work left by then."""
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
            await trio.sleep(4)
    finally:
        _keepers.discard(task)


def end_idle_threads() -> None:
    """trio has no call for this. Should a later one be built differently, its threads time out."""
    with suppress(ImportError, AttributeError, KeyError):
        from trio._core._thread_cache import THREAD_CACHE

        while not _keepers:
            _end(THREAD_CACHE._idle_workers.popitem()[0])


def _end(worker: Any) -> None:
    """Gives it a last job, which makes its next wait time out, in a cache that nobody draws on."""
    wake, thread = worker._worker_lock, worker._thread
    worker._thread_cache = SimpleNamespace(_idle_workers={})
    worker._job = lambda: setattr(worker, "_worker_lock", _TIMED_OUT), lambda outcome: None, None
    wake.release()
    thread.join(1.0)
