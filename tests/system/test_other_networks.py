"""Discovery, connecting and the descriptor limit, against mocks of macOS and Windows."""

import errno
import resource
import socket
from types import SimpleNamespace

import pytest
import trio

from hive import settings
from hive.cli.commands import doctor
from hive.errors import HiveError
from hive.net import discovery, tls
from hive.net.interfaces import LOOPBACK
from hive.net.key import store_key
from hive.system import firewall, sockets
from hive.system.descriptors import allow_descriptors
from hive.wire.tasks import Address
from tests.net.test_discovery import KEY, probe, start


def use_udp_sockets(monkeypatch, kind):
    def make():
        sock = kind(type=socket.SOCK_DGRAM)
        sock.setblocking(False)
        return sock

    monkeypatch.setattr(discovery, "_udp_socket", make)


@pytest.fixture
def macos(monkeypatch):
    for module in (sockets, firewall):
        monkeypatch.setattr(module, "sys", SimpleNamespace(platform="darwin"))


async def test_nodes_of_one_mac_find_each_other_with_no_broadcast(macos, monkeypatch, nursery):
    class MacSocket(socket.socket):
        def bind(self, address):
            """Keeps the test on loopback, though Hive asks for every interface."""
            self.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"lo")
            super().bind(address)

        def sendto(self, data, target):
            if target[0] == "127.255.255.255":
                raise OSError(errno.EADDRNOTAVAIL, "lo0 cannot broadcast")
            return super().sendto(data, target)

    use_udp_sockets(monkeypatch, MacSocket)
    monkeypatch.setattr(sockets, "BINDS_TO_BROADCAST", False)
    monkeypatch.setattr(sockets, "BROADCASTS_ON_LOOPBACK", False)
    for port in (1, 2, 3):
        await start(nursery, Address("", port))
    answers = probe(await start(nursery))
    assert {(await answers.receive()).port for _ in range(3)} == {1, 2, 3}


async def test_errors_that_windows_gives_for_datagrams_stop_nothing(monkeypatch, nursery):
    class WindowsSocket(socket.socket):
        """Reports WSAECONNRESET and WSAEMSGSIZE before each datagram."""

        errors = ()

        def recvfrom(self, size):
            self.errors = self.errors or [None, OSError(10040, ""), ConnectionResetError()]
            if error := self.errors.pop():
                raise error
            return super().recvfrom(size)

    use_udp_sockets(monkeypatch, WindowsSocket)
    await start(nursery, Address("", 7))
    assert (await probe(await start(nursery)).receive()).port == 7


def test_doctor_explains_a_denied_local_network_permission(macos, monkeypatch, capsys):
    class DeniedSocket(socket.socket):
        def sendto(self, data, target):
            raise OSError(errno.EHOSTUNREACH, "No route to host")

    use_udp_sockets(monkeypatch, DeniedSocket)
    monkeypatch.setattr(discovery, "_everybody_on", lambda network: ["192.0.2.255"])
    monkeypatch.setattr(doctor, "PROBES", 1)
    store_key(KEY)
    with pytest.raises(HiveError):
        doctor.examine(settings.network())
    [problem] = [line for line in capsys.readouterr().out.splitlines() if "PROBLEM" in line]
    assert "Privacy & Security > Local Network" in problem


@pytest.mark.parametrize(
    ("system", "number", "words"),
    [("darwin", errno.EHOSTUNREACH, "Local Network"), ("win32", 10013, "Windows Firewall")],
)
def test_a_connection_that_the_system_forbids_is_explained(monkeypatch, system, number, words):
    async def refuse(*_):
        error = OSError(number, "")
        error.winerror = None
        raise error

    monkeypatch.setattr(tls, "_dial", refuse)
    address = Address(str(LOOPBACK.ip), 1)
    with pytest.raises(tls.ChannelError) as on_linux:
        trio.run(tls.connect, address, None, "link")
    assert words not in str(on_linux.value)
    monkeypatch.setattr(firewall, "sys", SimpleNamespace(platform=system))
    with pytest.raises(tls.ChannelError, match=words):
        trio.run(tls.connect, address, None, "link")


@pytest.mark.parametrize(
    ("most", "expected"), [(10**6, 65536), (24576, 10240), (4096, 2560), (256, 256)]
)
def test_the_descriptor_limit_rises_as_far_as_macos_allows(monkeypatch, most, expected):
    limits = [256, resource.RLIM_INFINITY]

    def set_limit(kind, wanted):
        if wanted[0] > most:
            raise ValueError("current limit exceeds maximum limit")
        limits[:] = wanted

    monkeypatch.setattr(resource, "getrlimit", lambda kind: tuple(limits))
    monkeypatch.setattr(resource, "setrlimit", set_limit)
    allow_descriptors(65536)
    assert limits == [expected, resource.RLIM_INFINITY]
