"""The overlord: hands each message to the part that deals with it."""

import logging
from collections.abc import Sequence
from typing import Protocol, TypeVar

from msgspec.structs import replace

from hive.journal.port import Journal, Recovered
from hive.overlord.core.context import OverlordConfig, OverlordContext, Route
from hive.overlord.core.registration import Registration
from hive.overlord.core.replication.home import ForHome
from hive.overlord.core.replication.job_view import HomeState
from hive.overlord.core.replication.ownership import Ownership
from hive.overlord.core.scheduling.borrower_role import BorrowerRole, ForBorrower
from hive.overlord.core.scheduling.home_role import FromBorrower, HomeRole
from hive.overlord.core.scheduling.roles import JobRoles
from hive.overlord.core.scheduling.takers import RegisteredDrone
from hive.overlord.core.status import StatusCollector
from hive.ring.heartbeat import HeartbeatMonitor
from hive.ring.members import Peer, Ring
from hive.wire import messages as m
from hive.wire.records import Open
from hive.wire.world import Blobs, Link, Loss, World

log = logging.getLogger("hive")

M = TypeVar("M", bound=m.Message)

EXPIRY_SECONDS = 30.0
"""How often old jobs are looked for, unless `--keep` is so short that it takes more."""
HANDOVER_POLL_SECONDS = 0.05


class OverlordListener(Protocol):
    """The process around an overlord, which decides when it ends."""

    def on_drain(self) -> None:
        """A user wants this overlord to leave. Call `retire` when the process is ready for that."""

    def on_retired(self) -> None: ...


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
        self.ownership = Ownership(self.context, self.roles, self._tell_spokes)
        self._registration = Registration(self.context, self.lender, self._on_spoke_gone)
        self._status = StatusCollector(self.context, self.lender, self.ownership)
        self._interests: dict[str, dict[str, None]] = {}  # the jobs each spoke has spoken of

    def start(self, jobs: Sequence[Recovered] = (), forgotten: Sequence[str] = ()) -> None:
        self.ownership.recover(jobs, forgotten)
        self.ring.start()
        self.context.world.later(self.context.config.settle, self._on_searched)
        self._expire()

    def retire(self) -> None:
        """Hands every job and spoke to the others, then calls the listener's `on_retired`."""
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

    # Spokes, and new links that have yet to say what they are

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
        if isinstance(message, ForHome | m.Claim | m.Return):
            if message.job in self.ownership.forgotten:
                link.send(m.Forget(message.job))
                return
            self._on_job_message(link, name, drone, message)
            self._interests.setdefault(name, {})[message.job] = None
        elif isinstance(message, m.GetTask) and drone:
            drone.on_request(message)
            self.lender.wake()
        elif isinstance(message, m.DroneState) and drone:
            drone.state = message
        elif isinstance(message, m.GetStatus):
            self._status.on_client_request(link, message)
        elif isinstance(message, m.Forget):
            self._interests.setdefault(name, {})[message.job] = None
            if message.job in self.ownership.forgotten:
                link.send(message)
            self.ownership.forget_everywhere(message.job)
        elif isinstance(message, m.Drain) and drone and message.name == name:
            drone.leaving = True
        elif isinstance(message, m.Drain):
            self.ring.broadcast(message)
            self._on_drain(message)
        else:
            raise m.unexpected(message, "a supervisor")

    def _on_job_message(
        self,
        link: Link,
        name: str,
        drone: RegisteredDrone | None,
        message: ForHome | m.Claim | m.Return,
    ) -> None:
        """Loans are the supervisor's own business. All else goes to the job's home."""
        if isinstance(message, ForHome):
            if drone and isinstance(message, m.Complete):
                self.roles.on_complete(drone, message)
            self._send_home(link, name, _heard_from(link, message))
        elif drone is None:
            raise m.unexpected(message, "a client's supervisor")
        elif isinstance(message, m.Claim):
            self.roles.on_claim(drone, message, self.ownership.view(message.job).is_finished)
        else:
            self.roles.on_return(drone, message)

    def _send_home(self, link: Link, name: str, message: ForHome) -> None:
        """Without a home the message is dropped, and its sender gets a Resync when there is one."""
        job, route = message.job, Route(self.context.name, name)
        view = self.ownership.view(job)
        if view.remote:
            view.remote.peer.link.send(m.Relay(name, True, message))
        elif view.is_here:
            self.ownership.homes[job].on_spoke_message(route, message)
        elif view.state is HomeState.UNKNOWN and name not in self.lender.drones:
            records = message.records if isinstance(message, m.Submit) else ()
            if not (records and isinstance(records[0].head, Open)):
                link.send(m.Refusal(job, "no overlord within reach holds it", final=False))
            elif reason := self.ownership.open(job):
                link.send(m.Refusal(job, reason, final=True))
            else:
                self.ownership.homes[job].on_spoke_message(route, message)

    def _tell_spokes(self, job: str, message: m.Message) -> None:
        for name, link in self.context.spokes.items():
            interests = self._interests.get(name, {})
            if job in interests:
                link.send(message)
            if isinstance(message, m.Forget):
                interests.pop(job, None)

    def _on_spoke_gone(self, name: str) -> None:
        for job in self._interests.pop(name, ()):
            if remote := self.ownership.view(job).remote:
                remote.peer.link.send(m.Relay(name, True, m.Watch(job, None)))
            elif home := self.ownership.homes.get(job):
                home.on_spoke_message(Route(self.context.name, name), m.Watch(job, None))

    # The other overlords

    def on_linked(self, peer: Peer, new: bool) -> None:
        if new:
            log.info("overlord %s joined the ring from %s", peer.name, peer.address)
        self.ownership.introduce(peer)
        peer.link.send(self._registration.load)

    def on_unlinked(self, name: str) -> None:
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
            self._on_relay(peer, message)
        elif isinstance(message, FromBorrower):
            if isinstance(role := self.roles.role(message.job), HomeRole):
                role.on_borrower_message(peer.name, message)
        elif isinstance(message, ForBorrower):
            role = self.roles.role(message.job)
            if isinstance(role, BorrowerRole) and role.home == peer.name:
                role.on_home_message(_heard_from(peer.link, message))
        elif isinstance(message, m.Follow | m.Replicate | m.Stored | m.Credit | m.Resync):
            self.ownership.on_holder_message(peer, message)
        else:
            self._on_ring_message(peer, message)

    def _on_ring_message(self, peer: Peer, message: m.Message) -> None:
        if isinstance(message, m.Replicas):
            self.ownership.on_replicas(peer, message)
        elif isinstance(message, m.Load):
            old, peer.load = peer.load, message
            self.ownership.index.end_refresh(peer.name)
            if old is None or old.retiring != message.retiring:
                self.ownership.review_all()
            self._registration.on_change()
        elif isinstance(message, m.Forget):
            self.ownership.forget(message.job)
        elif isinstance(message, m.GetStatus):
            peer.link.send(self._status.status(message))
        elif isinstance(message, m.HiveStatus):
            self._status.on_answer(peer, message)
        elif isinstance(message, m.Drain):
            self._on_drain(message)
        else:
            raise m.unexpected(message, "an overlord")

    def _on_relay(self, peer: Peer, relay: m.Relay) -> None:
        message = relay.message
        if not relay.upward:
            self.context.tell(Route(self.context.name, relay.spoke), message)
        elif not isinstance(message, ForHome):
            raise m.unexpected(message, "a job's home")
        elif home := self.ownership.homes.get(message.job):
            home.on_spoke_message(Route(peer.name, relay.spoke), _heard_from(peer.link, message))

    def _on_drain(self, drain: m.Drain) -> None:
        if drain.name == self.context.name:
            alone = not self.context.candidates()
            log.info("draining: %s", "its jobs stay in the journal" if alone else "handing over")
            self.context.world.later(0.1, self._listener.on_drain)  # after the asker's answer
        elif drone := self.lender.drones.get(drain.name):
            drone.send(drain)

    def _on_ring_change(self) -> None:
        self._registration.on_change()
        self.ownership.review_all()

    # Timers

    def _on_searched(self) -> None:
        self.context.searched = True
        self.ownership.review_all()

    def _expire(self) -> None:
        self.ownership.expire()
        pause = min(EXPIRY_SECONDS, max(0.2, self.context.config.keep / 4))
        self.context.world.later(pause, self._expire)

    def _await_handover(self) -> None:
        done = self.context.settled and self.ownership.handed_over()
        then = self._listener.on_retired if done else self._await_handover
        self.context.world.later(HANDOVER_POLL_SECONDS, then)


def _heard_from(link: Link, message: M) -> M:
    """Makes the addresses of subtasks' parents valid on this machine."""
    if isinstance(message, m.PutTask | m.Publish) and any(task.asker for task in message.tasks):
        return replace(message, tasks=tuple(task.told_by(link.host) for task in message.tasks))
    return message
