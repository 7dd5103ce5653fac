"""A joblib backend on top of `hive.Executor`."""

import sys
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from copy import copy
from typing import Any

from hive import limits
from hive.client.api.executor import Executor
from hive.client.api.future import stop
from hive.errors import HiveError

try:
    import joblib
    from joblib.parallel import AutoBatchingMixin, ParallelBackendBase
except ImportError as error:
    raise ImportError("Hive's joblib backend needs joblib: install hive-farm[joblib]") from error

SHARED_BYTES = limits.MIB
"""An array argument of this size crosses the network once per drone, not once per batch."""


class Backend(AutoBatchingMixin, ParallelBackendBase):  # type: ignore[misc]
    """Runs joblib's batches. It takes `hive.Executor`'s arguments, or an open `executor`."""

    default_n_jobs = -1
    supports_retrieve_callback = True
    supports_sharedmem = False
    uses_threads = False

    def __init__(
        self, nesting_level: int | None = None, executor: Executor | None = None, **settings: Any
    ) -> None:
        super().__init__(nesting_level=nesting_level)
        if executor and settings:
            raise TypeError(f"give {', '.join(settings)} to the executor, not to the backend")
        self._executor = executor
        self._settings = settings
        self._futures: set[Future[Any]] = set()
        self._shared: dict[int, tuple[weakref.ref[Any], object]] = {}

    def effective_n_jobs(self, n_jobs: int | None) -> int:
        if n_jobs == 0:
            raise ValueError("n_jobs cannot be 0: give a number of tasks, or -1 for every slot")
        if n_jobs is not None and n_jobs > 0:
            return n_jobs
        slots = sum(drone.offer.slots for drone in self._open()._session.get_status().drones)
        # With 1, joblib would run everything in this process.
        return max(2, slots + 1 + (n_jobs or -1))

    def configure(self, n_jobs: int | None = -1, parallel: object = None, **_: object) -> int:
        # A proxy, so that the hive is let go as soon as the caller lets go of the backend.
        self.parallel = parallel and weakref.proxy(parallel)
        if (count := self.effective_n_jobs(n_jobs)) > 1:
            self._open()
        return count

    def submit(self, func: Any, callback: Callable[[Any], None] | None = None) -> "Future[Any]":
        future: Future[Any]
        try:
            future = self._open().submit(self._with_shared_arrays(func))
        except (HiveError, OSError, RuntimeError) as error:
            # joblib also submits from callbacks, where it would never hear of an exception.
            future = Future()
            future.set_exception(error)
        self._futures.add(future)
        future.add_done_callback(self._futures.discard)
        if callback:
            future.add_done_callback(callback)
        return future

    def retrieve_result_callback(self, out: "Future[Any]") -> Any:
        return out.result()

    def stop_call(self) -> None:
        self._shared.clear()  # the caller may change an array before the next call

    def terminate(self) -> None:
        self._shared.clear()
        self.reset_batch_stats()

    def abort_everything(self, ensure_ready: bool = True) -> None:
        for future in self._futures.copy():
            self._futures.discard(future)
            stop(future)

    def _open(self) -> Executor:
        if self._executor is None:
            self._executor = Executor(**self._settings)
            closing = weakref.finalize(self, self._executor.shutdown, False, cancel_futures=True)
            closing.atexit = False
        return self._executor

    def _with_shared_arrays(self, batch: Any) -> Any:
        batch = copy(batch)
        batch.items = [
            (function, tuple(map(self._share, args)), {k: self._share(v) for k, v in named.items()})
            for function, args, named in batch.items
        ]
        return batch

    def _share(self, value: Any) -> object:
        numpy = sys.modules.get("numpy")
        if numpy is None or type(value) is not numpy.ndarray:
            return value
        if value.nbytes < SHARED_BYTES or value.dtype.hasobject:
            return value
        known, key = self._shared, id(value)
        if key not in known:
            gone = weakref.ref(value, lambda _: known.pop(key, None))
            known[key] = gone, self._open().share(value)
        return known[key][1]


def register() -> None:
    joblib.register_parallel_backend("hive", Backend)
