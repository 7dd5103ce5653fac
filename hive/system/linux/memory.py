"""`memory` for Linux, from /proc and cgroups."""

import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from ..readings import MachineMemory
from . import limited_groups
from .cgroups import Cgroup, own_cgroups
from .kernel_files import bytes_in, number_after, read_file

assert sys.platform == "linux" or not TYPE_CHECKING

_PROC = "/proc"
_FIRST_TO_KILL = "1000"


def machine_memory() -> MachineMemory:
    machine = _physical_memory()
    readings = [machine, *filter(None, (group.memory() for group in _limiting_groups()))]
    return MachineMemory(*map(min, zip(*readings, strict=True)))


def out_of_memory_kills() -> int:
    """Those in the drone's own group, if that has a count. Otherwise those on the machine."""
    for group in _own_groups()[:1]:
        with suppress(OSError):
            return group.kills()
    with suppress(OSError):
        return number_after(read_file(f"{_PROC}/vmstat"), b"oom_kill")
    return 0


def prefer_to_kill(pid: int) -> None:
    with suppress(OSError):
        Path(f"{_PROC}/{pid}/oom_score_adj").write_text(_FIRST_TO_KILL)


def limit_memory(pid: int, size: int) -> limited_groups.LimitedGroup | None:
    own = _delegated_group()
    return limited_groups.make(own, pid, size) if own else None


def _physical_memory() -> MachineMemory:
    text = read_file(f"{_PROC}/meminfo")
    available = bytes_in(text, b"MemAvailable") + _zfs_cache()
    return MachineMemory(bytes_in(text, b"MemTotal"), available, bytes_in(text, b"SwapFree"))


def _zfs_cache() -> int:
    """ZFS gives its cache up when memory is needed, but MemAvailable leaves that out."""
    try:
        rows = map(bytes.split, read_file(f"{_PROC}/spl/kstat/zfs/arcstats").splitlines())
    except OSError:
        return 0
    sizes = {row[0]: int(row[-1]) for row in rows if row and row[0] in (b"size", b"c_min")}
    return max(0, sizes.get(b"size", 0) - sizes.get(b"c_min", 0))


@cache
def _own_groups() -> list[Cgroup]:
    return own_cgroups(_PROC)


@cache
def _limiting_groups() -> list[Cgroup]:
    total = _physical_memory().total
    return [group for group in _own_groups() if (group.limit() or total) < total]


@cache
def _delegated_group() -> Cgroup | None:
    return next(filter(limited_groups.prepare, _own_groups()[:1]), None)
