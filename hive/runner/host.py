"""Does for a task what it asks of `tasksupport`: spawning, waiting, reporting and saving."""

import os
import threading
import time
from itertools import count
from typing import TYPE_CHECKING, Protocol

from tasksupport._blobs import Bytes
from tasksupport._pickling import Dumped
from tasksupport._task import IsReady, RunningTask

from ..system import runner_process
from .drone_pipes import DronePipes
from .inbox import Inbox
from .protocol import (
    CancelSubtask,
    FileSaved,
    ProgressMade,
    Run,
    Spawn,
    StillWaiting,
    Waiting,
    Working,
)
from .shipped_code import ShippedCode
from .spawn_habit import SpawnHabit
from .store import RunnerStore
from .task import RunnerTask

if TYPE_CHECKING:
    from tasksupport._errors import Fault
    from tasksupport._options import Options
    from tasksupport._space.task import SpacePort

    from .checkpoints.task_checkpoints import TaskCheckpoints

_TURN_SECONDS = 0.02
"""How long one of several waiting threads reads orders before each looks at its own subtasks."""
_PROGRESS_INTERVAL = 0.1
_PROGRESS_BURST = 10
"""Progress is sent ten times a second, which is all that a bar can show, after a first burst."""


class InlineExecution(Protocol):
    """Runs a subtask in this process, on the stack of the parent that waits for it."""

    def can_run_inline(self) -> bool: ...

    def run_inline(self, run: Run) -> None: ...


class RunnerHost:
    """The `tasksupport._task.Host` of tasks in a runner. It turns their calls into reports."""

    def __init__(
        self,
        pipes: DronePipes,
        inbox: Inbox,
        running: list[RunnerTask],
        code: ShippedCode,
        store: RunnerStore,
        inline: InlineExecution | None,
    ) -> None:
        self.store = store
        self._pipes = pipes
        self._inbox = inbox
        self._running = running
        self._code = code
        self._inline = inline
        self._habit = SpawnHabit()
        self._receiving = threading.RLock()
        self._slot_lock = threading.RLock()
        self._numbers = count(1)
        self._wait_number = 0
        """That of the last Waiting, for as long as the drone may answer it."""

    def locate(self, task: RunningTask, name: str) -> str | None:
        found = self._code.find(name, task.path)
        return found and os.path.normpath(os.path.join(self._code.root, found))

    def script_name(self, task: RunningTask, name: str) -> str:
        found = self._code.find(name, task.path)
        if found is None:
            raise FileNotFoundError(
                f"The script {name!r} was not shipped with this job. Check the name; "
                "a script that is not named literally in spawn or map must be added with --dep."
            )
        return found

    def start(
        self, task: RunningTask, id: bytes, script: str, args: Dumped, options: "Options"
    ) -> None:
        spawn = Spawn(_as_runner_task(task).serial, id, script, args[0], args[1], options)
        can_wait = self._habit.on_spawn() and len(self._running) > 1
        self._pipes.report(spawn, wake=not can_wait)

    def cancel(self, task: RunningTask, id: bytes) -> None:
        self._pipes.report(CancelSubtask(_as_runner_task(task).serial, id))

    def catch_up(self) -> None:
        if not self._pipes.forked() and self._receiving.acquire(blocking=False):
            try:
                while self._inbox.receive(0):
                    pass
            finally:
                self._receiving.release()

    def wait(
        self, task: RunningTask, ready: IsReady, target: bytes | None, timeout: float | None
    ) -> None:
        task = _as_runner_task(task)
        if not ready():
            if task not in self._running:
                raise RuntimeError("The task that spawned this subtask has ended.")
            self.catch_up()
        if ready():
            self._take_slot_if_all_have_ended(task)
            return
        self._flush_progress(task)
        if target is not None and self._inline and self._inline.can_run_inline():
            self._wait_running_inline(task, ready, target, self._inline)
        else:
            self._wait_with_slot_freed(
                task, ready, time.monotonic() + timeout if timeout is not None else None
            )

    def _wait_running_inline(
        self, task: RunnerTask, ready: IsReady, target: bytes, inline: InlineExecution
    ) -> None:
        self._habit.on_wait()
        self._go_on_at_once(task)
        self._pipes.await_output_read()
        self._pipes.report(Waiting(task.serial, target))
        try:
            while self._inbox.inline or not ready():
                if self._inbox.inline:
                    inline.run_inline(self._inbox.inline.popleft())
                else:
                    self._inbox.receive(None)
        except BaseException:
            self._pipes.report(Working(task.serial))
            raise

    def _wait_with_slot_freed(
        self, task: RunnerTask, ready: IsReady, deadline: float | None
    ) -> None:
        with self._slot_lock:
            task.waiting_threads += 1
        try:
            while not ready() and (turn := _turn_seconds(deadline)) > 0:
                self._free_slot(task)
                self._take_turn(ready, turn)
                if self._inbox.probe:
                    self._answer_probe(task, is_endless=deadline is None and not ready())
        finally:
            with self._slot_lock:
                task.waiting_threads -= 1
                # After a timeout the slot stays free, or result(timeout=0) could poll for ever.
                if not (has_come := ready()):
                    self._free_slot(task)
        if has_come:  # The deadline holds while the task may have other subtasks to see to.
            self._take_slot(task, deadline if _has_unfinished(task) else None)

    def _answer_probe(self, task: RunnerTask, is_endless: bool) -> None:
        number, self._inbox.probe = self._inbox.probe, 0
        if is_endless and threading.active_count() == 1 and not runner_process.read_timer():
            self._pipes.report(StillWaiting(task.serial, number))

    def space_port(self, task: RunningTask) -> "SpacePort":
        with self._code.apart_from_users_modules():
            from .space_port import RunnerSpacePort

        return RunnerSpacePort(self, self._pipes, self._inbox, _as_runner_task(task))

    def is_running(self, task: RunnerTask) -> bool:
        return task in self._running

    def wait_keeping_slot(self, ready: IsReady) -> None:
        """For an answer that needs no other task to run."""
        while not ready():
            self._take_turn(ready, _turn_seconds(None))

    def resume(self, task: RunnerTask) -> None:
        """Waits for the task's slot, if an earlier wait has left it free."""
        self._take_slot(task)

    def _take_turn(self, ready: IsReady, turn: float) -> None:
        if self._receiving.acquire(timeout=turn):
            try:
                if not ready():
                    self._inbox.receive(turn)
            finally:
                self._receiving.release()

    def poll(self, task: RunningTask, ready: IsReady) -> None:
        task = _as_runner_task(task)
        if ready() and not task.slot_freed:
            return
        self.catch_up()
        if ready():
            self._take_slot_if_all_have_ended(task)
        else:
            self._free_slot(task)

    def _is_offered_slot(self) -> bool:
        return 0 < self._wait_number == self._inbox.slots_for

    def _free_slot(self, task: RunnerTask) -> None:
        """Also turns down an offer. Only a thread that is reading orders could do that promptly."""
        with self._slot_lock:
            takes_offers = task.waiting_threads > 0
            is_news = not task.slot_freed or takes_offers != bool(self._wait_number)
            if (is_news or self._is_offered_slot()) and task in self._running:
                self._wait_number = next(self._numbers) if takes_offers else 0
                self._pipes.report(Waiting(task.serial, None, self._wait_number))
                task.slot_freed = True

    def _take_slot_if_all_have_ended(self, task: RunnerTask) -> None:
        if task.slot_freed and not _has_unfinished(task):
            self._take_slot(task)

    def _take_slot(self, task: RunnerTask, deadline: float | None = None) -> None:
        """Waits for it, unless another thread of the task still waits for a subtask."""
        with self._slot_lock:
            if not task.slot_freed or task.waiting_threads or self._pipes.forked():
                return
            number = self._wait_number or next(self._numbers)
            if not self._is_offered_slot():
                self._pipes.report(Working(task.serial, number))
            task.slot_freed, self._wait_number = False, 0

        def is_settled() -> bool:
            return self._inbox.slots_for >= number or task.slot_freed or task not in self._running

        try:
            while not is_settled() and (turn := _turn_seconds(deadline)) > 0:
                self._take_turn(is_settled, turn)
        finally:
            if not is_settled():
                self._free_slot(task)

    def _go_on_at_once(self, task: RunnerTask) -> None:
        """For a task that is about to end, or to wait in another way."""
        if task.slot_freed and not task.waiting_threads:
            task.slot_freed, self._wait_number = False, 0
            self._pipes.report(Working(task.serial))

    def progress(self, task: RunningTask, done: float, total: float) -> None:
        task = _as_runner_task(task)
        task.unsent_progress = ProgressMade(task.serial, done, total)
        now = time.monotonic()
        if now >= task.progress_due:
            earliest = now - _PROGRESS_BURST * _PROGRESS_INTERVAL
            task.progress_due = max(task.progress_due, earliest) + _PROGRESS_INTERVAL
            self._flush_progress(task)

    def _flush_progress(self, task: RunnerTask) -> None:
        event, task.unsent_progress = task.unsent_progress, None
        if event is not None and not self._pipes.forked():
            self._pipes.report(event)

    def begin_checkpoints(self, task: RunnerTask) -> None:
        """Call once the task's inputs are in its folder, and before any of its code runs."""
        if task.run.checkpoint or task.run.checkpoint_files:
            self._checkpoints(task).begin()

    def checkpoint(self, task: RunningTask, value: Dumped) -> None:
        task = _as_runner_task(task)
        if task in self._running:
            (task.checkpoints or self._checkpoints(task)).save(*value)

    def _checkpoints(self, task: RunnerTask) -> "TaskCheckpoints":
        with self._code.apart_from_users_modules():
            from .checkpoints.task_checkpoints import TaskCheckpoints

        made = TaskCheckpoints(task, self._pipes, self._code, self.store)
        # Two threads may get here together, and must end with the same one.
        return vars(task).setdefault("checkpoints", made)  # type: ignore[no-any-return]

    def end_checkpoints(self, task: RunnerTask, fault: "Fault | None") -> None:
        """Call as soon as the task's code has ended."""
        if checkpoints := task.checkpoints:
            task.checkpoints = task.last_checkpoint = None
            checkpoints.end(fault)

    def end_task(self, task: RunnerTask) -> None:
        """Sends what must come before the task's outcome."""
        if task.slot_freed or task.unsent_progress:
            if len(self._running) > 1:  # its parent goes on next
                self._take_slot(task)
            self._go_on_at_once(task)
            self._flush_progress(task)
        # The task and its handles form a cycle, which would keep large values in memory.
        task.subtasks = task.space = task._args = None
        self.store.report_held()

    def save(self, task: RunningTask, name: str, source: Bytes | str) -> None:
        digest = self.store.add(source)
        self._pipes.report(FileSaved(_as_runner_task(task).serial, name, digest))
        if isinstance(source, str):
            _as_runner_task(task).saved_paths[os.path.realpath(source)] = digest


def _turn_seconds(deadline: float | None) -> float:
    turn = _TURN_SECONDS if threading.active_count() > 1 else 1.0
    return turn if deadline is None else min(turn, deadline - time.monotonic())


def _has_unfinished(task: RunnerTask) -> bool:
    return bool(task.subtasks and task.subtasks.unfinished)


def _as_runner_task(task: RunningTask) -> RunnerTask:
    assert isinstance(task, RunnerTask)
    return task
