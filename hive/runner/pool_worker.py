"""Runs the calls of one pool as a worker of ProcessPoolExecutor would.

A runner that does this serves no other pool and no script. Nothing is reset between its calls, so
what the initializer or an earlier call did to the globals, the process or the folder lasts.
"""

import os
import sys
import threading
import time
from typing import TYPE_CHECKING, Any

from tasksupport import _running
from tasksupport._errors import NOTHING, Fault, record_error
from tasksupport._pickling import Pickler, dump, load
from tasksupport._pool import WorkerGlobals
from tasksupport._script import fresh_main

from . import internals, library_state, streams
from .failures import end_fork, is_setup_failure
from .leaks import Growth
from .module_globals import ModuleGlobals
from .parts import RunnerParts
from .protocol import Assignment, Done, Run, UserNotice
from .spawned_children import SpawnedChildren
from .task import RunnerTask

if TYPE_CHECKING:
    from tasksupport._objects import Reducer

    from .collecting import SentVersion
    from .sent_mark import SentMark

_EXITED: Fault = ("exit", "SystemExit", "exited with code 0", "", 0)
"""A script that calls `sys.exit(0)` succeeds, but a function that does has returned nothing."""
_LEFT_BYTES = 1024**3
"""A worker is replaced when its calls keep adding to its folder and have added this much."""
_BLOCK_BYTES = 4096
"""What even the smallest file takes on a disk."""


class PoolWorker:
    """Runs one call after another in the same `__main__`."""

    must_exit = False

    def __init__(self, parts: RunnerParts) -> None:
        self._parts = parts
        self._host = parts.make_host()
        self._workspace = parts.code.workspace(0)
        modules = ModuleGlobals(parts.code.root)
        modules.install()
        self._paths = parts.code.client_paths or None
        redirect = self._paths.global_to_drone if self._paths else None
        self._globals = WorkerGlobals(parts.store, modules.merge, redirect)
        self._result_pickler = Pickler
        self._started = False
        self._calls_left = float("inf")
        self._logging: Any = None
        """The program's logging levels, until they have been set."""
        self._function: tuple[bytes, Any] = b"", None
        """The last call's packed function, which the next call most likely has too."""
        SpawnedChildren(parts.store.path, self._globals).install()
        self._sent: dict[str, SentVersion] = {}
        self._sent_to = ""
        """The job whose reader has those files. A pool opens another now and then."""
        self._mark: SentMark | None = None
        self._sizes: dict[str, int] = {}
        """Of the files that calls have written, by path."""
        self._written_bytes = 0
        self._left_bytes = Growth(_LEFT_BYTES)
        os.chdir(parts.cwd or self._workspace.folder)
        sys.path = parts.code.script("")[2][:]
        self._streams = streams.StandardStreams()
        self._streams.install(0)
        library_state.install_main(fresh_main(""))

    def run(self, run: Run, assignment: Assignment) -> Done:
        started, parts = time.perf_counter(), self._parts
        serial, id, attempt, packed = assignment
        task = RunnerTask(self._host, id, "", (packed, b""), False, attempt, run.drone)
        task.serial, task.begun, task.has_own_classes = serial, True, False
        task.run = run
        parts.running.append(task)
        _running.task = task
        fault, setup = None, False
        try:
            self._call(task, packed)
            outcome = task.result or NOTHING
        except BaseException as error:
            setup = is_setup_failure(error if self._started else error.__cause__ or error, parts)
            outcome, fault = record_error(error, parts.store, self._result_pickler)
            if fault is None and task.result is not None:  # finalize, and then sys.exit(0)
                outcome = task.result
            elif fault is None:
                outcome, fault = dump(error, parts.store), _EXITED
        self._streams.flush(0)
        if parts.pipes.forked():
            end_fork(fault)
        self._host.end_checkpoints(task, fault)
        if (unstored := self._report_files(task, run)) and not fault:
            outcome, fault, setup = NOTHING, unstored, True
        self._finish(task)
        return Done(serial, *outcome, fault, time.perf_counter() - started, setup)

    def _call(self, task: RunnerTask, packed: bytes) -> None:
        store = self._parts.store
        settings, function_data, entries, arguments, *files = load(packed, store)
        if files:
            store.lay_out(*files)
        if not self._started:
            self._start(load(settings, store))
        task.result_pickler = self._result_pickler
        if function_data != self._function[0]:
            self._function = function_data, load(function_data, store)
        needed, data, shares_objects = self._function[1]
        self._globals.in_use.clear()
        self._globals.update(needed)
        function = self._globals.load(data) if shares_objects else load(data, store)
        if entries:
            self._globals.update(entries)
        args, kwargs = load(arguments, store)
        if self._paths:
            function, args, kwargs = self._paths.to_drone((function, args, kwargs))
        task._args = data, args, kwargs
        self._set_logging_levels()
        self._host.begin_checkpoints(task)
        result = function(*args, **kwargs)
        if task.result is None:
            task.finalize(self._paths.to_client(result) if self._paths else result)
        for notice in task.subtasks.finish() if task.subtasks else ():
            self._notify(notice)

    def _start(self, settings: dict[str, Any]) -> None:
        sys.modules["__main__"].__package__ = settings.get("package")
        sys.argv = settings["argv"]
        self._calls_left = settings.get("max_tasks", self._calls_left)
        self._result_pickler = _result_pickler(settings["script"])
        if "logging" in settings:
            from . import pool_logging

            self._logging = settings["logging"]
            pool_logging.add_handlers(self._logging, self._notify)
        if "initializer" in settings:
            self._initialize(*settings["initializer"])
        self._started = True

    def _initialize(self, entries: Any, data: bytes) -> None:
        try:
            self._globals.update(entries)
            initializer, initargs = load(data, self._parts.store)
            if self._paths:
                initializer, initargs = self._paths.to_drone((initializer, initargs))
            self._set_logging_levels()
            initializer(*initargs)
        except BaseException as error:
            from concurrent.futures.process import BrokenProcessPool

            raise BrokenProcessPool(f"The pool's initializer failed with {error!r}.") from error

    def _set_logging_levels(self) -> None:
        if self._logging:
            from . import pool_logging

            # After the imports, since the program set its levels after the same imports.
            pool_logging.set_levels(self._logging)
            self._logging = None

    def _finish(self, task: RunnerTask) -> None:
        parts = self._parts
        self._host.end_task(task)
        internals.keep_shuffle_folders()
        self._calls_left -= 1
        self.must_exit |= self._calls_left <= 0 or not self._started
        parts.running.pop()
        parts.await_output(may_never_end=self.must_exit or threading.active_count() > 1)

    def _report_files(self, task: RunnerTask, run: Run) -> Fault | None:
        changes = self._workspace.recent_changes()
        if not changes:
            return None
        if run.job != self._sent_to:
            self._sent_to, self._sent = run.job, {}
        for path, change in changes.items():
            self._written_bytes -= self._sizes.pop(path, 0)
            if change and change.status:
                self._sizes[path] = max(change.status.st_size, _BLOCK_BYTES)
                self._written_bytes += self._sizes[path]
            else:
                self._sent.pop(path, None)
        fault = self._parts.report_files(task, run, [*filter(None, changes.values())], self._sent)
        if self._mark is None:
            from .sent_mark import SentMark

            self._mark = SentMark(os.path.dirname(self._workspace.root))
        self._mark.advance(filter(None, changes.values()))
        # After a fault, `_sent` may have files that never left.
        self.must_exit |= bool(fault) or self._left_bytes.is_leak(self._written_bytes)
        return fault

    def _notify(self, text: str) -> None:
        if self._parts.running and not self._parts.pipes.forked():
            self._parts.pipes.report(UserNotice(self._parts.running[-1].serial, text))


def _result_pickler(script: bytes) -> type[Pickler]:
    class ResultPickler(Pickler):
        def make_reducer(self) -> "Reducer":
            from .pool_results import ResultReducer

            return ResultReducer(self, script)

    return ResultPickler
