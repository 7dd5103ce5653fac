"""Takes in drones and clients, and keeps the drones spread evenly over the ring."""

import logging
from collections.abc import Callable

from hive.overlord.core.context import OverlordContext
from hive.overlord.core.scheduling.lender import Lender
from hive.overlord.core.scheduling.takers import RegisteredDrone
from hive.ring.members import Peer
from hive.wire.messages import Hello, Load, Register, Registered
from hive.wire.tasks import Address
from hive.wire.world import Link, Loss

log = logging.getLogger("hive")

MOVE_SECONDS = 2.0
"""How long a drone that was sent elsewhere counts as gone."""
STAY_SECONDS = 15.0
"""How long one that could not get there is left alone."""
SPOKES = 4096
"""Well above the drones and clients that one overlord can keep busy."""


class Registration:
    """Knows the spokes of this overlord, and tells the ring what its drones can run."""

    def __init__(
        self, context: OverlordContext, lender: Lender, on_gone: Callable[[str, Loss | None], None]
    ) -> None:
        self.names: dict[Link, str] = {}
        self._context = context
        self._lender = lender
        self._on_gone = on_gone
        self._next_step = 0
        self._load: Load | None = None
        self._neighbours = self._find_neighbours()
        self._evening_out = False

    @property
    def load(self) -> Load:
        context = self._context
        indexes = {offer: index for index, offer in enumerate(context.offers)}
        workers = tuple((name, indexes[offer]) for name, offer in context.workers.items())
        addresses = tuple(context.addresses.items())
        drones, paused = len(self._lender.drones), context.paused_offers
        return Load(drones, context.offers, context.retiring, workers, addresses, paused)

    def on_hello(self, link: Link) -> None:
        def answer(peer: Peer | None) -> None:
            usable = peer and peer.direct and peer in self._context.candidates()
            link.send(Hello(peer.address if peer and usable else None))

        steps = self._next_step % (len(self._context.ring.peers) + 1)
        self._next_step = steps + 1
        self._context.ring.walk(steps, answer)

    def on_register(self, link: Link, request: Register) -> None:
        context, drones = self._context, self._lender.drones
        name = self.names.get(link)
        if name is None:
            if context.leaving or len(context.spokes) >= SPOKES:
                link.close()
                return
            name = request.name or f"{request.label}-{context.world.random.randbytes(3).hex()}"
            if old := context.spokes.get(name):
                old.close()
                self.on_loss(old, None)
            self.names[link] = name
            context.spokes[name] = link
            if request.offer.slots:
                self._lender.add_drone(RegisteredDrone(name, link, request))
                context.addresses[name] = Address(link.host, request.port)
                verb = "came over" if request.name else "joined"
                slots = request.offer.slots
                log.info("drone %s %s, with %d slot%s", name, verb, slots, "s" * (slots > 1))
        elif name in drones:
            drones[name].offer = request.offer
        link.send(Registered(name, context.name, self._neighbours))
        if name in drones:
            self.on_change()

    def on_loss(self, link: Link, loss: Loss | None) -> None:
        name = self.names.pop(link, None)
        if name is None:
            return
        del self._context.spokes[name]
        self._on_gone(name, loss)
        if drone := self._lender.remove_drone(name):
            del self._context.addresses[name]
            claim_seconds = self._context.claim_seconds
            self._context.note_worker_lost()
            if drone.leaving:
                log.info("drone %s left", name)
                claim_seconds = 0.0
            elif self._is_moving(drone):
                claim_seconds = self._context.moving_claim_seconds
            elif loss:
                log.warning("lost drone %s: %s", name, loss.value)
            self._lender.lose(drone, claim_seconds)
            self.on_change()

    def disconnect_all(self) -> None:
        """Closes the link to every spoke, which then registers with a neighbour."""
        for drone in self._lender.drones.values():
            drone.sent_away = self._context.world.now()
        for link in list(self.names):
            link.close()
            self.on_loss(link, None)

    def on_change(self) -> None:
        """Drones or overlords have come or gone."""
        context = self._context
        drones = self._lender.drones.values()
        context.offers = tuple(dict.fromkeys(d.offer for d in drones if not d.paused))
        context.paused_offers = tuple(dict.fromkeys(d.offer for d in drones if d.paused))
        context.workers = {drone.name: drone.offer for drone in drones if drone.willing}
        if (load := self.load) != self._load:
            self._load = load
            context.ring.broadcast(load)
        context.world.soon(self._tell_neighbours)
        self._lender.wake_all()
        self._even_out_later()

    def _find_neighbours(self) -> tuple[Address, ...]:
        addresses = self._context.ring.addresses()
        return tuple(dict.fromkeys(addresses[:1] + addresses[-1:]))

    def _tell_neighbours(self) -> None:
        if (neighbours := self._find_neighbours()) != self._neighbours:
            self._neighbours = neighbours
            for link, name in self.names.items():
                link.send(Registered(name, self._context.name, neighbours))

    def _is_moving(self, drone: RegisteredDrone, seconds: float = MOVE_SECONDS) -> bool:
        return drone.sent_away is not None and self._context.world.now() - drone.sent_away < seconds

    def _even_out_later(self) -> None:
        if not self._evening_out:
            self._evening_out = True
            # The jitter keeps two overlords from sending a drone to the same place at once.
            self._context.world.later(
                0.05 + 0.1 * self._context.world.random.random(), self._even_out
            )

    def _even_out(self) -> None:
        self._evening_out = False
        drones = [drone for drone in self._lender.drones.values() if not self._is_moving(drone)]
        loads = {p: p.load.drones for p in self._context.candidates() if p.load and p.direct}
        fewest = min(loads.values(), default=len(drones))
        movable = [d for d in drones if not d.pinned and not self._is_moving(d, STAY_SECONDS)]
        if len(drones) - fewest >= 2 and movable:
            emptiest = [peer for peer, count in loads.items() if count == fewest]
            movable[-1].sent_away = self._context.world.now()
            movable[-1].send(Hello(self._context.world.random.choice(emptiest).address))
            self._even_out_later()
            self._context.world.later(STAY_SECONDS, self._even_out_later)
