"""Which jobs this overlord holds, and where each job's home is.

There is no election. If a job has no home, the holder with the lowest name declares itself the
home, in a term above any it has seen. Of two homes that meet, the lower term steps down.
"""

import logging
from collections.abc import Callable, Sequence
from functools import partial

from hive.journal.port import Recovered
from hive.overlord.core.context import OverlordContext
from hive.overlord.core.home.home import Home
from hive.overlord.core.replication.job_view import (
    NEXT_STATES,
    UNKNOWN,
    HomeState,
    JobView,
    RemoteHome,
)
from hive.overlord.core.replication.replica import Arrival, Replica
from hive.overlord.core.replication.replica_index import ReplicaIndex
from hive.overlord.core.scheduling.roles import JobRoles
from hive.ring.members import Peer
from hive.wire import decisions
from hive.wire.messages import (
    CheckpointStored,
    Credit,
    Follow,
    Message,
    OutOfRoom,
    PutCheckpoint,
    ReplicaInfo,
    Replicas,
    Replicate,
    Resync,
    Stored,
)
from hive.wire.world import TransferFailure

log = logging.getLogger("hive")

REPLICAS_PER_MESSAGE = 50
"""Each may carry a Spec of over 100 kB, and together they must fit a frame."""
NO_ROOM_SECONDS = 30.0
"""How long an overlord that had no room for a job's data is passed over for that job."""
REFETCH_SECONDS = 0.5
"""The pause before asking again for records whose blobs could not be fetched."""
FIRST_TERM = 2
"""A restarted overlord resumes its jobs in term 1, and a newly opened job must outrank that."""

FromHolder = Follow | Replicate | Stored | Credit | Resync | PutCheckpoint | CheckpointStored


class Ownership:
    """Keeps this overlord's replicas, and makes it the home of those that it should be."""

    def __init__(
        self, context: OverlordContext, roles: JobRoles, tell_spokes: Callable[[str, Message], None]
    ) -> None:
        self.replicas: dict[str, Replica] = {}
        self.homes: dict[str, Home] = {}
        self.index = ReplicaIndex()
        self.views: dict[str, JobView] = {}
        self._context = context
        self._roles = roles
        self._tell_spokes = tell_spokes
        self._advertised: dict[str, ReplicaInfo] = {}

    def recover(self, jobs: Sequence[Recovered]) -> None:
        for found in jobs:
            replica = self.replicas[found.job] = Replica(self._context, found.job, self)
            replica.recover(found.records, found.idle)
            replica.checkpoints.recover(found.checkpoints)
            self.review(found.job)

    def view(self, job: str) -> JobView:
        return self.views.get(job, UNKNOWN)

    def any_vacant(self) -> bool:
        return any(view.state is HomeState.VACANT for view in self.views.values())

    # Adding and removing replicas

    def open(self, job: str) -> None:
        """Makes this overlord the home of a new job."""
        self.remove(job)  # a lost home's invitation may still be waiting for its blobs
        replica = self.replicas[job] = Replica(self._context, job, self)
        self._become_home(replica, FIRST_TERM)
        self._change_view(job, JobView(HomeState.OPENING))
        self._tell_spokes(job, Resync(job))  # drones may have worked on it for a lost home

    def accept_invitation(self, peer: Peer, invitation: Replicate) -> None:
        replica = self.replicas[invitation.job] = Replica(self._context, invitation.job, self)
        replica.take(Arrival(invitation.records, holder=peer.name))

    def remove(self, job: str) -> None:
        """Takes the replica out of memory. The caller sees to the journal, and reviews the job."""
        if home := self.homes.pop(job, None):
            home.close()
            self._roles.close(job)
            self._change_view(job, UNKNOWN)
        if replica := self.replicas.pop(job, None):
            replica.close()
        self._advertised.pop(job, None)

    def erase(self, job: str) -> None:
        """Removes every trace of a job that no overlord is to hold."""
        self.remove(job)
        self._roles.close(job)
        self._change_view(job, UNKNOWN)
        self.index.drop_job(job)

    def decline(self, job: str, seconds: float = NO_ROOM_SECONDS) -> None:
        """Tells the ring that this overlord has no room for the job."""
        if self._context.has_room_for(job):
            self._context.ring.broadcast(OutOfRoom(job, seconds))
            self.on_out_of_room(self._context.name, OutOfRoom(job, seconds))

    def on_out_of_room(self, name: str, message: OutOfRoom) -> None:
        job, out_of_room = message.job, self._context.out_of_room

        def try_again() -> None:
            out_of_room[job].discard(name)
            if not out_of_room[job]:
                del out_of_room[job]
            self.review(job)

        if name not in out_of_room.setdefault(job, set()):
            decisions.note(job, "%s has no room for it", name)
            out_of_room[job].add(name)
            self._context.world.later(message.seconds, try_again)
        self.review(job)
        if self.view(job).state is HomeState.UNKNOWN:
            self._tell_spokes(job, Resync(job))  # its client tries the next overlord

    # The other overlords

    def introduce(self, peer: Peer) -> None:
        self.index.start_refresh(peer.name)
        infos = list(self._advertised.values())
        for start in range(0, len(infos), REPLICAS_PER_MESSAGE):
            peer.link.send(Replicas(tuple(infos[start : start + REPLICAS_PER_MESSAGE])))
        for job, names in self._context.out_of_room.items():
            if self._context.name in names:
                peer.link.send(OutOfRoom(job, NO_ROOM_SECONDS))

    def cut_off(self, name: str) -> None:
        for replica in self.replicas.values():
            replica.cut_off(name.__eq__)
        for home in self.homes.values():
            if role := home.role:
                role.lose_borrower(name)
                role.lose_spokes(lambda route: route.overlord == name)

    def on_replica_info(self, peer: Peer, info: ReplicaInfo) -> None:
        self.index.note(peer.name, info)
        self.review(info.job)

    def on_holder_message(self, peer: Peer, message: FromHolder) -> None:
        """One that belongs to an exchange which has since ended needs nothing done."""
        job = message.job
        replica = self.replicas.get(job)
        if replica is None:
            return
        other = replica.peers.get(peer.name)
        if isinstance(message, Follow):
            if job in self.homes:
                other = replica.follow(peer.name)
            if other:
                replica.stream_to(peer.name, other, message)
                self.on_stored(replica)
        elif other is None:
            return
        elif isinstance(message, Resync):
            replica.follow(peer.name)
        elif isinstance(message, Replicate):
            replica.take(Arrival(message.records, holder=peer.name))
        elif isinstance(message, Stored):
            other.stored.update(message.numbers)
            self.on_stored(replica)
        elif isinstance(message, PutCheckpoint):
            replica.checkpoints.offer(message.checkpoint, peer.name)
        elif isinstance(message, CheckpointStored):
            replica.checkpoints.on_stored(peer.name, message)
        elif other.stream:
            other.stream.credit(message.weight)

    # What a replica reports

    def on_lost_blobs(self, replica: Replica, arrival: Arrival) -> None:
        if arrival.author and replica.state.opening and (home := self.homes.get(replica.job)):
            home.lost_results.redo(arrival.records, arrival.lost)

    def on_taken(self, replica: Replica, arrival: Arrival) -> None:
        home = self.homes.get(replica.job)
        if home and arrival.holder:
            home.client.on_records_from_holder()
        if replica.job not in self._advertised or (home and not _lends_current_round(home)):
            self.review(replica.job)
        if home and replica.state.opening:
            if arrival.author:
                home.durability.acknowledge_when_stored(arrival, arrival.author)
            if role := home.role:
                role.on_records(arrival.records, arrival.author)
            else:
                home.announce()

    def on_stored(self, replica: Replica) -> None:
        if home := self.homes.get(replica.job):
            self._context.world.soon(home.durability.acknowledge)
            if self._context.gives_up(replica.job):
                self.review(replica.job)

    def on_first_checkpoint(self, replica: Replica, task: bytes) -> None:
        if (home := self.homes.get(replica.job)) and (role := home.role):
            role.queue.mark_as_resumed(task)

    def on_refused(
        self, replica: Replica, arrivals: Sequence[Arrival], failure: TransferFailure | None
    ) -> None:
        job, context = replica.job, self._context
        decisions.note(job, "records must come again: %s", failure or "an earlier one is missing")
        if replica.state.opening is None:
            self.remove(job)
            self.review(job)
        for arrival in arrivals:
            if arrival.author and (home := self.homes.get(job)) and (role := home.role):
                role.on_refused(arrival.records, arrival.author)
        for author in dict.fromkeys(arrival.author for arrival in arrivals if arrival.author):
            context.world.later(REFETCH_SECONDS, partial(context.tell, author, Resync(job)))
        for name in dict.fromkeys(arrival.holder for arrival in arrivals if arrival.holder):
            replica.stop_exchange(name)
            context.world.later(REFETCH_SECONDS, partial(self._follow_again, replica, name))
        if failure and failure.kind == "no room":
            self.on_no_room(job, failure)

    def on_no_room(self, job: str, failure: TransferFailure) -> None:
        if self._context.has_room_for(job):
            log.warning("leaving job %s to other overlords: %s", job, failure.text)
            self.decline(job)

    # Deciding where the home is

    def review_all(self) -> None:
        for job in dict.fromkeys([*self.views, *self.replicas, *self.index.jobs()]):
            self.review(job)

    def review(self, job: str) -> None:
        """Acts on whatever has changed about the job, its holders or the ring."""
        replica = self.replicas.get(job)
        if replica and replica.state.opening is None:
            if job in self.homes:
                return  # its opening record is on the way in
            replica = None
        if replica:
            self._decide_home(replica)
            self._advertise(replica)
        self._act_on(job, replica, self._current_view(job, replica))
        if home := self.homes.get(job):
            home.durability.invite()
            home.durability.acknowledge()
            home.replica.checkpoints.review()
            home.announce()

    def _decide_home(self, replica: Replica) -> None:
        context, job = self._context, replica.job
        rival = self.index.home(job)
        if home := self.homes.get(job):
            outranked = rival and (rival[1].term, rival[0]) > (replica.term, context.name)
            if outranked or home.durability.may_retire():
                self.homes.pop(job).close()
        elif rival is None and context.knows_ring and self._is_next_home(job):
            replica.cut_off(lambda name: True)
            self._become_home(replica, max(replica.term, self.index.latest_term(job)) + 1)
            if replica.state.status == "running":
                log.info("took over job %s (%s)", job, replica.state.spec.title)
        if rival and job not in self.homes:
            replica.term = max(replica.term, rival[1].term)

    def _become_home(self, replica: Replica, term: int) -> None:
        replica.term = term
        self.homes[replica.job] = Home(self._context, replica, self.index, self._roles)

    def _is_next_home(self, job: str) -> bool:
        """The holder with the lowest name takes over. Those that are retiring come last."""
        context = self._context
        candidates = {peer.name for peer in context.candidates(job)}
        return all(
            (name not in candidates, name) > (context.gives_up(job), context.name)
            for name in self.index.holders(job)
        )

    def _advertise(self, replica: Replica) -> None:
        home = replica.job in self.homes
        running = home and replica.state.status == "running"
        job_round = replica.state.job_round if running else None
        info = ReplicaInfo(replica.job, replica.term, home, job_round, replica.checked)
        old = self._advertised.get(replica.job)
        self._advertised[replica.job] = info
        if old is None or old.checked != info.checked or ((old.home or home) and old != info):
            self._context.ring.broadcast(Replicas((info,)))

    def _current_view(self, job: str, replica: Replica | None) -> JobView:
        if job in self.homes:
            return JobView(HomeState.HERE, running=self._advertised[job].job_round)
        if home := self.index.home(job):
            name, info = home
            peer = self._context.ring.peers.get(name)
            if peer and peer.load:
                return JobView(HomeState.ELSEWHERE, RemoteHome(peer, info.term), info.job_round)
        return JobView(HomeState.VACANT) if replica or self.index.holders(job) else UNKNOWN

    def _act_on(self, job: str, replica: Replica | None, view: JobView) -> None:
        old = self._change_view(job, view)
        moved = not view.has_same_home(old)
        if replica and not view.is_here:
            if moved:
                replica.cut_off(lambda name: True)
            has_room = self._context.has_room_for(job)
            if view.remote and not replica.peers and has_room:
                replica.follow(view.remote.peer.name)
        if moved or view.running != old.running:
            self._take_role(job, view, moved)
        if moved and view.state is not HomeState.VACANT:
            self._tell_spokes(job, Resync(job))

    def _change_view(self, job: str, view: JobView) -> JobView:
        """Returns the view that this replaces."""
        old = self.view(job)
        if view.state is not old.state:
            assert view.state in NEXT_STATES[old.state], (job, old.state, view.state)
            where = view.remote.peer.name if view.remote else view.state.name.lower()
            decisions.note(job, "its home is %s", where)
        if view.state is HomeState.UNKNOWN:
            self.views.pop(job, None)
        else:
            self.views[job] = view
        return old

    def _take_role(self, job: str, view: JobView, moved: bool) -> None:
        if view.state is HomeState.VACANT:
            self._roles.await_home(job)
        elif view.running is None:
            self._roles.close(job, stop_drones=view.state is not HomeState.UNKNOWN)
        elif view.remote:
            self._roles.borrow(job, view.running, view.remote.peer.name)
        else:
            home = self.homes[job]
            role = self._roles.serve(home.replica, home.announce, home.durability)
            if moved:
                role.pause(self._context.claim_seconds)

    def _follow_again(self, replica: Replica, name: str) -> None:
        if replica.closed or name in replica.peers:
            return
        if replica.job in self.homes:
            self._context.ring.send(name, Resync(replica.job))
        else:
            self.review(replica.job)


def _lends_current_round(home: Home) -> bool:
    state, role = home.replica.state, home.role
    if state.status != "running":
        return role is None
    return role is not None and role.queue.job_round.round == state.round
