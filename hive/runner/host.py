"""Gives `tasksupport` a hive: turns its calls into reports, and orders into outcomes."""

import os
import threading
import time
from collections import deque
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

from tasksupport._blobs import Bytes
from tasksupport._pickling import Dumped
from tasksupport._task import Ready, Task

from .bundle import Bundle, RunnerStore
from .link import Link
from .protocol import (
    Assignment,
    CancelSubtask,
    FileSaved,
    ProgressMade,
    Resolved,
    Run,
    Spawn,
    Waiting,
    Working,
)

if TYPE_CHECKING:
    from tasksupport._options import Options

    from .ending import ExitCall
    from .surroundings import Settings

_TURN = 0.02
"""How long one of several waiting threads listens before each looks at its own subtasks."""
_PROGRESS_INTERVAL = 0.1
_PROGRESS_BURST = 10


class Retired(BaseException):
    """The drone has no more orders."""


class RunnerTask(Task):
    serial = 0
    level = 0
    """Which workspace it is in."""
    waiters = 0
    slot_freed = False
    progress_due = 0.0
    unsent_progress: ProgressMade | None = None
    modules_before = 0
    seeded_by_import = False
    script_folder: str
    import_path: list[str]
    set_aside: "tuple[Settings, list[str]]"
    """Its settings and its `sys.path`, while a subtask runs on its stack."""
    exit_calls: "list[ExitCall]"

    @cached_property
    def saved(self) -> set[str]:
        return set()


class RunnerHost:
    can_lend_stack: Callable[[], bool]
    run_inline: Callable[[Run], None]

    def __init__(self, link: Link, bundle: Bundle, store: RunnerStore) -> None:
        self.store = store
        self.stack: list[RunnerTask] = []
        self.assigned: deque[tuple[Run, Assignment]] = deque()
        self.half = 0
        """How many were assigned, halved, when the last batch came."""
        self.inline: deque[Run] = deque()
        self._link = link
        self._bundle = bundle
        self._listening = threading.RLock()
        self._counting = threading.RLock()

    def listen(self, timeout: float | None) -> bool:
        """Takes in the orders that come within the timeout, and says whether there were any."""
        orders = self._link.read_orders(timeout)
        if orders is None:
            if self.stack:
                os._exit(0)  # The drone is gone, and the task could only wait for ever.
            raise Retired
        for order in orders:
            if isinstance(order, Resolved):
                self._resolve(order)
            elif order.inline:
                self.inline.append(order)
            else:
                self.assigned += [(order, assignment) for assignment in order.tasks]
                self.half = len(self.assigned) // 2
        return bool(orders)

    def _resolve(self, order: Resolved) -> None:
        for task in reversed(self.stack):
            if task.serial == order.parent and task.subtasks:
                for id, value, blobs, fault in order.outcomes:
                    task.subtasks.resolve(id, (value, tuple(blobs)), fault)
                return

    def locate(self, task: Task, name: str) -> str | None:
        found = self._bundle.find(name, task.path)
        return found and os.path.join(self._bundle.root, found)

    def script_name(self, task: Task, name: str) -> str:
        found = self._bundle.find(name, task.path)
        if found is None:
            raise FileNotFoundError(
                f"The script {name!r} was not shipped with this job. Check the name; "
                "a script that is not named literally in spawn or map must be added with --dep."
            )
        return found

    def start(self, task: Task, id: bytes, script: str, args: Dumped, options: "Options") -> None:
        self._link.report(Spawn(_own(task).serial, id, script, args[0], args[1], options))

    def abandon(self, task: Task, id: bytes) -> None:
        self._link.report(CancelSubtask(_own(task).serial, id))

    def catch_up(self) -> None:
        if not self._link.forked() and self._listening.acquire(blocking=False):
            try:
                while self.listen(0):
                    pass
            finally:
                self._listening.release()

    def wait(self, task: Task, ready: Ready, target: bytes | None, timeout: float | None) -> None:
        if ready():
            return
        task = _own(task)
        if task not in self.stack:
            raise RuntimeError("The task that spawned this subtask has ended.")
        self.catch_up()
        if ready():
            return
        self.flush_progress(task)
        if target is not None and self.can_lend_stack():
            self._wait_lending_stack(task, ready, target)
        else:
            self._wait_aside(
                task, ready, time.monotonic() + timeout if timeout is not None else None
            )

    def _wait_lending_stack(self, task: RunnerTask, ready: Ready, target: bytes) -> None:
        self.take_slot(task)
        self._link.await_output_read()
        self._link.report(Waiting(task.serial, target))
        try:
            while self.inline or not ready():
                if self.inline:
                    self.run_inline(self.inline.popleft())
                else:
                    self.listen(None)
        except BaseException:
            self._link.report(Working(task.serial))
            raise

    def _wait_aside(self, task: RunnerTask, ready: Ready, deadline: float | None) -> None:
        with self._counting:
            self._free_slot(task)
            task.waiters += 1
        try:
            while not ready():
                turn = _TURN if threading.active_count() > 1 else 1.0
                if deadline is not None and (turn := min(turn, deadline - time.monotonic())) <= 0:
                    return
                self._take_turn(ready, turn)
        finally:
            with self._counting:
                task.waiters -= 1
                # After a timeout the slot stays free, or result(timeout=0) could poll for ever.
                if ready():
                    self.take_slot(task)

    def _take_turn(self, ready: Ready, turn: float) -> None:
        if self._listening.acquire(timeout=turn):
            try:
                if not ready():
                    self.listen(turn)
            finally:
                self._listening.release()

    def poll(self, task: Task, ready: Ready) -> None:
        task = _own(task)
        if ready() and not task.slot_freed:
            return
        self.catch_up()
        with self._counting:
            if not ready():
                self._free_slot(task)
            elif not (task.subtasks and task.subtasks.unfinished):
                self.take_slot(task)

    def _free_slot(self, task: RunnerTask) -> None:
        if not task.slot_freed and task in self.stack:
            self._link.report(Waiting(task.serial, None))
            task.slot_freed = True

    def take_slot(self, task: RunnerTask) -> None:
        if task.slot_freed and not task.waiters:
            task.slot_freed = False
            self._link.report(Working(task.serial))

    def progress(self, task: Task, done: float, total: float) -> None:
        task = _own(task)
        task.unsent_progress = ProgressMade(task.serial, done, total)
        now = time.monotonic()
        if now >= task.progress_due:
            earliest = now - _PROGRESS_BURST * _PROGRESS_INTERVAL
            task.progress_due = max(task.progress_due, earliest) + _PROGRESS_INTERVAL
            self.flush_progress(task)

    def flush_progress(self, task: RunnerTask) -> None:
        event, task.unsent_progress = task.unsent_progress, None
        if event is not None and not self._link.forked():
            self._link.report(event)

    def save(self, task: Task, name: str, source: Bytes | str) -> None:
        self._link.report(FileSaved(_own(task).serial, name, self.store.add(source)))
        if isinstance(source, str):
            _own(task).saved.add(os.path.realpath(source))


def _own(task: Task) -> RunnerTask:
    assert isinstance(task, RunnerTask)
    return task
