"""Opening and accepting channels: TCP, then mutual TLS, then the version greeting."""

import errno
import socket
import ssl
import struct
from collections.abc import Awaitable, Callable
from contextlib import suppress
from math import inf
from typing import Literal

import trio

from hive.errors import HiveError, InputError, ProtocolError
from hive.net.channel import Channel, ChannelError
from hive.net.credentials import ALPN, Credentials
from hive.net.interfaces import bound_address, family, not_here
from hive.system.firewall import why_denied
from hive.system.sockets import socket_error_text
from hive.wire import codec, versions
from hive.wire.tasks import Address, is_loopback
from hive.wire.world import Loss

__all__ = ["Channel", "ChannelError", "Credentials", "Purpose", "connect", "listen", "serve"]

Purpose = Literal["link", "blobs"]
Handler = Callable[[Channel, Purpose], Awaitable[None]]

HANDSHAKE_SECONDS = 10.0
"""Far longer than a handshake takes on a busy machine."""
PENDING_HANDSHAKES = 256
"""Bounds the descriptors that someone without the key can tie up."""
_GRACE_SECONDS = 0.25
"""No connection is evicted younger than this, or a crowd of real peers would evict each other."""
_BACKLOG = 1024
"""A lost overlord's drones all dial the next one at the same moment."""
_OUT_OF_RESOURCES = {errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM}

_GREETING = struct.Struct("!4sHH")
_MAGIC = b"HIVE"
_CODES: dict[Purpose, int] = {"link": 1, "blobs": 2}
_PURPOSES = {code: purpose for purpose, code in _CODES.items()}


async def connect(
    address: Address,
    credentials: Credentials,
    purpose: Purpose,
    bind: str | None = None,
    reach_within: float | None = None,
) -> Channel:
    """Waits for as long as the other side takes: the caller sets the timeout.

    `reach_within` limits only the TCP connection, which even a busy process accepts at once.
    """
    try:
        with trio.fail_after(reach_within or inf):
            sock = await _reach(address, bind)
    except trio.TooSlowError:
        raise ChannelError(Loss.UNREACHABLE, f"{address} does not answer") from None
    try:
        channel = _secure(sock, credentials.client, server_side=False)
    except OSError:
        raise ChannelError(Loss.CLOSED, f"{address} closed the connection at once") from None
    try:
        await _handshake(channel, address)
        await _greet(channel, address, purpose)
    except BaseException:
        channel.close()
        raise
    return channel


def listen(bind: str | None, port: int) -> socket.socket:
    if not 0 <= port < 65536:
        raise InputError(f"the port must be from 0 to 65535, not {port}")
    host = bound_address(bind) if bind else "0.0.0.0"
    try:
        sock = socket.create_server((host, port), family=family(host), backlog=_BACKLOG)
    except OSError as error:
        if error.errno in (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT):
            raise not_here(host) from None
        if error.errno == errno.EADDRINUSE:
            raise HiveError(
                f"port {port} is already in use on this machine: "
                "choose another with --port, or any free one with --port 0"
            ) from None
        raise HiveError(
            f"cannot listen on {Address(host, port)}: {_reason(error)}. Try another --port"
        ) from None
    sock.setblocking(False)
    return sock


async def serve(sock: socket.socket, credentials: Credentials, handler: Handler) -> None:
    """Runs `handler` for each peer that has the key. Closes `sock` when cancelled."""
    acceptor, context = _Acceptor(handler), credentials.server
    with sock:
        async with trio.open_nursery() as nursery:
            while True:
                await trio.lowlevel.wait_readable(sock)
                await acceptor.make_room()
                try:
                    channel = _secure(sock.accept()[0], context, server_side=True)
                except OSError as error:  # mostly a peer that has already left
                    if error.errno in _OUT_OF_RESOURCES:
                        await acceptor.evict_oldest()
                        await trio.sleep(0.02)
                else:
                    nursery.start_soon(acceptor.handle, channel, acceptor.note(channel))


class _Acceptor:
    """Takes new connections through the handshake, and bounds how many are in it."""

    def __init__(self, handler: Handler) -> None:
        self._handler = handler
        self._handshaking: dict[Channel, float] = {}
        self._one_left = trio.Event()

    def note(self, channel: Channel) -> float:
        now = self._handshaking[channel] = trio.current_time()
        return now + HANDSHAKE_SECONDS

    async def make_room(self) -> None:
        while len(self._handshaking) >= PENDING_HANDSHAKES:
            await self.evict_oldest()

    async def evict_oldest(self) -> None:
        """Closes the oldest once its grace is over, unless another ends before then."""
        if self._handshaking:
            channel, since = next(iter(self._handshaking.items()))
            self._one_left = trio.Event()
            with trio.move_on_at(since + _GRACE_SECONDS):
                return await self._one_left.wait()
            if self._handshaking.pop(channel, None) is not None:
                channel.close()

    async def handle(self, channel: Channel, deadline: float) -> None:
        try:
            if purpose := await self._admit(channel, deadline):
                with suppress(ChannelError, ProtocolError):
                    await self._handler(channel, purpose)
        finally:
            channel.close()

    async def _admit(self, channel: Channel, deadline: float) -> Purpose | None:
        with trio.move_on_at(deadline), suppress(OSError, ChannelError):
            try:
                await channel.shake_hands()
            finally:
                if self._handshaking.pop(channel, None) is not None:
                    self._one_left.set()
            magic, version, code = _GREETING.unpack(await channel.receive_exactly(_GREETING.size))
            if magic == _MAGIC:
                await channel.send_all(_GREETING.pack(_MAGIC, codec.PROTOCOL_VERSION, code))
                if version == codec.PROTOCOL_VERSION:
                    return _PURPOSES.get(code)
        return None


async def _reach(address: Address, bind: str | None) -> socket.socket:
    source = bound_address(bind) if bind else None
    if source and is_loopback(source) and not is_loopback(address.host):
        raise ChannelError(
            Loss.UNREACHABLE,
            f"cannot reach {address}: --bind or HIVE_BIND confines this node to {bind}",
        )
    errors: list[OSError] = []
    for host in await _resolve(address):
        try:
            return await _dial(host, address.port, source)
        except OSError as error:
            errors.append(error)
    if any(isinstance(error, ConnectionRefusedError) for error in errors):
        raise ChannelError(Loss.REFUSED, f"nothing listens on {address}")
    reasons = filter(None, (_reason(errors[0]), why_denied(errors[0])))
    raise ChannelError(Loss.UNREACHABLE, f"cannot reach {address}: {'; '.join(reasons)}")


async def _resolve(address: Address) -> list[str]:
    if address.host.lower() == "localhost":
        return ["127.0.0.1", "::1"]
    try:
        found = await trio.socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
    except (OSError, ValueError):
        raise ChannelError(
            Loss.UNREACHABLE, f"cannot reach {address}: no machine is known by that name"
        ) from None
    # Nodes listen on IPv4 unless they are bound to an IPv6 address.
    return sorted((str(entry[4][0]) for entry in found), key=lambda host: ":" in host)


async def _dial(host: str, port: int, source: str | None) -> socket.socket:
    with trio.socket.socket(family(host)) as sock:
        if source and family(source) == family(host):
            await sock.bind((source, 0))
        elif source and not is_loopback(host):
            raise OSError(errno.ENETUNREACH, "")
        await sock.connect((host, port))
        if sock.getsockname() == sock.getpeername():  # TCP lets a socket answer its own call
            raise ConnectionRefusedError
        return socket.socket(fileno=sock.detach())


def _secure(sock: socket.socket, context: ssl.SSLContext, server_side: bool) -> Channel:
    with sock:  # wrapping detaches it, so this closes it only on failure
        sock.setblocking(False)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.getpeername()
        wrapped = context.wrap_socket(sock, server_side, do_handshake_on_connect=False)
    try:
        return Channel(wrapped)
    except OSError:
        wrapped.close()
        raise


async def _handshake(channel: Channel, address: Address) -> None:
    try:
        await channel.shake_hands()
    except ssl.SSLCertVerificationError:
        if channel.alpn != ALPN:
            raise _not_a_node(address) from None
        raise ChannelError(
            Loss.OTHER_KEY,
            f"the hive at {address} has another key: "
            "run `hive key` there, and `hive key --set KEY` here",
        ) from None
    except OSError as error:
        if type(error) is ssl.SSLError:
            raise _not_a_node(address) from None
        raise ChannelError(
            Loss.CLOSED, f"{address} closed the connection: it is stopping, or is not a Hive node"
        ) from None


async def _greet(channel: Channel, address: Address, purpose: Purpose) -> None:
    ours = codec.PROTOCOL_VERSION
    await channel.send_all(_GREETING.pack(_MAGIC, ours, _CODES[purpose]))
    magic, theirs, code = _GREETING.unpack(await channel.receive_exactly(_GREETING.size))
    if magic == _MAGIC and theirs != ours:
        raise ChannelError(Loss.OTHER_VERSION, versions.mismatch(address, theirs))
    if magic != _MAGIC or code != _CODES[purpose]:
        raise _not_a_node(address)


def _not_a_node(address: Address) -> ChannelError:
    return ChannelError(Loss.GARBLED, f"what listens on {address} is not a Hive node")


def _reason(error: OSError) -> str:
    return socket_error_text(error.errno).lower() if error.errno else str(error)
