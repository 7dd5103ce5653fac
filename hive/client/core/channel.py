"""A client's traffic about one job: the records that it writes, and those that it watches."""

from collections.abc import Callable, Sequence

from hive import limits
from hive.ring.outbox import Outbox
from hive.ring.uplink import Uplink
from hive.wire import messages as m
from hive.wire.records import Head, Open, Record, RecordSet, Seal
from hive.wire.world import Action, Blobs, World


class Accepted:
    """Everything written so far is on the overlords' disks."""


Event = m.Replicate | m.Watching | m.Progress | m.Refusal | m.Forget | Accepted
"""Each record comes once, in a Replicate. Call `JobChannel.credit` when it has been dealt with."""


class JobChannel:
    """Sends one job's records until they are stored, and delivers each event once."""

    def __init__(
        self,
        world: World,
        uplink: Uplink,
        blobs: Blobs,
        job: str,
        deliver: Callable[[Event], None],
        on_room: Action,
    ) -> None:
        """`on_room` is called whenever some of the records written here have been stored."""
        self.job = job
        self.outbox = Outbox(
            world,
            uplink,
            blobs,
            lambda record: m.Submit(job, (record,)),
            lambda trouble: deliver(m.Refusal(job, trouble, final=False)),
        )
        self.expects_items = False
        """This client opened the job, and has not sealed it."""
        self._uplink = uplink
        self._deliver = deliver
        self._on_room = on_room
        self._have = RecordSet()
        self._watching = False
        self._uncredited = 0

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
        self._uncredited += weight
        if self._uncredited >= limits.CREDIT_BYTES:
            self._uplink.send(m.Credit(self.job, self._uncredited))
            self._uncredited = 0

    def close(self) -> None:
        if self._watching:
            self._uplink.send(m.Watch(self.job, None))
        self.outbox.close()

    def resync(self) -> None:
        self.outbox.resync()
        if self.expects_items:
            self.outbox.send(m.KeepAlive(self.job))
        if self._watching:
            self.watch()

    def on_message(self, message: m.Stored | m.Resync | Event) -> None:
        if isinstance(message, m.Replicate):
            self._on_records(message.records)
        elif isinstance(message, m.Stored):
            if self.outbox.on_stored(message.numbers):
                self._on_room()
                if not self.outbox.unacknowledged:
                    self._deliver(Accepted())
        elif isinstance(message, m.Resync):
            self.resync()
        else:
            self._deliver(message)

    def _on_records(self, records: Sequence[Record]) -> None:
        new: list[Record] = []
        for record in records:
            if self._have.add(record):
                new.append(record)
            else:
                self.credit(record.weight)
        if new:
            self._deliver(m.Replicate(self.job, tuple(new)))
