"""Submits calls of functions. `hive.Executor`, `hive.Pool` and the joblib backend all use it."""

import os
import threading
import time
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Future
from itertools import islice
from typing import Any

from msgspec.structs import replace

from hive.bundle.build import Bundle
from hive.client.api.call_job import CallLimit
from hive.client.api.call_jobs import CallJobs
from hive.client.api.chunks import run_chunk
from hive.client.api.functions.dask_shuffle import refuse_disk_shuffle
from hive.client.api.functions.needs import PoolNeeds
from hive.client.api.functions.packages import PoolPackages
from hive.client.api.functions.packer import CallPacker, WorkerSettings
from hive.client.session.spec import make_spec, task_options
from hive.wire.tasks import Demand, Offer, Spec
from tasksupport._options import Options
from tasksupport._values import CannotTravel, TooLarge

_NO_TIME = 10e-6
"""Too few seconds to rewrite a file in. A program may have hundreds of modules of its own, so
they are not all looked at again between the calls of a tight loop."""


class FunctionCalls:
    """Runs calls with one set of options and worker settings. Any thread may use it."""

    def __init__(self, jobs: CallJobs, options: Options, workers: WorkerSettings) -> None:
        self.jobs = jobs
        self.options = options
        self.workers = workers
        self._session = session = jobs.session
        self._needs = PoolNeeds(options, session.values, bool(session.embedded), session.notify)
        self._needs_version = self._needs.version
        self._packer = CallPacker(session.values, workers, self._needs)
        session.blobs.pin(self._packer, self._packer.blobs)
        self._limit: CallLimit | None = None
        # An embedded hive never grows, so its slots may keep to the limit at no cost.
        if workers.max_workers and not (session.embedded and self.slots() <= workers.max_workers):
            self._limit = CallLimit(workers.max_workers)
        # The worker that makes dask's folder deletes it when it exits.
        replaced = workers.max_tasks_per_child or options.get("isolate")
        self._shares_a_folder = bool(session.embedded) and not replaced
        self._packages = PoolPackages(session, options, self._packer.take_modules)
        self._returned = 0, 0.0
        """The thread that last came out of `submit`, and when."""

    def slots(self) -> int:
        """How many of these calls the hive has room for at once, as it is now."""
        demand = task_options(self.options).demand
        if embedded := self._session.embedded:
            return _room(embedded.drone.core.uplink.offer, demand)
        return sum(_room(drone.offer, demand) for drone in self._session.get_status().drones)

    def width(self) -> int:
        """How many calls are worth having under way. A hive with no drones yet may get some."""
        return self.workers.max_workers or self.slots() or os.cpu_count() or 1

    def submit(
        self, fn: object, args: tuple[Any, ...], kwargs: Mapping[str, Any], named: object = None
    ) -> "Future[Any]":
        """A new job gets its title from `named`, or else from `fn`."""
        thread, then = self._returned
        at_once = time.perf_counter() - then < _NO_TIME and thread == threading.get_ident()
        self._session.check()
        try:
            item, python = self._packer.pack(fn, args, kwargs)
            if not self._shares_a_folder:
                refuse_disk_shuffle(item)
        except (CannotTravel, TooLarge) as error:
            return failed_future(error)
        if self._needs_version != (version := self._needs.version):
            self._needs_version, at_once = version, False
        future = self.jobs.submit(
            (self._packer.pool, python),
            lambda: self._describe(fn if named is None else named, python),
            self.options,
            item,
            at_once,
            self._limit,
        )
        self._returned = threading.get_ident(), time.perf_counter()
        return future

    def share(self, value: object) -> object:
        self._session.check()
        shared = self._packer.share(value)
        self._session.blobs.pin(shared, shared.blobs)
        return shared

    def chunk_size(self, wanted: int) -> int:
        """The hive batches small calls by itself, except when a limit lets it have only a few."""
        return wanted if self._limit else 1

    def submit_each(
        self, fn: object, calls: Iterable[tuple[Any, ...]], chunk_size: int
    ) -> "Iterator[Future[Any]]":
        """Submits as it is iterated. With a `chunk_size` over 1, each result is a list."""
        if chunk_size > 1:
            calls = iter(calls)
            while chunk := list(islice(calls, chunk_size)):
                yield self.submit(run_chunk, (fn, chunk), {}, fn)
            return
        try:
            pickled = self._packer.pickle_function(fn)
        except (CannotTravel, TooLarge) as error:
            yield from (failed_future(error) for _ in calls)
            return
        self._session.blobs.pin(pickled, pickled.blobs)
        for args in calls:
            yield self.submit(pickled, args, {}, fn)

    def _describe(self, fn: object, python: str) -> tuple[Bundle, Spec]:
        bundle = self._needs.build()
        name = getattr(fn, "__qualname__", type(fn).__name__)
        spec = make_spec("calls", f"Executor: {name}, …", bundle, self.options)
        spec = replace(spec, python=python, pool=self._packer.pool)
        return bundle, self._packages.add_to(spec, bundle)


def failed_future(error: BaseException) -> "Future[Any]":
    future: Future[Any] = Future()
    future.set_exception(error)
    return future


def _room(offer: Offer, demand: Demand) -> int:
    if not offer.meets(demand):
        return 0
    has = dict(offer.has)
    by_resource = (has.get(name, 0) // amount for name, amount in demand.needs if amount)
    by_memory = [offer.memory // demand.memory] if demand.memory else []
    return min([offer.slots // demand.cpus, *by_resource, *by_memory])
