"""The future of one task."""

import _thread
from concurrent.futures import Future
from concurrent.futures._base import CANCELLED, PENDING
from typing import Any, Protocol

from hive.system.signals import interruptibly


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
            interruptibly(lambda s: sleeper.acquire(True, -1 if s is None else max(0, s)), timeout)
        finally:
            self.acquire()
            self.sleepers = tuple(other for other in self.sleepers if other is not sleeper)

    def notify_all(self) -> None:
        sleepers, self.sleepers = self.sleepers, ()
        for sleeper in sleepers:
            sleeper.release()


class FutureOwner(Protocol):
    """The job that a future's task belongs to."""

    def withdraw(self, future: "TaskFuture") -> None: ...

    def withdraw_and_wait(self, future: "TaskFuture") -> None: ...

    def stop(self, future: "TaskFuture") -> None: ...


class TaskFuture(Future[Any]):
    """A Future that is cheap to create, and whose cancellation reaches the hive."""

    _index = -1
    """Of its task in the job, once that has been sent."""

    def __init__(self, owner: FutureOwner) -> None:
        condition: Any = _LightCondition()
        condition.sleepers = ()
        self._condition = condition
        self._state = PENDING
        self._result = self._exception = None
        self._waiters = []
        self._done_callbacks: list[object] = []
        self._owner = owner

    def cancel(self) -> bool:
        """Asks the hive whether the task has begun. One that has is left to finish."""
        try:
            if is_pending(self):
                self._owner.withdraw_and_wait(self)
        finally:
            cancelled = mark_cancelled(self)
        return cancelled


def is_pending(future: TaskFuture) -> bool:
    return future._state == PENDING


def mark_running(future: TaskFuture) -> None:
    """Marks it as running, or tells those who wait that it was cancelled; either only once."""
    with future._condition:
        if future._state in (PENDING, CANCELLED):
            future.set_running_or_notify_cancel()


def mark_cancelled(future: TaskFuture) -> bool:
    """Cancels it on this side only. Returns False if it is running or has ended."""
    if cancelled := Future.cancel(future):
        mark_running(future)
    return cancelled


def withdraw(*futures: "Future[Any]") -> None:
    """Has the hive cancel those whose tasks have not begun, without waiting for its answer."""
    for future in reversed(futures):  # newest first, so that none takes the place of an older one
        if isinstance(future, TaskFuture):
            future._owner.withdraw(future)


def stop(*futures: "Future[Any]") -> None:
    """Stops the tasks of futures that nobody waits for any more, even if they are running."""
    for future in reversed(futures):
        if isinstance(future, TaskFuture):
            future._owner.stop(future)
