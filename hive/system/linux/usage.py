"""`usage` for Linux, from /proc."""

import os
import sys
from collections.abc import Collection
from contextlib import suppress
from typing import TYPE_CHECKING

from ..readings import ProcessUsage
from .kernel_files import bytes_in, read_file
from .process_list import ADDRESS_SPACE, FLAGS, PARENT, STATE, TIMES, stat_of, stats_of
from .process_list import all_processes as all_processes

assert sys.platform == "linux" or not TYPE_CHECKING

_TICKS_PER_SECOND = os.sysconf("SC_CLK_TCK")
_FORKED_WITHOUT_EXEC = 0x40


def parent_of(pid: int) -> int | None:
    with suppress(OSError):
        return int(stat_of(pid)[PARENT])
    return None


def usage_of(pids: Collection[int]) -> dict[int, ProcessUsage]:
    found = {}
    for pid, stat in stats_of(pids).items():
        with suppress(OSError):
            status = read_file(f"/proc/{pid}/status")
            shared = bytes_in(status, b"RssShmem")
            found[pid] = ProcessUsage(
                sum(map(int, stat[TIMES])) / _TICKS_PER_SECOND,
                bytes_in(status, b"RssAnon", b"VmSwap") + shared,
                shared,
            )
    return found


def memory_together(pids: Collection[int]) -> int:
    stats = stats_of(pids)
    return sum(_share_of(pid) for pid, stat in stats.items() if not _is_vforked(stat, stats))


def machine_cpu_seconds() -> float:
    user, nice, system, _, _, interrupts, soft = read_file("/proc/stat").split(None, 8)[1:8]
    return sum(map(int, (user, nice, system, interrupts, soft))) / _TICKS_PER_SECOND


def _is_vforked(stat: list[bytes], stats: dict[int, list[bytes]]) -> bool:
    """Until such a child starts its program, it shows all its parent's memory as its own."""
    parent = stats.get(int(stat[PARENT]))
    return (
        parent is not None
        and bool(int(stat[FLAGS]) & _FORKED_WITHOUT_EXEC)
        and parent[STATE] == b"D"
        and parent[ADDRESS_SPACE] == stat[ADDRESS_SPACE]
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
