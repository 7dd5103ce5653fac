"""A runner's side of its pipes. `hive.drone.processes.pipes` is the other, and explains them."""

import fcntl
import os
import select
import time
from _thread import RLock
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import TYPE_CHECKING, NoReturn

from .frames import (
    TICKET,
    CorruptFrame,
    Decoder,
    RunnerDescriptors,
    RunnerReport,
    encode,
)
from .protocol import Order

if TYPE_CHECKING:
    import ctypes

_FIRST_DESCRIPTOR = 200
"""Above those that scripts pick by hand, and below macOS's default limit of 256."""
_EXIT_BROKEN = 70
"""The conventional exit code for an internal error (EX_SOFTWARE)."""
_READ_BYTES = 64 * 1024
"""All that a pipe holds by default."""
_FIRST_PAUSE_SECONDS = 0.00002
_LONGEST_PAUSE_SECONDS = 0.01
"""No event says that a pipe has been emptied, so it is polled: often at first, then seldom."""


def move_descriptor(fd: int) -> int:
    """Moves a descriptor to where tasks neither reuse its number nor pass it to programs."""
    try:
        moved = fcntl.fcntl(fd, fcntl.F_DUPFD_CLOEXEC, _FIRST_DESCRIPTOR)
    except OSError:
        moved = os.dup(fd)
    os.close(fd)
    return moved


@cache
def c_library() -> "ctypes.CDLL":
    with _low_descriptors_taken():
        import ctypes

    return ctypes.CDLL(None)


@contextmanager
def _low_descriptors_taken() -> Iterator[None]:
    """For loading a library that keeps a descriptor open, as some builds of libffi do."""
    taken: list[int] = []
    try:
        with suppress(OSError):
            while not taken or taken[-1] < _FIRST_DESCRIPTOR:
                taken.append(os.dup(0))
        if taken:
            os.close(taken.pop())
        yield
    finally:
        for fd in taken:
            os.close(fd)


class DronePipes:
    """Sends reports to the drone, and reads orders and tickets from it."""

    def __init__(self, fds: RunnerDescriptors) -> None:
        self._fds = fds = RunnerDescriptors(*map(move_descriptor, fds))
        self._pid = os.getpid()
        self._decoder = Decoder()
        self._writing = RLock()
        self._wakeup_owed = False
        self._orders = _poller(select.POLLIN, fds.orders)
        self._writable = _poller(select.POLLOUT, fds.reports)
        self._backlog = _poller(select.POLLIN, fds.stdout_backlog, fds.stderr_backlog)

    def forked(self) -> bool:
        return os.getpid() != self._pid

    def report(self, event: RunnerReport, wake: bool = True) -> None:
        if os.getpid() != self._pid:
            raise RuntimeError(
                "Only a task's own process can use subtasks or save files, not one that it forked."
            )
        frame = encode(event)
        with self._writing:
            while frame := frame[self._write(frame) :]:
                self._wake_drone()
                self._writable.poll()
            self._wakeup_owed = True
            if wake:
                self._wake_drone()

    def ask_from_fork(self, digest: str) -> None:
        """Does what reporting BlobWanted does. Raises OSError if the runner has ended."""
        with suppress(BlockingIOError):
            os.write(self._fds.wakeup, f"<{digest}>".encode())

    def wake_drone_if_needed(self) -> None:
        """Wakes the drone if there are reports that were sent without a wakeup."""
        if self._wakeup_owed:
            self._wake_drone()

    def take_ticket(self) -> int | None:
        try:
            serial: int = TICKET.unpack(os.read(self._fds.tickets, TICKET.size) or _exit_quietly())[
                0
            ]
        except BlockingIOError:
            return None
        except OSError:
            _exit_broken()
        return serial

    def read_orders(self, timeout: float | None) -> list[Order] | None:
        """None once the drone has no more to say."""
        orders: list[Order] = []
        if timeout is None or self._orders.poll(timeout * 1000):
            try:
                data = os.read(self._fds.orders, _READ_BYTES)
                self._decoder.feed(data, orders)
            except (OSError, CorruptFrame) as error:
                if isinstance(error, OSError) and error.errno is None:
                    raise  # from a signal handler of the task's, as TimeoutError often is
                _exit_broken()
            if not data:
                return None
        return orders

    def await_output_read(self, timeout: float = float("inf")) -> None:
        """Waits until the drone has read what the task printed, so that it knows whose it is."""
        pause = _FIRST_PAUSE_SECONDS
        while (unread := self._backlog.poll(0)) and timeout > 0:
            if any(flags & select.POLLNVAL for _, flags in unread):
                _exit_broken()
            if not any(flags & select.POLLIN for _, flags in unread):
                return
            time.sleep(pause)
            timeout -= pause
            pause = min(pause * 1.5, _LONGEST_PAUSE_SECONDS)

    def _write(self, data: bytes) -> int:
        try:
            return os.write(self._fds.reports, data)
        except BlockingIOError:
            return 0
        except OSError:
            _exit_broken()

    def _wake_drone(self) -> None:
        self._wakeup_owed = False
        try:
            os.write(self._fds.wakeup, b"!")
        except BlockingIOError:
            pass
        except OSError:
            _exit_broken()


def _poller(event: int, *fds: int) -> "select.poll":
    poller = select.poll()
    for fd in fds:
        poller.register(fd, event)
    return poller


def _exit_quietly() -> NoReturn:
    os._exit(0)


def _exit_broken() -> NoReturn:
    with suppress(OSError):
        os.write(2, b"hive: this task closed or replaced descriptors that its runner needs\n")
    os._exit(_EXIT_BROKEN)
