"""A runner's main loop: take a ticket, run that task, report its outcome, and repeat."""

import _signal  # type: ignore[import-not-found]
import gc
import os
import sys
from contextlib import suppress

from tasksupport._errors import own_folders, shipped_folders

from . import recursion
from .drone_pipes import DronePipes
from .execution import FRAMES_BELOW_SCRIPT, ScriptExecution
from .frames import RunnerDescriptors, RunnerReady
from .inbox import Inbox, NoMoreOrders
from .shipped_code import ShippedCode
from .store import RunnerStore
from .task import RunnerTask

_WAKEUP_SECONDS = 0.15
"""During a batch the drone is woken this often. Each time costs as much as ten empty tasks."""
_EXIT_SECONDS = 2
"""For libraries' exit hooks. It is less than the drone waits before it kills a retired runner."""


def serve(arguments: list[str]) -> None:
    descriptors, blobs, folder, bundle, cwd, bundle_cwd, *path = arguments
    own_folders.append(os.path.dirname(__file__) + os.sep)
    # The drone may have been started with this ignored, as by `&` in a shell script.
    _signal.signal(_signal.SIGINT, _signal.default_int_handler)
    pipes = DronePipes(RunnerDescriptors(*map(int, descriptors.split(","))))
    code = ShippedCode(folder, bundle, bundle_cwd, path)
    shipped_folders.append(code.root + os.sep)
    running: list[RunnerTask] = []
    inbox = Inbox(pipes, running)
    store = RunnerStore(blobs, folder, pipes)
    execution = ScriptExecution(pipes, inbox, running, code, store, cwd)
    recursion.set_floor(recursion.depth() + FRAMES_BELOW_SCRIPT)
    own_main = sys.modules["__main__"]
    gc.freeze()
    pipes.report(RunnerReady())
    since_wakeup = 0.0
    with suppress(NoMoreOrders):
        while not execution.must_exit:
            done = execution.run(*inbox.next_task())
            since_wakeup += done.seconds
            wake = inbox.needs_refill() or since_wakeup > _WAKEUP_SECONDS
            if wake:
                since_wakeup = 0.0
            pipes.report(done, wake)
    pipes.wake_drone_if_needed()
    sys.modules["__main__"] = own_main
    _signal.alarm(_EXIT_SECONDS)
