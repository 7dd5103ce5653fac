"""How much memory a drone offers to its tasks."""

import logging
import os
from collections.abc import Iterator

from hive.drone.core.memory.budget import safety_margin
from hive.limits import MIB
from hive.sizes import size_text
from hive.system.memory import machine_memory

log = logging.getLogger("hive")


def memory_to_offer(chosen: int | None) -> int:
    """By default all that is allowed, less the safety margin, and as much again for the drone."""
    allowed = min([machine_memory().total, *_slurm_allocation()])
    if chosen is None:
        return (allowed - 2 * safety_margin(allowed)) // MIB * MIB
    most = (allowed - safety_margin(allowed)) // MIB * MIB
    if chosen > most:
        sizes = size_text(most), size_text(allowed), size_text(chosen)
        log.warning("offering %s of the %s that there is here, not %s as --memory asks", *sizes)
    return min(chosen, most)


def _slurm_allocation() -> Iterator[int]:
    """Slurm may enforce it without a cgroup. Its figures are in MiB, and 0 is all there is."""
    per_node, per_cpu, cpus = (
        int(text) if (text := os.environ.get(name, "")).isdecimal() else 0
        for name in ("SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE")
    )
    if size := per_node or per_cpu * max(1, cpus):
        yield size * MIB
