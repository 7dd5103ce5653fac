"""Runs one task as a script of its own, and leaves the process as it found it."""

import os
import sys
import threading
import time
from contextvars import Context
from types import ModuleType
from typing import NoReturn

from tasksupport import _running
from tasksupport._errors import NOTHING, Fault
from tasksupport._pickling import Dumped
from tasksupport._script import fresh_main, release

from ..system import runner_process
from . import internals, library_state, process_state, recursion, script_exit, streams
from .changes import apply_change, equal
from .failures import call_excepthook, end_fork, is_setup_failure, record_failure
from .import_watch import ImportSnapshot, ImportWatch
from .internals import other_threads
from .parts import RunnerParts
from .protocol import Assignment, Done, Run, UserNotice
from .starter import TaskStarter
from .task import RunnerTask

ValueAndFault = tuple[Dumped, Fault | None]

_FRAMES_BELOW_SCRIPT = 9
"""An allowance for the runner's own frames, which must not count against a task's limit."""
_DEEPEST_INLINE_STACK = 3_000
"""In frames. Much beyond this, tasks on top of one another could overflow the C stack."""
_OWN_FRAMES = 100
"""The room that the runner needs on the stack to start a subtask or format an error."""
_QUICK_SECONDS = 0.05
"""So little work that repeating it, should its report be lost with the drone, does not matter."""
_ROOT_ID_BYTES = 8


class ScriptExecution:
    """Runs tasks one after another, or a subtask on top of its waiting parent."""

    must_exit = False
    """A task left something that cannot be undone, so the runner must take no other."""

    def __init__(self, parts: RunnerParts) -> None:
        self._parts = parts
        self._pipes = parts.pipes
        self._running = running = parts.running
        self._code = code = parts.code
        self._host = parts.make_host(inline=self)
        self._starter = TaskStarter(parts, self._exit_later)
        self._streams = streams.StandardStreams()
        recursion.install()
        recursion.set_floor(internals.stack_depth() + _FRAMES_BELOW_SCRIPT)
        script_exit.divert_atexit(code.root, lambda: running[-1].exit_calls if running else None)
        self._initial_state = process_state.capture()
        ImportWatch(
            code.is_shipped, self._keep_import, self._note_seeding, self._exit_later
        ).install()

    def run(self, run: Run, assignment: Assignment, level: int = 0) -> Done:
        started = time.perf_counter()
        host, code = self._host, self._code
        serial, id, attempt, args = assignment
        path, folder, import_path = code.script(run.script)
        task = RunnerTask(host, id, path, (args, run.trailing), run.as_json, attempt, run.drone)
        task.serial, task.workspace_level, task.exit_calls = serial, level, []
        task.run, task.started = run, started
        copies = task.first_input_folder = len(host.store.input_folders)
        task.script_folder, task.import_path = folder, import_path
        main = self._enter(task)
        task.modules_before = len(sys.modules)
        (value, blobs), fault = Context().run(self._run_script, task, main)
        if task.checkpoints:
            host.end_checkpoints(task, fault)
        if self._leave(task) or sys.path != import_path or task.seeded_by_import:
            # Importing a shipped module may have made the change, so the next task must import it.
            code.forget_imports(task.modules_before)
        if len(host.store.input_folders) > copies or code.workspace(level).changed():
            unstored = self._collect_and_clean(task, run, copies)
            if unstored and not fault:
                (value, blobs), fault, task.setup_failed = NOTHING, unstored, True
        if len(sys.modules) != task.modules_before:
            self.must_exit |= not internals.libraries_are_understood(code.is_shipped)
        last = self.must_exit and not self._running
        if last:
            streams.discard_output()
        self._parts.await_output(may_never_end=last)
        return Done(serial, value, blobs, fault, time.perf_counter() - started, task.setup_failed)

    def _enter(self, task: RunnerTask) -> ModuleType:
        folder = self._code.workspace(task.workspace_level).folder
        os.chdir(self._parts.cwd or folder)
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
            self._starter.start(task, main)
        except BaseException as error:
            outcome, fault = self._record_error(task, error)
        try:
            self._end_script(task)
            if fault is None and task.subtasks and not self._pipes.forked():
                for notice in task.subtasks.finish():
                    self._pipes.report(UserNotice(task.serial, notice))
        except BaseException as error:
            outcome, fault = self._record_error(task, error)
        if other_threads():
            streams.flush_files(vars(main))  # Its daemon threads still need its globals.
        else:
            release(main)
        if self._pipes.forked():
            self._streams.flush(len(self._running) - 1)
            end_fork(fault)
        return (outcome, fault) if fault else (task.result or NOTHING, None)

    def _record_error(self, task: RunnerTask, error: BaseException) -> ValueAndFault:
        if recursion.limit < _OWN_FRAMES:
            recursion.set_limit(_OWN_FRAMES)
        setup_failed = is_setup_failure(error, self._parts)
        outcome, fault = record_failure(call_excepthook(error), self._parts)
        task.setup_failed = setup_failed and fault is not None
        return outcome, fault

    def _end_script(self, task: RunnerTask) -> None:
        if other_threads():
            # Even if they all end, a pool that a warm module holds would be left shut down.
            self.must_exit = True
            script_exit.join_threads()
        if task.exit_calls:
            self._code.forget_imports(task.modules_before)
            script_exit.run_exit_calls(task.exit_calls)
        if internals.uses_multiprocessing() and not self._pipes.forked():
            self.must_exit = True
            internals.end_multiprocessing()
        runner_process.cancel_timer()

    def _leave(self, task: RunnerTask) -> bool:
        """Returns whether the task had changed the process's state."""
        self._host.end_task(task)
        self._running.pop()
        if not self._running and (other_threads() or runner_process.has_children()):
            self.must_exit = True
        changed = process_state.restore(self._initial_state, ending=True)
        self._streams.restore(len(self._running))
        return changed

    def _collect_and_clean(self, task: RunnerTask, run: Run, first_copy: int) -> Fault | None:
        workspace, store = self._code.workspace(task.workspace_level), self._host.store
        changes = workspace.changes() + store.changes_to_copies(first_copy)
        fault = self._parts.report_files(task, run, changes)
        store.remove_copies(first_copy)
        try:
            os.chdir(os.path.dirname(workspace.root))  # Windows removes no folder that is in use.
            self._code.forget_files(workspace.clean())
        except OSError:
            self.must_exit = True
        return fault

    def _keep_import(self, before: ImportSnapshot, after: ImportSnapshot) -> None:
        """The library stays warm, so what its import changed stays, for waiting parents too."""
        if other_threads():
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
        if self._running:
            self._running[-1].seeded_by_import = True

    def _exit_later(self) -> None:
        self.must_exit = True

    def can_run_inline(self) -> bool:
        """Not while the parent has something going on that a subtask would disturb, or see."""
        depth = internals.stack_depth()
        if (
            other_threads()
            or threading.current_thread() is not threading.main_thread()
            or depth > min(_DEEPEST_INLINE_STACK, recursion.floor + recursion.limit - _OWN_FRAMES)
            or sys.exception() is not None
            or sys.get_asyncgen_hooks().firstiter is not None  # an event loop is running
            or runner_process.read_timer()
            or self._streams.redirected()
            or internals.uses_multiprocessing()
            or not internals.libraries_are_understood(self._code.is_shipped)
        ):
            return False
        self._streams.flush(len(self._running) - 1)
        return True

    def run_inline(self, run: Run) -> None:
        parent = self._running[-1]
        main, path, argv, floor = sys.modules["__main__"], sys.path, sys.argv, recursion.floor
        in_use, undo = streams.in_use(), library_state.save()
        parent.suspended_state = (state := process_state.capture()), path
        back_to_folder = runner_process.hold_working_folder()
        hidden, modules = {}, len(sys.modules)
        try:
            level = parent.workspace_level + self._code.workspace(parent.workspace_level).changed()
            recursion.set_floor(internals.stack_depth() + _FRAMES_BELOW_SCRIPT)
            changed = process_state.replace(state, self._initial_state) or parent.exit_calls
            if changed or path != parent.import_path or parent.seeded_by_import:
                hidden = self._code.forget_imports(parent.modules_before)
            done = self.run(run, run.tasks[0], level)
            back_to_folder()
        except BaseException:
            _fail_runner()
        # The subtask has left the initial state behind, which the parent has seldom changed.
        if not equal(parent.suspended_state[0], self._initial_state):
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


def _fail_runner() -> NoReturn:
    """The runner's own failure must not be raised in a parent, which might catch it and go on."""
    sys.__excepthook__(*sys.exc_info())
    os._exit(1)
