"""One TLS connection, on a non-blocking socket that trio watches.

trio.SSLStream costs several checkpoints a message, and cannot write from synchronous code.
"""

import socket
import ssl
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import cache
from typing import TypeVar

import trio

from hive.errors import HiveError
from hive.limits import KIB, MIB
from hive.net.window import ReceiveWindow
from hive.wire.world import Loss

_RECORD_BYTES = 16 * KIB
"""The largest TLS record."""
_WRITE_BYTES = 256 * KIB
"""OpenSSL reports no progress on a write until all of it has gone, so writes are kept short."""
_RECEIVE_BYTES = 1 * MIB
"""One busy connection yields to the others after this much."""
_WOULD_BLOCK = (ssl.SSLWantReadError, ssl.SSLWantWriteError)

T = TypeVar("T")


@cache
def _unused_context() -> ssl.SSLContext:
    return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)


def _clear_tls_errors() -> None:
    """Call in the thread where a TLS call has just failed.

    OpenSSL keeps errors in a queue for each thread, and some versions of Python leave a broken pipe
    or a reset in it. The next call that has to wait, on any connection, would then fail with that
    error. Python has no function to empty the queue, but it does so when it refuses a cipher.
    """
    with suppress(ssl.SSLError):
        _unused_context().set_ciphers("no such cipher")


class ChannelError(HiveError):
    """A connection could not be made, or has ended. `loss` says why."""

    def __init__(self, loss: Loss, text: str) -> None:
        super().__init__(text)
        self.loss = loss

    def __reduce__(self) -> tuple[object, ...]:
        return ChannelError, (self.loss, str(self))


class Channel:
    """An encrypted byte stream. One task at a time may receive, and one may wait to send."""

    def __init__(self, sock: ssl.SSLSocket) -> None:
        self._sock = sock
        self._closed = False
        self._failure: OSError | None = None
        self.host: str = sock.getpeername()[0]
        self.own_host: str = sock.getsockname()[0]

    @property
    def is_local(self) -> bool:
        """Whether the other end is on this machine, and in the same network namespace."""
        return self.host == self.own_host

    def send_nowait(self, data: bytes | bytearray | memoryview) -> int:
        """Returns how many bytes it took.

        The next call must start with all the bytes that this one left, and may add more: some of
        them are already encrypted and on their way.
        """
        self._check_open()
        sent = 0
        try:
            if 0 < len(data) <= _WRITE_BYTES:
                sent = self._sock.write(data)
            while sent < len(data):
                # Released at once, or the traceback would stop the caller resizing a bytearray.
                with memoryview(data)[sent : sent + _WRITE_BYTES] as piece:
                    sent += self._sock.write(piece)
        except _WOULD_BLOCK:
            pass
        except OSError as error:
            raise self._explain(error) from error
        return sent

    async def wait_writable(self) -> None:
        await self._wait(trio.lowlevel.wait_writable)

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        """If it is cancelled half-way, the channel is good only for closing."""
        await trio.lowlevel.checkpoint_if_cancelled()
        rest = memoryview(data)
        while rest := rest[self.send_nowait(rest) :]:
            await self.wait_writable()
        await trio.lowlevel.cancel_shielded_checkpoint()

    async def receive(self, most: int = _RECEIVE_BYTES) -> bytes:
        """Waits for bytes and returns all that have come, up to `most`; at the end, b""."""
        while True:
            self._check_open()
            if self._failure:
                raise self._explain(self._failure) from self._failure
            # OpenSSL reads no further than the record at hand, so all else shows on the socket.
            if self._sock.pending():
                await trio.lowlevel.checkpoint()
            else:
                await self._wait(trio.lowlevel.wait_readable)
            self._check_open()
            if (data := self._read(most)) is not None:
                return data

    async def receive_exactly(self, size: int) -> bytes:
        data = b""
        while len(data) < size:
            more = await self.receive(size - len(data))
            if not more:
                raise self._explain(ssl.SSLEOFError())
            data += more
        return data

    async def shake_hands(self) -> None:
        """Raises the ssl module's own errors, which only the side that dialled need explain."""
        while True:
            try:
                return self._sock.do_handshake()
            except ssl.SSLWantReadError:
                await self._wait(trio.lowlevel.wait_readable)
            except ssl.SSLWantWriteError:
                await self.wait_writable()
            except OSError:
                _clear_tls_errors()
                raise

    @property
    def alpn(self) -> str | None:
        return self._sock.selected_alpn_protocol()

    async def in_thread(self, work: Callable[["BlockingChannel"], T], timeout: float) -> T:
        """Lends the connection to a thread, for bulk work. Cancelling cuts the connection."""
        self._check_open()
        self._sock.settimeout(timeout)
        blocking = BlockingChannel(self._sock, self._explain, self.is_local)
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._cut_when_cancelled, done := trio.Event())
                try:
                    return await trio.to_thread.run_sync(
                        work, blocking, limiter=trio.CapacityLimiter(1)
                    )
                except Exception as error:
                    failure = error  # raised outside the nursery, which would wrap it in a group
                finally:
                    done.set()
            await trio.lowlevel.checkpoint_if_cancelled()
            raise failure
        finally:
            if not self._closed:
                self._sock.setblocking(False)

    def close(self) -> None:
        if self._closed:
            return
        self._closed = True
        with suppress(RuntimeError):  # outside trio, nobody is waiting
            trio.lowlevel.notify_closing(self._sock)
        with suppress(OSError):
            # Closing over unread bytes resets the connection, which drops what is still unsent.
            self._sock.setblocking(False)
            socket.socket.recv(self._sock, _WRITE_BYTES)
        self._sock.close()

    def _read(self, most: int) -> bytes | None:
        parts: list[bytes] = []
        try:
            while most > 0 and (part := self._sock.read(min(most, _RECORD_BYTES))):
                parts.append(part)
                most -= len(part)
                if len(part) < _RECORD_BYTES:
                    break  # most likely the last, and finding out costs as much as reading it
        except _WOULD_BLOCK:
            if not parts:
                return None
        except OSError as error:
            _clear_tls_errors()
            self._failure = error  # the bytes that came before it are delivered first
            if not parts:
                return None
        return b"".join(parts)

    async def _wait(self, ready: Callable[[int], Awaitable[None]]) -> None:
        self._check_open()
        try:
            await ready(self._sock.fileno())
        except trio.ClosedResourceError:
            raise self._explain(ssl.SSLEOFError()) from None

    async def _cut_when_cancelled(self, done: trio.Event) -> None:
        try:
            await done.wait()
        except trio.Cancelled:
            # Not SSLSocket.shutdown, after which the thread would go on in plain text.
            with suppress(OSError):
                socket.socket.shutdown(self._sock, socket.SHUT_RDWR)
            raise

    def _check_open(self) -> None:
        if self._closed:
            raise self._explain(ssl.SSLEOFError())

    def _explain(self, error: OSError) -> ChannelError:
        _clear_tls_errors()
        if isinstance(error, TimeoutError):
            return ChannelError(Loss.SILENT, f"{self.host} fell silent")
        if isinstance(error, ConnectionError | ssl.SSLEOFError | ssl.SSLZeroReturnError):
            return ChannelError(Loss.CLOSED, f"the connection to {self.host} closed")
        if isinstance(error, ssl.SSLError) and not isinstance(error, ssl.SSLSyscallError):
            return ChannelError(Loss.GARBLED, f"TLS with {self.host} broke down: {error}")
        return ChannelError(Loss.CLOSED, f"the connection to {self.host} broke: {error}")


class BlockingChannel:
    """A channel with blocking calls, for the thread that `Channel.in_thread` runs."""

    def __init__(
        self, sock: ssl.SSLSocket, explain: Callable[[OSError], ChannelError], is_local: bool
    ) -> None:
        self._sock = sock
        self._window = None if is_local else ReceiveWindow(sock)
        self._explain = explain
        self._failure: ChannelError | None = None

    def send(self, data: memoryview) -> None:
        try:
            while data:
                data = data[self._sock.write(data[:_WRITE_BYTES]) :]
        except OSError as error:
            raise self._explain(error) from error

    def receive_into(self, buffer: memoryview, until: float) -> int:
        """Reads until the buffer is full or the monotonic clock passes `until`. Returns the count.

        The time is looked at only after each read. An error is raised by the next call if some
        bytes came before it.
        """
        filled, read = 0, self._sock.recv_into
        while filled < len(buffer) and not self._failure:
            try:
                if not (count := read(buffer[filled:])):
                    raise ssl.SSLEOFError
            except OSError as error:
                self._failure = self._explain(error)
            else:
                filled += count
                if time.monotonic() > until:
                    break
        if self._failure and not filled:
            raise self._failure
        if self._window:
            self._window.on_received(filled)
        return filled
