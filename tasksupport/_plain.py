"""Stands in for a hive under plain `python script.py`.

A subtask runs in this process when something waits for it. Of its options only `retries` applies.
"""

import atexit
import os
import shutil
import sys
import tempfile
import threading
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

from tasksupport import _running
from tasksupport._blobs import BlobFolder, Bytes
from tasksupport._errors import NOTHING, Fault, record_error
from tasksupport._options import Options
from tasksupport._pickling import Dumped, dump, load
from tasksupport._script import fresh_main, run_script
from tasksupport._surroundings import TaskSurroundings
from tasksupport._task import IsReady, RunningTask

if TYPE_CHECKING:
    from tasksupport._space.task import SpacePort
    from tasksupport._space.turns import Turns

QueuedCall = tuple[str, Dumped, Options]
"""A subtask's script, arguments and options."""

_FRAMES_PER_SUBTASK = 20
"""An allowance for Hive's own frames, so that nesting does not use up the recursion limit."""
_NOT_THE_TASK = (
    "hive: CurrentTask.checkpoint keeps nothing in a Python that a task has started. Run the "
    "script as `python FILE` without --shell, or have it write a file and give --checkpoint."
)


class PlainTask(RunningTask):
    """A task that runs in the user's own process."""

    parent: "PlainTask | None" = None
    has_ended = False
    thread = threading.main_thread()
    fouts_at_checkpoint: int | None = None
    older_threads: frozenset[threading.Thread] = frozenset()
    """Threads that were there before it, and so belong to one of its ancestors."""

    @cached_property
    def queued(self) -> dict[bytes, QueuedCall]:
        return {}

    def is_unwanted(self) -> bool:
        """It or an ancestor was cancelled, or outlived its parent, while it waited for its turn."""
        task = self
        while task.parent:
            if task.parent.has_ended or task.id not in task.parent.ensure_subtasks().unfinished:
                return True
            task = task.parent
        return False

    def finish_subtasks(self) -> None:
        for notice in self.subtasks.finish() if self.subtasks else ():
            print(notice, file=sys.stderr)

    def of_this_thread(self) -> "PlainTask":
        return self._owner_of(threading.current_thread())

    def note_threads(self) -> None:
        """Call before another task has its turn, which the threads so far must not be taken for."""
        for thread in threading.enumerate():
            _owners[thread] = self._owner_of(thread)

    def _owner_of(self, thread: threading.Thread) -> "PlainTask":
        if (task := _owners.get(thread)) and not task.has_ended:
            return task
        task = self
        while task.parent and thread in task.older_threads:
            task = task.parent
        return task


_owners: WeakKeyDictionary[threading.Thread, PlainTask] = WeakKeyDictionary()


class PlainHost:
    """The `Host` of tasks under plain Python."""

    def __init__(self) -> None:
        self.pid = os.getpid()
        self._locks: dict[bytes, threading.RLock] = {}
        # The folder is made only if a value is large enough to need it.
        self.store = BlobFolder(os.path.join(tempfile.gettempdir(), f"hive-{os.urandom(8).hex()}"))
        path = getattr(sys.modules["__main__"], "__file__", None) or "script"
        arguments = dump(tuple(sys.argv[1:]), self.store)[0]
        self.root = PlainTask(self, bytes(8), os.path.abspath(path), (arguments, b""), as_json=True)
        self.root.begun, self.root.has_own_classes = True, False
        atexit.register(self._at_exit)

    def _at_exit(self) -> None:
        if os.getpid() != self.pid:
            return
        try:
            if not hasattr(sys, "last_value") or hasattr(sys, "ps1"):
                self.root.finish_subtasks()
                if self.root.result is not None:
                    print(load(self.root.result[0], self.store))
        finally:
            shutil.rmtree(self.store.path, ignore_errors=True)

    def locate(self, task: RunningTask, name: str) -> str | None:
        folders = os.path.dirname(task.path), os.path.dirname(self.root.path), os.getcwd()
        paths = (os.path.normpath(os.path.join(folder, name)) for folder in folders)
        return next(filter(os.path.isfile, paths), None)

    def script_name(self, task: RunningTask, name: str) -> str:
        path = self.locate(task, name)
        if path is None:
            raise FileNotFoundError(
                f"There is no script {name!r} beside {task.path}. Check the name; on a hive, "
                "a script that is not named literally must also be shipped with --dep."
            )
        return path

    def start(
        self, task: RunningTask, id: bytes, script: str, args: Dumped, options: Options
    ) -> None:
        _plain(task).queued[id] = script, args, options

    def cancel(self, task: RunningTask, id: bytes) -> None:
        _plain(task).queued.pop(id, None)

    def wait(
        self, task: RunningTask, ready: IsReady, target: bytes | None, timeout: float | None
    ) -> None:
        task = _plain(task)
        while not ready():
            # Only with a tuple space can a subtask wait for what its parent has yet to do.
            if "tasksupport.space" not in sys.modules or (
                target in task.queued and self.turns.has_only_own_threads()
            ):
                self._run_one(task, ready, target)
            else:
                self.turns.wait(task, ready, timeout)
                return

    def poll(self, task: RunningTask, ready: IsReady) -> None:
        self.wait(task, ready, None, 0)

    @property
    def turns(self) -> "Turns":
        from tasksupport._space.turns import Turns

        # Two threads may get here together, and must end with the same one.
        turns: Turns = vars(self).get("_turns") or vars(self).setdefault("_turns", Turns(self))
        return turns

    def space_port(self, task: RunningTask) -> "SpacePort":
        from tasksupport._space.plain import PlainSpacePort

        return PlainSpacePort(_plain(task), self.turns)

    def catch_up(self) -> None:
        pass

    def progress(self, task: RunningTask, done: float, total: float) -> None:
        pass

    def checkpoint(self, task: RunningTask, value: Dumped) -> None:
        task.checkpoint_count += 1
        _plain(task).fouts_at_checkpoint = task.space.namer.calls if task.space else 0
        if "HIVE_RUNNER" in os.environ and task is self.root and task.checkpoint_count == 1:
            print(_NOT_THE_TASK, file=sys.stderr)

    def save(self, task: RunningTask, name: str, source: Bytes | str) -> None:
        path = os.path.join(_OUT_FOLDER, name)
        os.makedirs(os.path.dirname(path), exist_ok=True)
        if isinstance(source, str):
            with suppress(shutil.SameFileError):
                shutil.copyfile(source, path)
        else:
            with open(path, "wb") as file:
                file.write(source)

    def _run_one(self, parent: PlainTask, ready: IsReady, target: bytes | None) -> None:
        with self._locks.setdefault(parent.id, threading.RLock()):
            if not ready():
                id = target if target in parent.queued else next(iter(parent.queued))
                self.run_subtask(parent, id, parent.queued.pop(id))

    def run_subtask(self, parent: PlainTask, id: bytes, call: QueuedCall) -> None:
        script, (args, _), options = call
        checkpoint, fouts = None, b""
        for attempt in range(1, options.get("retries", 0) + 2):
            task = PlainTask(self, id, script, (args, b""), attempt=attempt)
            task.parent, task.last_checkpoint, task.restorable_fouts = parent, checkpoint, fouts
            task.older_threads = frozenset(threading.enumerate()) - {threading.current_thread()}
            outcome, fault = self._run(task)
            if fault is None or task.is_unwanted():
                break
            checkpoint = task.last_checkpoint
            if task.fouts_at_checkpoint is not None:
                fouts = task.space.namer.state(task.fouts_at_checkpoint) if task.space else b""
        self._locks.pop(id, None)
        parent.ensure_subtasks().resolve(id, outcome, fault)

    def _run(self, task: PlainTask) -> tuple[Dumped, Fault | None]:
        outer = TaskSurroundings()
        sys.setrecursionlimit(sys.getrecursionlimit() + _FRAMES_PER_SUBTASK)
        sys.modules["__main__"] = fresh_main(task.path)
        sys.path.insert(0, os.path.dirname(task.path))
        modules, own_path = len(sys.modules), sys.path[:]
        task.thread = threading.current_thread()
        below = _owners.pop(task.thread, None)
        _running.task = _owners[task.thread] = task
        try:
            return self._execute(task)
        finally:
            task.has_ended = True
            _owners[task.thread] = below or task
            if task.space:
                task.space.put_all_back()
            if len(sys.modules) > modules:  # They stay loaded, and may need a folder they added.
                outer.path += [entry for entry in sys.path if entry not in own_path]
            outer.restore()

    def _execute(self, task: PlainTask) -> tuple[Dumped, Fault | None]:
        def script() -> None:
            run_script(task, sys.modules["__main__"])

        for step in script, task.finish_subtasks:
            try:
                step()
            except BaseException as error:
                if _ends_the_program(error):
                    raise
                outcome, fault = record_error(error, self.store)
                if fault is not None:
                    return outcome, fault
        return task.result or NOTHING, None


def _ends_the_program(error: BaseException) -> bool:
    """Ctrl-C, or quitting the debugger. In another thread, no waiting parent would hear of it."""
    is_quit = isinstance(error, KeyboardInterrupt) or type(error).__name__ == "BdbQuit"
    return is_quit and threading.current_thread() is threading.main_thread()


def _plain(task: RunningTask) -> PlainTask:
    assert isinstance(task, PlainTask)
    return task


_OUT_FOLDER = os.path.abspath("hive-out")
root = PlainHost().root
