"""How a drone or client finds an overlord, and finds another when that one is gone."""

from collections import deque
from collections.abc import Sequence
from typing import Protocol

from msgspec.structs import replace

from hive.ring.heartbeat import HeartbeatMonitor
from hive.wire.messages import Heartbeat, Hello, Message, Register, Registered, Welcome, unexpected
from hive.wire.tasks import Address, Offer
from hive.wire.world import Link, Loss, World

STAGGER = 0.1
"""A candidate's head start over the next one, so that a silent one delays nobody for long."""
LONGEST_PAUSE = 1.0
"""Between passes over the candidates. An overlord that comes back is found this quickly."""
AVOID_SECONDS = 1.0
"""How long an overlord that turned us away is left alone, so that another gets its chance."""
CANDIDATES = 32
"""Addresses tried in one pass, which is more overlords than most rings have."""
DIALS = 8
"""Answers to a broadcast that are dialled at once. Only the first to connect is kept."""


class Spoke(Protocol):
    """What the uplink tells its drone or client."""

    def on_attached(self) -> None:
        """Registered with an overlord that knows nothing of what was said before."""

    def on_detached(self, loss: Loss) -> None: ...

    def on_message(self, message: Message) -> None: ...


class Uplink:
    """A spoke's link to its supervisor."""

    def __init__(
        self,
        world: World,
        heartbeats: HeartbeatMonitor,
        seeds: Sequence[Address],
        me: Register,
        spoke: Spoke,
    ) -> None:
        self.name = me.name
        self.offer: Offer = me.offer
        self.overlord = ""
        """The supervisor's name, or empty while there is none."""
        self.address: Address | None = None
        self.failures: dict[Address, Loss] = {}
        """Why each address that was tried since the last success did not work."""
        self._world = world
        self._heartbeats = heartbeats
        self._seeds = tuple(seeds)
        self._me = me
        self._spoke = spoke
        self._link: Link | None = None
        self._fallbacks: tuple[Address, ...] = ()
        self._candidates: deque[Address] = deque(maxlen=CANDIDATES)
        self._dialling: dict[Link, Address] = {}
        self._placed = me.pinned or not me.offer.slots  # no need to ask where to register
        self._search = 0
        self._avoided: tuple[Address | None, float] = None, 0.0

    @property
    def hopeful(self) -> bool:
        """Whether an address that has not failed yet is being tried."""
        return bool(self._link) or any(at not in self.failures for at in self._dialling.values())

    @property
    def neighbours(self) -> list[Address]:
        """Other overlords that the supervisor has named."""
        return [address for address in self._fallbacks if address != self.address]

    @property
    def unsent(self) -> int:
        return self._link.unsent if self._link else 0

    def start(self) -> None:
        self._search += 1
        self._try_all(self._search, STAGGER)

    def close(self) -> None:
        self._search += 1
        self._close_links()
        self.overlord = ""

    def send(self, message: Message) -> None:
        """Dropped while there is no overlord; the spoke repeats what matters when attached."""
        if self._link and self.overlord:
            self._link.send(message)

    def reoffer(self, offer: Offer) -> None:
        self.offer = offer
        if self.overlord:
            self._register()

    def on_message(self, link: Link, message: Message) -> None:
        if isinstance(message, Heartbeat):
            self._heartbeats.on_heartbeat(link, message)
        elif isinstance(message, Welcome):
            self._on_welcome(link)
        elif link is not self._link:
            raise unexpected(message, "a node that is dialling an overlord")
        elif isinstance(message, Registered):
            self._on_registered(link, message)
        elif not isinstance(message, Hello):
            self._spoke.on_message(message)
        elif message.address:
            # The present link stays until the new one works.
            self._dial(message.address.told_by(link.host))
        elif not self.overlord:
            self._register()

    def on_loss(self, link: Link, loss: Loss) -> None:
        if link is self._link:
            self._link = None
            turned_away = not self.overlord  # as by an overlord that is leaving
            self._detach(loss)
            assert self.address is not None
            others = tuple(at for at in self._fallbacks if at != self.address)
            last = turned_away or loss is Loss.SILENT
            self._fallbacks = (*others, self.address) if last else (self.address, *others)
            if turned_away:
                self._avoided = self.address, self._world.now() + AVOID_SECONDS
            self.start()
        elif address := self._dialling.pop(link, None):
            if len(self.failures) < CANDIDATES or address in self.failures:
                self.failures[address] = loss
            if self._link is None:
                self._dial_next()
            elif not self.overlord:
                self._register()  # the overlord that we were sent to is out of reach

    def _try_all(self, search: int, pause: float) -> None:
        if search != self._search:
            return
        self._candidates.clear()
        self._candidates.extend(dict.fromkeys((*self._fallbacks, *self._seeds)))
        self._world.probe(self._on_found)
        self._stagger(search)
        pause = min(LONGEST_PAUSE, 1.5 * pause)
        wait = pause + STAGGER * len(self._candidates)
        self._world.later(wait, lambda: self._try_all(search, pause))

    def _stagger(self, search: int) -> None:
        if search == self._search and self._candidates:
            self._dial_next()
            self._world.later(STAGGER, lambda: self._stagger(search))

    def _on_found(self, address: Address) -> None:
        if self._link is None and len(self._dialling) < DIALS:
            self._dial(address)

    def _dial_next(self) -> None:
        while self._candidates and not self._dial(self._candidates.popleft()):
            pass

    def _dial(self, address: Address) -> bool:
        avoided = address == self._avoided[0] and self._world.now() < self._avoided[1]
        if avoided or address in self._dialling.values():
            return False
        self._dialling[self._heartbeats.watch(self._world.dial(address, self))] = address
        return True

    def _on_welcome(self, link: Link) -> None:
        address = self._dialling.pop(link, None)
        if address is None:
            return
        self._search += 1
        self._close_links()
        self.overlord = ""
        self._link, self.address = link, address
        if self._placed:
            self._register()
        else:
            self._placed = True
            link.send(Hello())

    def _register(self) -> None:
        if self._link:
            self._link.send(replace(self._me, name=self.name, offer=self.offer))

    def _on_registered(self, link: Link, answer: Registered) -> None:
        self.name = self.name or answer.name
        self._fallbacks = tuple(at.told_by(link.host) for at in answer.neighbours)
        if not self.overlord:
            self.overlord = answer.overlord
            self.failures.clear()
            self._spoke.on_attached()

    def _detach(self, loss: Loss) -> None:
        if self.overlord:
            self.overlord = ""
            self._spoke.on_detached(loss)

    def _close_links(self) -> None:
        for link in (*self._dialling, self._link):
            if link:
                link.close()
        self._dialling.clear()
        self._candidates.clear()
        self._link = None
