"""Which jobs this overlord takes on, and when it deletes them.

A user's `hive forget` deletes a job everywhere, and every overlord keeps its id. Expiry deletes
only this overlord's replica, which may be stale or cut off. So each other holder decides for
itself, and newer records bring the job back.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from hive import limits
from hive.bounded_dict import BoundedDict
from hive.overlord.core.context import OverlordContext
from hive.overlord.core.replication.ownership import NO_ROOM_SECONDS, Ownership
from hive.overlord.core.replication.replica import Replica
from hive.ring.members import Peer
from hive.wire import decisions
from hive.wire.messages import (
    Dropped,
    Forget,
    Forgotten,
    Message,
    OutOfRoom,
    Replicas,
    Replicate,
    Resync,
)
from hive.wire.records import RecordSet
from hive.wire.world import Action

IDS_PER_MESSAGE = 10_000
FULL_SECONDS = 3600.0
"""How long an overlord that holds as many jobs as it may is not offered a finished one again."""


class _Expired(NamedTuple):
    """What this overlord remembers of a replica that it has dropped."""

    message: Dropped
    at: float
    final: bool
    """The job had ended for good, and was not merely closed for want of its client."""


class Retention:
    """Admits, expires and forgets this overlord's replicas."""

    def __init__(
        self,
        context: OverlordContext,
        ownership: Ownership,
        tell_spokes: Callable[[str, Message], None],
    ) -> None:
        """`tell_spokes` sends them the last message about a job that nobody holds any more."""
        self.forgotten: dict[str, None] = BoundedDict(limits.FORGOTTEN_JOBS)
        self._context = context
        self._ownership = ownership
        self._tell_spokes = tell_spokes
        self._expired: dict[str, _Expired] = BoundedDict(limits.JOBS)

    def recover(self, forgotten: Sequence[str]) -> None:
        self.forgotten.update(dict.fromkeys(forgotten))

    def has_expired(self, job: str) -> bool:
        """Whether a job that nobody holds is known to have ended and been dropped."""
        return job in self._expired and self._expired[job].final

    def why_unknown(self, job: str) -> str:
        """What to tell a spoke that asks about a job which nobody here holds."""
        reason = "no overlord within reach holds it"
        if job in self._expired:
            name = self._context.name
            return f"{reason}: {name} deleted it, since its client was away for longer than --keep"
        return reason

    # Taking jobs on

    def make_room_or_refuse(self, job: str) -> str | None:
        """Why this overlord cannot be the home of a new job, after making room if it can."""
        context = self._context
        if context.disk_trouble:
            return f"{context.name} has no room for new jobs: {context.disk_trouble}"
        if not context.has_room_for(job):
            return f"{context.name} has no room on its disk for the job's files"
        if not self._make_room():
            return f"{context.name} already holds {limits.JOBS} unfinished jobs"
        self._expired.pop(job, None)
        return None

    def on_invitation(self, peer: Peer, invitation: Replicate) -> None:
        job, ownership = invitation.job, self._ownership
        if not self._context.has_room_for(job):
            peer.link.send(OutOfRoom(job, NO_ROOM_SECONDS))
        if job in self.forgotten or self._context.gives_up(job):
            return
        finished = ownership.view(job).is_finished
        if finished and len(ownership.replicas) >= limits.JOBS:
            ownership.decline(job, FULL_SECONDS)  # or two finished jobs would evict each other
        elif self._make_room():
            self._expired.pop(job, None)
            ownership.accept_invitation(peer, invitation)
        else:
            ownership.decline(job)

    def on_replicas(self, peer: Peer, message: Replicas) -> None:
        for info in message.replicas:
            if info.job in self.forgotten:
                peer.link.send(Forgotten((info.job,)))
                continue
            if expired := self._expired.get(info.job):  # that holder may have been away then
                idle = expired.message.idle + self._context.world.now() - expired.at
                peer.link.send(replace(expired.message, idle=idle))
            self._ownership.on_replica_info(peer, info)

    # Forgetting

    def introduce(self, peer: Peer) -> None:
        """Every overlord has every id, so they outlast the overlords that first heard of them."""
        jobs = tuple(self.forgotten)
        for start in range(0, len(jobs), IDS_PER_MESSAGE):
            peer.link.send(Forgotten(jobs[start : start + IDS_PER_MESSAGE]))

    def forget(self, job: str, then: Action) -> None:
        """For a user. `then` is called once a restart of this overlord could not undo it."""
        self._delete(job, then)
        self._context.ring.broadcast(Forgotten((job,)))

    def on_forgotten(self, jobs: Sequence[str]) -> None:
        if new := tuple(job for job in jobs if job not in self.forgotten):
            for job in new:
                self._delete(job, lambda: None)
            self._context.ring.broadcast(Forgotten(new))  # the sender may not reach them all

    def _delete(self, job: str, then: Action) -> None:
        self.forgotten[job] = None
        self._expired.pop(job, None)
        self._ownership.erase(job)
        self._context.journal.forget(job, then)
        self._tell_spokes(job, Forget(job))

    # Expiring

    def expire(self) -> None:
        """Only homes look at the time. Other holders look when their home says `Dropped`."""
        for home in list(self._ownership.homes.values()):
            replica = home.replica
            if home.role:
                home.client.close_if_silent()
            elif replica.state.opening and self._is_due(replica):
                self._drop(replica)

    def on_dropped(self, peer: Peer, message: Dropped) -> None:
        job, ownership = message.job, self._ownership
        ownership.index.remove(job, peer.name)
        if replica := ownership.replicas.get(job):
            replica.stop_exchange(peer.name)
            if replica.state.opening and RecordSet(message.have).covers(replica.state.have):
                replica.note_idle(message.idle)
                if self._is_due(replica):
                    self._drop(replica, message)
        self._after_drop(job)

    def _is_due(self, replica: Replica) -> bool:
        state, keep = replica.state, self._context.config.keep
        # A program's job may go early, but only on that program's own word that it is done.
        if state.spec.keep is not None and state.presence.client == "left":
            keep = min(keep, state.spec.keep)
        return not replica.watchers and self._context.world.now() - replica.last_active > keep

    def _make_room(self) -> bool:
        ownership = self._ownership
        if len(ownership.replicas) >= limits.JOBS:
            finished = (
                replica
                for job, replica in ownership.replicas.items()
                if replica.state.opening and ownership.view(job).is_finished
            )
            if oldest := min(
                finished, key=lambda r: (bool(r.watchers), r.last_active), default=None
            ):
                self._drop(oldest)
        return len(ownership.replicas) < limits.JOBS

    def _drop(self, replica: Replica, cause: Dropped | None = None) -> None:
        """`cause` is another holder's message, which covers all our records and is passed on."""
        job, now = replica.job, self._context.world.now()
        decisions.note(job, "this overlord's replica is deleted")
        message = cause or Dropped(job, replica.state.have.numbers(), now - replica.last_active)
        self._expired[job] = _Expired(message, now, replica.state.final_status != "running")
        self._ownership.remove(job)
        self._context.journal.drop(job)
        self._context.ring.broadcast(message)
        self._after_drop(job)

    def _after_drop(self, job: str) -> None:
        self._ownership.review(job)
        if job not in self._ownership.views:
            self._tell_spokes(job, Forget(job) if self.has_expired(job) else Resync(job))
