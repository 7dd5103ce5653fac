"""Runs one task as a script of its own, and leaves the process as it found it."""

import _signal  # type: ignore[import-not-found]
import _thread
import os
import sys
import threading
import time
from contextlib import suppress
from contextvars import Context
from types import ModuleType
from typing import NoReturn

from tasksupport import _running
from tasksupport._errors import NOTHING, Fault, record_error
from tasksupport._pickling import Dumped, load
from tasksupport._script import compiled, fresh_main, release

from . import ending, libraries, recursion, streams, surroundings
from .bundle import Bundle
from .changes import carry
from .host import RunnerHost, RunnerTask
from .imports import ImportWatch, Moment
from .link import Link
from .protocol import Assignment, Done, Run, UserNotice

Ending = tuple[Dumped, Fault | None]

FRAMES_BELOW_SCRIPT = 8
_DEEPEST_LENT_STACK = 3_000
"""In frames. Much beyond this, tasks on top of one another could overflow the C stack."""
_OWN_FRAMES = 100
_TRIFLE_SECONDS = 0.05
_LEFT_FILES = (
    "A task left files in its working folder. They stayed on the drone, which then discarded them; "
    "to get a file back, call tasksupport.CurrentTask.save(name, path)."
)


class Execution:
    spent = False
    """A task left something that cannot be undone, so the runner must take no other."""

    def __init__(self, link: Link, host: RunnerHost, bundle: Bundle, cwd: str) -> None:
        self._link = link
        self._host = host
        self._bundle = bundle
        self._cwd = cwd
        self._streams = streams.Streams()
        recursion.install()
        ending.divert_atexit(bundle.root, lambda: host.stack[-1].exit_calls if host.stack else None)
        self._as_new = surroundings.capture()
        ImportWatch(bundle.is_shipped, self._keep_import, self._note_seeding).install()
        host.can_lend_stack = self._can_lend_stack
        host.run_inline = self._run_inline

    def run(self, run: Run, assignment: Assignment, level: int = 0) -> Done:
        started = time.perf_counter()
        host, bundle = self._host, self._bundle
        serial, id, attempt, args = assignment
        path, folder, import_path = bundle.script(run.script)
        task = RunnerTask(host, id, path, (args, run.trailing), run.as_json, attempt, run.drone)
        task.serial, task.level, task.exit_calls = serial, level, []
        copies = len(host.store.placed)
        task.script_folder, task.import_path = folder, import_path
        main = self._enter(task)
        task.modules_before = len(sys.modules)
        (value, blobs), fault = Context().run(self._live, task, main)
        if self._leave(task) or sys.path != import_path or task.seeded_by_import:
            # Their import may be what made the change, and the next task would need it too.
            bundle.forget_imports(task.modules_before)
        self._clean_workspace(task)
        host.store.remove_copies(copies)
        if self.spent and not host.stack:
            streams.silence()
            self._link.await_output_read(patience=5)
        else:
            self._link.await_output_read()
        return Done(serial, value, blobs, fault, time.perf_counter() - started)

    def _enter(self, task: RunnerTask) -> ModuleType:
        folder = self._bundle.workspace(task.level).folder
        os.chdir(self._cwd or folder)
        sys.path = task.import_path[:]
        self._bundle.import_from(task.script_folder)
        self._streams.install(len(self._host.stack))
        libraries.renew()
        main = fresh_main(task.path)
        libraries.install_main(main)
        self._host.stack.append(task)
        _running.task = task
        return main

    def _live(self, task: RunnerTask, main: ModuleType) -> Ending:
        outcome, fault = NOTHING, None
        try:
            _begin(task, main)
        except BaseException as error:
            outcome, fault = self._record(error)
        try:
            self._end_script(task)
            if fault is None and task.subtasks and not self._link.forked():
                for remark in task.subtasks.finish():
                    self._link.report(UserNotice(task.serial, remark))
        except BaseException as error:
            outcome, fault = self._record(error)
        if _thread._count():
            streams.flush_files(vars(main))  # Its daemon threads still need its globals.
        else:
            release(main)
        if self._link.forked():
            self._streams.flush(len(self._host.stack) - 1)
            _end_fork(fault)
        return (outcome, fault) if fault else (task.result or NOTHING, None)

    def _record(self, error: BaseException) -> Ending:
        if recursion.limit < _OWN_FRAMES:
            recursion.set_limit(_OWN_FRAMES)
        if sys.excepthook is not sys.__excepthook__ and not isinstance(error, SystemExit):
            try:
                sys.excepthook(type(error), error, error.__traceback__)
            except SystemExit as exit:
                error = exit
            except Exception:
                pass
        return record_error(error, self._host.store)

    def _end_script(self, task: RunnerTask) -> None:
        if _thread._count():
            # Even if they all end, a pool that a warm module holds would be left shut down.
            self.spent = True
            ending.join_threads()
        if task.exit_calls:
            self._bundle.forget_imports(task.modules_before)
            ending.run_exit_calls(task.exit_calls)
        if ending.uses_multiprocessing() and not self._link.forked():
            self.spent = True
            ending.end_multiprocessing()
        _signal.setitimer(_signal.ITIMER_REAL, 0)

    def _leave(self, task: RunnerTask) -> bool:
        """Returns whether the task had changed its surroundings."""
        host = self._host
        if task.slot_freed or task.unsent_progress:
            host.take_slot(task)
            host.flush_progress(task)
        host.stack.pop()
        if not host.stack and (_thread._count() or ending.has_children()):
            self.spent = True
        # Its handles and it refer to each other, and the values they hold may be large.
        task.subtasks = task._args = None
        changed = surroundings.restore(self._as_new, ending=True)
        self._streams.reclaim(len(host.stack))
        return changed

    def _clean_workspace(self, task: RunnerTask) -> None:
        try:
            written = self._bundle.workspace(task.level).clean()
        except OSError:
            self.spent = True
            return
        if written:
            self._bundle.forget_files(written)
            if not task.saved.issuperset(written):
                self._link.report(UserNotice(task.serial, _LEFT_FILES))

    def _keep_import(self, before: Moment, after: Moment) -> None:
        """The library stays warm, so what its import changed stays, for waiting parents too."""
        if _thread._count():
            self.spent = True  # Some of the change may be another thread's, and must not stay.
        self._as_new = surroundings.with_change(self._as_new, before.settings, after.settings)
        self._bundle.change_path(before.path, after.path)
        for parent in self._host.stack[:-1]:
            settings, path = parent.set_aside
            path[:] = carry(path, before.path, after.path)
            settings = surroundings.with_change(settings, before.settings, after.settings)
            parent.set_aside = settings, path

    def _note_seeding(self) -> None:
        self._host.stack[-1].seeded_by_import = True

    def _can_lend_stack(self) -> bool:
        """Not while the parent has something going on that a subtask would disturb, or see."""
        depth = recursion.depth()
        if (
            _thread._count()
            or threading.current_thread() is not threading.main_thread()
            or depth > min(_DEEPEST_LENT_STACK, recursion.floor + recursion.limit - _OWN_FRAMES)
            or sys.exception() is not None
            or sys.get_asyncgen_hooks().firstiter is not None  # an event loop is running
            or _signal.getitimer(_signal.ITIMER_REAL)[0]
            or self._streams.redirected()
            or ending.uses_multiprocessing()
        ):
            return False
        self._streams.flush(len(self._host.stack) - 1)
        return True

    def _run_inline(self, run: Run) -> None:
        parent = self._host.stack[-1]
        main, path, argv, floor = sys.modules["__main__"], sys.path, sys.argv, recursion.floor
        in_use, undo = streams.in_use(), libraries.set_aside()
        parent.set_aside = surroundings.capture(), path
        folder = os.open(".", getattr(os, "O_PATH", os.O_RDONLY))
        hidden, modules = {}, len(sys.modules)
        try:
            level = parent.level + self._bundle.workspace(parent.level).touched()
            recursion.set_floor(recursion.depth() + FRAMES_BELOW_SCRIPT)
            changed = surroundings.restore(self._as_new) or parent.exit_calls
            if changed or path != parent.import_path or parent.seeded_by_import:
                hidden = self._bundle.forget_imports(parent.modules_before)
            done = self.run(run, run.tasks[0], level)
            os.fchdir(folder)
        except BaseException:
            _fail_runner()
        os.close(folder)
        surroundings.restore(parent.set_aside[0])
        recursion.set_floor(floor)
        if len(sys.modules) != modules:
            libraries.renew()  # The parent has set nothing aside for those that are new.
        for call in undo:
            call()
        vars(sys).update(in_use, path=path, argv=argv)
        libraries.install_main(main)
        self._bundle.import_from(parent.script_folder)
        self._bundle.remember_imports(hidden)
        _running.task = parent
        # A trifle deep in a recursion can wait for the next ring, which is seldom far off.
        trifle = done.seconds < _TRIFLE_SECONDS and len(parent.id) > 8 and done.fault is None
        self._link.report(done, ring=not trifle)
        if done.fault is None and parent.subtasks:
            parent.subtasks.resolve(run.tasks[0][1], (done.value, done.blobs), None)


def _begin(task: RunnerTask, main: ModuleType) -> None:
    if task.path:
        sys.argv = task.argv()
        task.begun = True
        exec(compiled(task.path), vars(main))
        return
    sys.argv = [""]
    task.begun = True
    function, args, kwargs = task.args
    result = load(function, task.host.store)(*args, **kwargs)
    if task.result is None:
        task.finalize(result)


def _end_fork(fault: Fault | None) -> NoReturn:
    """A process that the task forked has reached the end of the script too."""
    if fault is not None:
        with suppress(OSError):
            os.write(2, fault[3].encode())
    os._exit(fault[4] if fault else 0)


def _fail_runner() -> NoReturn:
    """The runner's own failure must not be raised in a parent, which might catch it and go on."""
    sys.__excepthook__(*sys.exc_info())
    os._exit(1)
