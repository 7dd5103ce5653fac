"""`hive.Pool`, which stands in for `multiprocessing.Pool`."""

import threading
import weakref
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self, Unpack

from hive.client.api.functions.packer import WorkerSettings
from hive.client.api.functions.workers import open_workers, worker_count
from hive.client.api.future import stop
from hive.client.api.pool_results import AsyncResult, ResultIterator
from hive.client.options import JobOptions

Function = Callable[..., Any]
Callback = Callable[[Any], object] | None

_CHUNKS_PER_WORKER = 4
"""How finely `multiprocessing.Pool.map` cuts its items when it is given no chunksize."""


class Pool:
    """Runs functions on a hive, with the arguments and methods of `multiprocessing.Pool`.

    `context` is ignored. The keywords are those of `hive.Executor`.
    """

    def __init__(
        self,
        processes: int | None = None,
        initializer: Callable[..., object] | None = None,
        initargs: Iterable[Any] = (),
        maxtasksperchild: int | None = None,
        context: object = None,
        *,
        address: str | None = None,
        local: bool = False,
        slots: int | None = None,
        **options: Unpack[JobOptions],
    ) -> None:
        workers = WorkerSettings(
            worker_count("processes", processes),
            initializer,
            tuple(initargs),
            worker_count("maxtasksperchild", maxtasksperchild),
        )
        self._functions = open_workers(address, local, slots, options, workers, False)
        self._calls = self._functions.jobs
        self._lock = threading.RLock()
        self._open = True
        self._feeding = 0
        """How many `imap` calls are still reading their items."""
        weakref.finalize(self, self._calls.close_when_idle).atexit = False

    @property
    def _processes(self) -> int:
        """Libraries size their work by this attribute of `multiprocessing.Pool`."""
        return self._functions.width()

    def apply(
        self, func: Function, args: Iterable[Any] = (), kwds: Mapping[str, Any] | None = None
    ) -> Any:
        return self.apply_async(func, args, kwds)._get_or_stop()

    def apply_async(
        self,
        func: Function,
        args: Iterable[Any] = (),
        kwds: Mapping[str, Any] | None = None,
        callback: Callback = None,
        error_callback: Callback = None,
    ) -> AsyncResult:
        self._check_open()
        future = self._functions.submit(func, tuple(args), dict(kwds or {}))
        return AsyncResult([future], lambda values: values[0], callback, error_callback)

    def map(self, func: Function, iterable: Iterable[Any], chunksize: int | None = None) -> Any:
        return self.map_async(func, iterable, chunksize)._get_or_stop()

    def map_async(
        self,
        func: Function,
        iterable: Iterable[Any],
        chunksize: int | None = None,
        callback: Callback = None,
        error_callback: Callback = None,
    ) -> AsyncResult:
        return self.starmap_async(func, zip(iterable), chunksize, callback, error_callback)

    def starmap(
        self, func: Function, iterable: Iterable[Iterable[Any]], chunksize: int | None = None
    ) -> Any:
        return self.starmap_async(func, iterable, chunksize)._get_or_stop()

    def starmap_async(
        self,
        func: Function,
        iterable: Iterable[Iterable[Any]],
        chunksize: int | None = None,
        callback: Callback = None,
        error_callback: Callback = None,
    ) -> AsyncResult:
        self._check_open()
        calls = [tuple(args) for args in iterable]
        chunks = _CHUNKS_PER_WORKER * (self._functions.workers.max_workers or 1)
        wanted = worker_count("chunksize", chunksize if calls else None) or -(-len(calls) // chunks)
        size = self._functions.chunk_size(wanted or 1)
        futures: list[Any] = []
        try:
            futures.extend(self._functions.submit_each(func, calls, size))
        except BaseException:
            stop(*futures)
            raise
        return AsyncResult(futures, _joined if size > 1 else list, callback, error_callback)

    def imap(self, func: Function, iterable: Iterable[Any], chunksize: int = 1) -> ResultIterator:
        return self._start_imap(func, iterable, chunksize, ordered=True)

    def imap_unordered(
        self, func: Function, iterable: Iterable[Any], chunksize: int = 1
    ) -> ResultIterator:
        return self._start_imap(func, iterable, chunksize, ordered=False)

    def share(self, value: object) -> object:
        """A stand-in to pass as an argument. The value crosses the network once per drone."""
        return self._functions.share(value)

    def close(self) -> None:
        """Takes no more work. What has been given to it still runs."""
        with self._lock:
            self._open = False
            if not self._feeding:
                self._calls.close_when_idle()

    def terminate(self) -> None:
        """Stops every call at once."""
        self._open = False
        self._calls.close()

    def join(self) -> None:
        """Waits for the work to end, after `close` or `terminate`."""
        if self._open:
            raise ValueError("Pool is still running")
        self._calls.wait_until_closed()

    def __enter__(self) -> Self:
        self._check_open()
        return self

    def __exit__(self, *_: object) -> None:
        self.terminate()

    def __reduce__(self) -> Any:
        raise NotImplementedError("pool objects cannot be passed between processes or pickled")

    def _check_open(self) -> None:
        if not self._open:
            raise ValueError("Pool not running")

    def _start_imap(
        self, func: Function, iterable: Iterable[Any], chunksize: int, ordered: bool
    ) -> ResultIterator:
        """As in multiprocessing, a thread reads the items, which may be slow or endless."""
        size = self._functions.chunk_size(worker_count("chunksize", chunksize) or 1)
        futures = self._functions.submit_each(func, zip(iterable), size)
        results = ResultIterator(ordered, chunked=size > 1)

        def feed() -> None:
            try:
                results._feed(futures)
            finally:
                with self._lock:
                    self._feeding -= 1
                    if not self._open:
                        self.close()

        with self._lock:
            self._check_open()
            self._feeding += 1
        threading.Thread(target=feed, name="hive-imap", daemon=True).start()
        return results


def _joined(chunks: list[list[Any]]) -> list[Any]:
    return [value for chunk in chunks for value in chunk]
