"""Which jobs this overlord holds, and where each job's home is.

There is no election. A holder that sees no home, and no holder with a better right, says that it
is the home, in a term above any it has seen. Of two homes that meet, the lower term steps down.
"""

import logging
from collections import OrderedDict
from collections.abc import Callable, Sequence
from functools import partial

from hive import limits
from hive.journal.port import Recovered
from hive.overlord.core.context import OverlordContext, Route
from hive.overlord.core.replication.home import Home
from hive.overlord.core.replication.job_view import (
    NEXT_STATES,
    UNKNOWN,
    HomeState,
    JobView,
    RemoteHome,
)
from hive.overlord.core.replication.replica import Replica
from hive.overlord.core.replication.replica_index import ReplicaIndex
from hive.overlord.core.scheduling.roles import JobRoles
from hive.ring.members import Peer
from hive.wire import decisions
from hive.wire.messages import (
    Credit,
    Follow,
    Forget,
    Message,
    ReplicaInfo,
    Replicas,
    Replicate,
    Resync,
    Stored,
)
from hive.wire.records import Open, Record

log = logging.getLogger("hive")

FORGOTTEN_JOBS = 100_000
"""Ids remembered, so that a holder that was away does not bring such a job back."""
REPLICAS_PER_MESSAGE = 50
"""Each may carry a Spec of over 100 kB, and together they must fit a frame."""
REFETCH_SECONDS = 0.5
"""The pause before asking again for records whose blobs could not be fetched."""
FIRST_TERM = 2
"""Above the term in which a restarted overlord that finds itself alone takes its jobs up again."""


class Ownership:
    """Keeps this overlord's replicas, and makes it the home of those that it should be."""

    def __init__(
        self, context: OverlordContext, roles: JobRoles, tell_spokes: Callable[[str, Message], None]
    ) -> None:
        self.replicas: dict[str, Replica] = {}
        self.homes: dict[str, Home] = {}
        self.index = ReplicaIndex()
        self.forgotten: OrderedDict[str, None] = OrderedDict()
        self.views: dict[str, JobView] = {}
        self._context = context
        self._roles = roles
        self._tell_spokes = tell_spokes
        self._advertised: dict[str, ReplicaInfo] = {}

    def recover(self, jobs: Sequence[Recovered], forgotten: Sequence[str]) -> None:
        self.forgotten.update(dict.fromkeys(forgotten))
        for found in jobs:
            replica = self.replicas[found.job] = Replica(self._context, found.job, self)
            replica.recover(found.records, found.idle)
            self.review(found.job)

    def view(self, job: str) -> JobView:
        return self.views.get(job, UNKNOWN)

    def any_vacant(self) -> bool:
        return any(view.state is HomeState.VACANT for view in self.views.values())

    # Opening and deleting jobs

    def open(self, job: str) -> str | None:
        """Makes this overlord the home of a new job, or says why not."""
        context = self._context
        if context.disk_trouble:
            return f"{context.name} has no room for new jobs: {context.disk_trouble}"
        if not self._make_room():
            return f"{context.name} already holds {limits.JOBS} unfinished jobs"
        self._drop(job)  # a lost home's invitation may still be waiting for its blobs
        replica = self.replicas[job] = Replica(context, job, self)
        self._become_home(replica, FIRST_TERM)
        self._change_view(job, JobView(HomeState.OPENING))
        self._tell_spokes(job, Resync(job))  # drones may have worked on it for a lost home
        return None

    def forget(self, job: str) -> None:
        if job in self.forgotten:
            return
        self.forgotten[job] = None
        if len(self.forgotten) > FORGOTTEN_JOBS:
            self.forgotten.popitem(last=False)
        self._drop(job)
        self._change_view(job, UNKNOWN)
        self._roles.close(job)
        self.index.drop_job(job)
        self._context.journal.forget(job)
        self._tell_spokes(job, Forget(job))

    def forget_everywhere(self, job: str) -> None:
        self._context.ring.broadcast(Forget(job))
        self.forget(job)

    def expire(self) -> None:
        now, longest = self._context.world.now(), self._context.config.keep
        for job, home in list(self.homes.items()):
            if home.role:
                home.seal_if_abandoned()
            elif home.replica.state.opening and not home.replica.watchers:
                keep = home.replica.state.spec.keep
                if now - home.replica.last_active > (
                    longest if keep is None else min(keep, longest)
                ):
                    self.forget_everywhere(job)

    def handed_over(self) -> bool:
        """Whether every job held here has a home and enough holders without this overlord."""
        candidates = {peer.name for peer in self._context.candidates()}
        needed = min(self._context.config.replicas, len(candidates))
        return not candidates or all(
            self.view(job).remote
            and len(candidates.intersection(self.index.holders(job))) >= needed
            and all(peer.stored.covers(replica.state.have) for peer in replica.peers.values())
            for job, replica in self.replicas.items()
        )

    # The other overlords

    def introduce(self, peer: Peer) -> None:
        self.index.start_refresh(peer.name)
        infos = list(self._advertised.values())
        for start in range(0, len(infos), REPLICAS_PER_MESSAGE):
            peer.link.send(Replicas(tuple(infos[start : start + REPLICAS_PER_MESSAGE])))

    def cut_off(self, name: str) -> None:
        for replica in self.replicas.values():
            replica.cut_off(name.__eq__)
        for home in self.homes.values():
            if role := home.role:
                role.lose_borrower(name)

    def on_replicas(self, peer: Peer, message: Replicas) -> None:
        for info in message.replicas:
            if info.job in self.forgotten:
                peer.link.send(Forget(info.job))
            else:
                self.index.note(peer.name, info)
                self.review(info.job)

    def on_holder_message(
        self, peer: Peer, message: Follow | Replicate | Stored | Credit | Resync
    ) -> None:
        """One that belongs to an exchange which has since ended needs nothing done."""
        job = message.job
        replica = self.replicas.get(job)
        if replica is None:
            if isinstance(message, Replicate):
                self._accept_invitation(job, message.records)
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
            replica.take(message.records, None, other)
        elif isinstance(message, Stored):
            other.stored.update(message.numbers)
            self.on_stored(replica)
        elif other.stream:
            other.stream.credit(message.weight)

    # What a replica reports

    def on_taken(self, replica: Replica, records: Sequence[Record], source: Route | None) -> None:
        home = self.homes.get(replica.job)
        if replica.job not in self._advertised or (home and not _lends_current_round(home)):
            self.review(replica.job)
        if home and replica.state.opening:
            if source:
                home.durability.acknowledge_when_stored(records, source)
            if role := home.role:
                role.on_records(records, source)
            else:
                home.announce()

    def on_stored(self, replica: Replica) -> None:
        if home := self.homes.get(replica.job):
            self._context.world.soon(home.durability.acknowledge)
            if self._context.retiring:
                self.review(replica.job)

    def on_dropped(self, replica: Replica, records: Sequence[Record], source: Route | None) -> None:
        job, context = replica.job, self._context
        if replica.state.opening is None:
            self._drop(job)
        if source:
            if (home := self.homes.get(job)) and (role := home.role):
                role.on_dropped(records, source)
            context.world.later(REFETCH_SECONDS, lambda: context.tell(source, Resync(job)))
            return
        for name in list(replica.peers):
            replica.stop_exchange(name)
            context.world.later(REFETCH_SECONDS, partial(self._follow_again, replica, name))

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
            home.announce()

    def _decide_home(self, replica: Replica) -> None:
        context, job = self._context, replica.job
        rival = self.index.home(job)
        if home := self.homes.get(job):
            outranked = rival and (rival[1].term, rival[0]) > (replica.term, context.name)
            if outranked or home.durability.may_retire():
                self.homes.pop(job).close()
        elif rival is None and context.settled and self._is_next_home(job):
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
        candidates = {peer.name for peer in context.candidates()}
        return all(
            (name not in candidates, name) > (context.retiring, context.name)
            for name in self.index.holders(job)
        )

    def _advertise(self, replica: Replica) -> None:
        home = replica.job in self.homes
        running = home and replica.state.status == "running"
        job_round = replica.state.job_round if running else None
        info = ReplicaInfo(replica.job, replica.term, home, job_round)
        old = self._advertised.get(replica.job)
        self._advertised[replica.job] = info
        if old is None or ((old.home or home) and old != info):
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
            if view.remote and not replica.peers:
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
            role = self._roles.serve(job, home.replica.state, home.announce)
            if moved:
                role.pause(self._context.grace)

    def _accept_invitation(self, job: str, records: Sequence[Record]) -> None:
        invited = len(records) == 1 and isinstance(records[0].head, Open)
        if (
            invited
            and job not in self.forgotten
            and not self._context.retiring
            and self._make_room()
        ):
            replica = self.replicas[job] = Replica(self._context, job, self)
            replica.take(records, None)

    def _follow_again(self, replica: Replica, name: str) -> None:
        if replica.closed or name in replica.peers:
            return
        if replica.job in self.homes:
            self._context.ring.send(name, Resync(replica.job))
        else:
            self.review(replica.job)

    def _make_room(self) -> bool:
        if len(self.replicas) >= limits.JOBS:
            finished = (each for job, each in self.replicas.items() if self.view(job).is_finished)
            if oldest := min(finished, key=lambda replica: replica.last_active, default=None):
                self.forget_everywhere(oldest.job)
        return len(self.replicas) < limits.JOBS

    def _drop(self, job: str) -> None:
        if home := self.homes.pop(job, None):
            home.close()
            self._change_view(job, UNKNOWN)
        if replica := self.replicas.pop(job, None):
            replica.close()
        self._advertised.pop(job, None)


def _lends_current_round(home: Home) -> bool:
    state, role = home.replica.state, home.role
    if state.status != "running":
        return role is None
    return role is not None and role.queue.job_round.round == state.round
