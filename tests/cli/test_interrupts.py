"""A command that is interrupted while it sends a job, or after it has."""

import json
import os
import re
import signal
import socket
import threading
from contextlib import suppress

import pytest

from tests.cluster import wait_for
from tests.standing import NAPPER, napping, wait_until_gone

STALL_BYTES = 1_000_000
RELAY_HOST = "127.0.0.2"
"""Not the nodes' own address, or they would copy files instead of sending them."""


class StallingRelay:
    """Passes connections on to an overlord, and stops reading any that has sent a megabyte."""

    def __init__(self, overlord):
        host, port = overlord.split(":")
        self._overlord = host, int(port)
        self._listener = socket.create_server((RELAY_HOST, 0))
        self._sockets = [self._listener]
        self.address = f"{RELAY_HOST}:{self._listener.getsockname()[1]}"
        self.stalled = threading.Event()
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        for each in self._sockets:
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                accepted = self._listener.accept()[0]
                ends = accepted, socket.create_connection(self._overlord, None, (RELAY_HOST, 0))
                self._sockets += ends
                for direction in (ends, ends[::-1]):
                    threading.Thread(target=self._pass_on, args=direction, daemon=True).start()

    def _pass_on(self, source, target):
        passed = 0
        with suppress(OSError):
            while data := source.recv(65536):
                if (passed := passed + len(data)) > STALL_BYTES:
                    self.stalled.set()
                    return
                target.sendall(data)


@pytest.fixture
def relay(shared):
    made = StallingRelay(os.environ["HIVE_CONNECT"])
    yield made
    made.close()


def states(shared):
    return {each["id"]: each["state"] for each in json.loads(shared.run("jobs", "--json").stdout)}


@pytest.mark.parametrize(
    ("number", "flags"), [(signal.SIGINT, ()), (signal.SIGHUP, ()), (signal.SIGINT, ("--detach",))]
)
def test_an_interrupted_upload_cancels_its_job(shared, relay, number, flags):
    for name in "abc":
        (shared.folder / f"{name}.bin").write_bytes(name.encode() * 9_000_000)
    script = shared.script("empty.py", "")
    earlier = states(shared).keys()
    command = shared.start("map", *flags, "--connect", relay.address, "--files", "*.bin", script)
    assert relay.stalled.wait(60)
    # The upload begins while the script is being stored. A job cancelled then is never opened.
    wait_for(lambda: states(shared).keys() - earlier, "the hive to have the job")
    command.signal(number)
    assert command.wait() == 128 + number
    cancelled = re.search(r"cancelled job (\w+)", command.stderr)
    assert cancelled and "out of reach" not in command.stderr, command.stderr
    assert states(shared)[cancelled[1]] == "cancelled"


def test_a_closed_terminal_leaves_a_submitted_job_running(shared, tmp_path):
    command = shared.start("run", shared.script("nap.py", NAPPER), tmp_path / "pid")
    task = napping(tmp_path / "pid")
    command.signal(signal.SIGHUP)
    assert command.wait() == 129
    job = re.search(r"`hive result (\w+)`", command.stderr)[1]
    assert states(shared)[job] == "running"
    shared.run("cancel", job)
    wait_until_gone(task)
