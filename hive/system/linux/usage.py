"""`usage` for Linux, from /proc."""

import os
import sys
from collections.abc import Collection
from contextlib import suppress
from typing import TYPE_CHECKING

from ..readings import ProcessUsage
from .kernel_files import bytes_in, read_file
from .process_list import all_processes as all_processes

assert sys.platform == "linux" or not TYPE_CHECKING

_TICKS_PER_SECOND = os.sysconf("SC_CLK_TCK")
_STATE, _PARENT, _FLAGS, _ADDRESS_SPACE = 0, 1, 6, 20
_TIMES = slice(11, 15)
"""Places in /proc/PID/stat, after the name. The times include those of children that have ended."""
_FORKED_WITHOUT_EXEC = 0x40


def parent_of(pid: int) -> int | None:
    with suppress(OSError, IndexError):
        return int(_stat(pid)[_PARENT])
    return None


def usage_of(pids: Collection[int]) -> dict[int, ProcessUsage]:
    found = {}
    for pid, stat in _stats(pids).items():
        with suppress(OSError):
            status = read_file(f"/proc/{pid}/status")
            shared = bytes_in(status, b"RssShmem")
            found[pid] = ProcessUsage(
                sum(map(int, stat[_TIMES])) / _TICKS_PER_SECOND,
                bytes_in(status, b"RssAnon", b"VmSwap") + shared,
                shared,
            )
    return found


def memory_together(pids: Collection[int]) -> int:
    stats = _stats(pids)
    return sum(_share_of(pid) for pid, stat in stats.items() if not _is_vforked(stat, stats))


def machine_cpu_seconds() -> float:
    user, nice, system, _, _, interrupts, soft = read_file("/proc/stat").split(None, 8)[1:8]
    return sum(map(int, (user, nice, system, interrupts, soft))) / _TICKS_PER_SECOND


def _stat(pid: int) -> list[bytes]:
    return read_file(f"/proc/{pid}/stat").rpartition(b")")[2].split()


def _stats(pids: Collection[int]) -> dict[int, list[bytes]]:
    stats = {}
    for pid in sorted(pids):
        with suppress(OSError):
            if stat := _stat(pid):
                stats[pid] = stat
    return stats


def _is_vforked(stat: list[bytes], stats: dict[int, list[bytes]]) -> bool:
    """Until such a child starts its program, it shows all its parent's memory as its own."""
    parent = stats.get(int(stat[_PARENT]))
    return (
        parent is not None
        and bool(int(stat[_FLAGS]) & _FORKED_WITHOUT_EXEC)
        and parent[_STATE] == b"D"
        and parent[_ADDRESS_SPACE] == stat[_ADDRESS_SPACE]
    )


def _share_of(pid: int) -> int:
    """Each page is divided between the processes that have it."""
    try:
        text = read_file(f"/proc/{pid}/smaps_rollup")
    except OSError:  # It has ended, or hides its pages.
        return sum(usage.memory for usage in usage_of([pid]).values())
    if b"Pss_Anon:" in text:
        return bytes_in(text, b"Pss_Anon", b"Pss_Shmem", b"SwapPss")
    return min(bytes_in(text, b"Pss"), bytes_in(text, b"Anonymous")) + bytes_in(text, b"SwapPss")
