"""The blob protocol's requests and replies. docs/protocol-transport.md describes them."""

import struct
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from enum import Enum
from io import FileIO
from typing import NamedTuple

import trio

from hive import limits, settings
from hive.blobs import content
from hive.blobs.arrival import ArrivingBlob
from hive.blobs.meters import Meter
from hive.blobs.store import NoRoom
from hive.errors import HiveError, ProtocolError
from hive.net.channel import BlockingChannel, Channel, ChannelError
from hive.wire.tasks import Address
from hive.wire.world import Loss

_REQUEST = struct.Struct("!c32sQIHH")
_REPLY = struct.Struct("!cQH")
_TEXT_BYTES = 4096
"""Room for an error that quotes a few paths."""
_SHORTEST_TIMEOUT = 0.1
"""So that no asker can make the server send WAIT without pause."""


class Verb(Enum):
    """What a request asks for."""

    GET = b"G"
    FIND = b"F"
    READ = b"R"
    REPORT = b"T"
    OBTAIN = b"O"
    BEGIN = b"B"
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
    FILE = b"F"
    CHAIN = b"K"
    ARRIVING = b"A"


class Reply(NamedTuple):
    """One reply. `size` is that of the whole blob, where it matters."""

    status: Status
    size: int
    text: str

    def expect(self, status: Status) -> None:
        if self.status is not status:
            raise ProtocolError(f"it replied {self.status.name} where {status.name} was due")


class BlobRequest(NamedTuple):
    """One request."""

    verb: Verb
    digest: str
    number: int
    """The blob's size or an offset in it, according to the verb."""
    timeout: float
    """The silence after which the asker gives up."""
    port: int
    """Where the asker listens, or zero."""
    text: str


class BlobConnection:
    """Either end of a channel that carries blobs. `timeout` is the longest silence allowed."""

    def __init__(self, channel: Channel, timeout: float) -> None:
        self.channel = channel
        self._timeout = timeout

    async def ask(
        self,
        verb: Verb,
        digest: str,
        number: int = 0,
        port: int = 0,
        text: str = "",
        meter: Meter | None = None,
    ) -> Reply:
        """While it waits, `meter` shows how much of the blob the other side has stored."""
        milliseconds = min(int(self._timeout * 1000), 2**32 - 1)
        name, data = bytes.fromhex(digest), _encode(text)
        await self._send(
            _REQUEST.pack(verb.value, name, number, milliseconds, port, len(data)) + data
        )
        return await self.next_reply(meter)

    async def next_reply(self, meter: Meter | None = None) -> Reply:
        """Raises HiveError or NoRoom, with the other side's words, for an error."""
        while True:
            code, size, length = _REPLY.unpack(await self._receive(_REPLY.size, self._timeout))
            try:
                status = Status(code)
            except ValueError:
                raise ProtocolError(f"unknown reply {code!r} about a blob") from None
            if size > limits.BLOB_BYTES:
                raise ProtocolError(f"a reply of {size:,} bytes is over the limit")
            text = await self._receive_text(length)
            if status in (Status.ERROR, Status.NO_ROOM):
                raise NoRoom(text) if status is Status.NO_ROOM else HiveError(text)
            if status is not Status.WAIT:
                return Reply(status, size, text)
            if meter:
                meter.done = min(size, meter.size)

    async def next_request(self, within: float) -> BlobRequest:
        head = await self._receive(_REQUEST.size, within)
        code, digest, number, milliseconds, port, length = _REQUEST.unpack(head)
        try:
            verb = Verb(code)
        except ValueError:
            raise ProtocolError(f"unknown request {code!r} about a blob") from None
        timeout = max(milliseconds / 1000, _SHORTEST_TIMEOUT)
        return BlobRequest(
            verb, digest.hex(), number, timeout, port, await self._receive_text(length)
        )

    async def reply(self, status: Status, size: int = 0, text: str = "") -> None:
        data = _encode(text)
        await self._send(_REPLY.pack(status.value, size, len(data)) + data)

    def address_in(self, reply: Reply) -> Address | None:
        """The node that a reply names, if any, as it must be dialled from here."""
        return settings.parse_address(reply.text).told_by(self.channel.host) if reply.text else None

    def broken(self, reason: str) -> ChannelError:
        """The error that ends a connection on which the two sides are no longer in step."""
        return ChannelError(Loss.CLOSED, reason)

    @asynccontextmanager
    async def keeping_alive(
        self, request: BlobRequest, stored: Callable[[], int] = lambda: 0
    ) -> AsyncIterator[None]:
        """Tells the asker to wait for as long as the block takes, and how much is `stored`."""
        done = trio.Event()
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._say_wait, request.timeout / 4, done, stored)
                yield
                done.set()
        except ExceptionGroup as group:
            raise group.exceptions[0] from None

    async def send_content(
        self, file: FileIO, meter: Meter, arrival: ArrivingBlob | None = None
    ) -> None:
        """Sends from `meter.done` on. With an `arrival`, the file is that one's.

        Raises DamagedBlob if the file cannot be read, which leaves the connection useless.
        """

        def send(channel: BlockingChannel) -> None:
            if arrival:
                content.send_arriving(channel, file, meter, arrival, self._timeout)
            else:
                content.send_file(channel, file, meter)

        await self.channel.in_thread(send, self._timeout)

    async def receive_content(self, arrival: ArrivingBlob, to_the_end: bool = False) -> None:
        await self.channel.in_thread(
            lambda channel: content.receive(channel, arrival, to_the_end), self._timeout
        )

    async def _say_wait(self, interval: float, done: trio.Event, stored: Callable[[], int]) -> None:
        while not done.is_set():
            with trio.move_on_after(interval) as pause:
                await done.wait()
            if pause.cancelled_caught:
                await self.reply(Status.WAIT, stored())

    async def _send(self, data: bytes) -> None:
        with trio.move_on_after(self._timeout):
            return await self.channel.send_all(data)
        raise self._silent()

    async def _receive(self, size: int, within: float) -> bytes:
        with trio.move_on_after(within):
            return await self.channel.receive_exactly(size)
        raise self._silent()

    async def _receive_text(self, length: int) -> str:
        if length > _TEXT_BYTES:
            raise ProtocolError(f"a text of {length:,} bytes is over the limit")
        return (
            (await self._receive(length, self._timeout)).decode(errors="replace") if length else ""
        )

    def _silent(self) -> ChannelError:
        return ChannelError(Loss.SILENT, f"{self.channel.host} fell silent")


def _encode(text: str) -> bytes:
    return text.encode(errors="replace")[:_TEXT_BYTES]
