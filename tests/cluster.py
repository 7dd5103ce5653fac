"""Starts real nodes and runs real commands, as a user would."""

import json
import os
import re
import signal
import subprocess
import sys
import textwrap
import time
from itertools import count
from pathlib import Path

HIVE = [sys.executable, "-m", "hive"]
EXAMPLES = Path(__file__).parent.parent / "scripts" / "examples"


def wait_for(condition, what="the condition", seconds=60):
    """Returns the first true value of `condition()`. The limit only ends a hang."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.03)
    return value


class Process:
    """A `hive` command in the background, with its streams in files."""

    def __init__(self, command, stem, **popen):
        self._out, self._err = stem.with_suffix(".out"), stem.with_suffix(".err")
        popen.setdefault("stdin", subprocess.DEVNULL)
        with self._out.open("wb") as out, self._err.open("wb") as err:
            self.popen = subprocess.Popen(command, stdout=out, stderr=err, **popen)

    @property
    def stdout(self):
        return self._out.read_text(errors="replace")

    @property
    def stderr(self):
        return self._err.read_text(errors="replace")

    def wait_for_log(self, pattern):
        def found():
            ended = self.popen.poll() is not None
            match = re.search(pattern, self.stderr)
            assert match or not ended, f"it exited without saying {pattern!r}:\n{self.stderr}"
            return match

        return wait_for(found, f"{pattern!r} in the log")

    @property
    def address(self):
        """Of an overlord."""
        return self.wait_for_log(r"listening on (\S+)")[1]

    @property
    def name(self):
        return self.wait_for_log(r"(?:overlord (?=\S+ listening)|working as )(\S+)")[1]

    def signal(self, number):
        self.popen.send_signal(number)

    def kill(self):
        self.popen.kill()
        self.popen.wait()

    def wait(self, seconds=60):
        return self.popen.wait(seconds)


class Cluster:
    """`prefix` goes before a command (as in `ip netns exec`), and `env` adds variables."""

    def __init__(self, folder):
        self.folder = folder
        self.processes = []
        self._logs = folder / ".logs"
        self._logs.mkdir()
        self._numbers = count(1)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.processes:
            process.signal(signal.SIGKILL)
        for process in self.processes:
            process.wait()
            if process.popen.stdin:
                process.popen.stdin.close()
            print(f"--- {process.popen.args}\n{process.stderr[-4000:]}")
        for process in self.processes:
            ours = re.search(r'File "[^"]*/hive/(?!runner)\w+(/\w+)?\.py"', process.stderr)
            assert not ours, f"a traceback of Hive's own:\n{process.stderr[-4000:]}"

    def start(self, *args, prefix=(), env=None, **popen):
        return self.start_program([*prefix, *HIVE, *args], args[0], env, **popen)

    def start_program(self, command, name, env=None, **popen):
        stem = self._logs / f"{next(self._numbers)}-{name}"
        popen.setdefault("cwd", self.folder)
        command = list(map(str, command))
        process = Process(command, stem, env={**os.environ, **(env or {})}, **popen)
        self.processes.append(process)
        return process

    def overlord(self, *args, **options):
        return self.start("overlord", "--port", 0, *args, **options)

    def drone(self, *args, slots=1, **options):
        return self.start("drone", "--slots", slots, *args, **options)

    def grow(self, overlords=1, drones=1, slots=1):
        """Starts nodes in an empty cluster, and returns both lists once they form one hive."""
        ring = [self.overlord() for _ in range(overlords)]
        workers = [self.drone(slots=slots) for _ in range(drones)]
        assert all(node.name for node in ring + workers)
        self.wait_for_hive(overlords, drones)
        return ring, workers

    def run(self, *args, prefix=(), env=None, **options):
        options = {"cwd": self.folder, "text": True, "timeout": 90, **options}
        if "input" not in options:
            options.setdefault("stdin", subprocess.DEVNULL)
        command = [*prefix, *HIVE, *map(str, args)]
        environment = {**os.environ, **(env or {})}
        return subprocess.run(command, capture_output=True, env=environment, **options)

    def status(self, *args, **options):
        done = self.run("status", "--json", *args, **options)
        return json.loads(done.stdout) if done.returncode == 0 else {"overlords": [], "drones": []}

    def wait_for_hive(self, overlords, drones, **options):
        def whole():
            status = self.status(**options)
            ring = {o["name"]: o for o in status["overlords"]}
            closed = all(
                ring.get(o["successor"], {}).get("predecessor") == name for name, o in ring.items()
            )
            return closed and (len(ring), len(status["drones"])) == (overlords, drones) and status

        return wait_for(whole, f"{overlords} overlord(s) and {drones} drone(s)")

    def script(self, name, source):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(textwrap.dedent(source))
        return path
