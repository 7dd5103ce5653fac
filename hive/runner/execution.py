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

from . import library_state, process_state, recursion, script_exit, streams
from .changes import apply_change
from .drone_pipes import DronePipes
from .host import RunnerHost
from .import_watch import ImportSnapshot, ImportWatch
from .inbox import Inbox
from .protocol import Assignment, Done, Run, UserNotice
from .shipped_code import ShippedCode
from .store import RunnerStore
from .task import RunnerTask

ValueAndFault = tuple[Dumped, Fault | None]

FRAMES_BELOW_SCRIPT = 8
"""An allowance for the runner's own frames, which must not count against a task's limit."""
_DEEPEST_INLINE_STACK = 3_000
"""In frames. Much beyond this, tasks on top of one another could overflow the C stack."""
_OWN_FRAMES = 100
"""The room that the runner needs on the stack to start a subtask or format an error."""
_QUICK_SECONDS = 0.05
"""So little work that repeating it, should its report be lost with the drone, does not matter."""
_ROOT_ID_BYTES = 8
_LAST_OUTPUT_SECONDS = 5
"""A process that the task left behind may print for ever, so the wait for its output ends."""
_LEFT_FILES = (
    "A task left files in its working folder. They stayed on the drone, which then discarded them; "
    "to get a file back, call tasksupport.CurrentTask.save(name, path)."
)


class ScriptExecution:
    """Runs tasks one after another, or a subtask on top of its waiting parent."""

    must_exit = False
    """A task left something that cannot be undone, so the runner must take no other."""

    def __init__(
        self,
        pipes: DronePipes,
        inbox: Inbox,
        running: list[RunnerTask],
        code: ShippedCode,
        store: RunnerStore,
        cwd: str,
    ) -> None:
        self._pipes = pipes
        self._running = running
        """The task that was assigned, and above it the subtasks that are running inline."""
        self._code = code
        self._cwd = cwd
        self._host = RunnerHost(pipes, inbox, running, code, store, inline=self)
        self._streams = streams.StandardStreams()
        recursion.install()
        script_exit.divert_atexit(code.root, lambda: running[-1].exit_calls if running else None)
        self._initial_state = process_state.capture()
        ImportWatch(code.is_shipped, self._keep_import, self._note_seeding).install()

    def run(self, run: Run, assignment: Assignment, level: int = 0) -> Done:
        started = time.perf_counter()
        host, code = self._host, self._code
        serial, id, attempt, args = assignment
        path, folder, import_path = code.script(run.script)
        task = RunnerTask(host, id, path, (args, run.trailing), run.as_json, attempt, run.drone)
        task.serial, task.workspace_level, task.exit_calls = serial, level, []
        copies = len(host.store.input_folders)
        task.script_folder, task.import_path = folder, import_path
        main = self._enter(task)
        task.modules_before = len(sys.modules)
        (value, blobs), fault = Context().run(self._run_script, task, main)
        if self._leave(task) or sys.path != import_path or task.seeded_by_import:
            # Importing a shipped module may have made the change, so the next task must import it.
            code.forget_imports(task.modules_before)
        self._clean_workspace(task)
        host.store.remove_copies(copies)
        if self.must_exit and not self._running:
            streams.discard_output()
            self._pipes.await_output_read(timeout=_LAST_OUTPUT_SECONDS)
        else:
            self._pipes.await_output_read()
        return Done(serial, value, blobs, fault, time.perf_counter() - started)

    def _enter(self, task: RunnerTask) -> ModuleType:
        folder = self._code.workspace(task.workspace_level).folder
        os.chdir(self._cwd or folder)
        sys.path = task.import_path[:]
        self._code.import_from(task.script_folder)
        self._streams.install(len(self._running))
        library_state.reset()
        main = fresh_main(task.path)
        library_state.install_main(main)
        self._running.append(task)
        _running.task = task
        return main

    def _run_script(self, task: RunnerTask, main: ModuleType) -> ValueAndFault:
        outcome, fault = NOTHING, None
        try:
            _start(task, main)
        except BaseException as error:
            outcome, fault = self._record_error(error)
        try:
            self._end_script(task)
            if fault is None and task.subtasks and not self._pipes.forked():
                for notice in task.subtasks.finish():
                    self._pipes.report(UserNotice(task.serial, notice))
        except BaseException as error:
            outcome, fault = self._record_error(error)
        if _thread._count():
            streams.flush_files(vars(main))  # Its daemon threads still need its globals.
        else:
            release(main)
        if self._pipes.forked():
            self._streams.flush(len(self._running) - 1)
            _end_fork(fault)
        return (outcome, fault) if fault else (task.result or NOTHING, None)

    def _record_error(self, error: BaseException) -> ValueAndFault:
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
            self.must_exit = True
            script_exit.join_threads()
        if task.exit_calls:
            self._code.forget_imports(task.modules_before)
            script_exit.run_exit_calls(task.exit_calls)
        if script_exit.uses_multiprocessing() and not self._pipes.forked():
            self.must_exit = True
            script_exit.end_multiprocessing()
        _signal.setitimer(_signal.ITIMER_REAL, 0)

    def _leave(self, task: RunnerTask) -> bool:
        """Returns whether the task had changed the process's state."""
        host = self._host
        if task.slot_freed or task.unsent_progress:
            host.take_slot(task)
            host.flush_progress(task)
        self._running.pop()
        if not self._running and (_thread._count() or script_exit.has_children()):
            self.must_exit = True
        # The task and its handles form a cycle, which would keep large values in memory.
        task.subtasks = task._args = None
        changed = process_state.restore(self._initial_state, ending=True)
        self._streams.restore(len(self._running))
        return changed

    def _clean_workspace(self, task: RunnerTask) -> None:
        try:
            written = self._code.workspace(task.workspace_level).clean()
        except OSError:
            self.must_exit = True
            return
        if written:
            self._code.forget_files(written)
            if not task.saved_paths.issuperset(written):
                self._pipes.report(UserNotice(task.serial, _LEFT_FILES))

    def _keep_import(self, before: ImportSnapshot, after: ImportSnapshot) -> None:
        """The library stays warm, so what its import changed stays, for waiting parents too."""
        if _thread._count():
            self.must_exit = True  # Some of the change may be another thread's, and must not stay.
        self._initial_state = process_state.with_change(
            self._initial_state, before.state, after.state
        )
        self._code.change_path(before.path, after.path)
        for parent in self._running[:-1]:
            state, path = parent.suspended_state
            path[:] = apply_change(path, before.path, after.path)
            state = process_state.with_change(state, before.state, after.state)
            parent.suspended_state = state, path

    def _note_seeding(self) -> None:
        self._running[-1].seeded_by_import = True

    def can_run_inline(self) -> bool:
        """Not while the parent has something going on that a subtask would disturb, or see."""
        depth = recursion.depth()
        if (
            _thread._count()
            or threading.current_thread() is not threading.main_thread()
            or depth > min(_DEEPEST_INLINE_STACK, recursion.floor + recursion.limit - _OWN_FRAMES)
            or sys.exception() is not None
            or sys.get_asyncgen_hooks().firstiter is not None  # an event loop is running
            or _signal.getitimer(_signal.ITIMER_REAL)[0]
            or self._streams.redirected()
            or script_exit.uses_multiprocessing()
        ):
            return False
        self._streams.flush(len(self._running) - 1)
        return True

    def run_inline(self, run: Run) -> None:
        parent = self._running[-1]
        main, path, argv, floor = sys.modules["__main__"], sys.path, sys.argv, recursion.floor
        in_use, undo = streams.in_use(), library_state.save()
        parent.suspended_state = process_state.capture(), path
        folder = os.open(".", getattr(os, "O_PATH", os.O_RDONLY))
        hidden, modules = {}, len(sys.modules)
        try:
            level = parent.workspace_level + self._code.workspace(parent.workspace_level).changed()
            recursion.set_floor(recursion.depth() + FRAMES_BELOW_SCRIPT)
            changed = process_state.restore(self._initial_state) or parent.exit_calls
            if changed or path != parent.import_path or parent.seeded_by_import:
                hidden = self._code.forget_imports(parent.modules_before)
            done = self.run(run, run.tasks[0], level)
            os.fchdir(folder)
        except BaseException:
            _fail_runner()
        os.close(folder)
        process_state.restore(parent.suspended_state[0])
        recursion.set_floor(floor)
        if len(sys.modules) != modules:
            library_state.reset()  # The parent has set nothing aside for those that are new.
        for call in undo:
            call()
        vars(sys).update(in_use, path=path, argv=argv)
        library_state.install_main(main)
        self._code.import_from(parent.script_folder)
        self._code.restore_imports(hidden)
        _running.task = parent
        # A quick subtask of a subtask is reported with the next wakeup, which is seldom far off.
        nested = len(parent.id) > _ROOT_ID_BYTES
        can_wait = nested and done.seconds < _QUICK_SECONDS and done.fault is None
        self._pipes.report(done, wake=not can_wait)
        if done.fault is None and parent.subtasks:
            parent.subtasks.resolve(run.tasks[0][1], (done.value, done.blobs), None)


def _start(task: RunnerTask, main: ModuleType) -> None:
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
