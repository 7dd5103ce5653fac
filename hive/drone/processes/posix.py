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


def describe_exit(code: int | None) -> str:
    if code is None:
        return "an unknown cause"
    if code >= 0:
        return f"exit code {code}"
    with suppress(ValueError):
        return f"signal {signal.Signals(-code).name}"
    return f"signal {-code}"


def freeze(leader: int) -> None:
    """Stops a runner's group at once, and keeps its process tree intact for `kill_marked`."""
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, signal.SIGSTOP)


def kill_group(leader: int) -> None:
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, signal.SIGKILL)


def is_running(pid: int) -> bool:
    import psutil

    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def all_processes() -> frozenset[int]:
    if sys.platform == "linux":  # psutil takes longer to import than a runner does to fork
        return frozenset(map(int, filter(str.isdigit, os.listdir("/proc"))))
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
            kill_group(leader)


def _processes_of(mark: str, sessions: set[int], candidates: Set[int]) -> set[int]:
    """Takes whole sessions: a runner starts its own, so they hold only its descendants."""
    others: dict[int, tuple[int, int]] = {}
    for pid in candidates:
        with suppress(OSError):
            parent, is_marked = _parent_and_marking(pid, mark)
            others[pid] = parent, os.getsid(pid)
            if is_marked:
                sessions.add(others[pid][1])
    found: set[int] = set()
    while related := [
        p for p, (parent, sid) in others.items() if parent in found or sid in sessions
    ]:
        found.update(related)
        sessions.update(others.pop(pid)[1] for pid in related)
    return found


def _parent_and_marking(pid: int, mark: str) -> tuple[int, bool]:
    """Raises OSError if the process has gone. One whose variables are hidden is not marked."""
    is_marked = False
    if sys.platform == "linux":  # psutil would be a good part of what an isolated task costs
        with suppress(OSError), open(f"/proc/{pid}/environ", "rb", buffering=0) as file:
            is_marked = f"\0{MARK}={mark}".encode() in b"\0" + file.read()
        with open(f"/proc/{pid}/stat", "rb", buffering=0) as file:
            return int(file.read().rpartition(b")")[2].split()[1]), is_marked
    import psutil

    try:
        process = psutil.Process(pid)
        with suppress(psutil.AccessDenied):
            is_marked = process.environ().get(MARK, "").startswith(mark)
        return process.ppid(), is_marked
    except psutil.Error as error:
        raise ProcessLookupError from error


if __name__ == "__main__":
    kill_marked(sys.argv[1])
    shutil.rmtree(sys.argv[2], ignore_errors=True)
