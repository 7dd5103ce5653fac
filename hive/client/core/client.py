"""The client: a spoke with no slots, which writes jobs' records and watches for the others."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count

from msgspec.structs import replace

from hive import limits
from hive.ring.heartbeat import HeartbeatMonitor
from hive.ring.outbox import Outbox
from hive.ring.uplink import Uplink
from hive.wire import messages as m
from hive.wire.records import Head, Open, Record, RecordSet, Seal
from hive.wire.tasks import Address, Offer, Spec
from hive.wire.world import Action, Blobs, Loss, World

KEEPALIVE_SECONDS = 60.0


class Accepted:
    """Everything written so far is safe on the overlords' disks."""


Event = m.Replicate | m.Watching | m.Progress | m.Refusal | m.Forget | Accepted
"""Each record comes once, in a Replicate that must be paid for with `JobChannel.credit`."""


@dataclass(frozen=True)
class ClientConfig:
    label: str
    seeds: tuple[Address, ...] = ()
    dead_after: float = 5.0


class JobChannel:
    """The client's dealings with one job."""

    def __init__(self, client: "ClientCore", job: str, deliver: Callable[[Event], None]) -> None:
        self.job = job
        self.outbox = Outbox(
            client.world,
            client.uplink,
            client.blobs,
            lambda record: m.PutTask(job, records=(record,)),
        )
        self.outbox.on_trouble = lambda trouble: deliver(m.Refusal(job, trouble, final=False))
        self.on_room: Action = lambda: None
        self.expects_items = False
        self._client = client
        self._deliver = deliver
        self._have = RecordSet()
        self._watching = False
        self._owed = 0

    def write(
        self, head: Head, body: bytes = b"", blobs: Sequence[str] = (), echo: bool = True
    ) -> None:
        """Without `echo`, the record will not be among those that we are sent as a watcher."""
        record = self.outbox.write(head, body, tuple(blobs))
        if isinstance(head, Open | Seal):
            self.expects_items = isinstance(head, Open)
        if not echo:
            self._have.add(record)

    def watch(self) -> None:
        self._watching = True
        self.outbox.send(m.Watch(self.job, self._have.numbers()))

    def credit(self, weight: int) -> None:
        self._owed += weight
        if self._owed >= limits.CREDIT_BYTES:
            self._client.uplink.send(m.Credit(self.job, self._owed))
            self._owed = 0

    def close(self) -> None:
        if self._client.tickets.pop(self.job, None) and self._watching:
            self._client.uplink.send(m.Watch(self.job, None))
        self.outbox.close()

    def resync(self) -> None:
        self.outbox.resync()
        if self.expects_items:
            self.outbox.send(m.PutTask(self.job))
        if self._watching:
            self.watch()

    def on_message(self, message: m.Stored | m.Resync | Event) -> None:
        if isinstance(message, m.Replicate):
            new: list[Record] = []
            for record in message.records:
                if self._have.add(record):
                    new.append(record)
                else:
                    self.credit(record.weight)
            if new:
                self._deliver(m.Replicate(self.job, tuple(new)))
        elif isinstance(message, m.Stored):
            if self.outbox.on_stored(message.numbers):
                self.on_room()
                if not self.outbox.unsafe:
                    self._deliver(Accepted())
        elif isinstance(message, m.Resync):
            self.resync()
        else:
            self._deliver(message)


class ClientCore:
    def __init__(self, config: ClientConfig, world: World, blobs: Blobs) -> None:
        self.world = world
        self.blobs = blobs
        self.tickets: dict[str, JobChannel] = {}
        self.on_connection: Callable[[Loss | None], None] = lambda loss: None
        """Told None when an overlord has been found, and the reason when it is lost."""
        me = m.Register("", config.label, Offer(0))
        self.uplink = Uplink(
            world, HeartbeatMonitor(world, config.dead_after), config.seeds, me, self
        )
        self._numbers = count(1)
        self._surveys: dict[int, tuple[m.GetStatus, Callable[[m.HiveStatus], None]]] = {}
        self._forgetting: dict[str, Action] = {}

    def start(self) -> None:
        self.uplink.start()
        self.world.later(KEEPALIVE_SECONDS, self._keep_alive)

    def open(self, job: str, spec: Spec, deliver: Callable[[Event], None]) -> JobChannel:
        ticket = self.attach(job, deliver)
        ticket.write(Open(spec), blobs=(spec.bundle, *spec.blobs))
        return ticket

    def attach(self, job: str, deliver: Callable[[Event], None]) -> JobChannel:
        ticket = self.tickets[job] = JobChannel(self, job, deliver)
        return ticket

    def survey(self, jobs: str | None, then: Callable[[m.HiveStatus], None]) -> Action:
        """Returns a way to withdraw the question."""
        survey = m.GetStatus(next(self._numbers), jobs)
        self._surveys[survey.ticket] = survey, then
        self.uplink.send(survey)

        def withdraw() -> None:
            self._surveys.pop(survey.ticket, None)

        return withdraw

    def forget(self, job: str, then: Action) -> None:
        self._forgetting[job] = then
        self.uplink.send(m.Forget(job))

    def on_attached(self) -> None:
        for ticket in self.tickets.values():
            ticket.resync()
        for survey, _ in self._surveys.values():
            self.uplink.send(survey)
        for job in self._forgetting:
            self.uplink.send(m.Forget(job))
        self.on_connection(None)

    def on_detached(self, loss: Loss) -> None:
        self.on_connection(loss)

    def on_message(self, message: m.Message) -> None:
        if isinstance(message, m.HiveStatus):
            if asked := self._surveys.pop(message.ticket, None):
                asked[1](self._in_order(message))
        elif isinstance(
            message,
            m.Replicate | m.Stored | m.Watching | m.Progress | m.Resync | m.Refusal | m.Forget,
        ):
            if ticket := self.tickets.get(message.job):
                ticket.on_message(message)
            if isinstance(message, m.Forget) and (then := self._forgetting.pop(message.job, None)):
                then()

    def _in_order(self, census: m.HiveStatus) -> m.HiveStatus:
        """Sorts the nodes, and makes the overlords' addresses valid on this machine."""
        via = self.uplink.address.host if self.uplink.address else ""
        overlords = (replace(o, address=o.address.told_by(via)) for o in census.overlords)
        drones = {drone.name: drone for drone in census.drones}  # a moving one may be in twice
        return replace(
            census,
            overlords=tuple(sorted(overlords, key=lambda overlord: overlord.name)),
            drones=tuple(drones[name] for name in sorted(drones)),
        )

    def _keep_alive(self) -> None:
        for ticket in self.tickets.values():
            if ticket.expects_items:
                self.uplink.send(m.PutTask(ticket.job))
        self.world.later(KEEPALIVE_SECONDS, self._keep_alive)
