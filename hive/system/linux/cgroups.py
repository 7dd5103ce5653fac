"""Finds this process's memory cgroup, in version 1 or 2, and reads the limits that bind it."""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ..readings import MachineMemory
from .kernel_files import number_after, read_file


class Cgroup(NamedTuple):
    """A group of the memory controller."""

    folder: Path
    version: int

    def read(self, name: str) -> bytes:
        return read_file(f"{self.folder}/{name}")

    def write(self, name: str, value: object) -> None:
        (self.folder / name).write_text(str(value))

    def limit(self) -> int | None:
        with suppress(OSError, ValueError):
            if self.version == 1:  # This includes the limits of groups that a container hides.
                return number_after(self.read("memory.stat"), b"hierarchical_memory_limit") or None
            # Above memory.high nothing is killed, but everything crawls.
            texts = self.read("memory.max"), self.read("memory.high")
            return min((int(text) for text in texts if text.strip() != b"max"), default=None)
        return None

    def memory(self) -> MachineMemory | None:
        """None if the group has no limit."""
        with suppress(OSError, ValueError):
            if limit := self.limit():
                return MachineMemory(limit, max(0, limit - self._used()))
        return None

    def kills(self) -> int:
        """Raises OSError if the group has gone."""
        name = "memory.oom_control" if self.version == 1 else "memory.events"
        return number_after(self.read(name), b"oom_kill")

    def _used(self) -> int:
        """Without the caches that the kernel drops as the group nears its limit."""
        stat = self.read("memory.stat")
        if self.version == 1:
            return number_after(stat, b"total_rss") + number_after(stat, b"total_shmem")
        caches = b"active_file", b"inactive_file", b"slab_reclaimable"
        return int(self.read("memory.current")) - sum(number_after(stat, name) for name in caches)


def own_cgroups(proc: str) -> list[Cgroup]:
    """This process's group, and then those above it. `proc` is where /proc is."""
    try:
        lines = _lines(f"{proc}/self/cgroup")
        mounts = _lines(f"{proc}/self/mountinfo")
    except OSError:
        return []
    paths = {
        controller: Path(path)
        for _, controllers, path in (line.split(":", 2) for line in lines)
        for controller in controllers.split(",")
    }
    version, path = (1, paths["memory"]) if "memory" in paths else (2, paths.get(""))
    for mount in reversed(mounts):
        fields = mount.split(" ")
        root, top = Path(_unescaped(fields[3])), Path(_unescaped(fields[4]))
        kind, options = fields[-3], fields[-1].split(",")
        is_ours = kind == "cgroup2" if version == 2 else kind == "cgroup" and "memory" in options
        if path and is_ours and path.is_relative_to(root) and ".." not in path.parts:
            own = path.relative_to(root)
            return [Cgroup(top / group, version) for group in (own, *own.parents)]
    return []


def _lines(path: str) -> list[str]:
    """Not `splitlines`, which also splits at characters that a disk's name may have."""
    return os.fsdecode(read_file(path)).split("\n")[:-1]


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), path)
