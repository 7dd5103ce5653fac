"""Which jobs this overlord holds, and where each job's home is.

There is no election. A holder that sees no home, and no holder with a better right, says that it
is the home, in a term above any it has seen. Of two homes that meet, the lower term gives way.
"""

import logging
from collections import OrderedDict
from collections.abc import Callable, Sequence
from enum import Enum
from functools import partial
from typing import NamedTuple

from hive import limits
from hive.journal.port import Recovered
from hive.overlord.core.context import OverlordContext, Route
from hive.overlord.core.replication.home import Home
from hive.overlord.core.replication.replica import Replica
from hive.overlord.core.replication.replica_index import ReplicaIndex
from hive.overlord.core.scheduling.roles import JobRoles
from hive.ring.members import Peer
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
from hive.wire.tasks import JobRound

log = logging.getLogger("hive")

TOMBSTONES = 100_000
CARDS_PER_MESSAGE = 50
REFETCH = 0.5
FIRST_TERM = 2
"""Above the term in which a restarted overlord that finds itself alone takes its jobs up again."""


class RemoteHome(NamedTuple):
    """A home within reach, over one particular link."""

    peer: Peer
    term: int


class Whereabouts(Enum):
    HERE = "here"
    UNDECIDED = "held by somebody, with no home yet"
    UNKNOWN = "held by nobody within reach"


class Ownership:
    def __init__(
        self, node: OverlordContext, market: JobRoles, tell_spokes: Callable[[str, Message], None]
    ) -> None:
        self.copies: dict[str, Replica] = {}
        self.homes: dict[str, Home] = {}
        self.directory = ReplicaIndex()
        self.forgotten: OrderedDict[str, None] = OrderedDict()
        self._node = node
        self._market = market
        self._tell_spokes = tell_spokes
        self._views: dict[str, tuple[RemoteHome | Whereabouts, JobRound | None]] = {}
        self._cards: dict[str, ReplicaInfo] = {}

    def recover(self, jobs: Sequence[Recovered], forgotten: Sequence[str]) -> None:
        self.forgotten.update(dict.fromkeys(forgotten))
        for found in jobs:
            copy = self.copies[found.job] = Replica(self._node, found.job, self)
            copy.recover(found.records, found.idle)
            self.review(found.job)

    def where(self, job: str) -> RemoteHome | Whereabouts:
        view = self._views.get(job)
        return view[0] if view else Whereabouts.UNKNOWN

    def is_finished(self, job: str) -> bool:
        place, brief = self._views.get(job, (Whereabouts.UNKNOWN, None))
        return brief is None and (place is Whereabouts.HERE or isinstance(place, RemoteHome))

    def any_undecided(self) -> bool:
        return any(place is Whereabouts.UNDECIDED for place, _ in self._views.values())

    # Coming and going

    def open(self, job: str) -> str | None:
        """Makes this overlord the home of a new job, or says why not."""
        node = self._node
        if node.disk_trouble:
            return f"{node.name} has no room for new jobs: {node.disk_trouble}"
        if not self._make_room():
            return f"{node.name} already holds {limits.JOBS} unfinished jobs"
        self._drop(job)  # a lost home's invitation may still be waiting for its blobs
        copy = self.copies[job] = Replica(node, job, self)
        copy.term = FIRST_TERM
        self.homes[job] = Home(node, copy, partial(self.directory.holders, job))
        self._views[job] = Whereabouts.HERE, None
        self._tell_spokes(job, Resync(job))  # drones may have worked on it for a lost home
        return None

    def forget(self, job: str) -> None:
        if job in self.forgotten:
            return
        self.forgotten[job] = None
        if len(self.forgotten) > TOMBSTONES:
            self.forgotten.popitem(last=False)
        self._drop(job)
        self.directory.drop_job(job)
        self._node.journal.forget(job)
        self._tell_spokes(job, Forget(job))

    def forget_everywhere(self, job: str) -> None:
        self._node.ring.broadcast(Forget(job))
        self.forget(job)

    def expire(self) -> None:
        now, longest = self._node.world.now(), self._node.config.keep
        for job, home in list(self.homes.items()):
            if home.dispatch:
                home.seal_if_abandoned()
            elif home.copy.ledger.opening and not home.copy.watchers:
                keep = home.copy.ledger.spec.keep
                if now - home.copy.last_active > (longest if keep is None else min(keep, longest)):
                    self.forget_everywhere(job)

    def handed_over(self) -> bool:
        """Whether every job held here has a home and enough holders without this overlord."""
        keepers = {peer.name for peer in self._node.keepers()}
        needed = min(self._node.config.replicas, len(keepers))
        return not keepers or all(
            isinstance(self.where(job), RemoteHome)
            and len(keepers.intersection(self.directory.holders(job))) >= needed
            and all(mirror.stored.covers(copy.ledger.have) for mirror in copy.mirrors.values())
            for job, copy in self.copies.items()
        )

    # The other overlords

    def introduce(self, peer: Peer) -> None:
        self.directory.doubt(peer.name)
        cards = list(self._cards.values())
        for start in range(0, len(cards), CARDS_PER_MESSAGE):
            peer.link.send(Replicas(tuple(cards[start : start + CARDS_PER_MESSAGE])))

    def cut_off(self, name: str) -> None:
        for copy in self.copies.values():
            copy.cut_off(name.__eq__)
        for home in self.homes.values():
            if home.dispatch:
                home.dispatch.lose_borrower(name)

    def on_holding(self, peer: Peer, holding: Replicas) -> None:
        for card in holding.cards:
            if card.job in self.forgotten:
                peer.link.send(Forget(card.job))
            else:
                self.directory.note(peer.name, card)
                self.review(card.job)

    def on_mirror_message(
        self, peer: Peer, message: Follow | Replicate | Stored | Credit | Resync
    ) -> None:
        job = message.job
        copy = self.copies.get(job)
        if copy is None:
            if isinstance(message, Replicate):
                self._accept_invitation(job, message.records)
            return
        mirror = copy.mirrors.get(peer.name)
        if isinstance(message, Follow):
            if job in self.homes:
                mirror = copy.follow(peer.name)
            if mirror:
                copy.feed(peer.name, mirror, message)
                self.on_stored(copy)
        elif mirror is None:
            return
        elif isinstance(message, Resync):
            copy.follow(peer.name)
        elif isinstance(message, Replicate):
            copy.take(message.records, None, mirror)
        elif isinstance(message, Stored):
            mirror.stored.update(message.numbers)
            self.on_stored(copy)
        elif mirror.feed:
            mirror.feed.credit(message.weight)

    # What a copy reports

    def on_taken(self, copy: Replica, records: Sequence[Record], source: Route | None) -> None:
        home = self.homes.get(copy.job)
        ledger = copy.ledger
        if copy.job not in self._cards or (home and _working_round(home) != _due_round(copy)):
            self.review(copy.job)
        if home and ledger.opening:
            if source:
                home.safety.promise(records, source)
            if home.dispatch:
                home.dispatch.on_records(records, source)
            else:
                home.announce()

    def on_stored(self, copy: Replica) -> None:
        if home := self.homes.get(copy.job):
            self._node.world.soon(home.safety.confirm)
            if self._node.retiring:
                self.review(copy.job)

    def on_dropped(self, copy: Replica, records: Sequence[Record], source: Route | None) -> None:
        job, node = copy.job, self._node
        if copy.ledger.opening is None:
            self._drop(job)
        if source:
            if (home := self.homes.get(job)) and home.dispatch:
                home.dispatch.on_dropped(records, source)
            node.world.later(REFETCH, lambda: node.tell(source, Resync(job)))
            return
        for name in list(copy.mirrors):
            copy.unmirror(name)
            node.world.later(REFETCH, partial(self._follow_again, copy, name))

    # Deciding

    def review_all(self) -> None:
        for job in dict.fromkeys([*self._views, *self.copies, *self.directory.jobs()]):
            self.review(job)

    def review(self, job: str) -> None:
        copy = self.copies.get(job)
        if copy and copy.ledger.opening is None:
            if job in self.homes:
                return  # its opening record is on the way in
            copy = None
        if copy:
            self._decide_home(copy)
            self._advertise(copy)
        self._act_on(job, copy, *self._look(job, copy))
        if home := self.homes.get(job):
            home.safety.recruit()
            home.safety.confirm()
            home.announce()

    def _decide_home(self, copy: Replica) -> None:
        node, job = self._node, copy.job
        rival = self.directory.home(job)
        if home := self.homes.get(job):
            outranked = rival and (rival[1].term, rival[0]) > (copy.term, node.name)
            if outranked or home.safety.may_retire():
                self.homes.pop(job).close()
        elif rival is None and node.settled and self._is_heir(job):
            copy.term = max(copy.term, self.directory.latest_term(job)) + 1
            copy.cut_off(lambda name: True)
            self.homes[job] = Home(node, copy, partial(self.directory.holders, job))
            if copy.ledger.state == "running":
                log.info("took over job %s (%s)", job, copy.ledger.spec.title)
        if rival and job not in self.homes:
            copy.term = max(copy.term, rival[1].term)

    def _is_heir(self, job: str) -> bool:
        node = self._node
        keepers = {peer.name for peer in node.keepers()}
        return all(
            (name not in keepers, name) > (node.retiring, node.name)
            for name in self.directory.holders(job)
        )

    def _advertise(self, copy: Replica) -> None:
        home = copy.job in self.homes
        running = home and copy.ledger.state == "running"
        card = ReplicaInfo(copy.job, copy.term, home, copy.ledger.brief if running else None)
        old = self._cards.get(copy.job)
        self._cards[copy.job] = card
        if old is None or ((old.home or home) and old != card):
            self._node.ring.broadcast(Replicas((card,)))

    def _look(
        self, job: str, copy: Replica | None
    ) -> tuple[RemoteHome | Whereabouts, JobRound | None]:
        if job in self.homes:
            return Whereabouts.HERE, self._cards[job].brief
        if claim := self.directory.home(job):
            peer = self._node.ring.peers.get(claim[0])
            if peer and peer.load:
                return RemoteHome(peer, claim[1].term), claim[1].brief
        if copy or self.directory.holders(job):
            return Whereabouts.UNDECIDED, None
        return Whereabouts.UNKNOWN, None

    def _act_on(
        self,
        job: str,
        copy: Replica | None,
        place: RemoteHome | Whereabouts,
        brief: JobRound | None,
    ) -> None:
        was, had = self._views.get(job, (Whereabouts.UNKNOWN, None))
        self._views[job] = place, brief
        if copy and place is not Whereabouts.HERE:
            if place != was:
                copy.cut_off(lambda name: True)
            if isinstance(place, RemoteHome) and not copy.mirrors:
                copy.follow(place.peer.name)
        if place is Whereabouts.UNKNOWN:
            del self._views[job]
        if (place, brief) == (was, had):
            return
        if place is Whereabouts.UNDECIDED:
            self._market.await_home(job)
        elif brief is None:
            self._market.close(job, stop_drones=place is not Whereabouts.UNKNOWN)
        elif isinstance(place, RemoteHome):
            self._market.borrow(job, brief, place.peer.name)
        if home := self.homes.get(job):
            home.dispatch = self._market.serve(home) if brief else None
            if home.dispatch and place != was:
                home.dispatch.pause(self._node.grace)
        if place != was and place is not Whereabouts.UNDECIDED:
            self._tell_spokes(job, Resync(job))

    def _accept_invitation(self, job: str, records: Sequence[Record]) -> None:
        invited = len(records) == 1 and isinstance(records[0].head, Open)
        if invited and job not in self.forgotten and not self._node.retiring and self._make_room():
            copy = self.copies[job] = Replica(self._node, job, self)
            copy.take(records, None)

    def _follow_again(self, copy: Replica, name: str) -> None:
        if copy.closed or name in copy.mirrors:
            return
        if copy.job in self.homes:
            self._node.ring.send(name, Resync(copy.job))
        else:
            self.review(copy.job)

    def _make_room(self) -> bool:
        if len(self.copies) >= limits.JOBS:
            finished = (copy for job, copy in self.copies.items() if self.is_finished(job))
            if oldest := min(finished, key=lambda copy: copy.last_active, default=None):
                self.forget_everywhere(oldest.job)
        return len(self.copies) < limits.JOBS

    def _drop(self, job: str) -> None:
        if home := self.homes.pop(job, None):
            home.close()
            self._views.pop(job, None)
        if copy := self.copies.pop(job, None):
            copy.close()
        self._cards.pop(job, None)
        if job in self.forgotten:
            self._views.pop(job, None)
            self._market.close(job)


def _working_round(home: Home) -> int | None:
    return home.dispatch.pool.brief.round if home.dispatch else None


def _due_round(copy: Replica) -> int | None:
    return copy.ledger.round if copy.ledger.state == "running" else None
