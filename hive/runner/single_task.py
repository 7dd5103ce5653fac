"""Runs one script, and ends it by ending the interpreter. It relies on nothing private.

This is the slow and safe way, for a Python on which one of `internals.py`'s hooks does not work.
"""

import atexit
import os
import sys
import time
from typing import NoReturn

from tasksupport import _running
from tasksupport._errors import NOTHING, Fault
from tasksupport._pickling import Dumped
from tasksupport._script import fresh_main, release

from . import library_state, streams
from .failures import call_excepthook, end_fork, is_setup_failure, record_failure
from .parts import RunnerParts
from .protocol import Done, UserNotice
from .starter import TaskStarter
from .task import RunnerTask


class SingleTask:
    """Takes the first task, and reports it once its threads and exit hooks have finished."""

    def __init__(self, parts: RunnerParts, broken_hook: str) -> None:
        self._parts = parts
        self._broken_hook = broken_hook
        self._host = parts.make_host()
        self._streams = streams.StandardStreams()
        self._failure: tuple[Dumped, Fault | None] = NOTHING, None
        self._setup = False

    def run(self) -> NoReturn:
        parts = self._parts
        run, (serial, id, attempt, args) = parts.inbox.next_task()
        path, _, import_path = parts.code.script(run.script)
        task = RunnerTask(
            self._host, id, path, (args, run.trailing), run.as_json, attempt, run.drone
        )
        task.serial, task.exit_calls = serial, []
        task.run, task.started = run, time.perf_counter()
        notice = (
            "Each task gets a new process on this drone, which is slow, because "
            f"{self._broken_hook} does not work as Hive expects on Python {sys.version.split()[0]}."
        )
        parts.pipes.report(UserNotice(serial, notice))
        # Exit hooks run in reverse order, so this one comes after all of the script's.
        atexit.register(self._report, task)
        os.chdir(parts.cwd or parts.code.workspace(0).folder)
        sys.path = import_path[:]
        self._streams.install(0)
        main = fresh_main(path)
        library_state.install_main(main)
        parts.running.append(task)
        _running.task = task
        try:
            TaskStarter(parts, exit_later=lambda: None).start(task, main)
        except BaseException as error:
            self._record(call_excepthook(error))
        sys.exit(0)

    def _record(self, error: BaseException) -> None:
        self._setup = is_setup_failure(error, self._parts)
        self._failure = record_failure(error, self._parts)

    def _report(self, task: RunnerTask) -> None:
        parts, notices = self._parts, []
        try:
            if self._failure[1] is None and task.subtasks and not parts.pipes.forked():
                notices = task.subtasks.finish()
        except BaseException as error:
            self._record(error)
        outcome, fault = self._failure if self._failure[1] else (task.result or NOTHING, None)
        release(sys.modules["__main__"])
        self._streams.flush(0)
        if parts.pipes.forked():
            end_fork(fault)
        self._host.end_checkpoints(task, fault)
        self._host.end_task(task)
        changes = parts.code.workspace(0).changes() + parts.store.changes_to_copies(0)
        if (unstored := parts.report_files(task, task.run, changes)) and not fault:
            outcome, fault, self._setup = NOTHING, unstored, True
        for notice in notices:
            parts.pipes.report(UserNotice(task.serial, notice))
        streams.discard_output()
        parts.await_output(may_never_end=True)
        seconds = time.perf_counter() - task.started
        parts.pipes.report(Done(task.serial, *outcome, fault, seconds, self._setup))
        os._exit(0)
