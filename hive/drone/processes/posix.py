"""Process handling that only POSIX has: sessions, signals, and a watchdog.

Run as a script, it clears up after a drone that was killed. So it imports nothing of Hive's.
"""

import fcntl
import os
import shutil
import signal
import struct
import subprocess
import sys
import termios
from collections.abc import Set
from contextlib import suppress

MARK = "HIVE_RUNNER"
"""Set for each runner. Its descendants inherit it, so they can be found even as daemons."""

_KILL_PASSES = 10
"""A process may fork while it is being killed, so the search is repeated."""


class Watchdog:
    """A shell that waits on a pipe from the drone, and cleans up if the drone dies."""

    def __init__(self, mark: str, folder: str) -> None:
        cleaner = [sys.executable, "-P", os.path.abspath(__file__), mark, folder]
        self._shell = subprocess.Popen(
            ["/bin/sh", "-c", 'read -r word || exec "$@"', "hive-watchdog", *cleaner],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env={k: v for k, v in os.environ.items() if k not in (MARK, "HIVE_KEY")},
            cwd="/",
            start_new_session=True,
        )

    def dismiss(self) -> None:
        self._shell.communicate(b"\n")


def unread_bytes(pipe: int) -> int:
    count: int = struct.unpack("i", fcntl.ioctl(pipe, termios.FIONREAD, bytes(4)))[0]
    return count


def describe_exit(code: int) -> str:
    if code >= 0:
        return f"exit code {code}"
    with suppress(ValueError):
        return f"signal {signal.Signals(-code).name}"
    return f"signal {-code}"


def freeze(leader: int) -> None:
    """Stops a runner's group at once, and keeps its process tree intact for `kill_marked`."""
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, signal.SIGSTOP)


def all_processes() -> frozenset[int]:
    import psutil

    return frozenset(psutil.pids())


def kill_marked(mark: str, leader: int | None = None, older: Set[int] = frozenset()) -> None:
    """Kills the processes whose mark starts so, with their sessions and descendants.

    The `older` ones were there before the runner, so they need no looking at.
    """
    killed: set[int] = set()
    sessions = set() if leader is None else {leader}
    try:
        for _ in range(_KILL_PASSES):
            found = _processes_of(mark, sessions, all_processes() - older - killed - {os.getpid()})
            if not found:
                break
            for pid in found:
                with suppress(ProcessLookupError, PermissionError):
                    os.kill(pid, signal.SIGKILL)
            killed |= found
    finally:
        if leader is not None:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(leader, signal.SIGKILL)


def _processes_of(mark: str, sessions: set[int], candidates: Set[int]) -> set[int]:
    """Takes whole sessions: a runner starts its own, so they hold only its descendants."""
    import psutil

    others: dict[int, tuple[int, int]] = {}
    for pid in candidates:
        with suppress(psutil.Error, OSError):
            process = psutil.Process(pid)
            others[pid] = process.ppid(), os.getsid(pid)
            if process.environ().get(MARK, "").startswith(mark):
                sessions.add(others[pid][1])
    found: set[int] = set()
    while related := [
        p for p, (parent, sid) in others.items() if parent in found or sid in sessions
    ]:
        found.update(related)
        sessions.update(others.pop(pid)[1] for pid in related)
    return found


if __name__ == "__main__":
    kill_marked(sys.argv[1])
    shutil.rmtree(sys.argv[2], ignore_errors=True)
