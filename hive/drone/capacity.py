"""How much of this machine a drone may use: its CPUs, memory and GPUs."""

import logging
import math
import os
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import suppress
from itertools import takewhile
from pathlib import Path

from hive.drone.core.memory.budget import safety_margin
from hive.errors import InputError
from hive.limits import MIB
from hive.sizes import size_text
from hive.system.memory import machine_memory
from hive.wire.tasks import Amounts

log = logging.getLogger("hive")

_CGROUPS = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
_DEVICES = Path("/dev")
_NVIDIA_SMI_SECONDS = 10


def allowed_cpus() -> int:
    """The fewest that the affinity mask, the control groups and a Slurm allocation allow."""
    bounds = [os.cpu_count() or 1, *_cgroup_quotas()]
    if hasattr(os, "sched_getaffinity"):
        bounds.append(len(os.sched_getaffinity(0)))
    allocated = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE", "")
    if allocated.isdecimal():
        bounds.append(int(allocated))
    return max(1, min(bounds))


def memory_to_offer(chosen: int | None) -> int:
    """By default all that is allowed, less the safety margin, and as much again for the drone."""
    allowed = min([machine_memory().total, *_slurm_memory()])
    if chosen is None:
        return (allowed - 2 * safety_margin(allowed)) // MIB * MIB
    most = (allowed - safety_margin(allowed)) // MIB * MIB
    if chosen > most:
        sizes = size_text(most), size_text(allowed), size_text(chosen)
        log.warning("offering %s of the %s that there is here, not %s as --memory asks", *sizes)
    return min(chosen, most)


def visible_gpus() -> list[str] | None:
    """The devices that CUDA_VISIBLE_DEVICES names, or None if it is not set."""
    if (setting := os.environ.get("CUDA_VISIBLE_DEVICES")) is None:
        return None
    names = filter(None, map(str.strip, setting.split(",")))
    # CUDA stops reading at -1. Slurm writes NoDevFiles for a job that has no GPU.
    return list(takewhile(lambda name: name[0] != "-" and name != "NoDevFiles", names))


def detect_gpus() -> int:
    """The NVIDIA GPUs that this process may use. nvidia-smi is slow, so it is asked last."""
    if counted := _count_gpus():
        return counted[0]
    if not (program := shutil.which("nvidia-smi")):
        return 0
    try:
        done = subprocess.run([program, "-L"], capture_output=True, timeout=_NVIDIA_SMI_SECONDS)
    except (OSError, subprocess.TimeoutExpired) as error:
        log.warning("offering no GPUs, unless --has gpu=N says so: %s", error)
        return 0
    return sum(line.startswith(b"GPU ") for line in done.stdout.splitlines())


def check_gpus(has: Amounts) -> None:
    """Refuses to offer GPUs that tasks would not get. With no sign of any, the user is believed."""
    offered = dict(has).get("gpu", 0)
    count, evidence = _count_gpus() or (offered, "")
    if offered > count:
        raise InputError(
            f"--has gpu={offered} is more than the {count} that this drone can see ({evidence}). "
            "Offer fewer, or use another name than gpu to let tasks share a device"
        )


def _count_gpus() -> tuple[int, str] | None:
    """How many this process may use, and what says so. None if nothing does."""
    if (names := visible_gpus()) is not None:
        return len(names), f"CUDA_VISIBLE_DEVICES={os.environ['CUDA_VISIBLE_DEVICES']}"
    if files := list(_DEVICES.glob("nvidia[0-9]*")):
        usable = sum(os.access(file, os.R_OK | os.W_OK) for file in files)  # a cgroup may forbid it
        return usable, f"the {_DEVICES}/nvidia* that it may open"
    return None


def _cgroup_quotas() -> Iterator[int]:
    """In whole CPUs, for this process's group and those above it, in both versions of cgroups."""
    groups = {}
    with suppress(OSError, ValueError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            groups.update(dict.fromkeys(controllers.split(","), path.lstrip("/")))
    version_1 = ("cpu.cfs_quota_us", "cpu.cfs_period_us")
    for mount, controller, files in (
        (_CGROUPS, "", ("cpu.max",)),
        (_CGROUPS / "cpu", "cpu", version_1),
        (_CGROUPS / "cpu,cpuacct", "cpu", version_1),
    ):
        own = Path(groups.get(controller, ""))
        for group in (own, *own.parents):  # a container sees its own group as the top
            with suppress(OSError, ValueError):  # "max" and -1 mean that there is no quota
                text = " ".join((mount / group / name).read_text() for name in files)
                quota, period = map(int, text.split())
                if quota > 0 < period:
                    yield math.ceil(quota / period)


def _slurm_memory() -> Iterator[int]:
    """Slurm may enforce it without a cgroup. Its figures are in MiB, and 0 is all there is."""
    per_node, per_cpu, cpus = (
        int(text) if (text := os.environ.get(name, "")).isdecimal() else 0
        for name in ("SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE")
    )
    if size := per_node or per_cpu * max(1, cpus):
        yield size * MIB
