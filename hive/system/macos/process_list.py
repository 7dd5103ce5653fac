"""Reads processes through psutil, since there is no /proc."""

from contextlib import suppress

from ..runner_mark import MARK


def all_processes() -> frozenset[int]:
    import psutil

    return frozenset(psutil.pids()) - {0}  # To `getsid` and `kill`, 0 would mean this process.


def parent_and_marking(pid: int, mark: str) -> tuple[int, bool]:
    """Raises OSError if the process has gone. One whose variables are hidden is not marked."""
    import psutil

    is_marked = False
    try:
        process = psutil.Process(pid)
        with suppress(psutil.AccessDenied, psutil.ZombieProcess, OSError):
            is_marked = process.environ().get(MARK, "").startswith(mark)
        return process.ppid(), is_marked
    except psutil.Error as error:
        raise ProcessLookupError from error
