"""An overlord's place in the ring.

Every overlord keeps a link to every other, and the ring is the linked names in sorted order. A
name lasts for one process, so a restarted overlord is simply a new member. No overlord believes
another that a third is dead; it only asks, with Who, whether anyone can still reach it.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Protocol

from hive.ring.contacts import Contact, Contacts
from hive.ring.heartbeat import HeartbeatMonitor
from hive.ring.tunnel import TunnelLink, Tunnels
from hive.wire.messages import (
    EnterRing,
    Heartbeat,
    Load,
    Located,
    Member,
    Message,
    SetPredecessor,
    Tunnel,
    Welcome,
    Who,
    unexpected,
)
from hive.wire.tasks import Address
from hive.wire.world import Link, Loss, World

REDIAL_SECONDS = 0.3
"""How long a closed link has to come back before the others are asked about it."""
ANSWER_SECONDS = 0.7
"""How long the others have to answer. It is waited out only if one of them is silent too."""
SEARCH_SECONDS = 1.0
"""How often the known addresses without a link are looked at, to dial those that are due."""
WALK_SECONDS = 1.0
"""A Who that takes longer was lost with a link, and its asker goes on without it."""
PROBE_SECONDS = 10.0
"""The longest pause between discovery broadcasts, and so the time for a split ring to merge."""


@dataclass(eq=False)
class Peer:
    """Another overlord, over one particular link."""

    name: str
    address: Address
    link: Link
    dialler: str
    load: Load | None = None
    """None until it has told us all that it holds."""

    @property
    def direct(self) -> bool:
        return not isinstance(self.link, TunnelLink)


class RingListener(Protocol):
    """What the ring tells the overlord."""

    def on_accept(self, link: Link) -> None: ...

    def on_linked(self, peer: Peer, new: bool) -> None: ...

    def on_unlinked(self, name: str) -> None:
        """Messages may have been lost. It is a suspect until `on_linked` or `on_lost`."""

    def on_lost(self, peer: Peer) -> None: ...

    def on_peer_message(self, peer: Peer, message: Message) -> None: ...


class Ring:
    """Keeps a link to every other overlord, and decides when one is lost."""

    def __init__(
        self,
        world: World,
        heartbeats: HeartbeatMonitor,
        name: str,
        port: int,
        seeds: Sequence[Address],
        listener: RingListener,
    ) -> None:
        self.name = name
        self.port = port
        self.peers: dict[str, Peer] = {}
        self.suspects: dict[str, Peer] = {}
        self._world = world
        self._heartbeats = heartbeats
        self._listener = listener
        self._contacts = Contacts(seeds, world.now())
        self._tunnels = Tunnels(world, name, self, listener.on_accept)
        self._links: dict[Link, Peer] = {}
        self._dialling: dict[Link, Contact] = {}
        self._order = [name]
        self._told_successor = name
        self._requests = count(1)
        self._walks: dict[int, Callable[[Peer | None], None]] = {}

    def start(self) -> None:
        self._probe(0.1)
        self._search()

    @property
    def successor(self) -> str:
        return self._order[bisect_right(self._order, self.name) % len(self._order)]

    @property
    def predecessor(self) -> str:
        return self._order[bisect_left(self._order, self.name) - 1]

    def onward(self) -> list[Peer]:
        """The other overlords, from the successor round to the predecessor."""
        here = bisect_left(self._order, self.name)
        return [self.peers[name] for name in self._order[here + 1 :] + self._order[:here]]

    def addresses(self) -> list[Address]:
        return [peer.address for peer in self.onward() if peer.direct]

    def send(self, name: str, message: Message) -> None:
        if peer := self.peers.get(name):
            peer.link.send(message)

    def broadcast(self, message: Message) -> None:
        for peer in self.peers.values():
            peer.link.send(message)

    def walk(self, steps: int, then: Callable[[Peer | None], None]) -> None:
        """Finds the overlord `steps` ahead. None stands for this one, or for no answer."""
        request = next(self._requests)
        self._walks[request] = then
        self._world.later(WALK_SECONDS, lambda: self._end_walk(request, None))
        self._on_who(Who(steps, self.name, request))

    def admit(self, link: Link, entry: EnterRing) -> None:
        """The other side dialled, and turns out to be an overlord."""
        old = self.peers.get(entry.name)
        peer = Peer(entry.name, Address(link.host, entry.port), link, dialler=entry.name)
        # When two dial each other at once, both keep the link that the lower name dialled.
        if entry.name == self.name or (
            old and (not old.direct, old.dialler) < (not peer.direct, peer.dialler)
        ):
            link.close()
            return
        link.hand_to(self)
        self._link(peer)
        self._learn(link, entry)

    def on_message(self, link: Link, message: Message) -> None:
        peer = self._links.get(link)
        if isinstance(message, Heartbeat):
            self._heartbeats.on_heartbeat(link, message)
        elif peer is None:
            if not isinstance(message, Welcome):
                raise unexpected(message, "an overlord that is dialling")
            self._on_welcome(link, message.name)
        elif isinstance(message, EnterRing):
            self._learn(link, message)
        elif isinstance(message, SetPredecessor):
            self._on_set_predecessor(peer, message)
        elif isinstance(message, Who):
            self._on_who(message)
        elif isinstance(message, Located):
            self._on_located(peer, message)
        elif isinstance(message, Tunnel):
            self._tunnels.on_tunnel(link, message, self._direct_link(message.target))
        else:
            self._listener.on_peer_message(peer, message)

    def on_loss(self, link: Link, loss: Loss) -> None:
        if contact := self._dialling.pop(link, None):
            self._on_dial_failed(contact, loss)
        elif peer := self._links.get(link):
            self._unlink(peer)
            self.suspects[peer.name] = peer
            self._listener.on_unlinked(peer.name)
            if peer.direct:
                self._dial(self._contacts.hear_of(peer.address, self._world.now(), peer.name))
            wait = 0.0 if loss is Loss.SILENT else REDIAL_SECONDS
            self._world.later(wait, lambda: self._ask_about_suspect(peer))

    # Finding the others

    def _probe(self, pause: float) -> None:
        self._world.probe(lambda at: self._dial(self._contacts.hear_of(at, self._world.now())))
        self._world.later(pause, lambda: self._probe(min(2 * pause, PROBE_SECONDS)))

    def _search(self) -> None:
        now = self._world.now()
        for contact in self._contacts:
            if contact.due <= now:
                self._dial(contact)
        self._world.later(SEARCH_SECONDS, self._search)

    def _dial(self, contact: Contact) -> None:
        if contact.link or contact.name == self.name or self._direct_link(contact.name):
            return
        contact.link = self._heartbeats.watch(self._world.dial(contact.address, self))
        self._dialling[contact.link] = contact

    def _on_dial_failed(self, contact: Contact, loss: Loss) -> None:
        self._contacts.failed(contact, self._world.now())
        if loss is Loss.REFUSED:
            self._lose(contact.name)
        # A firewall may refuse too, so the second refusal in a row is worth asking about.
        if contact.name not in ("", *self.peers) and (
            loss is not Loss.REFUSED or contact.failures == 2
        ):
            self._ask_about(contact.name)

    def _on_welcome(self, link: Link, name: str) -> None:
        contact = self._dialling.pop(link, None)
        if contact:
            if contact.name != name:
                self._lose(contact.name)
            contact.link, contact.name = None, name
        if name == self.name or self._direct_link(name) or (not contact and name in self.peers):
            link.close()
        else:
            address = contact.address if contact else Address("", 0)
            self._link(Peer(name, address, link, dialler=self.name))

    def _learn(self, link: Link, entry: EnterRing) -> None:
        for member in entry.members:
            address = member.address.told_by(link.host)
            if address.host and member.name != self.name and member.name not in self.peers:
                self._dial(self._contacts.hear_of(address, self._world.now(), member.name))

    def _direct_link(self, name: str) -> Link | None:
        peer = self.peers.get(name)
        return peer.link if peer and peer.direct else None

    # Who is in

    def _link(self, peer: Peer) -> None:
        old = self.peers.get(peer.name)
        if old:
            old.link.close()
            self._unlink(old)
            self._listener.on_unlinked(old.name)
        old = self.suspects.pop(peer.name, old)
        if peer.direct:
            self._contacts.hear_of(peer.address, self._world.now(), peer.name)
        else:
            named = (c.address for c in self._contacts if c.name == peer.name)
            peer.address = next(named, peer.address)
        peer.link.send(self._entry())
        self.peers[peer.name] = self._links[peer.link] = peer
        self._reorder()
        self._listener.on_linked(peer, new=old is None)

    def _unlink(self, peer: Peer) -> None:
        del self.peers[peer.name], self._links[peer.link]
        self._reorder()
        self._tunnels.on_loss(peer.link)

    def _lose(self, name: str) -> None:
        if peer := self.suspects.pop(name, None):
            self._listener.on_lost(peer)

    def _entry(self) -> EnterRing:
        members = tuple(Member(p.name, p.address) for p in self.peers.values() if p.direct)
        return EnterRing(self.name, self.port, members)

    def _reorder(self) -> None:
        self._order = sorted([self.name, *self.peers])
        self._world.soon(self._tell_successor)

    def _tell_successor(self) -> None:
        if self.successor != self._told_successor:
            self._told_successor = self.successor
            self.send(self.successor, SetPredecessor())

    def _on_set_predecessor(self, peer: Peer, message: SetPredecessor) -> None:
        if message.gap:
            self._lose(message.gap)
        elif peer.name != self.predecessor:
            peer.link.send(self._entry())  # it has missed somebody who stands between us

    # Looking for an overlord with Who

    def _ask_about_suspect(self, suspect: Peer) -> None:
        def give_up() -> None:
            if self.suspects.get(suspect.name) is not suspect:
                return
            if any(link.target == suspect.name for link in self._tunnels.open.values()):
                self._world.later(REDIAL_SECONDS, give_up)  # another overlord can reach it
            else:
                self._lose(suspect.name)

        if self.suspects.get(suspect.name) is suspect:
            self._ask_about(suspect.name)
            self._world.later(ANSWER_SECONDS if self.peers else 0.0, give_up)

    def _ask_about(self, name: str) -> None:
        self.send(self.predecessor, Who(-len(self.peers), self.name, 0, name))

    def _on_who(self, who: Who) -> None:
        if who.steps > 0 and self.peers:
            self.send(self.successor, Who(who.steps - 1, who.asker, who.request))
        elif who.steps < 0:
            self._look_for_suspect(who)
        elif who.asker == self.name:
            self._end_walk(who.request, None)
        else:
            self.send(who.asker, Located(who.request))

    def _look_for_suspect(self, who: Who) -> None:
        link = self._direct_link(who.suspect)
        fresh = link and self._world.now() - link.heard < self._heartbeats.dead_after / 2
        behind = [p.name for p in reversed(self.onward()) if p.name != who.suspect]
        if fresh:
            self.send(who.asker, Located(who.request, who.suspect))
        elif who.steps < -1 and behind and behind[0] != who.asker:
            self.send(behind[0], Who(who.steps + 1, who.asker, who.request, who.suspect))
        else:
            self.send(who.asker, SetPredecessor(gap=who.suspect))

    def _on_located(self, peer: Peer, answer: Located) -> None:
        if not answer.suspect:
            self._end_walk(answer.request, peer)
        elif answer.suspect not in self.peers:
            self._heartbeats.watch(self._tunnels.open_to(peer.link, answer.suspect))

    def _end_walk(self, request: int, peer: Peer | None) -> None:
        if then := self._walks.pop(request, None):
            then(peer)
