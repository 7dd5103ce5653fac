import math
import os
import shutil
import socket
import subprocess
import sys
from dataclasses import replace

import pytest
import trio

from hive import settings
from hive.errors import HiveError
from hive.net import datagram, discovery
from hive.net.discovery import Discovery
from hive.net.key import Key
from hive.wire import codec
from hive.wire.tasks import Address

KEY = Key.generate()
SECRET = KEY.derive("discovery")
EVERYONE = "127.255.255.255"


async def start(nursery, answer=None, key=KEY, **changes):
    node = Discovery(key, replace(settings.network(), **changes))
    await nursery.start(node.run, (lambda: answer) if answer else None)
    return node


def probe(node):
    sending, receiving = trio.open_memory_channel(math.inf)
    node.probe(sending.send_nowait)
    return receiving


async def until(condition):
    while not condition():
        await trio.sleep(0.005)


@pytest.fixture
def raw():
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.setblocking(False)
        yield sock


async def receive(sock):
    await trio.lowlevel.wait_readable(sock)
    return sock.recvfrom(1000)


async def test_every_node_that_shares_the_port_answers(nursery):
    await start(nursery, Address("", 1))
    await start(nursery, Address("127.0.0.1", 2), bind="127.0.0.2")
    await start(nursery, Address("lab1", 3), connect=(Address("lab1", 3),))
    found = probe(await start(nursery))
    assert {await found.receive() for _ in range(3)} == {
        Address("127.0.0.1", 1),
        Address("127.0.0.2", 2),
        Address("lab1", 3),
    }


async def test_a_hive_with_another_key_is_only_a_hint(nursery):
    await start(nursery, Address("", 1), key=Key.generate())
    prober = await start(nursery)
    found = probe(prober)
    await until(lambda: prober.other_keys)
    assert prober.other_keys == {"127.0.0.1"}
    assert found.statistics().current_buffer_used == 0


async def test_only_a_fresh_answer_of_our_version_counts_and_only_once(nursery, raw, monkeypatch):
    raw.bind((EVERYONE, settings.network().discovery_port))
    prober = await start(nursery)
    found = probe(prober)
    data, source = await receive(raw)
    nonce = datagram.parse(SECRET, data).nonce
    raw.sendto(datagram.answer(SECRET, bytes(16), Address("", 1)), source)
    raw.sendto(datagram.answer(bytes(32), nonce, Address("", 2)), source)
    with monkeypatch.context() as patch:
        patch.setattr(codec, "PROTOCOL_VERSION", 99)
        raw.sendto(datagram.answer(SECRET, nonce, Address("", 3)), source)
    for port in (4, 4, 5):
        raw.sendto(datagram.answer(SECRET, nonce, Address("", port)), source)
    assert [(await found.receive()).port for _ in range(2)] == [4, 5]
    assert prober.other_versions == {"127.0.0.1": 99}


async def test_nothing_is_broadcast_when_an_address_was_given(nursery, raw):
    raw.bind((EVERYONE, settings.network().discovery_port))
    probe(await start(nursery, Address("", 1), connect=(Address("127.0.0.1", 1),)))
    probe(await start(nursery, bind="127.0.0.2"))
    _, (first_sender, _) = await receive(raw)
    assert first_sender == "127.0.0.2"


async def test_strangers_and_replays_do_not_use_up_the_answers(nursery, raw, monkeypatch):
    monkeypatch.setattr(discovery, "ANSWERS_PER_SECOND", 2)
    monkeypatch.setattr(trio, "current_time", lambda: 0.0)
    await start(nursery, Address("", 1))
    raw.bind(("127.0.0.1", 0))
    target = (EVERYONE, settings.network().discovery_port)
    first, last = bytes(16), b"\1" * 16
    for _ in range(30):
        raw.sendto(datagram.probe(SECRET, first), target)
        raw.sendto(datagram.probe(bytes(32), os.urandom(16)), target)
        raw.sendto(b"garbage", target)
    raw.sendto(datagram.probe(SECRET, last), target)
    replies = []
    while not replies or replies[-1].nonce != last:
        replies.append(datagram.parse(SECRET, (await receive(raw))[0]))
    assert [reply.nonce for reply in replies if isinstance(reply, datagram.Answer)] == [first, last]
    assert len(replies) == 2 + discovery.REBUFFS_PER_SECOND


async def test_a_port_taken_by_another_program_is_named(nursery):
    port = settings.network().discovery_port
    with socket.socket(type=socket.SOCK_DGRAM) as other:
        other.bind((EVERYONE, port))
        with pytest.raises(HiveError, match=f"UDP port {port}"):
            await start(nursery, Address("", 1))


INTERFACES_COME_AND_GO = """
import subprocess, trio
from hive.net.discovery import Discovery
from hive.net.key import Key
from hive.settings import Network
from hive.wire.tasks import Address

key = Key.generate()

async def start(nursery, bind, port):
    node = Discovery(key, Network(bind=bind))
    await nursery.start(node.run, lambda: Address("", port))
    return node

async def report(node, count):
    sending, receiving = trio.open_memory_channel(100)
    node.probe(sending.send_nowait)
    print(*sorted([str(await receiving.receive()) for _ in range(count)]))

async def main():
    subprocess.run("ip link set lo up", shell=True, check=True)
    async with trio.open_nursery() as nursery:
        free = await start(nursery, None, 1)
        await start(nursery, "127.0.0.1", 2)
        await report(free, 2)
        subprocess.run(
            "ip link add one type veth peer name two && ip address add 10.9.8.7/24 dev one"
            " && ip link set one up && ip link set two up", shell=True, check=True)
        confined = await start(nursery, "10.9.8.7", 3)
        await report(free, 4)
        await report(confined, 2)
        nursery.cancel_scope.cancel()

trio.run(main)
"""


@pytest.mark.skipif(os.geteuid() != 0 or not shutil.which("ip"), reason="needs root and iproute2")
def test_probes_follow_the_interfaces_and_a_bound_node_keeps_to_its_own():
    command = ["unshare", "--net", sys.executable, "-c", INTERFACES_COME_AND_GO]
    output = subprocess.check_output(command, text=True, timeout=60)
    assert output.splitlines() == [
        "127.0.0.1:1 127.0.0.1:2",
        "10.9.8.7:1 10.9.8.7:3 127.0.0.1:1 127.0.0.1:2",
        "10.9.8.7:1 10.9.8.7:3",
    ]
