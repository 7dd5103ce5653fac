"""The overlord: hands each message to the part that deals with it."""

import logging
from collections.abc import Sequence
from typing import Protocol, assert_never

from hive.journal.port import Journal, Recovered
from hive.overlord.core.context import OverlordConfig, OverlordContext
from hive.overlord.core.home.home import ForHome
from hive.overlord.core.home.home_role import FromBorrower, HomeRole
from hive.overlord.core.home.prefetching import Spreading
from hive.overlord.core.registration import Registration
from hive.overlord.core.replication.audit import BlobAudit
from hive.overlord.core.replication.handover import Handover
from hive.overlord.core.replication.ownership import FromHolder, Ownership
from hive.overlord.core.replication.retention import Retention
from hive.overlord.core.routing import Interests, JobRouter, heard_from
from hive.overlord.core.scheduling.borrower_role import BorrowerRole, ForBorrower
from hive.overlord.core.scheduling.roles import JobRoles
from hive.overlord.core.scheduling.takers import RegisteredDrone
from hive.overlord.core.status import StatusCollector
from hive.ring.heartbeat import HeartbeatMonitor
from hive.ring.members import Peer, Ring
from hive.ring.prefetch import prefetch
from hive.wire import messages as m
from hive.wire.records import Open
from hive.wire.world import Blobs, Link, Loss, World

log = logging.getLogger("hive")

_AboutJob = ForHome | m.Claim | m.Return
_AboutReplica = (
    FromHolder | m.Replicas | m.Dropped | m.Forgotten | m.OutOfRoom | m.Confirm | m.Confirmed
)

EXPIRY_SECONDS = 30.0
"""How often old jobs are looked for, unless `--keep` is so short that it takes more."""
HANDOVER_POLL_SECONDS = 0.05


class OverlordListener(Protocol):
    """The process around an overlord, which decides when it ends."""

    def on_drain(self) -> None:
        """A user wants this overlord to leave. Call `leave` when the process is ready for that."""

    def on_left(self) -> None: ...


class Overlord:
    """The whole of an overlord's logic, driven by messages and timers."""

    def __init__(
        self,
        config: OverlordConfig,
        world: World,
        journal: Journal,
        blobs: Blobs,
        listener: OverlordListener,
    ) -> None:
        self._listener = listener
        self._heartbeats = HeartbeatMonitor(world, config.dead_after)
        self.ring = Ring(world, self._heartbeats, config.name, config.port, config.seeds, self)
        self.context = OverlordContext(config, world, self.ring, journal, blobs)
        self.roles = JobRoles(self.context)
        self.lender = self.roles.lender
        self._spreading = Spreading(self.context, self.lender)
        self._interests = Interests(self.context)
        self.ownership = Ownership(self.context, self.roles, self._interests.tell)
        self.retention = Retention(self.context, self.ownership, self._interests.tell_and_discard)
        self._audit = BlobAudit(self.context, self.ownership)
        self._handover = Handover(self.context, self.ownership, self._audit)
        self._router = JobRouter(
            self.context, self._interests, self.roles, self.ownership, self.retention
        )
        self._registration = Registration(self.context, self.lender, self._router.on_spoke_gone)
        self._status = StatusCollector(self.context, self.lender, self.ownership, self._handover)

    def start(self, jobs: Sequence[Recovered] = (), forgotten: Sequence[str] = ()) -> None:
        self.retention.recover(forgotten)
        self.ownership.recover(jobs)
        self.ring.start()
        self.context.world.later(self.context.config.search_seconds, self._on_searched)
        self._expire()

    def leave(self) -> None:
        """Hands every job and spoke to the others, then calls the listener's `on_left`."""
        if not self.context.leaving:
            self.context.leaving = True
            self._registration.disconnect_all()
            self._on_ring_change()
            self._await_handover()

    def on_disk_trouble(self, trouble: str | None) -> None:
        self.context.disk_trouble = trouble
        if trouble:
            log.error("refusing new jobs: %s", trouble)
        else:
            log.info("there is room on the disk again")
        self._on_ring_change()

    def on_damage(self) -> None:
        """A blob here has turned out to be damaged or missing."""
        self._audit.hurry()

    # New links, which have yet to say what they are, and spokes

    def on_accept(self, link: Link) -> None:
        link.hand_to(self)
        self._heartbeats.watch(link)
        link.send(m.Welcome(self.context.name))

    def on_message(self, link: Link, message: m.Message) -> None:
        name = self._registration.names.get(link)
        if isinstance(message, m.Heartbeat):
            self._heartbeats.on_heartbeat(link, message)
        elif isinstance(message, m.Register):
            self._registration.on_register(link, message)
        elif name is not None:
            self._on_spoke_message(link, name, message)
        elif isinstance(message, m.Hello):
            self._registration.on_hello(link)
        elif isinstance(message, m.EnterRing):
            self.ring.admit(link, message)
        else:
            raise m.unexpected(message, "an overlord that the sender has not registered with")

    def on_loss(self, link: Link, loss: Loss) -> None:
        self._registration.on_loss(link, loss)

    def _on_spoke_message(self, link: Link, name: str, message: m.Message) -> None:
        drone = self.lender.drones.get(name)
        if isinstance(message, _AboutJob):
            self._router.on_spoke_message(link, name, message)
        elif isinstance(message, m.GetTask | m.DroneState) and drone:
            self._on_drone_news(drone, message)
        elif isinstance(message, m.SharedComing):
            self._spreading.on_client(message)
        elif isinstance(message, m.FindDrone):
            found = self.context.find_drone(message.name)
            link.send(m.DroneFound(message.name, found[1] if found else None))
        elif isinstance(message, m.TaskList) and drone:
            self._status.task_lists.on_answer(name, message)
        elif isinstance(message, m.GetStatus):
            self._status.on_client_request(link, message)
        elif isinstance(message, m.Forget):
            self._interests.discard(name, message.job)  # it is answered once, from the journal
            self.retention.forget(message.job, lambda: link.send(message))
        elif isinstance(message, m.Drain) and drone and message.name == name:
            drone.leaving = True
        elif isinstance(message, m.Drain):
            self.ring.broadcast(message)
            self._on_drain(message)
        elif isinstance(message, m.Pause):
            self.ring.broadcast(message)
            self._on_pause(message)
        else:
            raise m.unexpected(message, "a supervisor")

    def _on_drone_news(self, drone: RegisteredDrone, message: m.GetTask | m.DroneState) -> None:
        before = drone.willing, drone.paused
        if isinstance(message, m.GetTask):
            self.lender.on_request(drone, message)
        else:
            drone.state = message
        if (drone.willing, drone.paused) != before:
            self._registration.on_change()

    # The other overlords

    def on_linked(self, peer: Peer, new: bool) -> None:
        if new:
            log.info("overlord %s joined the ring from %s", peer.name, peer.address)
        self.retention.introduce(peer)
        self.ownership.introduce(peer)
        peer.link.send(self._registration.load)

    def on_unlinked(self, name: str) -> None:
        self.context.note_worker_lost()
        self.ownership.cut_off(name)
        self._on_ring_change()

    def on_lost(self, peer: Peer) -> None:
        if peer.load and peer.load.retiring:
            log.info("overlord %s left", peer.name)
        else:
            log.warning("lost overlord %s", peer.name)
        self.ownership.index.drop_holder(peer.name)
        self._on_ring_change()

    def on_peer_message(self, peer: Peer, message: m.Message) -> None:
        """A message for a role that this overlord no longer has is out of date, and is dropped."""
        if isinstance(message, m.Relay):
            self._router.on_relay(peer, message)
        elif isinstance(message, FromBorrower):
            if isinstance(role := self.roles.role(message.job), HomeRole):
                role.on_borrower_message(peer.name, message)
        elif isinstance(message, ForBorrower):
            role = self.roles.role(message.job)
            if isinstance(role, BorrowerRole) and role.home == peer.name:
                role.on_home_message(heard_from(peer.link, message))
        elif isinstance(message, _AboutReplica):
            self._on_replica_message(peer, message)
        elif isinstance(message, m.SharedComing):
            self._spreading.tell_drones(message)
        elif isinstance(message, m.Prefetch):
            prefetch(self.context.world, self.context.blobs, message.digests, lambda: peer.address)
        elif isinstance(message, m.Load):
            self._on_load(peer, message)
        elif isinstance(message, m.GetStatus):
            self._status.answer(message, peer.link.send)
        elif isinstance(message, m.HiveStatus):
            self._status.on_answer(peer, message)
        elif isinstance(message, m.Drain):
            self._on_drain(message)
        elif isinstance(message, m.Pause):
            self._on_pause(message)
        else:
            raise m.unexpected(message, "an overlord")

    def _on_replica_message(self, peer: Peer, message: _AboutReplica) -> None:
        match message:
            case m.Replicate() if (
                _is_invitation(message) and message.job not in self.ownership.replicas
            ):
                self.retention.on_invitation(peer, message)
            case m.Replicate() | m.Stored() | m.Follow() | m.Credit() | m.Resync():
                self.ownership.on_holder_message(peer, message)
            case m.PutCheckpoint() | m.CheckpointStored():
                self.ownership.on_holder_message(peer, message)
            case m.Replicas():
                self.retention.on_replicas(peer, message)
            case m.Dropped():
                self.retention.on_dropped(peer, message)
            case m.Forgotten():
                self.retention.on_forgotten(message.jobs)
            case m.OutOfRoom():
                self.ownership.on_out_of_room(peer.name, message)
            case m.Confirm():
                self._handover.on_confirm(peer, message)
            case m.Confirmed():
                self._handover.on_confirmed(peer, message)
            case _:
                assert_never(message)

    def _on_load(self, peer: Peer, load: m.Load) -> None:
        old, peer.load = peer.load, load
        self.ownership.index.end_refresh(peer.name)
        if old is None:
            self._audit.hurry()
        elif load.drones < old.drones:
            self.context.note_worker_lost()
        if old is None or old.retiring != load.retiring:
            self.ownership.review_all()
        self._registration.on_change()

    def _on_drain(self, drain: m.Drain) -> None:
        if drain.name == self.context.name:
            alone = not self.context.candidates()
            log.info("draining: %s", "its jobs stay in the journal" if alone else "handing over")
            self.context.world.later(0.1, self._listener.on_drain)  # after the asker's answer
        elif drone := self.lender.drones.get(drain.name):
            drone.send(drain)

    def _on_pause(self, pause: m.Pause) -> None:
        if drone := self.lender.drones.get(pause.name):
            drone.send(pause)

    def _on_ring_change(self) -> None:
        self._registration.on_change()
        self.ownership.review_all()

    # Timers

    def _on_searched(self) -> None:
        self.context.searched = True
        self._audit.start()
        self.ownership.review_all()

    def _expire(self) -> None:
        self.retention.expire()
        pause = min(EXPIRY_SECONDS, max(0.2, self.context.config.keep / 4))
        self.context.world.later(pause, self._expire)

    def _await_handover(self) -> None:
        self._handover.advance()
        then = self._await_handover if self._handover.waiting_for else self._listener.on_left
        self.context.world.later(HANDOVER_POLL_SECONDS, then)


def _is_invitation(message: m.Replicate) -> bool:
    return len(message.records) == 1 and isinstance(message.records[0].head, Open)
