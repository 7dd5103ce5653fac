"""A runner's side of its pipes. `hive.drone.processes.pipes` is the other, and explains them."""

import os
import time
from _thread import RLock
from contextlib import suppress
from typing import NoReturn

from ..system import pipes
from ..system.pipes import read, read_waiting, write
from .frames import (
    TICKET,
    CorruptFrame,
    Decoder,
    RunnerDescriptors,
    RunnerReport,
    encode,
)
from .protocol import Order

_EXIT_BROKEN = 70
"""The conventional exit code for an internal error (EX_SOFTWARE)."""
_READ_BYTES = 64 * 1024
"""All that a pipe holds by default."""
_FIRST_PAUSE_SECONDS = 0.00002
_LONGEST_PAUSE_SECONDS = 0.01
"""No event says that a pipe has been emptied, so it is polled: often at first, then seldom."""


class DronePipes:
    """Sends reports to the drone, and reads orders and tickets from it."""

    def __init__(self, fds: RunnerDescriptors) -> None:
        self._fds = fds = RunnerDescriptors(*map(pipes.keep_from_tasks, fds))
        self._pid = os.getpid()
        self._decoder = Decoder()
        self._writing = RLock()
        self._wakeup_owed = False
        self._wait_for_orders = pipes.watch_readable(fds.orders)
        self._wait_for_room = pipes.watch_writable(fds.reports)
        self._has_unread_output = pipes.watch_unread(fds.stdout_backlog, fds.stderr_backlog)

    def forked(self) -> bool:
        return os.getpid() != self._pid

    def report(self, event: RunnerReport, wake: bool = True) -> None:
        if os.getpid() != self._pid:
            raise RuntimeError(
                "Only a task's own process can use subtasks, save files or use the tuple space, "
                "not one that it forked."
            )
        frame = encode(event)
        with self._writing:
            while frame := frame[self._write(frame) :]:
                self._wake_drone()
                self._wait_for_room()
            self._wakeup_owed = True
            if wake:
                self._wake_drone()

    def ask_from_fork(self, digest: str) -> None:
        """Does what reporting BlobWanted does. Raises OSError if the runner has ended."""
        with suppress(BlockingIOError):
            write(self._fds.wakeup, f"<{digest}>".encode())

    def wake_drone_if_needed(self) -> None:
        """Wakes the drone if there are reports that were sent without a wakeup."""
        if self._wakeup_owed:
            self._wake_drone()

    def take_ticket(self) -> int | None:
        try:
            serial: int = TICKET.unpack(read(self._fds.tickets, TICKET.size) or _exit_quietly())[0]
        except BlockingIOError:
            return None
        except OSError:
            _exit_broken()
        return serial

    def read_orders(self, timeout: float | None) -> list[Order] | None:
        """None once the drone has no more to say."""
        orders: list[Order] = []
        if timeout is None or self._wait_for_orders(timeout * 1000):
            try:
                data = read_waiting(self._fds.orders, _READ_BYTES)
                self._decoder.feed(data, orders)
            except (OSError, CorruptFrame) as error:
                if isinstance(error, OSError) and error.errno is None:
                    raise  # from a signal handler of the task's, as TimeoutError often is
                _exit_broken()
            if not data:
                return None
        return orders

    def await_output_read(self, timeout: float = float("inf")) -> bool:
        """Waits until the drone has read what the task printed, so that it knows whose it is.

        Returns False after the timeout.
        """
        pause = _FIRST_PAUSE_SECONDS
        while timeout > 0:
            try:
                if not self._has_unread_output():
                    return True
            except OSError:
                _exit_broken()
            time.sleep(pause)
            timeout -= pause
            pause = min(pause * 1.5, _LONGEST_PAUSE_SECONDS)
        return False

    def _write(self, data: bytes) -> int:
        try:
            return write(self._fds.reports, data)
        except BlockingIOError:
            return 0
        except OSError:
            _exit_broken()

    def _wake_drone(self) -> None:
        self._wakeup_owed = False
        try:
            write(self._fds.wakeup, b"!")
        except BlockingIOError:
            pass
        except OSError:
            _exit_broken()


def _exit_quietly() -> NoReturn:
    os._exit(0)


def _exit_broken() -> NoReturn:
    with suppress(OSError):
        os.write(2, b"hive: this task closed or replaced descriptors that its runner needs\n")
    os._exit(_EXIT_BROKEN)
