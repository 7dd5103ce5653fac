"""Keeps a runner and its descendants in a job object."""

import sys
import threading
import time
from collections.abc import Set
from contextlib import suppress
from typing import TYPE_CHECKING

from . import calls, job_objects, stop_request

if TYPE_CHECKING:
    import psutil

assert sys.platform == "win32" or not TYPE_CHECKING

_KILLED = 137
"""What a POSIX shell reports for a process that was killed."""
_ENDING_SECONDS = 10
"""A process does not end until its driver calls have, which on a lost network disk takes long."""
_PASSES = 10
"""A process may start another while it is being suspended, so the search is repeated."""
_CRASHES = {
    0xC0000005: ("an access violation", 139),
    0xC000001D: ("an illegal instruction", 132),
    0xC0000094: ("a division by zero", 136),
    0xC00000FD: ("a stack overflow", 139),
    0xC0000135: ("a missing DLL", 127),
    0xC000013A: ("Ctrl-C", 130),
    0xC0000374: ("a damaged heap", 134),
    0xC0000409: ("an abort", 134),
}
"""What these exit codes mean, and the status that the same end has on POSIX."""


class JobTree:
    """Implements `ProcessTree`. Only the drone has the job's handle, so the tree dies with it."""

    def __init__(self, mark: str) -> None:
        self._job: job_objects.JobObject | None = job_objects.JobObject(kill_on_close=True)
        self._stop_event = calls.create_event(None, False, False, stop_request.event_name(mark))
        self._suspended: dict[int, psutil.Process] = {}
        self._lock = threading.RLock()

    def adopt(self, pid: int) -> None:
        assert self._job
        self._job.add(pid)

    def pids(self) -> Set[int]:
        with self._lock:
            return self._job.pids() if self._job else set()

    def ask_to_stop(self) -> None:
        with self._lock:
            if self._job:
                calls.set_event(self._stop_event)

    def suspend(self) -> None:
        """Windows counts suspensions, so each process gets just one."""
        import psutil

        with self._lock:
            for _ in range(_PASSES):
                if not (running := self.pids() - self._suspended.keys()):
                    break
                for pid in running:
                    with suppress(psutil.Error, OSError):
                        (process := psutil.Process(pid)).suspend()
                        self._suspended[pid] = process

    def resume(self) -> None:
        import psutil

        with self._lock:
            while self._suspended:
                with suppress(psutil.Error, OSError):
                    self._suspended.popitem()[1].resume()

    def freeze(self) -> None:
        """No process can leave the job, so they may as well end now."""
        with self._lock:
            if self._job:
                self._job.terminate(_KILLED)

    def kill(self) -> None:
        with self._lock:
            job, self._job = self._job, None
        if job is None:
            return
        try:
            job.terminate(_KILLED)
            deadline = time.monotonic() + _ENDING_SECONDS
            while job.pids() and time.monotonic() < deadline:
                time.sleep(0.002)
        finally:
            job.close()
            calls.close_handle(self._stop_event)


def new_tree(mark: str) -> JobTree:
    return JobTree(mark)


def kill_marked(mark: str) -> None:
    """Windows did that when the drone died."""


def describe_exit(code: int) -> str:
    if code in _CRASHES:
        return f"{_CRASHES[code][0]} (exit code 0x{code:X})"
    return f"exit code 0x{code:X}" if code >= 2**31 else f"exit code {code}"


def exit_status(code: int) -> int:
    """Codes have 32 bits here. A client on POSIX passes on 8, and would take 256 for success."""
    return _CRASHES[code][1] if code in _CRASHES else min(code, 255)
