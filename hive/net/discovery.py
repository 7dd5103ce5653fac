"""Finding an overlord by UDP broadcast, and answering others who look for one."""

import errno
import os
import socket
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv4Network

import trio

from hive import settings
from hive.bounded_dict import BoundedDict
from hive.errors import HiveError
from hive.net import datagram
from hive.net.interfaces import LOOPBACK, bound_address, interfaces, not_here
from hive.net.key import Key
from hive.system import sockets as system
from hive.system.firewall import why_denied
from hive.wire import codec
from hive.wire.tasks import Address, is_loopback

ANSWERS_PER_SECOND = 2000
"""Enough for a whole hive that starts at once."""
REBUFFS_PER_SECOND = 20
"""Anyone can provoke a rebuff, so few are sent."""
HINTED_HOSTS = 32
"""How many hosts with another key or version are remembered, for error messages."""
_OPEN_NONCES = 256
"""This and the next two bound the memory that a flood of datagrams can take."""
_ANSWERED_NONCES = 1024
_ADDRESSES_PER_PROBE = 256
_PROBE_SECONDS = 10.0
"""A later answer may have been recorded and replayed, so it is ignored."""
_BURST = 64
_PAUSE_SECONDS = 0.005
"""The pause after a full burst of datagrams, which caps the time that a flood can take."""
_LOOPBACK_GROUP = IPv4Address("239.255.74.19")
"""A multicast group, for the nodes of one machine that has no broadcast on loopback."""

UdpAddress = tuple[str, int]
WhereIsOverlord = Callable[[], Address | None]
"""Gives the address to answer probes with. An empty or loopback host is this machine."""


@dataclass
class _Search:
    """One call of `probe`, which takes answers until its deadline."""

    found: Callable[[Address], None]
    deadline: float
    seen: set[Address] = field(default_factory=set)


class _RateLimit:
    """A token bucket that holds one second's worth."""

    def __init__(self, per_second: int) -> None:
        self._rate = per_second
        self._left = float(per_second)
        self._at = float("-inf")

    def take(self) -> bool:
        now = trio.current_time()
        self._left = min(self._rate, self._left + (now - self._at) * self._rate)
        self._at = now
        if self._left < 1:
            return False
        self._left -= 1
        return True


class Discovery:
    """Sends probes and, on a node that knows an overlord, answers those of others."""

    def __init__(self, key: Key, network: settings.Network) -> None:
        self.other_keys: set[str] = set()
        """Hosts that claimed, without proof, to belong to a hive with another key."""
        self.other_versions: dict[str, int] = {}
        """Hosts that answered with our key and another version of the protocol."""
        self.on_other_version: Callable[[str, int], None] = lambda host, version: None
        """Is told of every such answer, and of every such probe."""
        self.denied = ""
        """Advice, if this machine's own system seems to have stopped a broadcast."""
        self._answer: WhereIsOverlord | None = None
        self._secret = key.derive("discovery")
        self._network = network
        self._bound = bound_address(network.bind) if network.bind else None
        self._subnet: IPv4Network | None = None
        self._private: socket.socket | None = None
        self._searches: dict[bytes, _Search] = BoundedDict(_OPEN_NONCES)
        self._answered: dict[bytes, None] = BoundedDict(_ANSWERED_NONCES)
        self._answers = _RateLimit(ANSWERS_PER_SECOND)
        self._rebuffs = _RateLimit(REBUFFS_PER_SECOND)

    async def run(
        self,
        answer: WhereIsOverlord | None = None,
        task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
    ) -> None:
        """Without `answer`, it only probes, and leaves the discovery port alone."""
        self._answer = answer
        with ExitStack() as sockets:
            readers = self._open(sockets)
            try:
                async with trio.open_nursery() as nursery:
                    for sock, take in readers:
                        nursery.start_soon(self._read, sock, take)
                    task_status.started()
                    await trio.sleep_forever()
            finally:
                self._private = None

    def probe(self, found: Callable[[Address], None]) -> None:
        """Broadcasts once, and calls `found` once for each address that the answers name."""
        if self._network.connect or self._private is None:
            return
        try:
            networks = {interface.network for interface in interfaces(self._bound)}
        except OSError:  # out of file descriptors, say; the next probe tries again
            return
        search = _Search(found, trio.current_time() + _PROBE_SECONDS)
        for network in sorted(networks):
            nonce = os.urandom(datagram.NONCE_BYTES)
            self._searches[nonce] = search
            probe = datagram.probe(self._secret, nonce)
            for host in _everybody_on(network):
                self._send(probe, (host, self._network.discovery_port))

    def _open(
        self, sockets: ExitStack
    ) -> list[tuple[socket.socket, Callable[[bytes, UdpAddress], None]]]:
        if (self._bound and ":" in self._bound) or (self._network.connect and not self._answer):
            return []  # IPv6 has no broadcast
        if self._bound:
            own = interfaces(self._bound)
            if not own:
                raise not_here(self._bound)
            self._subnet = own[0].network
        # A datagram sent to a shared port reaches only one of its sockets, so answers need this.
        private = sockets.enter_context(_udp_socket())
        private.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        private.bind((self._bound or "", 0))
        if not system.BROADCASTS_ON_LOOPBACK:
            _set_multicast(private, socket.IP_MULTICAST_IF)
        self._private = private
        if not self._answer:
            return [(private, self._on_reply)]
        shared = sockets.enter_context(_udp_socket())
        self._share_port(shared)
        if not system.BROADCASTS_ON_LOOPBACK:
            _set_multicast(shared, socket.IP_ADD_MEMBERSHIP, _LOOPBACK_GROUP.packed)
        return [(private, self._on_reply), (shared, self._on_probe)]

    def _share_port(self, sock: socket.socket) -> None:
        port = self._network.discovery_port
        system.share_udp_port(sock)
        subnet = self._subnet if system.BINDS_TO_BROADCAST else None
        host = str(subnet.broadcast_address) if subnet else ""
        try:
            try:
                sock.bind((host, port))
            except OSError as error:
                if error.errno != errno.EADDRNOTAVAIL:  # as it is while the interface is down
                    raise
                sock.bind(("", port))
        except OSError as error:
            raise HiveError(
                f"cannot use UDP port {port} for discovery: {error.strerror}. "
                "Give every node another one with --discovery-port or HIVE_DISCOVERY_PORT"
            ) from None

    async def _read(self, sock: socket.socket, take: Callable[[bytes, UdpAddress], None]) -> None:
        while True:
            await trio.lowlevel.wait_readable(sock)
            for _ in range(_BURST):
                try:
                    data, source = sock.recvfrom(datagram.SIZE + 1)
                except BlockingIOError:
                    break
                except OSError:  # on Windows, a datagram too long, or news that one was refused
                    continue
                if self._subnet is None or IPv4Address(source[0]) in self._subnet:
                    take(data, source)
            else:
                await trio.sleep(_PAUSE_SECONDS)

    def _on_probe(self, data: bytes, source: UdpAddress) -> None:
        probe = datagram.parse(self._secret, data)
        if not isinstance(probe, datagram.Probe) or self._answer is None:
            return
        if not probe.authentic:
            if self._rebuffs.take():
                self._send(datagram.rebuff(probe.nonce), source)
            return
        # A recorded probe, played again and again, must not use up the rate limit.
        if probe.nonce in self._answered or not self._answers.take():
            return
        self._answered[probe.nonce] = None
        if probe.version != codec.PROTOCOL_VERSION:
            self.on_other_version(source[0], probe.version)
        address = self._answer()
        if address and (answer := datagram.answer(self._secret, probe.nonce, address)):
            self._send(answer, source)

    def _on_reply(self, data: bytes, source: UdpAddress) -> None:
        reply = datagram.parse(self._secret, data)
        search = self._searches.get(reply.nonce) if reply else None
        if search is None or trio.current_time() > search.deadline:
            return
        if isinstance(reply, datagram.Rebuff) and len(self.other_keys) < HINTED_HOSTS:
            self.other_keys.add(source[0])
        elif isinstance(reply, datagram.Answer):
            self._on_answer(reply, source[0], search)

    def _on_answer(self, answer: datagram.Answer, sender: str, search: _Search) -> None:
        if answer.version != codec.PROTOCOL_VERSION:
            self.on_other_version(sender, answer.version)
            if len(self.other_versions) < HINTED_HOSTS:
                self.other_versions[sender] = answer.version
            return
        address = answer.address
        if not address.host or is_loopback(address.host):
            address = Address(sender, address.port)
        if address not in search.seen and len(search.seen) < _ADDRESSES_PER_PROBE:
            search.seen.add(address)
            search.found(address)

    def _send(self, data: bytes, target: UdpAddress) -> None:
        if self._private:
            try:
                self._private.sendto(data, target)
            except OSError as error:  # an interface that is down, or cannot broadcast
                if not is_loopback(target[0]) and target[0] != str(_LOOPBACK_GROUP):
                    self.denied = why_denied(error) or self.denied


def _everybody_on(network: IPv4Network) -> list[str]:
    """Where to send a probe. A node that gets it more than once answers it once."""
    hosts = [network.broadcast_address]
    if network.is_loopback and not system.BROADCASTS_ON_LOOPBACK:
        hosts += [_LOOPBACK_GROUP, LOOPBACK.ip]  # the last reaches only one of the nodes here
    return list(map(str, hosts))


def _set_multicast(sock: socket.socket, option: int, group: bytes = b"") -> None:
    """Sets a multicast option that names the loopback interface."""
    with suppress(OSError):  # a probe has other ways
        sock.setsockopt(socket.IPPROTO_IP, option, group + LOOPBACK.ip.packed)


def _udp_socket() -> socket.socket:
    sock = socket.socket(type=socket.SOCK_DGRAM)
    sock.setblocking(False)
    return sock
