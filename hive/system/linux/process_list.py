"""Reads processes from /proc. psutil takes longer to import than a runner does to fork."""

import os
from contextlib import suppress

from ..runner_mark import MARK


def all_processes() -> frozenset[int]:
    return frozenset(map(int, filter(str.isdigit, os.listdir("/proc"))))


def parent_and_marking(pid: int, mark: str) -> tuple[int, bool]:
    """Raises OSError if the process has gone. One whose variables are hidden is not marked."""
    is_marked = False
    with suppress(OSError), open(f"/proc/{pid}/environ", "rb", buffering=0) as file:
        is_marked = f"\0{MARK}={mark}".encode() in b"\0" + file.read()
    with open(f"/proc/{pid}/stat", "rb", buffering=0) as file:
        return int(file.read().rpartition(b")")[2].split()[1]), is_marked
