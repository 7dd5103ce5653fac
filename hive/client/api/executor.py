"""A `concurrent.futures.Executor` whose workers are the hive's drones."""

import concurrent.futures
import time
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from itertools import islice
from typing import Any, Literal, ParamSpec, Self, TypeVar, Unpack

from hive.client.api.functions.packer import WorkerSettings
from hive.client.api.functions.workers import open_workers, worker_count
from hive.client.api.future import stop, withdraw
from hive.client.options import JobOptions

P = ParamSpec("P")
T = TypeVar("T")


class Executor(concurrent.futures.Executor):
    """Runs functions, lambdas and closures on a hive, chosen as by `hive.connect`.

    It takes the arguments of `ProcessPoolExecutor`, and ignores `mp_context`. A string in the first
    place is the `address`. `slots` is the size of the embedded hive, if that is what is used, and
    `local` insists on one.
    """

    def __init__(
        self,
        max_workers: int | str | None = None,
        mp_context: object = None,
        initializer: Callable[..., object] | None = None,
        initargs: Iterable[Any] = (),
        *,
        max_tasks_per_child: int | None = None,
        address: str | None = None,
        local: bool = False,
        slots: int | None = None,
        **options: Unpack[JobOptions],
    ) -> None:
        if isinstance(max_workers, str):
            if address is not None or max_workers.isdecimal():
                raise TypeError(f"max_workers must be an integer, not {max_workers!r}")
            address, max_workers = max_workers, None
        workers = WorkerSettings(
            worker_count("max_workers", max_workers),
            initializer,
            tuple(initargs),
            worker_count("max_tasks_per_child", max_tasks_per_child),
        )
        self._functions = open_workers(address, local, slots, options, workers, finish_at_exit=True)
        self._calls = self._functions.jobs
        self._session = self._calls.session
        weakref.finalize(self, self._calls.close_when_idle).atexit = False

    @property
    def _max_workers(self) -> int:
        """dask and other libraries size their work by this attribute of the standard pools."""
        return self._functions.width()

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> "Future[T]":
        self._check_open()
        return self._functions.submit(fn, args, kwargs)

    def map(
        self,
        fn: Callable[..., T],
        *iterables: Iterable[Any],
        timeout: float | None = None,
        chunksize: int = 1,
        buffersize: int | None = None,
    ) -> Iterator[T]:
        """As the standard `map`. Interrupting it also stops the calls that are running."""
        self._check_open()
        if chunksize < 1:
            raise ValueError("chunksize must be >= 1.")
        buffersize = worker_count("buffersize", buffersize)
        deadline = None if timeout is None else time.monotonic() + timeout
        size = self._functions.chunk_size(chunksize)
        unsent = self._functions.submit_each(fn, zip(*iterables, strict=False), size)
        sent: deque[Future[Any]] = deque()
        try:
            sent.extend(islice(unsent, buffersize))
        except KeyboardInterrupt:
            stop(*sent)
            raise
        # With calls still to submit, the iterator needs the Executor to stay open.
        return _results(sent, unsent, deadline, size > 1, self if buffersize else None)

    def share(self, value: object) -> object:
        """A stand-in to pass as an argument. The value crosses the network once per drone."""
        return self._functions.share(value)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._calls.close_when_idle()
        if cancel_futures and not self._session.inherited:
            withdraw(*self._calls.pending())
        if wait:
            try:
                self._calls.wait_until_closed()
            except BaseException:
                self._calls.close()
                raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> Literal[False]:
        # Ctrl-C reaches a process pool's workers too, so nobody expects to wait for them.
        if kind and issubclass(kind, KeyboardInterrupt):
            self._calls.close()
        self.shutdown()
        return False

    def _check_open(self) -> None:
        if self._calls.closing:
            raise RuntimeError("cannot schedule new futures after shutdown")


def _results(
    sent: "deque[Future[Any]]",
    unsent: "Iterator[Future[Any]]",
    deadline: float | None,
    chunked: bool,
    executor: Executor | None,
) -> Iterator[Any]:
    """Keeps no result that it has yielded, as a result may be large."""
    try:
        while sent:
            try:
                if executor:
                    sent.extend(islice(unsent, 1))
                sent[0].exception(None if deadline is None else deadline - time.monotonic())
            except KeyboardInterrupt:
                stop(*sent)
                raise
            if chunked:
                chunk = deque(sent.popleft().result())
                while chunk:
                    yield chunk.popleft()
            else:
                yield sent.popleft().result()
    finally:
        withdraw(*sent)
