"""A Linux machine and a Windows one, which tests drive in the same way."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import textwrap
from contextlib import contextmanager
from pathlib import Path

from tests.cluster import wait_for

ROOT = Path(__file__).parents[2]


class Machine:
    """Runs Hive with its default settings in a host's namespaces. `folder` is the user's."""

    def __init__(self, host, cluster, key, top=None):
        self.host, self._cluster = host, cluster
        top = top or cluster.folder / "linux"
        self.folder, self.home = top / "work", top / "home"
        self.folder.mkdir(parents=True)
        self.home.mkdir()
        (self.home / "key").write_text(key.text)
        self.processes = []
        self._python = sys.executable
        self._variables = {"HIVE_HOME": self.home}

    def write(self, name, content):
        """Makes a file in the user's folder. Text is dedented, and bytes stay as they are."""
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(textwrap.dedent(content).encode() if type(content) is str else content)
        return path

    def python(self, *args, cwd=".", env=None, **options):
        """Runs it to its end. Line endings in its output stay as they are."""
        if "input" not in options:
            options.setdefault("stdin", subprocess.DEVNULL)
        command = self._command(args, cwd, env)
        done = subprocess.run(command, capture_output=True, timeout=100, **options)
        done.stdout = done.stdout.decode(errors="surrogateescape")
        done.stderr = done.stderr.decode()
        return done

    def run(self, *args, **options):
        """Runs `hive` to its end."""
        return self.python("-m", "hive", *args, **options)

    def output(self, *args, **options):
        """What `hive` prints. It must succeed."""
        done = self.run(*args, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def start(self, *args, cwd=".", env=None):
        """Starts `hive` in the background. It is killed when the test ends."""
        command = self._command(("-m", "hive", *args), cwd, env)
        self.processes.append(self._cluster.start_program(command, args[0]))
        return self.processes[-1]

    def overlord(self, *args):
        """Returns once it is listening."""
        node = self.start("overlord", *args)
        node.wait_for_log("listening on")
        return node

    def drone(self, *args, slots=1):
        """Returns once it has joined."""
        node = self.start("drone", "--slots", slots, *args)
        node.wait_for_log("working as")
        return node

    def wait_for_hive(self, overlords, drones):
        def whole():
            done = self.run("status", "--json")
            status = json.loads(done.stdout) if done.returncode == 0 else None
            found = status and (len(status["overlords"]), len(status["drones"]))
            return found == (overlords, drones) and status

        return wait_for(whole, f"{overlords} overlord(s) and {drones} drone(s)")

    def _command(self, args, cwd, env):
        variables = [f"{name}={value}" for name, value in (self._variables | (env or {})).items()]
        # The test's confinement is lifted only after `nsenter` has succeeded.
        unconfined = ("-u", "HIVE_BIND", "-u", "HIVE_DISCOVERY_PORT")
        start = (*self.host.enter, "env", f"--chdir={self.folder / cwd}", *unconfined)
        return list(map(str, (*start, *variables, self._python, *args)))


class WindowsMachine(Machine):
    """Its folders are on C:, where no Linux path leads anywhere."""

    def __init__(self, host, cluster, key, rig):
        self._drive = rig / "prefix" / "drive_c"
        self._top = self._drive / f"hive-{os.urandom(3).hex()}"
        super().__init__(host, cluster, key, self._top)
        # Describing the installed packages takes seconds under Wine, so all tests share the list.
        (rig / "installed").mkdir(exist_ok=True)
        (self.home / "cache").mkdir()
        (self.home / "cache" / "installed").symlink_to(rig / "installed")
        self._python = rig / "python"
        self._variables = {"HIVE_HOME": self.name_of(self.home), "PYTHONPATH": self.name_of(ROOT)}

    def name_of(self, path):
        """The path as Windows writes it."""
        on_c = path.is_relative_to(self._drive)
        name = f"C:/{path.relative_to(self._drive)}" if on_c else f"Z:{path}"
        return name.replace("/", "\\")

    def close(self):
        for process in self.processes:
            process.kill()
        shutil.rmtree(self._top, ignore_errors=True)
        for process in self.processes:
            ours = re.search(r'File "[^"]*\\hive\\(?!runner)[\w\\]+\.py"', process.stderr)
            assert not ours, f"a traceback of Hive's own:\n{process.stderr[-4000:]}"


@contextmanager
def wine_server(rig, host):
    """The server makes every socket of Wine's, so it must be the one in the host's namespaces."""
    quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    control = [*host.enter, rig / "wineserver"]

    def is_running():
        return subprocess.run([*control, "--kill=0"], **quiet).returncode == 0

    assert not is_running(), f"another Wine server is using {rig}"
    lasting = ["setpriv", "--pdeathsig", "INT", *control, "--foreground", "--persistent"]
    with subprocess.Popen(lasting, **quiet) as server:
        try:
            wait_for(is_running, "Wine's server")
            # Wine's services start with its first program, and would hold a test's pipes open.
            subprocess.run([*host.enter, rig / "python", "-c", ""], check=True, **quiet)
            yield
        finally:
            server.send_signal(signal.SIGINT)  # after SIGTERM, Wine's services would stay
