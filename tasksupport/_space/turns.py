"""Under plain Python, lets tasks that wait for each other's tuples take turns in one process.

A subtask on its parent's stack would keep the parent from going on. So one that starts while its
parent could do something else gets a thread. Only one task runs at a time, and it has its own
`__main__`, arguments, folder and variables back when its turn comes.
"""

import threading
import time
from math import inf
from typing import TYPE_CHECKING, cast

from tasksupport import _running
from tasksupport._surroundings import TaskSurroundings
from tasksupport._task import IsReady

if TYPE_CHECKING:
    from tasksupport._plain import PlainHost, PlainTask

_TURN_SECONDS = 0.25
_LOOK_SECONDS = 0.05
"""Nothing says when one of the user's own threads has ended, so a wait looks this often."""


class _Wait:
    """One thread's wait for a tuple or a subtask."""

    def __init__(self, task: "PlainTask", ready: IsReady, timeout: float | None, text: str) -> None:
        self.task = task
        self.ready = ready
        self.deadline = inf if timeout is None else time.monotonic() + timeout
        self.text = text
        is_helper = threading.current_thread() is not task.thread
        self.keeps_turn_until = time.monotonic() + _LOOK_SECONDS * is_helper
        """The task's other threads may be about to end the wait, or to start more threads."""
        self.deadlock = ""

    def is_over(self) -> bool:
        return bool(self.ready() or self.deadlock or self.task.is_unwanted())


class Turns:
    """Decides which task runs when one has to wait."""

    def __init__(self, host: "PlainHost") -> None:
        self.changed = threading.Condition()
        self.pid = host.pid
        self._host = host
        self._turn_began = 0.0
        self._waits: list[_Wait] = []
        self._suspended: dict[bytes, TaskSurroundings] = {}
        self._threaded = {host.root.id}
        self._turn: bytes | None = host.root.id
        """The task that has it, for itself and for the subtasks on its stack."""

    def wait(self, task: "PlainTask", ready: IsReady, timeout: float | None, text: str = "") -> str:
        """`text` is the pattern, if it waits for a tuple. Returns why none can come, if so."""
        wait = _Wait(task, ready, timeout, text)
        with self.changed:
            self._waits.append(wait)
            self.changed.notify_all()
            try:
                while self._next(wait) is not wait:
                    self.changed.wait(_LOOK_SECONDS)
            finally:
                self._waits.remove(wait)
                self._give_turn(self._owner(task))
                self.changed.notify_all()
        if task.is_unwanted():
            raise SystemExit(130)
        return wait.deadlock

    def is_another_overdue(self) -> bool:
        """Whether a task could go on, though the one whose turn it is has had it for a while."""
        is_long = time.monotonic() - self._turn_began > _TURN_SECONDS
        return is_long and any(wait.is_over() for wait in self._waits[:])

    def has_only_own_threads(self) -> bool:
        return threading.active_count() <= len(self._threaded)

    def _owner(self, task: "PlainTask") -> bytes:
        while task.parent and task.id not in self._threaded:
            task = task.parent
        return task.id

    def _next(self, own: _Wait) -> _Wait | None:
        """The wait that ends next, if that is known. It may start a subtask instead."""
        turn, now, waits = self._turn, time.monotonic(), self._waits
        if turn == self._owner(own.task) and own.is_over():
            return own
        current = [wait for wait in waits if self._owner(wait.task) == turn]
        if turn is not None and (not current or any(wait.is_over() for wait in current)):
            return None
        if any(now < wait.keeps_turn_until for wait in current):
            return None
        if over := next((wait for wait in waits if wait.is_over()), None):
            return over
        if self._start_queued():
            return None
        first = min(waits, key=lambda wait: wait.deadline)
        if first.deadline <= now:
            return first
        if first.deadline == inf and len(waits) >= threading.active_count():
            self._end_in_deadlock()
        return None

    def _give_turn(self, owner: bytes) -> None:
        if self._turn is not None and self._turn != owner:
            self._suspended[self._turn] = TaskSurroundings()
            cast("PlainTask", _running.task).note_threads()
        self._turn, self._turn_began = owner, time.monotonic()
        if surroundings := self._suspended.pop(owner, None):
            surroundings.restore()

    def _start_queued(self) -> bool:
        for wait in self._waits:
            parent: PlainTask | None = wait.task
            while parent and not parent.queued:
                parent = parent.parent
            if parent:
                self._start(parent, next(iter(parent.queued)))
                return True
        return False

    def _start(self, parent: "PlainTask", id: bytes) -> None:
        call, owner = parent.queued.pop(id), self._owner(parent)

        def run() -> None:
            try:
                self._host.run_subtask(parent, id, call)
            finally:
                with self.changed:
                    self._threaded.discard(id)
                    self._suspended.pop(id, None)
                    self._turn = None if self._turn == id else self._turn
                    self.changed.notify_all()

        self._give_turn(id)
        self._suspended[owner].restore()
        self._threaded.add(id)
        try:
            threading.Thread(target=run, name=f"subtask {call[0]}", daemon=True).start()
        except RuntimeError as error:
            self._threaded.discard(id)
            self._turn, parent.queued[id] = None, call
            raise RuntimeError(
                f"Under plain Python each subtask that waits for a tuple needs a thread ({error}). "
                "Wait for the subtasks before the script ends, or use `hive run`."
            ) from None

    def _end_in_deadlock(self) -> None:
        waits = [wait for wait in self._waits if wait.text]
        patterns = ", ".join(dict.fromkeys(wait.text for wait in waits))
        for wait in waits:
            wait.deadlock = f"Every task waits, so no tuple can come for {patterns[:2000]}."
        self.changed.notify_all()
