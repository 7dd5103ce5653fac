"""Makes a cgroup for each runner with a memory limit, if the drone's own group is delegated."""

import errno
import os
import sys
from contextlib import suppress
from typing import TYPE_CHECKING

from . import usage
from .cgroups import Cgroup
from .kernel_files import number_after

assert sys.platform == "linux" or not TYPE_CHECKING

_RUNNER_PREFIX = "hive-runner-"
_DRONE_GROUP = "hive-drone"
_NEARLY = 0.95


class LimitedGroup:
    """Implements `MemoryLimit`."""

    def __init__(self, group: Cgroup, size: int) -> None:
        self._group = group
        self._size = size

    def has_killed(self) -> bool:
        with suppress(OSError):
            return self._group.kills() > 0
        return False

    def was_reached(self) -> bool:
        with suppress(OSError):
            if self._group.version == 1:
                return int(self._group.read("memory.max_usage_in_bytes")) >= _NEARLY * self._size
            return number_after(self._group.read("memory.events"), b"oom") > 0
        return False

    def remove(self) -> bool:
        try:
            self._group.folder.rmdir()
        except OSError as error:
            return error.errno != errno.EBUSY
        return True


def prepare(own: Cgroup) -> bool:
    """Returns whether groups can be made beneath the drone's `own`."""
    try:
        if not os.access(own.folder, os.W_OK) or (own.version == 2 and not _enable_memory(own)):
            return False
        for leftover in own.folder.glob(f"{_RUNNER_PREFIX}*"):
            with suppress(OSError):  # Another drone's group is not empty, and so stays.
                leftover.rmdir()
    except OSError:
        return False
    return True


def make(own: Cgroup, pid: int, size: int) -> LimitedGroup | None:
    group = Cgroup(own.folder / f"{_RUNNER_PREFIX}{os.urandom(6).hex()}", own.version)
    limited = LimitedGroup(group, size)
    optional: dict[str, int]
    if own.version == 1:
        name, optional = "memory.limit_in_bytes", {"memory.memsw.limit_in_bytes": size}
    else:
        name, optional = "memory.max", {"memory.swap.max": 0, "memory.oom.group": 1}
    try:
        group.folder.mkdir()
        group.write(name, size)
        for name, value in optional.items():
            with suppress(OSError):  # Not every kernel accounts for swap.
                group.write(name, value)
        group.write("cgroup.procs", pid)
    except OSError:
        limited.remove()
        return None
    return limited


def _enable_memory(own: Cgroup) -> bool:
    """In version 2, a group whose children have limits may have no processes itself.

    So the drone moves down into a child, provided that the group holds no other program.
    """
    if not _is_delegated(own) or b"memory" not in own.read("cgroup.controllers").split():
        return False
    pids = {int(pid) for pid in own.read("cgroup.procs").split()}
    if any(pid != os.getpid() and usage.parent_of(pid) not in pids for pid in pids):
        return False
    leaf = Cgroup(own.folder / _DRONE_GROUP, 2)
    leaf.folder.mkdir(exist_ok=True)
    for pid in sorted(pids):
        with suppress(ProcessLookupError):
            leaf.write("cgroup.procs", pid)
    own.write("cgroup.subtree_control", "+memory")
    return True


def _is_delegated(own: Cgroup) -> bool:
    """Root may write anywhere, so it goes by the mark that systemd leaves for Delegate=yes."""
    if os.geteuid():
        return True
    with suppress(OSError):
        return os.getxattr(own.folder, "user.delegate") == b"1"
    return False
