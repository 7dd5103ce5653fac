"""The drone's side of a fork server. `hive.runner.fork_server` is the other, and explains it."""

import marshal
import socket
from contextlib import suppress
from pathlib import Path
from typing import IO, cast

import trio

from hive.runner.fork_server import READY, REQUEST_BYTES, STATUS
from hive.system.forking import kill_group, send_descriptors, socket_pair, start_server
from hive.system.pipes import unread_bytes
from hive.system.process_tree import is_running

FORKS = 16
"""The runners that one server makes. They have its hash seed, and a long job should see many."""
SERVING_SECONDS = 1.0
"""A server makes runners for at least this long, and then until a newer one has been started."""
_START_SECONDS = 30
"""Half of what a runner has to start in, which leaves it time to start without the server."""
_POLL_SECONDS = 0.05


class ForkedProcess:
    """A runner that is a fork server's child. It has what the drone uses of `trio.Process`."""

    def __init__(self, pid: int, status: socket.socket) -> None:
        self.pid = pid
        self.returncode: int | None = None
        """It stays None if the server ends first."""
        self._status = status

    async def wait(self) -> None:
        if self._status.fileno() >= 0:
            if message := await _receive(self._status):
                self.returncode = STATUS.unpack(message)[1]
            self._status.close()
        while self.returncode is None and is_running(self.pid):
            await trio.sleep(_POLL_SECONDS)


class ForkServer:
    """One server process, from its start until its last runner has ended."""

    def __init__(self) -> None:
        self.refused = False
        """It could not start, or found that its forks would differ from new processes."""
        self.forks_left = FORKS
        self._is_newest = True
        self._control: socket.socket | None = None
        self._waiting = 0
        self._started = trio.Event()
        self._changed = trio.Event()
        self._scope = trio.CancelScope()
        self._ended = trio.Event()

    async def fork(
        self, folder: str, variables: dict[str, str], arguments: list[str], fds: list[int]
    ) -> ForkedProcess | None:
        """None if the runner must be started in another way."""
        self.forks_left -= 1
        self._waiting += 1
        try:
            await self._started.wait()
            status = self._request(marshal.dumps((folder, variables, arguments), 4), fds)
        finally:
            self._waiting -= 1
            self._changed.set()
        if status is None:
            return None
        try:
            pid = _pid_in(await _receive(status))
        except BaseException:
            with status:
                status.shutdown(socket.SHUT_RD)  # A runner that has yet to send its id will exit.
                if pid := _pid_in(status.recv(STATUS.size)):
                    kill_group(pid)
            raise
        if pid is None:
            status.close()
            self.forks_left = 0
            self._changed.set()
            return None
        return ForkedProcess(pid, status)

    def on_newer_server(self) -> None:
        self._is_newest = False
        self._changed.set()

    def _request(self, request: bytes, fds: list[int]) -> socket.socket | None:
        """Returns the new runner's status socket."""
        if self._control is None or len(request) > REQUEST_BYTES:
            return None
        ours, theirs = socket_pair()
        with theirs:
            try:
                send_descriptors(self._control, request, [theirs.fileno(), *fds])
            except OSError:
                ours.close()
                self.forks_left = 0
                return None
        return ours

    async def run(self, command: list[str], env: dict[str, str], folder: Path) -> None:
        """Returns once the server has ended, which it does after the last of its runners."""
        process = None
        try:
            with self._scope, suppress(OSError):
                control, theirs = socket_pair()
                with control:
                    with theirs:
                        command = [*command, "--fork-server", str(theirs.fileno())]
                        process = await start_server(command, theirs.fileno(), env, folder)
                    await self._serve(process, control)
                if not self.refused:
                    await process.wait()
        finally:
            self._stop_serving()
            if process is not None:
                if process.returncode is None:
                    kill_group(process.pid)
                with trio.CancelScope(shield=True):
                    await process.wait()
                    assert process.stdout is not None
                    await process.stdout.aclose()
            self._ended.set()

    async def aclose(self) -> None:
        self._scope.cancel()
        await self._ended.wait()

    async def _serve(self, process: trio.Process, control: socket.socket) -> None:
        greeting = b""
        with trio.move_on_after(_START_SECONDS):
            greeting = await _receive(control)
        # Output is a sign of a `.pth` file that failed here, and may work in a runner's own start.
        output = cast(IO[bytes], process.stdout).fileno()
        self.refused = greeting != READY or unread_bytes(output) > 0
        if not self.refused:
            self._control = control
            self._started.set()
            with trio.move_on_after(SERVING_SECONDS):
                while self.forks_left:
                    await self._wait_for_change()
            while self.forks_left > 0 and self._is_newest:
                await self._wait_for_change()
            self.forks_left = 0
            while self._waiting:
                await self._wait_for_change()
        self._stop_serving()

    async def _wait_for_change(self) -> None:
        await self._changed.wait()
        self._changed = trio.Event()

    def _stop_serving(self) -> None:
        self.forks_left, self._control = 0, None
        self._started.set()


async def _receive(source: socket.socket) -> bytes:
    """Empty once the other side has closed."""
    await trio.lowlevel.wait_readable(source)
    return source.recv(max(STATUS.size, len(READY)))


def _pid_in(message: bytes) -> int | None:
    ended, number = STATUS.unpack(message) if message else (True, 0)
    return None if ended else number
