"""Reads processes from /proc. psutil takes longer to import than a runner does to fork."""

import os
from collections.abc import Iterable
from contextlib import suppress

from ..runner_mark import MARK
from .kernel_files import read_file

STATE, PARENT, TERMINAL, FLAGS, STARTED, ADDRESS_SPACE = 1, 2, 5, 7, 20, 21
TIMES = slice(12, 16)
"""Places in `stat_of`. The times are user and system, and then those of children that ended."""


def all_processes() -> frozenset[int]:
    return frozenset(map(int, filter(str.isdigit, os.listdir("/proc"))))


def stat_of(pid: int) -> list[bytes]:
    """The fields of /proc/PID/stat, from the name on. Raises OSError if the process has gone."""
    head, closed, tail = read_file(f"/proc/{pid}/stat").rpartition(b")")
    if not closed:
        raise ProcessLookupError
    return [head.partition(b"(")[2], *tail.split()]


def stats_of(pids: Iterable[int]) -> dict[int, list[bytes]]:
    """Of those that are still there."""
    stats = {}
    for pid in sorted(pids):
        with suppress(OSError):
            stats[pid] = stat_of(pid)
    return stats


def parent_and_marking(pid: int, mark: str) -> tuple[int, bool]:
    """Raises OSError if the process has gone. One whose variables are hidden is not marked."""
    is_marked = False
    with suppress(OSError):
        is_marked = f"\0{MARK}={mark}".encode() in b"\0" + read_file(f"/proc/{pid}/environ")
    return int(stat_of(pid)[PARENT]), is_marked
