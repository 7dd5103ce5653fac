"""What every part of a drone shares."""

from dataclasses import dataclass, field

from hive.drone.core.direct_results import DirectResults
from hive.drone.core.jobs import LocalJob
from hive.drone.core.runners import RunnerTable
from hive.ring.uplink import Uplink
from hive.wire.world import Action, Blobs, World


@dataclass(eq=False)
class DroneContext:
    world: World
    uplink: Uplink
    blobs: Blobs
    seats: RunnerTable
    courier: DirectResults
    port: int
    wake: Action
    """Has the drone look again at what to start and what to ask for."""
    jobs: dict[str, LocalJob] = field(default_factory=dict)
    finished: int = 0
    draining: bool = False
    trouble: str = ""
    """Why this drone takes no tasks for now."""

    def waiting(self, job: LocalJob) -> int:
        return sum(seat.waiting for seat in self.seats.of(job))

    def crowded(self, job: LocalJob) -> bool:
        """Each waiting parent costs a process, so they must finish before more are made."""
        return self.waiting(job) + job.gathering >= 4 * self.uplink.offer.slots + 4
