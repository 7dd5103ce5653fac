import errno
import os
import socket
import ssl
import struct
from contextlib import ExitStack, suppress

import pytest
import trio
import trio.testing

import hive
from hive.errors import HiveError, InputError
from hive.net import credentials as credentials_module
from hive.net import tls
from hive.net.key import Key
from hive.net.tls import ChannelError, Credentials, connect, listen, serve
from hive.wire import codec
from hive.wire.tasks import Address
from hive.wire.world import Loss

KEY = Key.generate()
OURS = Credentials(KEY)
LOOPBACK = "127.0.0.1"


async def echo(channel, purpose):
    while data := await channel.receive():
        await channel.send_all(data)


def start(nursery, handler=echo, credentials=OURS, sock=None):
    sock = sock or listen(LOOPBACK, 0)
    nursery.start_soon(serve, sock, credentials, handler)
    return Address(*sock.getsockname())


async def start_plain(nursery, handler):
    listeners = await nursery.start(
        lambda task_status: trio.serve_tcp(handler, 0, host=LOOPBACK, task_status=task_status)
    )
    return Address(*listeners[0].socket.getsockname())


async def failure(address):
    with pytest.raises(ChannelError) as caught:
        await connect(address, OURS, "link", LOOPBACK)
    return caught.value


async def assert_echoes(address):
    channel = await connect(address, OURS, "link", LOOPBACK)
    await channel.send_all(b"ping")
    assert await channel.receive() == b"ping"
    channel.close()


async def read_to_end(stream):
    data = b""
    with suppress(trio.BrokenResourceError):
        async for more in stream:
            data += more
    return data


async def test_holders_of_one_key_talk_and_know_each_other(nursery):
    async def introduce(channel, purpose):
        await channel.send_all(f"{purpose} {channel.host}".encode())

    address = start(nursery, introduce, Credentials(Key.parse(KEY.text)))
    channel = await connect(Address("localhost", address.port), OURS, "blobs", "127.0.0.2")
    assert await channel.receive() == b"blobs 127.0.0.2"
    assert await channel.receive() == b""
    assert channel.host == "127.0.0.1"
    channel.close()


async def test_a_blocked_sender_may_append_before_it_tries_again(nursery):
    channel = await connect(start(nursery), OURS, "link")
    sent, pending, received = bytearray(), bytearray(), bytearray()
    blocked = 0
    while blocked < 20:
        more = os.urandom(70_001)
        sent += more
        pending += more
        del pending[: channel.send_nowait(pending)]
        blocked += bool(pending)

    async def collect():
        while len(received) < len(sent):
            data = await channel.receive()
            assert 0 < len(data) <= 2**20
            received.extend(data)

    async with trio.open_nursery() as both:
        both.start_soon(collect)
        while pending:
            await channel.wait_writable()
            del pending[: channel.send_nowait(pending)]
    assert received == sent
    channel.close()


async def test_closing_wakes_waiters_and_fails_every_method(nursery):
    channel = await connect(start(nursery), OURS, "link")

    async def assert_closed(call, *args):
        with pytest.raises(ChannelError) as caught:
            await call(*args)
        assert caught.value.loss is Loss.CLOSED

    async with trio.open_nursery() as waiters:
        waiters.start_soon(assert_closed, channel.receive)
        await trio.testing.wait_all_tasks_blocked()
        channel.close()
        channel.close()
    await assert_closed(channel.receive)
    await assert_closed(channel.wait_writable)
    await assert_closed(channel.send_all, b"x")


async def test_sending_to_a_peer_that_left_is_a_channel_error(nursery):
    async def leave(channel, purpose):
        pass

    channel = await connect(start(nursery, leave), OURS, "link")
    with pytest.raises(ChannelError) as caught:
        await channel.send_all(bytes(64 * 2**20))
    assert caught.value.loss is Loss.CLOSED
    channel.close()


async def test_a_broken_connection_does_not_break_the_next_one(nursery):
    async def leave(channel, purpose):
        channel.close()

    broken = await connect(start(nursery, leave), OURS, "link")
    sound = await connect(start(nursery, lambda *_: trio.sleep_forever()), OURS, "link")
    with pytest.raises(ChannelError):
        for _ in range(1000):
            await broken.send_all(bytes(1000))
            await trio.sleep(0.001)
    assert 0 < sound.send_nowait(bytes(2**26)) < 2**26
    for channel in (broken, sound):
        channel.close()


async def test_a_closed_port_is_refused():
    with socket.socket() as unused:
        unused.bind((LOOPBACK, 0))
        address = Address(*unused.getsockname())
        error = await failure(address)
    assert error.loss is Loss.REFUSED
    assert str(address) in str(error)


@pytest.mark.parametrize("host", ["192.0.2.1", "lab1.invalid"])
async def test_a_node_bound_to_loopback_neither_dials_nor_resolves_beyond(host, monkeypatch):
    monkeypatch.delattr(trio.socket, "getaddrinfo")
    monkeypatch.delattr(trio.socket, "socket")
    error = await failure(Address(host, 7420))
    assert error.loss is Loss.UNREACHABLE
    assert "HIVE_BIND" in str(error)


async def test_an_unknown_name_is_unreachable(monkeypatch):
    async def unknown(*args, **options):
        raise socket.gaierror(socket.EAI_NONAME, "unknown")

    monkeypatch.setattr(trio.socket, "getaddrinfo", unknown)
    with pytest.raises(ChannelError, match="no machine is known") as caught:
        await connect(Address("lab1.invalid", 7420), OURS, "link")
    assert caught.value.loss is Loss.UNREACHABLE


async def test_another_key_is_told_apart(nursery):
    error = await failure(start(nursery, credentials=Credentials(Key.generate())))
    assert error.loss is Loss.OTHER_KEY


@pytest.mark.parametrize("certified", [True, False])
async def test_a_client_without_the_key_is_not_even_greeted(nursery, certified):
    if certified:
        context = Credentials(Key.generate()).client
    else:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    address = start(nursery)
    stream = trio.SSLStream(await trio.open_tcp_stream(LOOPBACK, address.port), context)
    with suppress(trio.BrokenResourceError):
        await stream.send_all(b"HIVE" + struct.pack("!HH", codec.PROTOCOL_VERSION, 1))
    assert await read_to_end(stream) == b""
    await trio.aclose_forcefully(stream)


async def test_another_version_is_named_beside_ours(nursery):
    async def future_node(stream):
        secure = trio.SSLStream(stream, OURS.server, server_side=True)
        await secure.receive_some()
        await secure.send_all(b"HIVE\x00\x63\x00\x01")

    error = await failure(await start_plain(nursery, future_node))
    assert error.loss is Loss.OTHER_VERSION
    assert "a newer Hive (protocol 99)" in str(error)
    assert f"Hive {hive.__version__} (protocol {codec.PROTOCOL_VERSION})" in str(error)


async def test_a_client_of_another_version_is_told_ours_and_nothing_else(nursery):
    plain = await trio.open_tcp_stream(LOOPBACK, start(nursery).port)
    stream = trio.SSLStream(plain, OURS.client)
    await stream.send_all(b"HIVE\x00\x63\x00\x01ping")
    assert await read_to_end(stream) == b"HIVE" + struct.pack("!HH", codec.PROTOCOL_VERSION, 1)
    await trio.aclose_forcefully(stream)


async def test_another_service_is_not_a_hive_node(nursery, monkeypatch):
    async def web_server(stream):
        await stream.receive_some()
        await stream.send_all(b"HTTP/1.1 400 Bad Request\r\n\r\n")

    monkeypatch.setattr(credentials_module, "ALPN", "h2")
    secure = start(nursery, credentials=Credentials(Key.generate()))
    for address in (await start_plain(nursery, web_server), secure):
        assert (await failure(address)).loss is Loss.GARBLED


def test_the_certificate_suits_any_clock():
    certificate, _ = credentials_module.identity(KEY)
    assert b"500101000000Z" in ssl.PEM_cert_to_DER_cert(certificate.decode())
    assert b"99991231235959Z" in ssl.PEM_cert_to_DER_cert(certificate.decode())


def test_listening_explains_what_is_wrong():
    with listen(LOOPBACK, 0) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(HiveError, match=f"port {port} is already in use"):
            listen(LOOPBACK, port)
    with pytest.raises(InputError, match="not an address of this machine"):
        listen("192.0.2.1", 0)
    with pytest.raises(InputError, match="65535"):
        listen(LOOPBACK, 70_000)


async def test_idle_and_garbage_connections_give_way_to_a_real_peer(nursery, monkeypatch):
    monkeypatch.setattr(tls, "PENDING_HANDSHAKES", 8)
    monkeypatch.setattr(tls, "HANDSHAKE_SECONDS", 1000)
    address = start(nursery)
    proven = await connect(address, OURS, "link")
    with ExitStack() as stack:
        stack.callback(proven.close)
        idlers = [
            stack.enter_context(socket.create_connection((LOOPBACK, address.port)))
            for _ in range(20)
        ]
        idlers[1].send(b"GET / HTTP/1.1\r\n\r\n")
        idlers[2].send(b"\x16\x03\x01")
        idlers[3].setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        idlers[3].close()
        await assert_echoes(address)
        assert idlers[0].recv(1) == b""
        await proven.send_all(b"still here")
        assert await proven.receive() == b"still here"


async def test_a_crowd_of_real_peers_all_get_in(nursery, monkeypatch):
    monkeypatch.setattr(tls, "PENDING_HANDSHAKES", 4)
    monkeypatch.setattr(tls, "_GRACE_SECONDS", 1000)
    address = start(nursery)
    async with trio.open_nursery() as crowd:
        for _ in range(30):
            crowd.start_soon(assert_echoes, address)


async def test_a_silent_connection_is_dropped(nursery, monkeypatch):
    monkeypatch.setattr(tls, "HANDSHAKE_SECONDS", 0.05)
    async with await trio.open_tcp_stream(LOOPBACK, start(nursery).port) as stream:
        assert await read_to_end(stream) == b""


async def test_serving_outlives_a_shortage_of_file_descriptors(nursery):
    class Starved(socket.socket):
        failures = 3

        def accept(self):
            if self.failures:
                self.failures -= 1
                raise OSError(errno.EMFILE, "Too many open files")
            return super().accept()

    sock = Starved(fileno=listen(LOOPBACK, 0).detach())
    sock.setblocking(False)
    await assert_echoes(start(nursery, sock=sock))
    assert sock.failures == 0


async def test_a_node_that_is_bound_by_name_dials_while_the_name_server_is_down(
    nursery, monkeypatch
):
    def is_down(name):
        raise socket.gaierror(socket.EAI_AGAIN, "Temporary failure in name resolution")

    monkeypatch.setattr(socket, "gethostbyname", lambda name: LOOPBACK)
    address = start(nursery, sock=listen("lab1.example", 0))
    monkeypatch.setattr(socket, "gethostbyname", is_down)
    channel = await connect(address, OURS, "link", "lab1.example")
    assert channel.own_host == LOOPBACK
    channel.close()
