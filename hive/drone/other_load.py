"""Measures the CPU that processes other than Hive's nodes, commands and tasks are using.

A process that starts and ends between two readings is never seen. Its time shows up in the count
that its parent keeps of its ended children, so it is Hive's if that parent is.
"""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from enum import Enum, auto
from math import inf

from hive.system.readings import ProcessTimes
from hive.system.runner_mark import MARK

_HIVE_COMMAND = re.compile(
    r"(?:(?:[^\0]*[/\\])?(?:python|pypy)[^\0/\\]*\0(?:-[^\0]*\0)*)?"
    r"(?:[^\0]*[/\\])?hive(?:\.exe)?\0(\w+)",
    re.IGNORECASE,
)
"""Matches arguments joined with NUL, as of `hive drone` or `python -m hive drone`."""
_ADOPTERS = ("systemd", "launchd")
"""Like process 1, they become the parents of orphans, whoever started those."""


class _Whose(Enum):
    """What a process has to do with Hive."""

    NODE = auto()
    """A drone or an overlord, or a descendant of one."""
    COMMAND = auto()
    """Another `hive` command. The tasks of its embedded hive are its user's own work."""
    OTHER = auto()


class OtherLoad:
    """Compares each reading of the machine's processes with the one before."""

    def __init__(self, processes: dict[int, ProcessTimes]) -> None:
        self._processes: dict[int, ProcessTimes] = {}
        self._whose: dict[int, _Whose] = {}
        self.add(processes)

    @property
    def terminals(self) -> set[int]:
        """Those that tasks have opened for themselves are left out."""
        others = (pid for pid, whose in self._whose.items() if whose is not _Whose.NODE)
        return {self._processes[pid].terminal for pid in others} - {0}

    def add(self, processes: dict[int, ProcessTimes]) -> dict[str, float]:
        """Returns the seconds of CPU that others have used since the last reading, by name."""
        before = {
            pid: old
            for pid, old in self._processes.items()
            if pid in processes and processes[pid].started == old.started
        }
        counted = self._counted_before_ending(before)
        whose = self._classify(processes, before)
        used: dict[str, float] = {}
        for pid, process in processes.items():
            if whose[pid] is _Whose.OTHER:
                old = before.get(pid) or process._replace(own=0.0, children=0.0)
                seconds = process.own - old.own
                if not _adopts_orphans(pid, process):
                    seconds += max(0.0, process.children - old.children - counted.get(pid, 0.0))
                if seconds > 0:
                    used[process.name] = used.get(process.name, 0.0) + seconds
        self._processes, self._whose = processes, whose
        return used

    def _counted_before_ending(self, living: dict[int, ProcessTimes]) -> dict[int, float]:
        """By living ancestor: the seconds of ended processes that must not count now."""
        counted: dict[int, float] = {}
        for pid in self._processes.keys() - living.keys():
            ended = self._processes[pid]
            seconds = ended.own + ended.children if self._whose[pid] is _Whose.OTHER else inf
            heir = next((each for each in _ancestry(pid, self._processes) if each in living), 0)
            counted[heir] = counted.get(heir, 0.0) + seconds
        return counted

    def _classify(
        self, processes: dict[int, ProcessTimes], before: dict[int, ProcessTimes]
    ) -> dict[int, _Whose]:
        """A process that has a new name has become another program, and is looked at again."""
        whose = {os.getpid(): _Whose.NODE} if os.getpid() in processes else {}
        for pid, old in before.items():
            if self._whose[pid] is _Whose.NODE or old.name == processes[pid].name:
                whose[pid] = self._whose[pid]
        for new in processes.keys() - whose.keys():
            for pid in reversed([each for each in _ancestry(new, processes) if each not in whose]):
                parent = processes[pid].parent
                if whose.get(parent) is _Whose.NODE:
                    whose[pid] = _Whose.NODE
                else:
                    orphan = parent not in processes or _adopts_orphans(parent, processes[parent])
                    whose[pid] = _look_at(pid, orphan)
        return whose


def _ancestry(pid: int, processes: dict[int, ProcessTimes]) -> Iterator[int]:
    """It begins with the process itself. Ids that were used again can make a circle."""
    seen = set()
    while pid in processes and pid not in seen:
        seen.add(pid)
        yield pid
        pid = processes[pid].parent


def _adopts_orphans(pid: int, process: ProcessTimes) -> bool:
    return pid == 1 or process.name in _ADOPTERS


def _look_at(pid: int, is_orphan: bool) -> _Whose:
    import psutil

    with suppress(psutil.Error, OSError):
        process = psutil.Process(pid)
        if command := _HIVE_COMMAND.match("\0".join(process.cmdline())):
            return _Whose.NODE if command[1] in ("drone", "overlord") else _Whose.COMMAND
        if is_orphan and MARK in process.environ():
            return _Whose.NODE
    return _Whose.OTHER
