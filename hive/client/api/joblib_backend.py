"""A joblib backend on top of `hive.Executor`."""

import operator
import sys
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from copy import copy
from typing import Any

from hive import limits
from hive.client.api.executor import Executor
from hive.client.api.functions.calls import FunctionCalls, failed_future
from hive.client.api.functions.packer import WorkerSettings
from hive.client.api.future import stop
from hive.wire.records import Notice

try:
    import joblib
    from joblib.parallel import AutoBatchingMixin, ParallelBackendBase
except ImportError as error:
    raise ImportError("Hive's joblib backend needs joblib: install hive-farm[joblib]") from error

_MEMMAP_SETTINGS = ("temp_folder", "max_nbytes", "mmap_mode", "prewarm")
_WITHOUT_EFFECT = (
    *_MEMMAP_SETTINGS,
    "idle_worker_timeout",
    "prefer",
    "require",
    "verbose",
    "context",
)
"""Settings of loky's that change how it moves arrays or keeps processes, and not a result."""
_WORKER_SETTINGS = ("initializer", "initargs")

SHARED_BYTES = limits.MIB
"""An array argument of this size crosses the network once per drone, not once per batch."""


class Backend(AutoBatchingMixin, ParallelBackendBase):  # type: ignore[misc]
    """Runs joblib's batches. It takes `hive.Executor`'s arguments, or an open `executor`."""

    default_n_jobs = -1
    supports_inner_max_num_threads = True
    supports_retrieve_callback = True
    supports_sharedmem = False
    uses_threads = False

    def __init__(
        self,
        nesting_level: int | None = None,
        inner_max_num_threads: int | None = None,
        executor: Executor | None = None,
        **settings: Any,
    ) -> None:
        super().__init__(nesting_level=nesting_level, inner_max_num_threads=inner_max_num_threads)
        settings = {name: v for name, v in settings.items() if name not in _WITHOUT_EFFECT}
        self._worker_settings = {n: settings.pop(n) for n in _WORKER_SETTINGS if n in settings}
        if executor and settings:
            raise TypeError(f"give {', '.join(settings)} to the executor, not to the backend")
        self._executor = executor
        self._settings = settings
        self._told_of_memmap = False
        self._functions: FunctionCalls | None = None
        self._futures: set[Future[Any]] = set()
        self._shared: dict[int, tuple[weakref.ref[Any], object]] = {}

    def effective_n_jobs(self, n_jobs: int | None) -> int:
        if n_jobs == 0:
            raise ValueError("n_jobs cannot be 0: give a number of tasks, or -1 for every slot")
        if n_jobs is not None and n_jobs > 0:
            return n_jobs
        # With 1, joblib would run everything in this process.
        return max(2, self._open()._max_workers + 1 + (n_jobs or -1))

    def configure(self, n_jobs: int | None = -1, parallel: object = None, **given: Any) -> int:
        """`given` are the keywords of `Parallel`."""
        if unknown := sorted(given.keys() - {*_WITHOUT_EFFECT, *_WORKER_SETTINGS}):
            raise TypeError(
                f"Parallel cannot pass {', '.join(unknown)} to the hive backend. "
                "Give the options of hive.Executor to parallel_config instead"
            )
        if given.get("mmap_mode") in ("r+", "w+"):
            raise ValueError(
                f"mmap_mode={given['mmap_mode']!r} would let workers write to one array, "
                "but on a hive each has a copy: return the values instead"
            )
        # A proxy, so that the hive is let go as soon as the caller lets go of the backend.
        self.parallel = parallel and weakref.proxy(parallel)
        if (count := self.effective_n_jobs(n_jobs)) > 1:
            most = None if n_jobs in (None, -1) else count
            if n_jobs is not None and n_jobs < -1:
                most = max(1, self._open()._max_workers + 1 + n_jobs)
            self._choose_workers(most, self._worker_settings | given)
        return count

    def submit(self, func: Any, callback: Callable[[Any], None] | None = None) -> "Future[Any]":
        assert self._functions, "joblib configures a backend before it submits"
        try:
            future = self._functions.submit(self._with_shared_arrays(func), (), {})
        except Exception as error:
            # joblib also submits from callbacks, where it would never hear of an exception.
            future = failed_future(error)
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
        futures = self._futures.copy()
        self._futures -= futures
        stop(*futures)

    def _open(self) -> Executor:
        if self._executor is None:
            self._executor = Executor(**self._settings)
        return self._executor

    def _choose_workers(self, most: int | None, given: dict[str, Any]) -> None:
        """Like loky, it keeps the previous `Parallel`'s runners if the settings are the same."""
        own = self._open()._functions
        workers, options = own.workers, own.options
        if most and most < (workers.max_workers or most + 1):
            workers = workers._replace(max_workers=most)
        if (initializer := given.get("initializer")) is not None:
            if workers.initializer is not None:
                raise TypeError("give an initializer to the executor or to joblib, not to both")
            initargs = tuple(given.get("initargs", ()))
            workers = workers._replace(initializer=initializer, initargs=initargs)
        if self.inner_max_num_threads is not None:
            threads = dict.fromkeys(self.MAX_NUM_THREADS_VARS, str(self.inner_max_num_threads))
            env = dict(options.get("env", ())) | threads
            options = {**options, "env": tuple(sorted(env.items()))}
        for known in filter(None, (own, self._functions)):
            if known.options == options and _are_same(known.workers, workers):
                self._functions = known
                return
        self._functions = FunctionCalls(own.jobs, options, workers)

    def _with_shared_arrays(self, batch: Any) -> Any:
        batch = copy(batch)
        batch.items = [
            (function, tuple(map(self._share, args)), {k: self._share(v) for k, v in named.items()})
            for function, args, named in batch.items
        ]
        return batch

    def _share(self, value: Any) -> object:
        numpy = sys.modules.get("numpy")
        if numpy and isinstance(value, numpy.memmap) and value.mode in ("r+", "w+"):
            return self._read_only_copy(numpy, value)
        if numpy is None or type(value) is not numpy.ndarray:
            return value
        if value.nbytes < SHARED_BYTES or value.dtype.hasobject:
            return value
        known, key = self._shared, id(value)
        if key not in known:
            gone = weakref.ref(value, lambda _: known.pop(key, None))
            known[key] = gone, self._open().share(value)
        return known[key][1]

    def _read_only_copy(self, numpy: Any, memmap: Any) -> object:
        """loky's workers would write to the file itself. Here a write must fail, not get lost."""
        if not self._told_of_memmap:
            self._told_of_memmap = True
            text = "a numpy.memmap travels as a read-only copy, since drones do not share its file"
            self._open()._session.notify(Notice("info", text))
        # Pickle keeps the flag only for a contiguous array of the plain class.
        array = numpy.ascontiguousarray(memmap).view()
        array.flags.writeable = False
        return array


def _are_same(first: WorkerSettings, second: WorkerSettings) -> bool:
    """The initializer's arguments are compared by identity, as an array's == gives no bool."""
    return (
        first._replace(initargs=()) == second._replace(initargs=())
        and len(first.initargs) == len(second.initargs)
        and all(map(operator.is_, first.initargs, second.initargs))
    )


def register() -> None:
    joblib.register_parallel_backend("hive", Backend)
