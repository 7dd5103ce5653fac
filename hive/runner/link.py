"""A runner's side of its pipes. `hive.drone.processes.pipes` is the other, and explains them."""

import fcntl
import os
import select
import time
from _thread import RLock
from contextlib import suppress
from typing import NoReturn

from .frames import TICKET, CorruptFrame, Decoder, RunnerDescriptors, RunnerReady, encode
from .protocol import Event, Order

_FIRST_DESCRIPTOR = 200
_BROKEN = 70


def out_of_the_way(fd: int) -> int:
    """Moves a descriptor to where tasks neither reuse its number nor pass it to programs."""
    try:
        moved = fcntl.fcntl(fd, fcntl.F_DUPFD_CLOEXEC, _FIRST_DESCRIPTOR)
    except OSError:
        moved = os.dup(fd)
    os.close(fd)
    return moved


class Link:
    def __init__(self, ends: RunnerDescriptors) -> None:
        self._ends = ends = RunnerDescriptors(*map(out_of_the_way, ends))
        self._pid = os.getpid()
        self._decoder = Decoder()
        self._writing = RLock()
        self._unannounced = False
        self._orders = _poller(select.POLLIN, ends.orders)
        self._room = _poller(select.POLLOUT, ends.reports)
        self._backlog = _poller(select.POLLIN, ends.stdout_backlog, ends.stderr_backlog)

    def forked(self) -> bool:
        return os.getpid() != self._pid

    def report(self, event: Event | RunnerReady, ring: bool = True) -> None:
        if os.getpid() != self._pid:
            raise RuntimeError(
                "Only a task's own process can use subtasks or save files, not one that it forked."
            )
        frame = encode(event)
        with self._writing:
            while frame := frame[self._write(frame) :]:
                self._ring()
                self._room.poll()
            self._unannounced = True
            if ring:
                self._ring()

    def announce(self) -> None:
        """Rings for any reports that were left for the drone to find."""
        if self._unannounced:
            self._ring()

    def take_ticket(self) -> int | None:
        try:
            serial: int = TICKET.unpack(os.read(self._ends.tickets, TICKET.size) or _leave())[0]
        except BlockingIOError:
            return None
        except OSError:
            _give_up()
        return serial

    def read_orders(self, timeout: float | None) -> list[Order] | None:
        """None once the drone has no more to say."""
        orders: list[Order] = []
        if timeout is None or self._orders.poll(timeout * 1000):
            try:
                data = os.read(self._ends.orders, 65536)
                self._decoder.feed(data, orders)
            except (OSError, CorruptFrame) as error:
                if isinstance(error, OSError) and error.errno is None:
                    raise  # from a signal handler of the task's, as TimeoutError often is
                _give_up()
            if not data:
                return None
        return orders

    def await_output_read(self, patience: float = float("inf")) -> None:
        pause = 0.00002
        while (unread := self._backlog.poll(0)) and patience > 0:
            if any(flags & select.POLLNVAL for _, flags in unread):
                _give_up()
            if not any(flags & select.POLLIN for _, flags in unread):
                return
            time.sleep(pause)
            patience -= pause
            pause = min(pause * 1.5, 0.01)

    def _write(self, data: bytes) -> int:
        try:
            return os.write(self._ends.reports, data)
        except BlockingIOError:
            return 0
        except OSError:
            _give_up()

    def _ring(self) -> None:
        self._unannounced = False
        try:
            os.write(self._ends.wakeup, b"!")
        except BlockingIOError:
            pass
        except OSError:
            _give_up()


def _poller(event: int, *fds: int) -> "select.poll":
    poller = select.poll()
    for fd in fds:
        poller.register(fd, event)
    return poller


def _leave() -> NoReturn:
    os._exit(0)


def _give_up() -> NoReturn:
    with suppress(OSError):
        os.write(2, b"hive: this task closed or replaced descriptors that its runner needs\n")
    os._exit(_BROKEN)
