"""The overlord: hands each message to the part that deals with it."""

import logging
from collections.abc import Sequence
from typing import TypeVar

from msgspec.structs import replace

from hive.journal.port import Journal, Recovered
from hive.overlord.core.context import OverlordConfig, OverlordContext, Route
from hive.overlord.core.registration import Registration
from hive.overlord.core.replication.ownership import Ownership, RemoteHome, Whereabouts
from hive.overlord.core.scheduling.borrower_role import BorrowerRole
from hive.overlord.core.scheduling.home_role import HomeRole
from hive.overlord.core.scheduling.lender import Lender
from hive.overlord.core.scheduling.roles import JobRoles
from hive.overlord.core.status import StatusCollector
from hive.ring.heartbeat import HeartbeatMonitor
from hive.ring.members import Peer, Ring
from hive.wire import messages as m
from hive.wire.records import Open
from hive.wire.world import Action, Blobs, Link, Loss, World

log = logging.getLogger("hive")

M = TypeVar("M", bound=m.Message)
ForHome = m.PutTask | m.Complete | m.Claim | m.Stop | m.Watch | m.Credit | m.Progress


class Overlord:
    def __init__(
        self, config: OverlordConfig, world: World, journal: Journal, blobs: Blobs
    ) -> None:
        self.on_retired: Action = lambda: None
        self.on_drain: Action = self.retire
        self._pulse = HeartbeatMonitor(world, config.dead_after)
        self.ring = Ring(world, self._pulse, config.name, config.port, config.seeds, self)
        self.node = OverlordContext(config, world, self.ring, journal, blobs)
        self.lender = Lender(self.node)
        self._market = JobRoles(self.node, self.lender)
        self.custody = Ownership(self.node, self._market, self._tell_spokes)
        self._reception = Registration(self.node, self.lender, self._on_spoke_gone)
        self._surveyor = StatusCollector(self.node, self.lender, self.custody)
        self._interests: dict[str, dict[str, None]] = {}  # the jobs each spoke has spoken of

    def start(self, jobs: Sequence[Recovered] = (), forgotten: Sequence[str] = ()) -> None:
        self.custody.recover(jobs, forgotten)
        self.ring.start()
        self.node.world.later(self.node.config.settle, self._on_searched)
        self._expire()

    def retire(self) -> None:
        """Hands every job and spoke to the others, then calls `on_retired`."""
        if not self.node.leaving:
            self.node.leaving = True
            self._reception.dismiss_all()
            self._on_ring_change()
            self._await_handover()

    def on_disk_trouble(self, trouble: str | None) -> None:
        self.node.disk_trouble = trouble
        if trouble:
            log.error("refusing new jobs: %s", trouble)
        else:
            log.info("there is room on the disk again")
        self._on_ring_change()

    # Links that are not, or not yet, another overlord's

    def on_accept(self, link: Link) -> None:
        link.listener = self
        self._pulse.watch(link)
        link.send(m.Welcome(self.node.name))

    def on_message(self, link: Link, message: m.Message) -> None:
        name = self._reception.names.get(link)
        if isinstance(message, m.Heartbeat):
            self._pulse.on_heartbeat(link, message)
        elif isinstance(message, m.Register):
            self._reception.on_register(link, message)
        elif name is not None:
            self._on_spoke_message(link, name, message)
        elif isinstance(message, m.Hello):
            self._reception.on_hello(link)
        elif isinstance(message, m.EnterRing):
            self.ring.admit(link, message)

    def on_loss(self, link: Link, loss: Loss) -> None:
        self._reception.on_loss(link, loss)

    def _on_spoke_message(self, link: Link, name: str, message: m.Message) -> None:
        drone = self.lender.drones.get(name)
        if isinstance(message, ForHome):
            job = message.job
            if job in self.custody.forgotten:
                link.send(m.Forget(job))
                return
            message = _seen_from(link, message)
            finished = self.custody.is_finished(job)
            if not (drone and self._market.on_drone_message(drone, message, finished)):
                self._send_home(link, name, message)
            self._interests.setdefault(name, {})[job] = None
        elif isinstance(message, m.GetTask) and drone:
            drone.on_request(message)
            self.lender.wake()
        elif isinstance(message, m.DroneState) and drone:
            drone.state = message
        elif isinstance(message, m.GetStatus):
            self._surveyor.on_client_survey(link, message)
        elif isinstance(message, m.Forget):
            self._interests.setdefault(name, {})[message.job] = None
            if message.job in self.custody.forgotten:
                link.send(message)
            self.custody.forget_everywhere(message.job)
        elif isinstance(message, m.Drain):
            if drone and message.name == name:
                drone.leaving = True
            else:
                self.ring.broadcast(message)
                self._on_drain(message)

    def _send_home(self, link: Link, name: str, message: ForHome) -> None:
        job, route = message.job, Route(self.node.name, name)
        place = self.custody.where(job)
        if isinstance(place, RemoteHome):
            place.peer.link.send(m.Relay(name, True, message))
        elif place is Whereabouts.HERE:
            self.custody.homes[job].on_spoke_message(route, message)
        elif place is Whereabouts.UNKNOWN and name not in self.lender.drones:
            records = message.records if isinstance(message, m.PutTask) else ()
            if not (records and isinstance(records[0].head, Open)):
                link.send(m.Refusal(job, "no overlord within reach holds it", final=False))
            elif reason := self.custody.open(job):
                link.send(m.Refusal(job, reason, final=True))
            else:
                self.custody.homes[job].on_spoke_message(route, message)

    def _tell_spokes(self, job: str, message: m.Message) -> None:
        for name, link in self.node.spokes.items():
            interests = self._interests.get(name, {})
            if job in interests:
                link.send(message)
            if isinstance(message, m.Forget):
                interests.pop(job, None)

    def _on_spoke_gone(self, name: str) -> None:
        for job in self._interests.pop(name, ()):
            place = self.custody.where(job)
            if isinstance(place, RemoteHome):
                place.peer.link.send(m.Relay(name, True, m.Watch(job, None)))
            elif home := self.custody.homes.get(job):
                home.on_spoke_message(Route(self.node.name, name), m.Watch(job, None))

    # The other overlords

    def on_linked(self, peer: Peer, new: bool) -> None:
        if new:
            log.info("overlord %s joined the ring from %s", peer.name, peer.address)
        self.custody.introduce(peer)
        peer.link.send(self._reception.load)

    def on_unlinked(self, name: str) -> None:
        self.custody.cut_off(name)
        self._on_ring_change()

    def on_lost(self, peer: Peer) -> None:
        if peer.load and peer.load.retiring:
            log.info("overlord %s left", peer.name)
        else:
            log.warning("lost overlord %s", peer.name)
        self.custody.directory.drop_holder(peer.name)
        self._on_ring_change()

    def on_peer_message(self, peer: Peer, message: m.Message) -> None:
        if isinstance(message, m.Relay):
            self._on_relay(peer, message)
        elif isinstance(message, m.PutTask | m.Claim | m.Consume | m.Recall | m.Stop):
            self._on_loan_message(peer, _seen_from(peer.link, message))
        elif isinstance(message, m.Follow | m.Replicate | m.Stored | m.Credit | m.Resync):
            self.custody.on_mirror_message(peer, message)
        elif isinstance(message, m.Replicas):
            self.custody.on_holding(peer, message)
        elif isinstance(message, m.Load):
            old, peer.load = peer.load, message
            self.custody.directory.drop_doubted(peer.name)
            if old is None or old.retiring != message.retiring:
                self.custody.review_all()
            self._reception.on_change()
        elif isinstance(message, m.Forget):
            self.custody.forget(message.job)
        elif isinstance(message, m.GetStatus):
            peer.link.send(self._surveyor.census(message))
        elif isinstance(message, m.HiveStatus):
            self._surveyor.on_census(peer, message)
        elif isinstance(message, m.Drain):
            self._on_drain(message)

    def _on_relay(self, peer: Peer, relay: m.Relay) -> None:
        message = relay.message
        if not relay.upward:
            self.node.tell(Route(self.node.name, relay.spoke), message)
        elif isinstance(message, ForHome) and (home := self.custody.homes.get(message.job)):
            home.on_spoke_message(Route(peer.name, relay.spoke), _seen_from(peer.link, message))

    def _on_loan_message(
        self, peer: Peer, message: m.PutTask | m.Claim | m.Consume | m.Recall | m.Stop
    ) -> None:
        role = self._market.role(message.job)
        if isinstance(role, HomeRole) and not isinstance(message, m.Recall | m.Stop):
            role.on_borrower_message(peer.name, message)
        elif (
            isinstance(role, BorrowerRole)
            and role.home == peer.name
            and not isinstance(message, m.Consume)
        ):
            role.on_home_message(message)

    def _on_drain(self, drain: m.Drain) -> None:
        if drain.name == self.node.name:
            alone = not self.node.keepers()
            log.info("draining: %s", "its jobs stay in the journal" if alone else "handing over")
            self.node.world.later(0.1, self.on_drain)  # after the asker has had its answer
        elif drone := self.lender.drones.get(drain.name):
            drone.send(drain)

    def _on_ring_change(self) -> None:
        self._reception.on_change()
        self.custody.review_all()

    # Timers

    def _on_searched(self) -> None:
        self.node.searched = True
        self.custody.review_all()

    def _expire(self) -> None:
        self.custody.expire()
        self.node.world.later(min(30.0, max(0.2, self.node.config.keep / 4)), self._expire)

    def _await_handover(self) -> None:
        if self.node.settled and self.custody.handed_over():
            self.node.world.later(0.05, self.on_retired)
        else:
            self.node.world.later(0.05, self._await_handover)


def _seen_from(link: Link, message: M) -> M:
    """Makes the askers' addresses in a PutTask valid on this machine."""
    if isinstance(message, m.PutTask) and any(task.asker for task in message.tasks):
        tasks = tuple(task.told_by(link.host) for task in message.tasks)
        return replace(message, tasks=tasks)
    return message
