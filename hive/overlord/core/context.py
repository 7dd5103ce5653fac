"""What every part of an overlord shares: its settings, its ports, and who is connected."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from hive.journal.port import Journal
from hive.ring import heartbeat
from hive.ring.members import Peer, Ring
from hive.wire.messages import Message, Relay
from hive.wire.tasks import Address, Offer
from hive.wire.world import Blobs, Link, World

WEEK = 7 * 24 * 3600.0


@dataclass(frozen=True)
class OverlordConfig:
    """An overlord's settings."""

    name: str
    port: int
    seeds: tuple[Address, ...] = ()
    dead_after: float = 5.0
    replicas: int = 2
    keep: float = WEEK
    """Seconds for which a finished job is kept."""
    search_seconds: float = 0.5
    """Seconds to look for a ring before acting as if the overlords found were all there are."""


class Route(NamedTuple):
    """Where a spoke is."""

    overlord: str
    spoke: str


@dataclass(eq=False)
class OverlordContext:
    """The settings, ports and few facts that all parts of one overlord share."""

    config: OverlordConfig
    world: World
    ring: Ring
    journal: Journal
    blobs: Blobs
    spokes: dict[str, Link] = field(default_factory=dict)
    offers: tuple[Offer, ...] = ()
    """Each distinct kind of drone here, of those that are not paused."""
    paused_offers: tuple[Offer, ...] = ()
    searched: bool = False
    """It has looked for other overlords for `search_seconds`."""
    leaving: bool = False
    disk_trouble: str | None = None
    out_of_room: dict[str, set[str]] = field(default_factory=dict)
    """By job: the overlords, this one included, that cannot store it for now."""
    workers: dict[str, Offer] = field(default_factory=dict)
    """The drones here that take new tasks."""
    addresses: dict[str, Address] = field(default_factory=dict)
    """Where each drone here serves blobs."""
    worker_lost_at: float = -inf
    """When a drone was last seen to go. It may be on its way to another overlord."""

    @property
    def name(self) -> str:
        return self.config.name

    @property
    def claim_seconds(self) -> float:
        """Seconds for which the loans of a closed link can still be claimed."""
        return heartbeat.claim_seconds(self.config.dead_after)

    @property
    def moving_claim_seconds(self) -> float:
        """The same for a drone that was sent away, which has to dial another and register."""
        return 3 * self.claim_seconds

    @property
    def retiring(self) -> bool:
        """Whether it wants other overlords to take its jobs."""
        return self.leaving or self.disk_trouble is not None

    @property
    def knows_ring(self) -> bool:
        """Whether we know all that the overlords within reach hold."""
        return self.searched and all(peer.load for peer in self.ring.peers.values())

    @property
    def is_steady(self) -> bool:
        """Whether, besides, none of them seems to have been lost just now."""
        return self.knows_ring and not self.ring.suspects

    def gives_up(self, job: str) -> bool:
        """Whether it wants other overlords to take this job."""
        return self.retiring or not self.has_room_for(job)

    def has_room_for(self, job: str) -> bool:
        return self.name not in self.out_of_room.get(job, ())

    def candidates(self, job: str = "") -> list[Peer]:
        """The other overlords that can be given the job, or any job, to hold, in ring order."""
        full = self.out_of_room.get(job, ())
        return [
            p for p in self.ring.onward() if p.load and not p.load.retiring and p.name not in full
        ]

    def disks_that_count(self, job: str) -> tuple[list[str], bool, int]:
        """The other overlords whose copy counts, whether ours does, and how many are needed."""
        others = [peer.name for peer in self.candidates(job)]
        ours = not (self.gives_up(job) and others)
        return others, ours, min(self.config.replicas, len(others) + len(self.ring.suspects) + ours)

    def all_workers(self) -> Iterator[tuple[str, Offer]]:
        """Every drone within reach that takes new tasks."""
        yield from self.workers.items()
        for load in (peer.load for peer in self.ring.peers.values() if peer.load):
            yield from ((name, load.offers[n]) for name, n in load.workers if n < len(load.offers))

    def find_drone(self, name: str) -> tuple[Route, Address] | None:
        if address := self.addresses.get(name):
            return Route(self.name, name), address
        for peer in self.ring.peers.values():
            for drone, address in peer.load.addresses if peer.load else ():
                if drone == name:
                    return Route(peer.name, name), address.told_by(peer.address.host)
        return None

    def note_worker_lost(self) -> None:
        self.worker_lost_at = self.world.now()

    def tell(self, route: Route, message: Message) -> None:
        if route.overlord != self.name:
            self.ring.send(route.overlord, Relay(route.spoke, False, message))
        elif link := self.spokes.get(route.spoke):
            link.send(message)
