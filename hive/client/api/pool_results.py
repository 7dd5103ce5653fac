"""What `hive.Pool`'s methods return. They behave as their namesakes in multiprocessing do."""

import multiprocessing
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from functools import partial
from typing import Any, Self

from hive.client.api.functions.calls import failed_future
from hive.client.api.future import stop
from hive.errors import HiveError
from hive.system.signals import interruptibly

UNFINISHED_CALLS = 32768
"""`imap` reads no more items while this many of its calls have not ended."""


class AsyncResult:
    """The outcome of `apply_async`, `map_async` or `starmap_async`."""

    def __init__(
        self,
        futures: "list[Future[Any]]",
        combine: Callable[[list[Any]], Any],
        callback: Callable[[Any], object] | None,
        error_callback: Callable[[BaseException], object] | None,
    ) -> None:
        self._futures = futures
        self._combine = combine
        self._callback, self._error_callback = callback, error_callback
        self._lock = threading.Lock()
        self._left = len(futures)
        self._value: Any = []
        self._error: BaseException | None = None
        self._ready = threading.Event()
        if not futures:
            self._ready.set()
        for future in futures:
            future.add_done_callback(self._on_done)

    def ready(self) -> bool:
        return self._ready.is_set()

    def successful(self) -> bool:
        if not self.ready():
            raise ValueError(f"{self!r} not ready")
        return self._error is None

    def wait(self, timeout: float | None = None) -> None:
        interruptibly(self._ready.wait, timeout)

    def get(self, timeout: float | None = None) -> Any:
        if not interruptibly(self._ready.wait, timeout):
            raise multiprocessing.TimeoutError
        if self._error is not None:
            raise self._error
        return self._value

    def _get_or_stop(self) -> Any:
        """For the methods that wait. Once one is interrupted, nobody can collect its calls."""
        try:
            self.wait()
        except BaseException:
            stop(*self._futures)
            raise
        return self.get()

    def _on_done(self, future: "Future[Any]") -> None:
        with self._lock:
            if self._error is None:
                self._error = _error_of(future)
            self._left -= 1
            if self._left:
                return
        futures, self._futures = self._futures, []
        try:
            if self._error is None:
                self._value = self._combine([each.result() for each in futures])
                if self._callback:
                    self._callback(self._value)
            elif self._error_callback:
                self._error_callback(self._error)
        finally:
            self._ready.set()


class ResultIterator:
    """The results of `imap` or `imap_unordered`. It can go on after a call that raised."""

    def __init__(self, ordered: bool, chunked: bool) -> None:
        self._ordered = ordered
        self._chunked = chunked
        self._changed = threading.Condition()
        self._unfinished: set[Future[Any]] = set()
        self._turns: deque[Future[Any]] = deque()
        """The futures in the order of their results: as submitted, or else as they end."""
        self._chunk: deque[Any] = deque()
        self._fed = False
        self._interrupted = False

    def __iter__(self) -> Self:
        return self

    def next(self, timeout: float | None = None) -> Any:
        """Interrupting it stops the remaining calls."""
        with self._changed:
            if not self._chunk:
                future = self._take_future(timeout)
                if (error := _error_of(future)) is not None:
                    raise error
                self._chunk.extend(future.result() if self._chunked else [future.result()])
            return self._chunk.popleft()

    __next__ = next

    def _take_future(self, timeout: float | None) -> "Future[Any]":
        try:
            if not interruptibly(partial(self._changed.wait_for, self._can_answer), timeout):
                raise multiprocessing.TimeoutError
        except KeyboardInterrupt:
            self._interrupted = True
            stop(*self._unfinished)
            raise
        if not self._turns:
            raise StopIteration
        return self._turns.popleft()

    def _has_room(self) -> bool:
        return len(self._unfinished) < UNFINISHED_CALLS

    def _can_answer(self) -> bool:
        return self._turns[0].done() if self._turns else self._fed and not self._unfinished

    def _feed(self, futures: "Iterator[Future[Any]]") -> None:
        """Runs on a thread of its own. An error from the items is raised in its turn."""
        try:
            for future in futures:
                self._add(future)
                if self._interrupted:
                    stop(future)
                    break
        except BaseException as error:
            self._add(failed_future(error))
        with self._changed:
            self._fed = True
            self._changed.notify_all()

    def _add(self, future: "Future[Any]") -> None:
        with self._changed:
            interruptibly(partial(self._changed.wait_for, self._has_room))
            self._unfinished.add(future)
            if self._ordered:
                self._turns.append(future)
        future.add_done_callback(self._on_done)

    def _on_done(self, future: "Future[Any]") -> None:
        with self._changed:
            self._unfinished.discard(future)
            if not self._ordered:
                self._turns.append(future)
            self._changed.notify_all()


def _error_of(future: "Future[Any]") -> BaseException | None:
    if future.cancelled():
        return HiveError("the pool was terminated or interrupted before the call had finished")
    return future.exception()
