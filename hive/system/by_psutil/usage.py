"""`usage` for macOS and Windows, where a process's figure already leaves out what it shares."""

import sys
from collections.abc import Collection, Set
from contextlib import suppress

import psutil

from ..readings import ProcessUsage

if sys.platform == "win32":
    from ..windows.process_memory import memory_of
else:
    from ..macos.process_memory import memory_of


def all_processes() -> Set[int]:
    return frozenset(psutil.pids())


def parent_of(pid: int) -> int | None:
    with suppress(psutil.Error, OSError):
        return psutil.Process(pid).ppid()
    return None


def usage_of(pids: Collection[int]) -> dict[int, ProcessUsage]:
    found = {}
    for pid in pids:
        with suppress(psutil.Error, OSError):
            process = psutil.Process(pid)
            times = process.cpu_times()
            found[pid] = ProcessUsage(times.user + times.system, memory_of(process))
    return found


def memory_together(pids: Collection[int]) -> int:
    return sum(usage.memory for usage in usage_of(pids).values())


def machine_cpu_seconds() -> float:
    times = psutil.cpu_times()
    return times.user + times.system + float(getattr(times, "nice", 0.0))
