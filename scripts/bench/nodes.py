"""Real `hive overlord` and `hive drone` processes on loopback, with default settings."""

import json
import os
import re
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

TASKS = Path(__file__).parent / "tasks"
HIVE = [sys.executable, "-m", "hive"]


@contextmanager
def confined():
    """A home and a discovery port of our own, and no packet beyond loopback."""
    with tempfile.TemporaryDirectory() as home, socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
        probe.close()
        for name in [name for name in os.environ if name.startswith("HIVE_")]:
            del os.environ[name]
        os.environ.update(HIVE_HOME=home, HIVE_BIND="127.0.0.1", HIVE_DISCOVERY_PORT=str(port))
        # A starting drone looks for Pythons, and each of pyenv's shims is a slow shell script.
        folders = (folder for folder in os.get_exec_path() if Path(folder).name != "shims")
        os.environ["PATH"] = os.pathsep.join(folders)
        yield Path(home)


@contextmanager
def running_hive(overlords, drones, slots, *drone_flags):
    """Yields an overlord's address, the overlords' processes and the drones'."""
    with confined() as home:
        ring, workers = [], []
        try:
            for number in range(overlords):
                with (home / f"{number}.log").open("w") as log:
                    ring.append(psutil.Popen([*HIVE, "overlord", "--port", "0"], stderr=log))
            address = _until(lambda: re.search(r"listening on (\S+)", (home / "0.log").read_text()))
            for _ in range(drones):
                command = [*HIVE, "drone", "--slots", str(slots), *drone_flags]
                workers.append(psutil.Popen(command, stderr=subprocess.DEVNULL))
                time.sleep(0.3)  # dozens starting at once would starve the others
            _until(lambda: _is_whole(address[1], overlords, drones))
            wait_until_quiet(workers)
            yield address[1], ring, workers
        finally:
            for process in workers + ring:
                process.kill()
            for process in workers + ring:
                process.wait()
            time.sleep(0.3)  # for the runners, which leave when their drone has


def memory(processes):
    """The PSS of the processes and all that they have started, in MB."""
    return _total(processes, lambda process: process.memory_full_info().pss) / 1e6


def cpu_seconds(processes):
    """What the processes and all that they have started have used so far."""
    return _total(processes, lambda process: sum(process.cpu_times()[:4]))


def wait_until_quiet(drones):
    _until(lambda: _is_quiet(drones))


def _total(processes, measure):
    family = {member for p in processes for member in (p, *p.children(recursive=True))}
    total = 0
    for process in family:
        with suppress(psutil.Error):
            total += measure(process)
    return total


def _is_whole(address, overlords, drones):
    status = json.loads(subprocess.check_output([*HIVE, "status", "--json", "--connect", address]))
    names = [drone["overlord"] for drone in status["drones"]]
    counts = [names.count(overlord["name"]) for overlord in status["overlords"]]
    return (len(counts), len(names)) == (overlords, drones) and max(counts) - min(counts) <= 1


def _is_quiet(drones):
    """A new drone works in the background, as when it looks for other Pythons."""
    before = cpu_seconds(drones)
    time.sleep(0.3)
    return abs(cpu_seconds(drones) - before) < 0.005 + 0.01 * len(drones)


def _until(condition, seconds=600):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError("the hive did not come up")
        time.sleep(0.2)
    return value
