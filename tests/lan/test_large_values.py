"""Where large values travel, by the bytes on each host's link, and what faults do to them."""

import json
import os
import random
import re
import subprocess
import sys
import zlib
from contextlib import suppress
from itertools import permutations
from pathlib import Path

import pytest
from uv import find_uv_bin

from tests.cluster import HIVE, wait_for
from tests.faults.observer import events
from tests.packages.made_up import install

SIZE = 8_000_000

_STEP = f"""
    import os, random, socket, time, zlib
    from tasksupport import CurrentTask, finalize, spawn

    def step(name, *args, on=None):
        return spawn("step.py", name, *args, needs={{on: 1}} if on else {{}})

    def make(seed, log=os.devnull):
        with open(log, "a") as file:
            print(socket.gethostname(), file=file)
        return random.Random(seed).randbytes({SIZE})

    def reverse(value):
        return value[::-1]

    def measure(value):
        return zlib.crc32(value)

    def chain():
        return step("measure", step("reverse", step("reverse", step("make", 1)))).result()

    def attend(value, folder):
        open(f"{{folder}}/{{socket.gethostname()}}", "w").close()
        while len(os.listdir(folder)) < 3:
            time.sleep(0.02)
        return measure(value)

    def use_twice(folder):
        value = step("make", 1, f"{{folder}}/makers", on="far")
        before = step("measure", value, on="far").result()
        open(f"{{folder}}/made", "w").close()
        while not os.path.exists(f"{{folder}}/lost"):
            time.sleep(0.02)
        return [before, step("measure", value, on="a").result(), measure(value.result())]

    def pass_round():
        return step("reverse", step("make", 1, on="b"), on="c").result()

    name, *args = CurrentTask.args
    finalize(globals()[name](*args))
"""

_READ = """
import os, socket, tasksupport, time, zlib
open(f"{os.environ['MARKS']}/{socket.gethostname()}", "w").close()
while len(os.listdir(os.environ["MARKS"])) < 3:
    time.sleep(0.02)
tasksupport.finalize(zlib.crc32(open(path, "rb").read()))
"""
_PEAK_OF_CHILD = """
import pathlib, resource, subprocess, sys
subprocess.run(sys.argv[2:], check=True)
pathlib.Path(sys.argv[1]).write_text(str(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss))
"""


def value(seed):
    return random.Random(seed).randbytes(SIZE)


class Site:
    """A client, two overlords, and the drones a, b and c. No host can see another's home."""

    def __init__(self, cluster, lan):
        self._cluster = cluster
        self.client = lan.host("client")
        self.servers = [lan.host("first"), lan.host("second")]
        self.workers = {name: lan.host(name) for name in "abc"}
        self.hosts = [self.client, *self.servers, *self.workers.values()]
        for host, other in permutations(self.hosts, 2):
            host.hide(other.home)
        for host in self.hosts:
            host.limit(200)
        cluster.script("step.py", _STEP)

    def start(self):
        self.ring = [host.overlord() for host in self.servers]
        self.drones = {
            name: host.drone("--has", f"{name}=1", *["--has", "far=1"] * (name != "a"))
            for name, host in self.workers.items()
        }
        assert all(drone.name for drone in self.drones.values())
        for overlord in self.ring:
            overlord.wait_for_log("joined the ring")

    def program(self, *lines):
        """Starts Python on the client's host, with `client` connected to the first overlord."""
        start = ("import hive, random, zlib", f"client = hive.connect({self.ring[0].address!r})")
        return self.client.python(self._cluster.script("main.py", "\n".join(start + lines)))

    def answer(self, expression):
        return printed(self.program(f"print({expression})"))


def printed(program):
    assert program.wait() == 0, program.stderr
    return json.loads(program.stdout)


def large_files(host):
    """Whole or partial values. A bundle is smaller."""
    found = []
    for folder, _, names in os.walk(host.home):
        for path in (Path(folder, name) for name in names):
            with suppress(FileNotFoundError):
                if "blobs" in path.parts and path.stat().st_size > SIZE / 8:
                    found.append(path)
    return found


@pytest.fixture
def site(cluster, lan):
    return Site(cluster, lan)


def test_a_chain_of_subtasks_over_large_values_sends_almost_nothing(site):
    site.start()
    assert site.answer("client.run('step.py', 'chain')") == zlib.crc32(value(1))
    sent = [host.sent for host in site.hosts]
    assert sum(sent) < SIZE / 4, sent
    wait_for(lambda: not any(map(large_files, site.hosts)), "the values to be deleted")


def test_a_shared_value_leaves_each_host_about_once(cluster, site):
    site.start()
    folder = cluster.folder / "attended"
    folder.mkdir()
    shared = f"client.share(random.Random(1).randbytes({SIZE}))"
    answer = site.answer(f"list(client.map('step.py', ['attend'] * 3, {shared}, {str(folder)!r}))")
    assert answer == [zlib.crc32(value(1))] * 3
    assert all(SIZE < host.received < 1.5 * SIZE for host in site.workers.values())
    sent = [host.sent for host in site.hosts]
    assert max(sent) < 1.5 * SIZE, sent


def test_the_drones_pass_on_a_bundle_and_a_package(cluster, site, monkeypatch):
    venv, table = site.client.home / "venv", site.client.home / "table"
    made = [find_uv_bin(), "venv", "-q", "--no-project", "--python", sys.executable, venv]
    subprocess.run(made, check=True)
    [packages] = venv.glob("lib/*/site-packages")
    install(packages, "heavy", files={"heavy/__init__.py": "", "heavy/data": ""})
    (packages / "heavy/data").write_bytes(value(1))
    table.write_bytes(value(2))
    site.start()
    monkeypatch.setenv("VIRTUAL_ENV", str(venv))

    def spread(seed, finding_the_file, *flags):
        (folder := cluster.folder / f"attended{seed}").mkdir()
        script = cluster.script("read.py", f"{finding_the_file}\n{_READ}")
        before = {host: (host.sent, host.received) for host in site.hosts}
        done = site.client.run("map", "--range", 3, "--env", f"MARKS={folder}", *flags, script)
        results = [json.loads(line)["result"] for line in done.stdout.splitlines()]
        assert results == [zlib.crc32(value(seed))] * 3, done.stderr
        sent = {host: host.sent - before[host][0] for host in site.hosts}
        assert max(host.received - before[host][1] for host in site.hosts) < 1.5 * SIZE
        assert sent[site.client] < 1.5 * SIZE
        assert sum(sent[host] for host in site.workers.values()) > 0.75 * SIZE

    spread(1, "import heavy; path = heavy.__path__[0] + '/data'")
    spread(2, "path = 'table'", "--dep", table)


def test_a_full_link_delays_no_heartbeat_and_the_user_sees_progress(cluster, site, monkeypatch):
    monkeypatch.setenv("HIVE_DEAD_AFTER", "4")
    site.start()
    site.client.limit(8)  # so each of the two transfers takes twice that long
    site.workers["a"].limit(8)
    (cluster.folder / "in").write_bytes(value(1))
    command = ("--shell", "(echo more; cat {}) > out")
    done = site.client.run("map", "--files", "in", "--needs", "a=1", "--out-dir", ".", *command)
    assert done.returncode == 0, done.stderr
    assert (cluster.folder / "1/out").read_bytes() == b"more\n" + value(1)
    assert "sending data: " in done.stderr and "is sending a task's data: " in done.stderr
    lines = [line for node in (*site.ring, *site.drones.values()) for line in events(node)]
    assert not [line for line in lines if line.startswith("lost")]


def test_no_node_holds_a_large_file_in_memory(cluster, site):
    size, peak = 160_000_000, cluster.folder / "peak"
    for host in site.hosts:
        host.limit(10_000)
    site.start()
    with (cluster.folder / "in").open("wb") as file:
        file.truncate(size)
    command = ["map", "--files", "in", "--out-dir", ".", "--shell", "(echo; cat {}) > out"]
    program = site.client.python("-c", _PEAK_OF_CHILD, peak, *HIVE, *command)
    assert program.wait(100) == 0, program.stderr
    assert (cluster.folder / "1/out").stat().st_size == size + 1
    kilobytes = [int(peak.read_text())]
    for node in (*site.ring, *site.drones.values()):
        status = Path(f"/proc/{node.popen.pid}/status").read_text()
        kilobytes.append(int(re.search(r"VmHWM:\s*(\d+)", status)[1]))
    assert max(kilobytes) * 1024 < size, kilobytes


def test_a_value_is_made_again_when_the_only_drone_that_has_it_is_killed(cluster, site):
    site.start()
    folder = cluster.folder / "marks"
    folder.mkdir()
    call = f"client.run('step.py', 'use_twice', {str(folder)!r}, needs='a=1')"
    program = site.program(f"print({call})")
    wait_for((folder / "made").exists, "the value to be made")
    [maker] = (folder / "makers").read_text().split()
    site.drones[maker].kill()
    assert site.workers[maker].sent < SIZE, "the value had a second copy"

    (folder / "lost").touch()
    assert printed(program) == [zlib.crc32(value(1))] * 3
    assert sorted((folder / "makers").read_text().split()) == ["b", "c"]


@pytest.mark.parametrize("closed_to", ["other drones", "everyone"])
def test_values_pass_between_drones_behind_firewalls(site, closed_to):
    """One firewall refuses connections, and the other leaves them unanswered."""
    connecting = "tcp flags & (syn | ack) == syn"
    for host in site.workers.values():
        if closed_to == "everyone":
            host.firewall(f"iif eth0 {connecting} drop")
        else:
            others = ", ".join(o.address for o in site.workers.values() if o is not host)
            host.firewall(f"ip saddr {{ {others} }} {connecting} reject with tcp reset")
    site.start()
    answer = site.answer("zlib.crc32(client.run('step.py', 'pass_round', needs='a=1'))")
    assert answer == zlib.crc32(value(1)[::-1])
    assert all(site.workers[name].received > SIZE for name in "ac")
    assert sum(host.received for host in site.servers) > 2 * SIZE


def test_a_client_killed_in_mid_upload_leaves_no_job_or_file(site):
    site.start()
    site.client.limit(8)
    call = f"client.run('step.py', 'measure', random.Random(1).randbytes({SIZE}))"
    program = site.program(call)
    wait_for(lambda: any(map(large_files, site.servers)), "an overlord to have begun a file")
    assert large_files(site.client)
    program.kill()
    assert site.client.sent < SIZE
    site.client.limit(200)

    def unfinished_jobs():
        jobs = json.loads(site.client.run("jobs", "--json").stdout)
        return [job for job in jobs if job["state"] not in ("done", "failed", "cancelled")]

    wait_for(lambda: not any(map(large_files, site.hosts[1:])), "the partial files to be deleted")
    wait_for(lambda: not unfinished_jobs(), "the job to end")
    assert not large_files(site.client), "the next client removes what a killed one left"
    assert site.answer(call) == zlib.crc32(value(1))
