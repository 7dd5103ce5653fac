"""Opens the hive behind an Executor or a Pool, and sees that it is closed when Python exits."""

import atexit
import operator
import sys
from collections.abc import Mapping
from typing import Any

from hive.bundle.loaded import remember_local_modules
from hive.client.api.call_jobs import CallJobs
from hive.client.api.connect import open_session
from hive.client.api.functions.calls import FunctionCalls
from hive.client.api.functions.errors import as_pool_error
from hive.client.api.functions.packer import WorkerSettings
from hive.client.options import check_job_options
from hive.errors import HiveError
from hive.wire.records import Notice


def worker_count(name: str, value: Any) -> int | None:
    """Checks an argument such as `max_workers`, raising what the standard pools raise."""
    if value is None:
        return None
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if value < 1:
        raise ValueError(f"{name} must be greater than 0")
    return operator.index(value)


def open_workers(
    address: str | None,
    local: bool,
    slots: int | None,
    given: Mapping[str, Any],
    workers: WorkerSettings,
    finish_at_exit: bool,
) -> FunctionCalls:
    """`finish_at_exit` says whether Python's exit waits for unfinished calls, or stops them."""
    if workers.initializer is not None and not callable(workers.initializer):
        raise TypeError("initializer must be a callable")
    options = check_job_options(given)
    remember_local_modules()
    if slots is None and workers.max_workers:
        slots = workers.max_workers * options.get("cpus", 1)  # as many as a process pool starts

    def at_exit() -> None:
        try:
            if finish_at_exit and not (_was_interrupted() or session.inherited):
                _finish(jobs)
        finally:
            jobs.close()

    session = open_session(address, local, slots, bool(options.get("quiet")))
    jobs = CallJobs(session, as_pool_error, lambda: atexit.unregister(at_exit))
    atexit.register(at_exit)
    try:
        return FunctionCalls(jobs, options, workers)
    except BaseException:
        jobs.close()
        raise


def _was_interrupted() -> bool:
    interactive = hasattr(sys, "ps1")  # there, the last error is not why Python is ending
    return not interactive and getattr(sys, "last_type", None) is KeyboardInterrupt


def _finish(jobs: CallJobs) -> None:
    pending = jobs.pending()
    jobs.close_when_idle()
    jobs.wait_until_closed()
    # Nobody is left to look at the futures.
    errors = (future.exception() for future in pending if future.done() and not future.cancelled())
    if lost := next((error for error in errors if isinstance(error, HiveError)), None):
        jobs.session.notify(Notice("warning", f"cannot finish an Executor's calls at exit: {lost}"))
