"""Lets a command on a warm runner end with `os._exit`, as programs do to abandon their threads.

Otherwise the drone would take that for a crash, run the task again, and drop its files.
"""

import os
import sys
import time
from functools import wraps
from typing import NoReturn

from tasksupport._errors import NOTHING, own_folders

from .. import streams
from ..parts import RunnerParts
from ..protocol import Done
from .errors import EXIT_ERROR


def report_early_exits(parts: RunnerParts) -> None:
    """Call this once in a runner."""
    real_exit = os._exit

    @wraps(real_exit)
    def _exit(status: int) -> NoReturn:
        code, running = status & 0xFF, parts.running
        by_hive = sys._getframe(1).f_code.co_filename.startswith(tuple(own_folders))
        try:
            if (
                len(running) == 1
                and running[0].run.command
                and not (by_hive or parts.pipes.forked())
            ):
                _report(parts, code)
        finally:
            real_exit(code)

    os._exit = _exit


def _report(parts: RunnerParts, code: int) -> None:
    task = parts.running[0]
    fault = parts.report_files(task, task.run, parts.code.workspace(0).changes())
    if code:
        fault = "exit", EXIT_ERROR, f"exited with code {code}", "", code
    task.host.end_checkpoints(task, fault)
    value, blobs = NOTHING if fault else task.result or NOTHING
    streams.discard_output()
    parts.await_output(may_never_end=True)
    parts.pipes.report(Done(task.serial, value, blobs, fault, time.perf_counter() - task.started))
