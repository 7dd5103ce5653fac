"""Measures the machine, and each runner with its descendants, whenever the core asks."""

import os
import time
from collections import deque
from collections.abc import Callable, Set
from contextlib import suppress
from math import inf

import trio

from hive.drone.core.port import Measurement, RunnerListener
from hive.drone.core.runner import Usage
from hive.drone.processes.memory_limits import MemoryLimits
from hive.system import memory, usage
from hive.system.process_tree import ProcessTree
from hive.wire.messages import MachineLoad

_CPU_SECONDS = 0.9
"""The least time that CPU use is averaged over, except for a first figure."""
_FIRST_CPU_SECONDS = 0.2
_REST_FACTOR = 5
_LONGEST_REST_SECONDS = 0.5
"""After a measurement comes a rest of five times its CPU time, within reason."""
_SLOW_REST_FACTOR = 100
_SLOW_REST_SECONDS = 1.0
"""The same for the two slow steps: searching all processes, and looking at every page."""
_SLIGHT_BYTES = 24 * 1024**2
"""If no more than this could be counted twice, looking at every page is not worth it."""
_SIMILAR = 0.05
"""Sizes that differ by a smaller fraction are taken to be unchanged."""


class CoreMeter:
    """Turns a rising count of CPU seconds into cores in use."""

    def __init__(self) -> None:
        self._marks: deque[tuple[float, float]] = deque()

    def cores(self, seconds: float, now: float) -> float:
        marks = self._marks
        while len(marks) > 1 and now - marks[1][0] >= _CPU_SECONDS:
            marks.popleft()
        marks.append((now, seconds))
        then, earlier = marks[0]
        return max(0.0, seconds - earlier) / max(now - then, _FIRST_CPU_SECONDS)


class TreeMeter:
    """Measures one runner with its descendants."""

    def __init__(self, pid: int, tree: ProcessTree, limit: int) -> None:
        self.tree = tree
        self.pids = {pid}
        self.lost = 0
        """The most memory that one child has given up since the measurement before, by ending."""
        self._runner = pid
        self._children: dict[int, int] = {}
        self._limit = limit
        self._cpu = CoreMeter()
        self._cpu.cores(sum(p.cpu_seconds for p in usage.usage_of([pid]).values()), _now())
        self._counted: tuple[Set[int], int, int] = frozenset(), 0, 0
        """When pages were last looked at: the processes, the sum of their sizes, and the truth."""
        self._count_due = -inf

    async def measure(self, is_scarce: bool) -> Usage:
        processes = usage.usage_of(self.pids)
        self.pids = set(processes)
        sizes = {pid: each.memory for pid, each in processes.items() if pid != self._runner}
        self.lost = max((n for pid, n in self._children.items() if not sizes.get(pid)), default=0)
        self._children = sizes
        cores = self._cpu.cores(sum(each.cpu_seconds for each in processes.values()), _now())
        size = sum(each.memory for each in processes.values())
        doubtful = size - max((each.memory - each.shared for each in processes.values()), default=0)
        seems_over_limit = 0 < self._limit < size
        if doubtful > (0 if seems_over_limit else _SLIGHT_BYTES):
            size = await self._count_shared_once(size, is_scarce or seems_over_limit)
        return Usage(round(cores, 2), size)

    def has_lost_runner(self) -> bool:
        """A dying process shows no memory, even before the system has freed it."""
        return not any(each.memory for each in usage.usage_of([self._runner]).values())

    async def _count_shared_once(self, total: int, matters: bool) -> int:
        """Writing to a shared page copies it, which takes memory and leaves `total` as it was."""
        pids, old_total, size = self._counted
        unchanged = pids == self.pids and abs(total - old_total) <= _SIMILAR * old_total
        if unchanged and not matters and _now() < self._count_due:
            return size
        began, pids, old_size = _now(), frozenset(self.pids), size
        size = await trio.to_thread.run_sync(usage.memory_together, pids)
        if size > (1 + _SIMILAR) * old_size:
            # If a process ended meanwhile, its share may have been counted for the others too.
            size = min(size, await trio.to_thread.run_sync(usage.memory_together, pids))
        self._counted, self._count_due = (pids, total, size), _after_slow_step(began)
        return size


class UsageMonitor:
    """Follows which processes are whose, and gives the core its measurements."""

    def __init__(
        self, listener: RunnerListener, limits: MemoryLimits, on_found: Callable[[Set[int]], None]
    ) -> None:
        """`on_found` is told of the runners' new processes."""
        self._on_found = on_found
        self._told: set[int] = set()
        self._listener = listener
        self._limits = limits
        self._meters: dict[int, TreeMeter] = {}
        self._cpu = CoreMeter()
        self._seen: Set[int] = frozenset()
        self._is_scarce = False
        self._has_strays = False
        """Some new process is no child of a runner's. It may be one whose parent has ended."""
        self._search_due = self._rested_at = -inf
        self._due = inf
        self._sleep = trio.CancelScope()

    def add(self, number: int, pid: int, tree: ProcessTree, limit: int) -> None:
        self._meters[number] = TreeMeter(pid, tree, limit)

    def remove(self, number: int) -> None:
        self._meters.pop(number, None)

    def measure_within(self, seconds: float) -> None:
        if (due := _now() + seconds) < self._due:
            self._due = due
            self._sleep.deadline = max(due, self._rested_at)

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            while True:
                with trio.move_on_at(max(self._due, self._rested_at)) as self._sleep:
                    await trio.sleep_forever()
                self._due, spent = inf, time.process_time()
                self._find_children()
                self._tell_found()
                if self._has_strays and _now() >= self._search_due:
                    self._has_strays, self._search_due = False, inf
                    nursery.start_soon(self._search)
                measurement = await self._measure()
                rest = _REST_FACTOR * (time.process_time() - spent)
                self._rested_at = _now() + min(rest, _LONGEST_REST_SECONDS)
                self._listener.on_measured(measurement)

    def _tell_found(self) -> None:
        known, self._told = self._told, {pid for each in self._meters.values() for pid in each.pids}
        self._on_found(self._told - known)

    async def _measure(self) -> Measurement:
        began, meters = _now(), list(self._meters.items())
        runners = {number: await meter.measure(self._is_scarce) for number, meter in meters}
        machine = memory.machine_memory()
        self._is_scarce = machine.available < machine.total // 4
        cores = self._cpu.cores(usage.machine_cpu_seconds(), _now())
        used = max(0, machine.total - machine.available)
        load = MachineLoad(cores, os.cpu_count() or 1, used, machine.total)
        limited = self._limits.by_runner.keys()
        lost, loser = max(((meter.lost, number) for number, meter in meters), default=(0, 0))
        measurement = Measurement(runners, load, machine.swap, limited, _now() - began)
        if not self._limits.count_kills():
            return measurement
        return measurement._replace(
            lost_child=loser if lost > _SLIGHT_BYTES else None,
            lost_runners={number for number, meter in meters if meter.has_lost_runner()},
        )

    def _find_children(self) -> None:
        if not self._meters:
            self._seen = frozenset()
            return
        earlier, self._seen = self._seen, usage.all_processes()
        owners = {pid: meter for meter in self._meters.values() for pid in meter.pids}
        parents = {pid: usage.parent_of(pid) for pid in self._seen - earlier if pid not in owners}
        while children := [(pid, owners[p]) for pid, p in parents.items() if p and p in owners]:
            for pid, meter in children:
                meter.pids.add(pid)
                owners[pid] = meter
                del parents[pid]
        self._has_strays |= bool(parents)

    async def _search(self) -> None:
        began = _now()
        for meter in list(self._meters.values()):
            with suppress(OSError):  # The tree may be being killed.
                found = await trio.to_thread.run_sync(meter.tree.pids)
                meter.pids.update(found)
        self._search_due = _after_slow_step(began)


def _after_slow_step(began: float) -> float:
    return _now() + max(_SLOW_REST_SECONDS, _SLOW_REST_FACTOR * (_now() - began))


_now = trio.current_time
