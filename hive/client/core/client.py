"""The client: a spoke with no slots, which writes jobs' records and watches for the others."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from itertools import count

from msgspec.structs import replace

from hive.client.core.channel import Event, JobChannel, JobNews
from hive.ring.drone_fetching import DroneFetcher
from hive.ring.fetching import Fetcher
from hive.ring.heartbeat import HeartbeatMonitor
from hive.ring.uplink import Uplink
from hive.wire import messages as m
from hive.wire.records import Open
from hive.wire.tasks import Address, Offer, Spec
from hive.wire.world import Action, AfterTransfer, Blobs, Loss, World

KEEPALIVE_SECONDS = 60.0
"""A tenth of the silence after which a job's home gives up on its client."""
FETCH_TRIES = 40
"""Many, because nobody else can get a result for this client."""

_AboutJob = m.Stored | m.Resync | JobNews


@dataclass(frozen=True)
class ClientConfig:
    """A client's settings."""

    label: str
    seeds: tuple[Address, ...] = ()
    dead_after: float = 5.0


class ClientCore:
    """The whole of a client's logic, driven by messages and timers."""

    def __init__(
        self,
        config: ClientConfig,
        world: World,
        blobs: Blobs,
        on_connection: Callable[[Loss | None], None],
    ) -> None:
        """`on_connection` is told None when an overlord is found, and why when it is lost."""
        self.world = world
        self.channels: dict[str, JobChannel] = {}
        heartbeats = HeartbeatMonitor(world, config.dead_after)
        me = m.Register("", config.label, Offer(0))
        self.uplink = Uplink(world, heartbeats, config.seeds, me, self)
        self._blobs = blobs
        self._fetcher = Fetcher(world, self.uplink, blobs, FETCH_TRIES)
        self._drones = DroneFetcher(world, self.uplink, blobs)
        self._on_connection = on_connection
        self._numbers = count(1)
        self._status_requests: dict[int, tuple[m.GetStatus, Callable[[m.HiveStatus], None]]] = {}
        self._forgetting: dict[str, Action] = {}

    def start(self) -> None:
        self.uplink.start()
        self.world.later(KEEPALIVE_SECONDS, self._keep_alive)

    def open(
        self, job: str, spec: Spec, deliver: Callable[[Event], None], on_room: Action = lambda: None
    ) -> JobChannel:
        """Starts a new job."""
        channel = self.attach(job, deliver, on_room)
        channel.write(Open(spec), blobs=(spec.bundle, *spec.blobs))
        return channel

    def attach(
        self, job: str, deliver: Callable[[Event], None], on_room: Action = lambda: None
    ) -> JobChannel:
        """Takes up a job that the hive already has."""
        channel = JobChannel(self.world, self.uplink, self._blobs, job, deliver, on_room)
        self.channels[job] = channel
        return channel

    def detach(self, channel: JobChannel) -> None:
        if self.channels.get(channel.job) is channel:
            del self.channels[channel.job]
            channel.close()

    def fetch(self, digests: Collection[str], then: AfterTransfer) -> None:
        self._fetcher.fetch(digests, then)

    def get_status(
        self,
        jobs: str | None,
        then: Callable[[m.HiveStatus], None],
        tasks: str | None = None,
        patience: float = 1.0,
    ) -> Action:
        """Returns a way to withdraw the question."""
        request = m.GetStatus(next(self._numbers), jobs, tasks, patience)
        self._status_requests[request.request] = request, then
        self.uplink.send(request)

        def withdraw() -> None:
            self._status_requests.pop(request.request, None)

        return withdraw

    def forget(self, job: str, then: Action) -> None:
        self._forgetting[job] = then
        self.uplink.send(m.Forget(job))

    def on_attached(self) -> None:
        for channel in self.channels.values():
            channel.resync()
        self._drones.on_attached()
        for request, _ in self._status_requests.values():
            self.uplink.send(request)
        for job in self._forgetting:
            self.uplink.send(m.Forget(job))
        self._on_connection(None)

    def on_detached(self, loss: Loss) -> None:
        self._on_connection(loss)

    def on_message(self, message: m.Message) -> None:
        if isinstance(message, m.HiveStatus):
            if asked := self._status_requests.pop(message.request, None):
                asked[1](self._in_order(message))
        elif isinstance(message, m.DroneFound):
            self._drones.on_found(message)
        elif isinstance(message, m.ResultsComing):
            if (channel := self.channels.get(message.job)) and channel.wants_blobs:
                # Whatever this does not get is fetched from the holders when its record comes.
                self._drones.fetch(message.drone, message.digests, lambda failure: None)
        elif isinstance(message, _AboutJob):
            if channel := self.channels.get(message.job):
                channel.on_message(message)
            if isinstance(message, m.Forget) and (then := self._forgetting.pop(message.job, None)):
                then()
        else:
            raise m.unexpected(message, "a client")

    def _in_order(self, status: m.HiveStatus) -> m.HiveStatus:
        """Sorts the nodes, and makes the overlords' addresses valid on this machine."""
        via = self.uplink.address.host if self.uplink.address else ""
        overlords = (replace(o, address=o.address.told_by(via)) for o in status.overlords)
        drones = {drone.name: drone for drone in status.drones}  # a moving one may be in twice
        return replace(
            status,
            overlords=tuple(sorted(overlords, key=lambda overlord: overlord.name)),
            drones=tuple(drones[name] for name in sorted(drones)),
        )

    def _keep_alive(self) -> None:
        for channel in self.channels.values():
            channel.keep_alive()
        self.world.later(KEEPALIVE_SECONDS, self._keep_alive)
