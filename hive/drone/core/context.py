"""What every part of a drone shares."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count
from typing import TYPE_CHECKING

from hive.drone.core.jobs import LocalJob
from hive.drone.core.memory.budget import MemoryBudget
from hive.drone.core.runner_table import RunnerTable
from hive.drone.core.subtasks.direct_results import DirectResults
from hive.drone.core.subtasks.own_values import OwnValues
from hive.ring.uplink import Uplink
from hive.wire.messages import Preparing
from hive.wire.world import Action, Blobs, World

if TYPE_CHECKING:
    from hive.drone.core.tuples.space import DroneSpace

WAITING_PER_SLOT = 4
"""A drone is crowded once one job has this many waiting parents, times its slots plus one."""
WAITING_RUNNERS = 256
"""Processes that one job's waiting tasks may occupy, beyond eight per slot."""


@dataclass(eq=False)
class DroneContext:
    """The ports, the jobs, the runners and the few facts that all parts of one drone share."""

    world: World
    uplink: Uplink
    blobs: Blobs
    runners: RunnerTable
    direct: DirectResults
    values: OwnValues
    memory: MemoryBudget
    port: int
    wake: Action
    """Has the drone look again at what to start and what to ask for."""
    gpus_detected: bool
    """Nobody gave `--has gpu`, so a task that asks for no GPU still sees them all."""
    jobs: dict[str, LocalJob] = field(default_factory=dict)
    finished: int = 0
    """Tasks that have ended here, for `hive status`."""
    draining: bool = False
    is_signalled: bool = False
    """A signal has come that will make the drone leave."""
    paused: str = ""
    """Why its machine is not to be used for now, as `DroneState.reason`."""
    trouble: str = ""
    """Why this drone takes no tasks for now."""
    tuple_requests: Iterator[int] = field(default_factory=lambda: count(1))

    @property
    def waiting_limit(self) -> int:
        return WAITING_RUNNERS + 8 * self.uplink.offer.slots

    def most_waiting(self, job: LocalJob) -> int:
        usual = WAITING_PER_SLOT * (self.uplink.offer.slots + 1)
        return min(usual + job.extra_waiting, self.waiting_limit)

    def space(self, job: LocalJob) -> "DroneSpace":
        """Made, and even imported, only for a job that uses it."""
        if job.space is None:
            from hive.drone.core.tuples.space import DroneSpace

            job.space = DroneSpace(self, job)
        return job.space

    def tell_of_delay(self, job: LocalJob, text: str) -> None:
        """Tells the job's watchers what holds it up here. Unlike a notice, this is not stored."""
        self.uplink.send(Preparing(job.id, self.uplink.name, text))

    def waiting(self, job: LocalJob) -> int:
        """How many runners hold a parent of this job that waits."""
        return sum(runner.waiting for runner in self.runners.of(job))

    def crowded(self, job: LocalJob) -> bool:
        """Each waiting parent costs a process, so they must finish before more are made."""
        return self.waiting(job) + job.awaiting_copies >= self.most_waiting(job)
