"""Runs `hive` commands in forks of a process that has already imported Hive's libraries.

Those imports are most of what a short command costs, and these tests run dozens. No part of Hive
is loaded before the fork, so each command still starts and exits as it does in a shell.
"""

import json
import os
import runpy
import signal
import subprocess
import sys
from pathlib import Path

HANG_SECONDS = 90


class Preloaded:
    def __init__(self, folder):
        self._streams = [folder / name for name in ("stdin", "stdout", "stderr")]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._parent = subprocess.Popen([sys.executable, "-P", __file__], text=True, **pipes)

    def close(self):
        self._parent.communicate()

    def run(self, *args, cwd, env=None, input=""):
        """As `Cluster.run`."""
        args, (stdin, stdout, stderr) = [*map(str, args)], self._streams
        stdin.write_text(input)
        request = [args, str(cwd), {**os.environ, **(env or {})}, [*map(str, self._streams)]]
        print(json.dumps(request), file=self._parent.stdin, flush=True)
        code = int(self._parent.stdout.readline())
        return subprocess.CompletedProcess(args, code, stdout.read_text(), stderr.read_text())


def import_libraries():
    import typer

    for name in ("trio", "msgspec", "msgpack", "psutil", "cryptography.x509"):
        __import__(name)

    def command(number: int = 0, path: Path | None = None):
        """typer imports more when it first parses a command line."""

    app = typer.Typer()
    app.command()(command)
    app(["--number", "1"], standalone_mode=False)


def next_request():
    """Returns only in a child. The parent prints each child's exit code."""
    with open(os.dup(0)) as requests:  # sys.stdin stays unread, for the child
        for line in requests:
            if (child := os.fork()) == 0:
                return json.loads(line)
            os.write(1, b"%d\n" % os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
    sys.exit()


def run_hive(args, cwd, env, streams):
    signal.alarm(HANG_SECONDS)
    for number, path in enumerate(streams):
        with open(path, "wb" if number else "rb") as file:
            os.dup2(file.fileno(), number)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    sys.argv[1:] = args
    runpy.run_module("hive", run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    import_libraries()
    run_hive(*next_request())
