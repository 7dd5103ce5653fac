"""Things that look like faults, and must cost nothing."""

import fcntl
import hashlib
import os
import random
import select
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, closing, suppress

import psutil
import pytest
import trio

import hive
from hive import limits
from hive.net import datagram, tls
from hive.net.key import load_key
from hive.settings import parse_address
from hive.wire import codec
from tests.cluster import HIVE, wait_for
from tests.faults.observer import events
from tests.faults.work import PacedMap

ILL_TYPED = [
    codec.frame(["Register", 1, 2]),
    codec.frame({"not": "a message"}),
    (3).to_bytes(4) + b"\xc1\xc1\xc1",
    (limits.FRAME_BYTES + 1).to_bytes(4),
]


def losses(*nodes):
    return [line for node in nodes for line in events(node) if line.startswith("lost")]


def tcp_port(node):
    sockets = psutil.Process(node.popen.pid).net_connections("tcp")
    (port,) = (sock.laddr.port for sock in sockets if sock.status == psutil.CONN_LISTEN)
    return port


async def send_with_the_key(port, frames):
    """Returns once the node has hung up on each."""
    credentials = tls.Credentials(load_key())
    for data in frames:
        with trio.fail_after(60), suppress(tls.ChannelError):
            address = parse_address(f"127.0.0.1:{port}")
            with closing(await tls.connect(address, credentials, "link")) as channel:
                await channel.send_all(data)
                while await channel.receive():
                    pass


def test_a_long_task_runs_once_among_large_values_and_garbage(cluster, observer, monkeypatch):
    dead_after = 3
    monkeypatch.setenv("HIVE_DEAD_AFTER", str(dead_after))
    ring, drones = observer.grow(2, 2)
    long = PacedMap(cluster, 1, "long").start()
    long.wait_for_starts(1)
    until = time.monotonic() + 5 * dead_after

    noise = random.Random(1)
    work = PacedMap(cluster, 200).start()
    with ExitStack() as idlers, socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        udp.bind(("127.0.0.1", 0))
        for port in map(tcp_port, (ring[0], drones[0])):
            work.advance(10)
            for _ in range(tls.PENDING_HANDSHAKES + 20):
                idlers.enter_context(socket.create_connection(("127.0.0.1", port)))
            for _ in range(20):
                with socket.create_connection(("127.0.0.1", port)) as sock, suppress(OSError):
                    sock.sendall(noise.randbytes(noise.randrange(1, 5000)))
            trio.run(send_with_the_key, port, ILL_TYPED)
        for _ in range(300):
            foreign = datagram.probe(noise.randbytes(32), noise.randbytes(datagram.NONCE_BYTES))
            for data in (foreign, foreign[: noise.randrange(len(foreign))], noise.randbytes(999)):
                udp.sendto(data, ("127.255.255.255", int(os.environ["HIVE_DISCOVERY_PORT"])))
        work.finish()

        script = cluster.script(
            "twice.py",
            "import tasksupport; tasksupport.finalize(tasksupport.CurrentTask.args[0] * 2)",
        )
        value = noise.randbytes(limits.MIB) * 50
        with hive.connect(ring[0].address) as client:
            doubled = client.run(script, value)
        assert hashlib.sha256(doubled).digest() == hashlib.sha256(value * 2).digest()

    time.sleep(max(0.0, until - time.monotonic()))
    long.finish()
    assert (len(long.starts), len(work.starts)) == (1, 200)
    assert losses(*ring, *drones) == []


class Cable:
    """Carries connections to an overlord, until they are cut."""

    def __init__(self, address):
        self._target = "127.0.0.1", parse_address(address).port
        self._door = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._door.getsockname()[1]}"
        self._ends = {}
        self._cutting = self._closed = False
        self._thread = threading.Thread(target=self._carry)
        self._thread.start()

    def cut(self):
        self._cutting = True
        wait_for(lambda: not self._cutting)

    def close(self):
        self._closed = True
        self._thread.join()
        for sock in (self._door, *self._ends):
            sock.close()

    def _carry(self):
        while not self._closed:
            if self._cutting:
                while self._ends:
                    self._ends.popitem()[0].close()
                self._cutting = False
            for sock in select.select([self._door, *self._ends], [], [], 0.02)[0]:
                if sock is self._door:
                    near, far = sock.accept()[0], socket.create_connection(self._target)
                    self._ends |= {near: far, far: near}
                elif sock in self._ends and not self._pass_on(sock):
                    self._ends.pop(other := self._ends.pop(sock)).close()
                    other.close()

    def _pass_on(self, sock):
        with suppress(OSError):
            self._ends[sock].sendall(data := sock.recv(65536))
            return bool(data)


def test_a_link_cut_three_times_neither_repeats_nor_fails_the_running_task(cluster):
    overlord = cluster.overlord()
    with closing(Cable(overlord.address)) as cable:
        drone = cluster.drone("--connect", cable.address)
        work = PacedMap(cluster, 1).start()
        work.wait_for_starts(1)
        for cuts in range(1, 4):
            cable.cut()
            wait_for(lambda cuts=cuts: drone.stderr.count(f"working as {drone.name}") > cuts)
        work.finish()
    assert len(work.starts) == 1


@pytest.mark.skipif(sys.platform != "linux", reason="sets the size of a pipe")
def test_a_node_whose_stderr_is_blocked_goes_on_working(cluster):
    reader, writer = os.pipe()
    os.write(writer, bytes(fcntl.fcntl(writer, fcntl.F_SETPIPE_SZ, 4096)))
    node = subprocess.Popen([*HIVE, "overlord", "--port", "0", "--slots", "1"], stderr=writer)
    try:
        cluster.wait_for_hive(1, 1)
        PacedMap(cluster, 5).start().finish()
        node.terminate()
        assert node.wait(60) == 0
    finally:
        node.kill()
        node.wait()
        os.close(reader)
        os.close(writer)


_SKEWED = """
import os, sys, time
real, offset = time.time, sys.argv[1]
time.time = lambda: real() + float(os.readlink(offset))
time.time_ns = lambda: int(time.time() * 1e9)
del sys.argv[1:5]
from hive.cli import main
main()
"""


def test_jumping_clocks_and_time_zones_change_nothing(cluster, observer):
    def set_clock(name, days):
        (cluster.folder / "next").symlink_to(str(days * 86400))
        (cluster.folder / "next").replace(cluster.folder / name)

    def skewed(name, zone):
        set_clock(name, 0)
        return {"prefix": [sys.executable, "-c", _SKEWED, name], "env": {"TZ": zone}}

    east, west = skewed("east", "AAA-14"), skewed("west", "BBB+12")
    ring = [cluster.overlord(**east), cluster.overlord(**west)]
    drones = [cluster.drone(**west)]
    observer.wait_for_hive(ring, drones)
    work = PacedMap(cluster, 200).start("--timeout", 100)
    for days in (400, -400):
        set_clock("east", days)
        set_clock("west", -days)
        work.advance()
    work.finish()
    assert not work.repeated
    assert losses(*ring, *drones) == []
