"""The future of one task."""

import _thread
from collections.abc import Callable
from concurrent.futures import Future
from concurrent.futures._base import CANCELLED, PENDING
from typing import Any


class _LightCondition(_thread.RLock):  # type: ignore[misc]
    """The part of `threading.Condition` that a Future uses. The real one is slow to create."""

    __slots__ = ("sleepers",)
    sleepers: tuple[_thread.LockType, ...]

    def wait(self, timeout: float | None = None) -> None:
        sleeper = _thread.allocate_lock()
        sleeper.acquire()
        self.sleepers += (sleeper,)
        self.release()
        try:
            sleeper.acquire(timeout=-1 if timeout is None else max(0.0, timeout))
        finally:
            self.acquire()
            self.sleepers = tuple(other for other in self.sleepers if other is not sleeper)

    def notify_all(self) -> None:
        sleepers, self.sleepers = self.sleepers, ()
        for sleeper in sleepers:
            sleeper.release()


class TaskFuture(Future[Any]):
    """A Future that is cheap to create, and whose cancellation reaches the hive."""

    def __init__(self, index: int, withdraw: Callable[[int], None]) -> None:
        condition: Any = _LightCondition()
        condition.sleepers = ()
        self._condition = condition
        self._state = PENDING
        self._result = self._exception = None
        self._waiters = []
        self._done_callbacks: list[object] = []
        self._index = index
        self._withdraw = withdraw

    def cancel(self) -> bool:
        if cancelled := super().cancel():
            self._withdraw(self._index)
            start(self)
        return cancelled


def start(future: TaskFuture) -> None:
    """Marks it as running, or tells those who wait that it was cancelled; either only once."""
    with future._condition:
        if future._state in (PENDING, CANCELLED):
            future.set_running_or_notify_cancel()


def stop(future: "Future[Any]") -> None:
    """Stops the task of a future that nobody waits for any more, even if it is running."""
    if isinstance(future, TaskFuture) and not future.cancel():
        future._withdraw(future._index)
