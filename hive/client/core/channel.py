"""A client's traffic about one job: the records that it writes, and those that it watches."""

from collections.abc import Callable, Sequence

from msgspec.structs import replace

from hive import limits
from hive.client.core.announcer import UploadAnnouncer
from hive.ring.outbox import Outbox
from hive.ring.uplink import Uplink
from hive.wire import messages as m
from hive.wire.ranges import Ranges, Spans
from hive.wire.records import Cancel, Head, Numbers, Open, Record, RecordSet, Results
from hive.wire.world import Action, Blobs, World


class Accepted:
    """Everything written so far is on the overlords' disks."""


class Rewound:
    """Answers `JobChannel.rewind`: the reader goes on from here, and drops what came before."""


JobNews = m.Replicate | m.Watching | m.Progress | m.Preparing | m.AskPackages | m.Refusal | m.Forget
Event = JobNews | Accepted | Rewound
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
            lambda record, lost: m.Submit(job, (record,), lost, self._wants_back(record)),
            lambda trouble: deliver(m.Refusal(job, trouble, final=False)),
        )
        self.is_submitter = False
        """This client opened the job."""
        self.echo = True
        """Without this, what it writes after the Open record is not among what it watches."""
        self._uplink = uplink
        self._announcer = UploadAnnouncer(job, uplink, self.outbox, blobs)
        self._deliver = deliver
        self._on_room = on_room
        self._have = RecordSet()
        self._not_echoed = RecordSet()
        self._watching: m.Watch | None = None
        self._withdrawn = Ranges()
        self._cancel: Record | None = None
        self._uncredited = 0

    @property
    def wants_blobs(self) -> bool:
        return self._watching is not None and self._watching.blobs

    def write(self, head: Head, body: bytes = b"", blobs: Sequence[str] = ()) -> None:
        if isinstance(head, Cancel) and self._cancel_before_sending():
            return
        self._announcer.on_record(head, blobs)
        record = self.outbox.write(head, body, tuple(blobs))
        self.is_submitter |= isinstance(head, Open)
        if isinstance(head, Cancel):
            self._cancel = record
        if not self._wants_back(record):
            self._have.add(record)
            self._not_echoed.add(record)

    def withdraw(self, tasks: Spans) -> None:
        """Has those of these root tasks that no runner has begun end as cancelled."""
        for span in tasks:
            self._withdrawn.add(*span)
        self.outbox.send(m.Withdraw(self.job, tasks))

    def watch(self, blobs: bool = True) -> None:
        """A reader that wants no `blobs` never causes a lost result to be made again."""
        request = self._watching.request + 1 if self._watching else 0
        self._watching = m.Watch(self.job, self._have.numbers(), request, blobs)
        self.outbox.send(self._watching)

    def rewind(self, have: Numbers) -> None:
        """Asks again for every record but these, for a reader that could not get some blobs.

        The home then checks those blobs, and has them made again if they are lost.
        """
        self._have = RecordSet(have)
        self._have.update(self._not_echoed.numbers())
        self._deliver(Rewound())
        self.watch()

    def credit(self, weight: int) -> None:
        self._uncredited += weight
        if self._uncredited >= limits.CREDIT_BYTES:
            self._uplink.send(m.Credit(self.job, self._uncredited))
            self._uncredited = 0

    def keep_alive(self) -> None:
        if self.is_submitter:
            self._uplink.send(m.KeepAlive(self.job))

    def close(self) -> None:
        if self._watching:
            self._uplink.send(m.Watch(self.job, None))
        if self.is_submitter:
            self._uplink.send(m.Leave(self.job))
        self.outbox.close()

    def resync(self) -> None:
        self.outbox.resync()
        self.keep_alive()
        if self._withdrawn:
            self.outbox.send(m.Withdraw(self.job, self._withdrawn.spans()))
        if self._watching:
            self.watch(self._watching.blobs)

    def on_message(self, message: m.Stored | m.Resync | Event) -> None:
        if isinstance(message, m.Replicate):
            self._on_records(message.records)
        elif isinstance(message, m.Stored):
            self._on_stored(message.numbers)
        elif isinstance(message, m.Watching):
            self._on_watching(message)
        elif isinstance(message, m.Resync):
            self.resync()
        else:
            self._deliver(message)

    def _wants_back(self, record: Record) -> bool:
        return self.echo or isinstance(record.head, Open)

    def _cancel_before_sending(self) -> bool:
        """A Cancel waits for no upload. Returns whether the hive has never heard of the job."""
        discarded = self.outbox.discard_unsent_blobs()
        if never_sent := any(isinstance(record.head, Open) for record in discarded):
            self.is_submitter = False
            self._deliver(Accepted())
        return never_sent

    def _on_stored(self, numbers: Numbers) -> None:
        if stored := self.outbox.on_stored(numbers):
            self._on_room()
            # Once a job is cancelled, nobody need wait for its items to be copied.
            if not self.outbox.unacknowledged or (self._cancel and self._cancel.number in stored):
                self._deliver(Accepted())

    def _on_watching(self, watching: m.Watching) -> None:
        if self._watching is None or watching.request != self._watching.request:
            return
        if watching.provisional and self.is_submitter:
            self.keep_alive()  # which opens the job again
            watching = replace(watching, summary=replace(watching.summary, state="running"))
        self._deliver(watching)

    def _on_records(self, records: Sequence[Record]) -> None:
        if self._withdrawn:
            for head in (record.head for record in records if isinstance(record.head, Results)):
                for span in head.succeeded + head.failed:
                    self._withdrawn.remove(*span)
        new: list[Record] = []
        for record in records:
            if self._have.add(record):
                new.append(record)
            else:
                self.credit(record.weight)
        if new:
            self._deliver(m.Replicate(self.job, tuple(new)))
