"""Carries what spokes say about a job to that job's home, and tells them when to say it again."""

from typing import TypeVar

from msgspec.structs import replace

from hive.overlord.core.context import OverlordContext, Route
from hive.overlord.core.home.home import ForHome
from hive.overlord.core.replication.job_view import HomeState
from hive.overlord.core.replication.ownership import Ownership
from hive.overlord.core.replication.retention import Retention
from hive.overlord.core.scheduling.roles import JobRoles
from hive.ring.members import Peer
from hive.wire import messages as m
from hive.wire.records import Open
from hive.wire.world import Link, Loss

M = TypeVar("M", bound=m.Message)

LEAVE_TRIES = 20
LEAVE_SECONDS = 0.5
"""News of a client's death waits this long in all for its job to have a home."""


class Interests:
    """The jobs that each spoke of this overlord has spoken of."""

    def __init__(self, context: OverlordContext) -> None:
        self._context = context
        self._jobs: dict[str, dict[str, bool]] = {}  # to whether the spoke opened the job

    def add(self, spoke: str, job: str, is_submitter: bool) -> None:
        jobs = self._jobs.setdefault(spoke, {})
        jobs[job] = is_submitter or jobs.get(job, False)

    def discard(self, spoke: str, job: str) -> None:
        self._jobs.get(spoke, {}).pop(job, None)

    def remove(self, spoke: str) -> dict[str, bool]:
        return self._jobs.pop(spoke, {})

    def tell(self, job: str, message: m.Message) -> None:
        for name, link in self._context.spokes.items():
            if job in self._jobs.get(name, ()):
                link.send(message)

    def tell_and_discard(self, job: str, message: m.Message) -> None:
        """For a job that nobody holds any more. A spoke that still cares speaks of it again."""
        self.tell(job, message)
        for jobs in self._jobs.values():
            jobs.pop(job, None)


class JobRouter:
    """Without a home a message is dropped, and its sender gets a Resync when there is one."""

    def __init__(
        self,
        context: OverlordContext,
        interests: Interests,
        roles: JobRoles,
        ownership: Ownership,
        retention: Retention,
    ) -> None:
        self._context = context
        self._interests = interests
        self._roles = roles
        self._ownership = ownership
        self._retention = retention

    def on_spoke_message(
        self, link: Link, name: str, message: ForHome | m.Claim | m.Return
    ) -> None:
        """Loans are the supervisor's own business. All else goes to the job's home."""
        job, drone = message.job, self._roles.lender.drones.get(name)
        view = self._ownership.view(job)
        unknown = view.state is HomeState.UNKNOWN
        if job in self._retention.forgotten or (unknown and self._retention.has_expired(job)):
            link.send(m.Forget(job))
            return
        if isinstance(message, m.Claim | m.Return):
            if drone is None:
                raise m.unexpected(message, "a client's supervisor")
            if isinstance(message, m.Claim):
                self._roles.on_claim(drone, message, view.is_finished)
            else:
                self._roles.on_return(drone, message)
        else:
            if drone and isinstance(message, m.Complete):
                self._roles.on_complete(drone, message)
            if unknown and _opens_job(message):
                self._open(link, name, message)
            else:
                self._send_home(name, heard_from(link, message))
        if unknown and not _opens_job(message) and not isinstance(message, m.Leave):
            link.send(m.Refusal(job, self._retention.why_unknown(job), final=False))
        if isinstance(message, m.Leave):
            self._interests.discard(name, job)
        else:
            self._interests.add(name, job, isinstance(message, m.KeepAlive) or _opens_job(message))

    def on_relay(self, peer: Peer, relay: m.Relay) -> None:
        message, context = relay.message, self._context
        if not relay.upward:
            if isinstance(message, m.CheckpointStored) and message.blob:
                self._release_passed_on(message.blob)
            context.tell(Route(context.name, relay.spoke), message)
            return
        if not isinstance(message, ForHome):
            raise m.unexpected(message, "a job's home")
        job, route = message.job, Route(peer.name, relay.spoke)
        unknown = self._ownership.view(job).state is HomeState.UNKNOWN
        if unknown and _opens_job(message) and job not in self._retention.forgotten:
            if context.leaving or self._retention.make_room_or_refuse(job):
                self._ownership.decline(job)
            else:
                self._ownership.open(job)
        if home := self._ownership.homes.get(job):
            home.on_spoke_message(route, heard_from(peer.link, message))

    def _release_passed_on(self, digest: str) -> None:
        self._context.blobs.has([digest])  # It is then no longer kept for a message to come.
        self._context.journal.release([digest])

    def on_spoke_gone(self, name: str, loss: Loss | None) -> None:
        """Only a connection that was closed from the other end is evidence of a client's death."""
        for job, is_submitter in self._interests.remove(name).items():
            self._send_home(name, m.Watch(job, None))
            if is_submitter and loss is Loss.CLOSED:
                self._report_death(name, job, LEAVE_TRIES)

    def _report_death(self, name: str, job: str, tries: int) -> None:
        leave = m.Leave(job, inferred=True)
        if name not in self._context.spokes and not self._send_home(name, leave) and tries:
            self._context.world.later(
                LEAVE_SECONDS, lambda: self._report_death(name, job, tries - 1)
            )

    def _open(self, link: Link, name: str, message: ForHome) -> None:
        """A job that this overlord has no room for is opened at the next one that may have."""
        job = message.job
        reason = self._retention.make_room_or_refuse(job)
        if reason is None:
            self._ownership.open(job)
            self._send_home(name, message)
        elif candidates := self._context.candidates(job):
            candidates[0].link.send(m.Relay(name, True, message))
            # In case that overlord is lost before it has answered.
            self._context.world.later(
                self._context.config.dead_after, lambda: self._ask_again(link, job)
            )
        else:
            link.send(m.Refusal(job, reason, final=True))

    def _ask_again(self, link: Link, job: str) -> None:
        if self._ownership.view(job).state is HomeState.UNKNOWN:
            link.send(m.Resync(job))

    def _send_home(self, name: str, message: ForHome) -> bool:
        """Returns whether the job has a home."""
        view = self._ownership.view(message.job)
        if view.remote:
            view.remote.peer.link.send(m.Relay(name, True, message))
        elif view.is_here:
            route = Route(self._context.name, name)
            self._ownership.homes[message.job].on_spoke_message(route, message)
        return view.is_here or view.remote is not None


def heard_from(link: Link, message: M) -> M:
    """Makes the addresses of subtasks' parents valid on this machine."""
    if isinstance(message, m.PutTask | m.Publish) and any(task.asker for task in message.tasks):
        return replace(message, tasks=tuple(task.told_by(link.host) for task in message.tasks))
    return message


def _opens_job(message: m.Message) -> bool:
    return isinstance(message, m.Submit) and any(isinstance(r.head, Open) for r in message.records)
