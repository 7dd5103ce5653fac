"""How a drone or client gets blobs straight from a drone that it knows only by name."""

from collections.abc import Callable, Collection
from math import inf

from hive.bounded_dict import BoundedDict
from hive.ring.uplink import Uplink
from hive.wire.messages import DroneFound, FindDrone
from hive.wire.tasks import Address
from hive.wire.world import AfterTransfer, Blobs, TransferFailure, World

AVOID_SECONDS = 600.0
"""How long a drone that could not be reached is left alone. A firewall makes each try slow."""
REMEMBERED_DRONES = 4096


class DroneFetcher:
    """Asks the supervisor for the drone's address, and tries that address once."""

    def __init__(self, world: World, uplink: Uplink, blobs: Blobs) -> None:
        self._world = world
        self._uplink = uplink
        self._blobs = blobs
        self._addresses: dict[str, Address] = BoundedDict(REMEMBERED_DRONES)
        self._avoid_until: dict[str, float] = BoundedDict(REMEMBERED_DRONES)
        self._waiting: dict[str, list[Callable[[Address | None], None]]] = {}

    def fetch(self, drone: str, digests: Collection[str], then: AfterTransfer) -> None:
        def fetch_from(address: Address | None) -> None:
            # With no source it still checks the files that are here.
            self._blobs.fetch(digests, [address] if address else [], fetched)

        def fetched(failure: TransferFailure | None) -> None:
            if failure and failure.kind == "unreachable" and self._addresses.pop(drone, None):
                self._avoid_until[drone] = self._world.now() + AVOID_SECONDS
            then(failure)

        if drone == self._uplink.name or self._world.now() < self._avoid_until.get(drone, -inf):
            fetch_from(None)
        elif drone in self._addresses:
            fetch_from(self._addresses[drone])
        else:
            if drone not in self._waiting:
                self._uplink.send(FindDrone(drone))
            self._waiting.setdefault(drone, []).append(fetch_from)

    def on_found(self, found: DroneFound) -> None:
        address = found.address
        if address and self._uplink.address:
            address = self._addresses[found.name] = address.told_by(self._uplink.address.host)
        for then in self._waiting.pop(found.name, ()):
            then(address)

    def on_attached(self) -> None:
        for drone in self._waiting:
            self._uplink.send(FindDrone(drone))
