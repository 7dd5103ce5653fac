"""A runner's life: take a ticket, run that task, report, and again."""

import _signal  # type: ignore[import-not-found]
import gc
import os
import sys
from contextlib import suppress

from tasksupport._errors import own_folders, shipped_folders

from . import recursion
from .bundle import Bundle, RunnerStore
from .execution import FRAMES_BELOW_SCRIPT, Execution
from .frames import RunnerDescriptors, RunnerReady
from .host import Retired, RunnerHost
from .link import Link
from .protocol import Assignment, Run

_RING_SECONDS = 0.15
"""During a batch the drone is woken this often. Each time costs as much as ten empty tasks."""
_EXIT_SECONDS = 2


def serve(arguments: list[str]) -> None:
    ends, blobs, home, original, cwd, bundle_cwd, *path = arguments
    own_folders.append(os.path.dirname(__file__) + os.sep)
    # The drone may have been started with this ignored, as by `&` in a shell script.
    _signal.signal(_signal.SIGINT, _signal.default_int_handler)
    link = Link(RunnerDescriptors(*map(int, ends.split(","))))
    bundle = Bundle(home, original, bundle_cwd, path)
    shipped_folders.append(bundle.root + os.sep)
    host = RunnerHost(link, bundle, RunnerStore(blobs, home))
    execution = Execution(link, host, bundle, cwd)
    recursion.set_floor(recursion.depth() + FRAMES_BELOW_SCRIPT)
    own_main = sys.modules["__main__"]
    gc.freeze()
    link.report(RunnerReady())
    unheard = 0.0
    with suppress(Retired):
        while not execution.spent:
            done = execution.run(*_next_task(link, host))
            left = len(host.assigned)
            unheard += done.seconds
            ring = left in (0, host.half) or unheard > _RING_SECONDS
            unheard *= not ring
            link.report(done, ring)
    link.announce()
    sys.modules["__main__"] = own_main
    _signal.alarm(_EXIT_SECONDS)


def _next_task(link: Link, host: RunnerHost) -> tuple[Run, Assignment]:
    while (serial := link.take_ticket()) is None:
        # Tickets are written before their orders, so these were all revoked.
        host.assigned.clear()
        host.inline.clear()
        link.announce()
        host.listen(None)
    while True:
        while not host.assigned:
            host.listen(None)
        run, assignment = host.assigned.popleft()
        if assignment[0] == serial:
            return run, assignment
