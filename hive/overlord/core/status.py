"""Answers a client's GetStatus with what every overlord has to say about itself."""

from dataclasses import dataclass
from itertools import count

from msgspec.structs import replace

from hive.overlord.core.context import OverlordContext
from hive.overlord.core.replication.ownership import Ownership
from hive.overlord.core.scheduling.lender import Lender
from hive.ring.members import Peer
from hive.wire.messages import DroneState, GetStatus, HiveStatus, OverlordState
from hive.wire.tasks import Address
from hive.wire.world import Link

PATIENCE = 1.0
"""An overlord that takes longer to answer is left out."""
JOBS_LISTED = 20_000


@dataclass
class _Count:
    link: Link
    census: HiveStatus
    awaited: set[str]


class StatusCollector:
    def __init__(self, node: OverlordContext, lender: Lender, custody: Ownership) -> None:
        self._node = node
        self._lender = lender
        self._custody = custody
        self._tickets = count(1)
        self._counts: dict[int, _Count] = {}

    def on_client_survey(self, link: Link, survey: GetStatus, deferrals: int = 0) -> None:
        node = self._node
        # Between a loss and the takeover, a job has no home to speak for it.
        undecided = survey.jobs is not None and self._custody.any_undecided()
        if (undecided or not node.settled) and deferrals < 20:
            node.world.later(0.1, lambda: self.on_client_survey(link, survey, deferrals + 1))
            return
        ticket = next(self._tickets)
        self._counts[ticket] = _Count(link, self.census(survey), set(node.ring.peers))
        node.ring.broadcast(GetStatus(ticket, survey.jobs))
        node.world.later(PATIENCE if node.ring.peers else 0.0, lambda: self._finish(ticket))

    def on_census(self, peer: Peer, part: HiveStatus) -> None:
        if tally := self._counts.get(part.ticket):
            whole = tally.census
            tally.census = HiveStatus(
                whole.ticket,
                whole.overlords + tuple(replace(o, address=peer.address) for o in part.overlords),
                whole.drones + part.drones,
                (whole.jobs + part.jobs)[:JOBS_LISTED],
            )
            tally.awaited.discard(peer.name)
            if not tally.awaited:
                self._finish(part.ticket)

    def census(self, survey: GetStatus) -> HiveStatus:
        node, homes = self._node, self._custody.homes
        queued = sum(stall.pool.queued for stall in self._lender.stalls.values())
        queued += sum(len(home.dispatch.backlog) for home in homes.values() if home.dispatch)
        me = OverlordState(
            node.name,
            Address("", node.config.port),
            node.ring.successor,
            node.ring.predecessor,
            queued,
            len(self._custody.copies),
            node.retiring,
        )
        drones = tuple(
            replace(drone.state, overlord=node.name)
            if drone.state
            else DroneState(drone.name, node.name, drone.offer, 0, 0)
            for drone in self._lender.drones.values()
        )
        jobs = tuple(
            home.summary()
            for job, home in (homes.items() if survey.jobs is not None else ())
            if job.startswith(survey.jobs or "") and home.copy.ledger.opening
        )
        return HiveStatus(survey.ticket, (me,), drones, jobs)

    def _finish(self, ticket: int) -> None:
        if tally := self._counts.pop(ticket, None):
            tally.link.send(tally.census)
