"""A runner's main loop: take a ticket, run that task, report its outcome, and repeat."""

import gc
import os
import sys
from contextlib import suppress
from typing import Protocol

from tasksupport._errors import own_folders, shipped_folders

from .. import system
from ..system import runner_process
from ..system.peak_memory import take_peak
from . import internals, streams
from .drone_pipes import DronePipes
from .frames import RunnerDescriptors, RunnerReady
from .inbox import NoMoreOrders
from .internals import signal
from .leaks import LEAKED_BYTES, MemoryWatch
from .parts import RunnerParts
from .protocol import Assignment, Done, Run, UserNotice
from .shipped_code import ShippedCode
from .store import RunnerStore

_WAKEUP_SECONDS = 0.15
"""During a batch the drone is woken this often. Each time costs as much as ten empty tasks."""
_MEASURED_SECONDS = 0.002
"""A shorter task cannot have taken much memory, and reading its peak would slow it noticeably."""
_EXIT_SECONDS = 2
"""For libraries' exit hooks. It is less than the drone waits before it kills a retired runner."""
_LEAKED = (
    f"A process that runs this job's tasks was replaced, because they had left over "
    f"{LEAKED_BYTES // 1024**2} MiB behind in it, as a leak or a cache with no limit does."
)


class Execution(Protocol):
    """A way to run one task after another."""

    must_exit: bool

    def run(self, run: Run, assignment: Assignment) -> Done: ...


def serve(arguments: list[str]) -> None:
    descriptors, pool, blobs, folder, bundle, cwd, bundle_cwd, *path = arguments
    own_folders.extend(os.path.dirname(file) + os.sep for file in (__file__, system.__file__))
    # The drone may have been started with this ignored, as by `&` in a shell script.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    runner_process.prepare()
    pipes = DronePipes(RunnerDescriptors(*map(int, descriptors.split(","))))
    code = ShippedCode(folder, bundle, bundle_cwd, path)
    shipped_folders.append(code.root + os.sep)
    parts = RunnerParts(pipes, code, RunnerStore(blobs, folder, pipes), cwd)
    with suppress(NoMoreOrders):
        if pool:
            from .pool_worker import PoolWorker

            _run_tasks(PoolWorker(parts), parts)
        elif broken := internals.broken_hook():
            from .single_task import SingleTask

            pipes.report(RunnerReady())
            SingleTask(parts, broken).run()
        else:
            from .execution import ScriptExecution

            own_main = sys.modules["__main__"]
            try:
                _run_tasks(ScriptExecution(parts), parts)
            finally:
                sys.modules["__main__"] = own_main
    pipes.wake_drone_if_needed()
    runner_process.exit_within(_EXIT_SECONDS)


def _run_tasks(execution: Execution, parts: RunnerParts) -> None:
    pipes, inbox, memory = parts.pipes, parts.inbox, MemoryWatch()
    gc.freeze()
    take_peak()  # What starting took is no task's.
    pipes.report(RunnerReady())
    since_wakeup = 0.0
    while True:
        done = execution.run(*inbox.next_task())
        if done.seconds > _MEASURED_SECONDS:
            peak, kept = take_peak()
            done = done._replace(peak_memory=peak, kept_memory=kept)
        leaked = memory.has_leaked()
        if leaked:
            pipes.report(UserNotice(done.serial, _LEAKED))
        if leaked or execution.must_exit:
            streams.discard_output()
            pipes.report(done)
            return
        since_wakeup += done.seconds
        wake = inbox.needs_refill() or since_wakeup > _WAKEUP_SECONDS
        if wake:
            since_wakeup = 0.0
        pipes.report(done, wake)
