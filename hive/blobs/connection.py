"""The blob protocol's requests and replies, and the moving of content, which threads do."""

import struct
import threading
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from enum import Enum
from functools import partial
from io import FileIO
from typing import NamedTuple

import trio

from hive import limits
from hive.blobs.meters import Meter
from hive.blobs.store import DamagedBlob, Draft, NoRoom
from hive.errors import HiveError, ProtocolError
from hive.net.channel import BlockingChannel, Channel, ChannelError
from hive.wire.world import Loss

CHUNK_BYTES = limits.MIB
"""Large enough that handing each chunk to a thread costs little."""
_REQUEST = struct.Struct("!c32sQI")
_REPLY = struct.Struct("!cQ")
_TEXT_BYTES = 4096
"""Room for an error that quotes a few paths."""
_SHORTEST_TIMEOUT = 0.1
"""So that no asker can make the server send WAIT without pause."""


class Verb(Enum):
    """What a request asks for."""

    GET = b"G"
    OBTAIN = b"O"
    PUT = b"P"
    CHECK = b"C"


class Status(Enum):
    """What a reply says."""

    WAIT = b"W"
    HERE = b"H"
    MISSING = b"M"
    CONTENT = b"C"
    SEND = b"S"
    DAMAGED = b"D"
    ERROR = b"E"
    NO_ROOM = b"N"
    ELSEWHERE = b"L"


_WITH_TEXT = (Status.ERROR, Status.NO_ROOM, Status.ELSEWHERE)


class Reply(NamedTuple):
    """One reply. `size` is that of the content that follows, if any does."""

    status: Status
    size: int
    text: str = ""


class Request(NamedTuple):
    """One request. `timeout` is the silence after which its asker gives up."""

    verb: Verb
    digest: str
    size: int
    timeout: float


class BlobConnection:
    """Either end of a channel that carries blobs. `timeout` is the longest silence allowed."""

    def __init__(self, channel: Channel, timeout: float) -> None:
        self.channel = channel
        self._timeout = timeout

    async def ask(self, verb: Verb, digest: str, size: int = 0) -> Reply:
        milliseconds = min(int(self._timeout * 1000), 2**32 - 1)
        await self._send(_REQUEST.pack(verb.value, bytes.fromhex(digest), size, milliseconds))
        return await self.next_reply()

    async def next_reply(self) -> Reply:
        """Raises HiveError or NoRoom, with the other side's words, for an error."""
        while True:
            code, size = _REPLY.unpack(await self._receive(_REPLY.size, self._timeout))
            try:
                status = Status(code)
            except ValueError:
                raise ProtocolError(f"unknown reply {code!r} about a blob") from None
            if size > (_TEXT_BYTES if status in _WITH_TEXT else limits.BLOB_BYTES):
                raise ProtocolError(f"a reply of {size:,} bytes is over the limit")
            if status in _WITH_TEXT:
                text = (await self._receive(size, self._timeout)).decode(errors="replace")
                if status is Status.ELSEWHERE:
                    return Reply(status, 0, text)
                raise NoRoom(text) if status is Status.NO_ROOM else HiveError(text)
            if status is not Status.WAIT:
                return Reply(status, size)

    async def next_request(self, within: float) -> Request:
        code, digest, size, timeout = _REQUEST.unpack(await self._receive(_REQUEST.size, within))
        try:
            return Request(Verb(code), digest.hex(), size, max(timeout / 1000, _SHORTEST_TIMEOUT))
        except ValueError:
            raise ProtocolError(f"unknown request {code!r} about a blob") from None

    async def reply(self, status: Status, size: int = 0) -> None:
        await self._send(_REPLY.pack(status.value, size))

    async def reply_with_text(self, status: Status, text: str) -> None:
        data = text.encode(errors="replace")[:_TEXT_BYTES]
        await self._send(_REPLY.pack(status.value, len(data)) + data)

    def broken(self, reason: str) -> ChannelError:
        """The error that ends a connection on which the two sides are no longer in step."""
        return ChannelError(Loss.CLOSED, reason)

    @asynccontextmanager
    async def keeping_alive(self, request: Request) -> AsyncIterator[None]:
        """Tells the asker to wait for as long as the block takes."""
        done = trio.Event()
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._say_wait, request.timeout / 4, done)
                yield
                done.set()
        except ExceptionGroup as group:
            raise group.exceptions[0] from None

    async def send_content(self, file: FileIO, meter: Meter) -> None:
        """Raises DamagedBlob if the file cannot be read, which leaves the connection useless."""
        await self.channel.in_thread(
            lambda blocking: _send_file(blocking, file, meter), self._timeout
        )

    async def receive_content(self, draft: Draft, meter: Meter) -> None:
        await self.channel.in_thread(
            lambda blocking: _fill_draft(blocking, draft, meter), self._timeout
        )

    async def _say_wait(self, interval: float, done: trio.Event) -> None:
        while not done.is_set():
            with trio.move_on_after(interval) as pause:
                await done.wait()
            if pause.cancelled_caught:
                await self.reply(Status.WAIT)

    async def _send(self, data: bytes) -> None:
        with trio.move_on_after(self._timeout):
            return await self.channel.send_all(data)
        raise self._silent()

    async def _receive(self, size: int, within: float) -> bytes:
        with trio.move_on_after(within):
            return await self.channel.receive_exactly(size)
        raise self._silent()

    def _silent(self) -> ChannelError:
        return ChannelError(Loss.SILENT, f"{self.channel.host} fell silent")


def _send_file(channel: BlockingChannel, file: FileIO, meter: Meter) -> None:
    size = meter.size
    buffer = memoryview(bytearray(min(size, CHUNK_BYTES)))
    while size:
        try:
            count = file.readinto(buffer[:size])
        except OSError:
            count = 0
        if not count:
            raise DamagedBlob(f"cannot read {file.name} to its end")
        channel.send(buffer[:count])
        size -= count
        meter.done += count


def _fill_draft(channel: BlockingChannel, draft: Draft, meter: Meter) -> None:
    """A second thread hashes and writes each chunk while this one reads the next.

    It reads on after a failed write, so that the sender gets to hear what went wrong.
    """
    size = meter.size
    buffers = [memoryview(bytearray(min(size, CHUNK_BYTES))) for _ in range(2)]
    failures: list[Exception] = []
    writing = threading.Lock()

    def write(chunk: memoryview) -> None:
        try:
            if not failures:
                draft.write(chunk)
                meter.done += len(chunk)
        except Exception as error:
            failures.append(error)

    try:
        while size:
            buffers.reverse()
            chunk = buffers[0][:size]
            channel.fill(chunk)
            size -= len(chunk)
            writing.acquire()
            try:
                # Not concurrent.futures, which takes no work once the main thread has ended.
                trio.lowlevel.start_thread_soon(partial(write, chunk), lambda _: writing.release())
            except RuntimeError:  # out of threads
                write(chunk)
                writing.release()
    finally:
        writing.acquire()
    if failures:
        raise failures[0]
