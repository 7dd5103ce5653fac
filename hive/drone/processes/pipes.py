"""The drone's side of the pipes to one runner.

- Orders go down one pipe, and a ticket for each task down another. The runner takes one ticket
  before each task, so emptying that pipe takes back exactly the tasks that it has not begun.
- The runner writes each report at once, so that a crash loses none. The drone does not wait on
  that pipe but on a wakeup pipe, which the runner writes to only now and then during a batch of
  quick tasks.
- The runner neither ends a task nor runs a subtask inline while any of its output is unread.
"""

from contextlib import suppress
from typing import Literal

import trio

from hive.runner.frames import (
    TICKET,
    CorruptFrame,
    Decoder,
    RunnerDescriptors,
    RunnerReport,
    encode,
)
from hive.runner.protocol import Order, Run
from hive.system import pipes
from hive.system.child_processes import close_pipe, wait_writable

Stream = Literal[1, 2]

_READ_BYTES = 65536
"""What a pipe holds on Linux."""
_READS_PER_TURN = 16
"""So that one runner's flood of reports cannot hold up the drone."""


class RunnerPipes:
    """Opens a runner's pipes, and reads and writes the drone's ends without blocking."""

    garbled = False

    def __init__(self) -> None:
        self._open: set[int] = set()
        try:
            orders, self._orders = self._pipe()
            self._tickets_out, self._tickets_in = self._pipe()
            self._reports, reports = self._pipe()
            self.wakeup, wakeup = self._pipe()
            stdout, self.runner_stdout = self._pipe(for_output=True)
            stderr, self.runner_stderr = self._pipe(for_output=True)
        except OSError:
            self.close()
            raise
        self.output: dict[Stream, int] = {1: stdout, 2: stderr}
        self.runner_ends = RunnerDescriptors(
            orders, self._tickets_out, reports, wakeup, stdout, stderr
        )
        for fd in self._open - {orders, self.runner_stdout, self.runner_stderr}:
            pipes.stop_blocking(fd)
        self._decoder = Decoder()
        self._unsent = bytearray()
        self._has_backlog = trio.Event()

    def _pipe(self, for_output: bool = False) -> tuple[int, int]:
        ends = pipes.open_pipe(for_output)
        self._open.update(ends)
        return ends

    def _close(self, *fds: int) -> None:
        for fd in self._open.intersection(fds):
            self._open.remove(fd)
            close_pipe(fd)

    def close_runner_ends(self) -> None:
        ends = self.runner_ends
        self._close(ends.orders, ends.reports, ends.wakeup, self.runner_stdout, self.runner_stderr)

    def end_orders(self) -> None:
        self._unsent.clear()
        self._close(self._orders)

    def close(self) -> None:
        self._close(*self._open)

    def send(self, order: Order) -> bool:
        """False if the tickets did not fit, which leaves the runner of no further use."""
        if isinstance(order, Run) and not order.inline:
            tickets = b"".join([TICKET.pack(task[0]) for task in order.tasks])
            if _write(self._tickets_in, tickets) < len(tickets):
                return False
        if self._orders in self._open:
            frame = encode(order)
            if not self._unsent:
                frame = frame[_write(self._orders, frame) :]
            if frame:
                self._unsent += frame
                self._has_backlog.set()
        return True

    async def send_backlog(self) -> None:
        with suppress(trio.ClosedResourceError):
            while True:
                await self._has_backlog.wait()
                while self._unsent:
                    await wait_writable(self._orders)
                    del self._unsent[: _write(self._orders, self._unsent)]
                self._has_backlog = trio.Event()

    def take_back_tickets(self) -> list[int]:
        tickets = read(self._tickets_out, _READ_BYTES) or b""
        whole = len(tickets) - len(tickets) % TICKET.size
        return [serial for (serial,) in TICKET.iter_unpack(tickets[:whole])]

    def read_reports(self) -> list[RunnerReport]:
        reports: list[RunnerReport] = []
        for _ in range(0 if self.garbled else _READS_PER_TURN):
            data = read(self._reports, _READ_BYTES) or b""
            try:
                self._decoder.feed(data, reports)
            except CorruptFrame:
                self.garbled = True
                break
            if len(data) < _READ_BYTES:
                break
        return reports


def read(fd: int, size: int) -> bytes | None:
    """None when there is nothing yet, and empty at the end."""
    try:
        return pipes.read(fd, size)
    except BlockingIOError:
        return None


def _write(fd: int, data: bytes | bytearray) -> int:
    try:
        return pipes.write(fd, data)
    except BlockingIOError:
        return 0
    except BrokenPipeError:
        return len(data)  # The runner has ended, which is noticed elsewhere.
