"""One job as the caller's threads see it: items go in, and events come out."""

import os
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

from hive import limits
from hive.client.core.channel import Accepted, Event, JobChannel
from hive.client.session.decisions import log
from hive.client.session.entries import (
    EndOfItems,
    Entry,
    EntryWriter,
    RecordToWrite,
    TaskToStop,
    TaskToWithdraw,
)
from hive.client.session.lost_drones import LostDroneNotices
from hive.client.session.packages import JobPackages, PreparingNotices
from hive.client.session.session import Session
from hive.errors import HiveError, InputError
from hive.system.signals import interruptibly
from hive.wire.messages import (
    AskPackages,
    Forget,
    Preparing,
    Progress,
    Refusal,
    Replicate,
    Watching,
)
from hive.wire.records import (
    Cancel,
    Head,
    Item,
    Items,
    Notice,
    Numbers,
    PackagePiece,
    Results,
)
from hive.wire.tasks import Spec

UNSENT_BYTES = 16 * limits.MIB
"""Adding an item blocks while this much waits to be sent, its blobs included."""
UNSTORED_BYTES = 256 * limits.MIB
UNSTORED_RECORDS = 3
"""Items are held back while both of these have been sent and are not yet stored. So one large item
is uploaded while the one before it is being copied to the other holders."""
REMEMBERED_BLOBS = 4096
"""Bounds the digests kept for counting a blob once. Forgetting one only overstates the size."""
BURST = 4
BURST_SECONDS = 0.002
"""Once items come faster than one can be sent, they are collected at this interval. Otherwise the
caller and the session's thread would spend more time waking each other than working."""
_ITEM_OVERHEAD = 8
_DIGEST_OVERHEAD = 2 * limits.DIGEST_BYTES
"""Roughly the bytes on the wire for an item's framing, and for each blob that it names."""
LOST_SECONDS = 1.0
"""A job that is without a home for less than this, as in a failover, goes unmentioned."""

Delivery = Event | HiveError


class RemoteJob:
    """Sends a job's items to the hive, and passes the hive's events to `deliver`.

    Any thread may call any method, except that the session's own must not call those that wait.
    """

    def __init__(
        self,
        session: Session,
        deliver: Callable[[Delivery], None],
        job: str | Spec,
        echo: bool = False,
    ) -> None:
        """Opens a new job from a Spec, or attaches to an existing one by its id.

        With `echo`, the records that it writes are delivered too, as a printer needs the items.
        """
        self.session = session
        self.id = job if isinstance(job, str) else os.urandom(6).hex()
        self.count = 0
        self.size = 0
        """Bytes of all the items so far, their blobs included."""
        self.crowded = False
        """So much waits to be sent that the caller should `wait_for_room`."""
        self.sealed = False
        self._deliver = deliver
        self._echo = echo
        self._channel: JobChannel
        self._writer: EntryWriter
        self._lock = threading.RLock()
        self._state = threading.Condition(self._lock)
        self._unsent: list[Entry] = []
        self._sent_size = 0
        self._safe_size = 0
        self._blobs_seen: set[str] = set()
        self._sending = False
        self._safe = False
        self._cancelled = False
        self._released = False
        self._error: HiveError | None = None
        self._lost: Refusal | None = None
        self._may_be_queued = False
        self._preparing = PreparingNotices(session.notify)
        self._lost_drones = LostDroneNotices(session.core, self.id, session.notify)
        self._packages: JobPackages | None = None
        self._may_outlive_us = isinstance(job, Spec) and job.kind != "calls"
        session.check()
        if isinstance(job, Spec):
            if digest := job.package_plan:
                self._packages = JobPackages(session, digest, self._put_piece, self._unstored_blobs)
            session.provide_python(job.python)
        session.add_job(self)
        session.call(self._start, job)

    def add(self, item: Item) -> None:
        self.put(item)
        if self.crowded:
            self.wait_for_room()

    def put(self, item: Item) -> None:
        """As `add`, but it never waits. The caller must check `crowded`."""
        size = len(item.args) + _ITEM_OVERHEAD
        if item.blobs:
            size += self._weigh(item.blobs)
        with self._lock:
            if self._cancelled:
                raise HiveError(f"job {self.id} was cancelled")
            self._queue(item)
            self.count += 1
            self.size += size
            self.crowded = self.size - self._sent_size > UNSENT_BYTES

    def add_record(self, head: Head, body: bytes, blobs: Sequence[str]) -> None:
        """As `write`, but it waits for room as `add` does."""
        size = len(body) + self._weigh(blobs)
        with self._lock:
            if self._cancelled:
                raise HiveError(f"job {self.id} was cancelled")
            self._queue(RecordToWrite(head, body, blobs))
            self.size += size
            self.crowded = self.size - self._sent_size > UNSENT_BYTES
        self.wait_for_room()

    def wait_for_room(self) -> None:
        with self._state:
            interruptibly(partial(self._state.wait_for, lambda: not self.crowded or self._error))

    def add_range(self, numbers: range) -> None:
        if max(abs(numbers.start), abs(numbers.stop), abs(numbers.step)) >= 2**63:
            raise InputError("the ends of a range must be between -2**63 and 2**63")
        with self._lock:
            if numbers:
                head = Items(self.count, self.count + len(numbers), numbers.start, numbers.step)
                self._queue(RecordToWrite(head))
                self.count = head.stop

    def seal(self) -> None:
        """Says that no more items will come. A cancelled job may lack some, so it stays open."""
        with self._lock:
            if not self._cancelled:
                self._queue(EndOfItems())
                self.sealed = True

    def cancel(self, round_: int = 0) -> None:
        """Stops the job, and drops the items that have not been sent yet."""
        with self._state:
            if not (self._error or self._cancelled):
                self._cancelled, self.crowded = True, False
                self._unsent.clear()
                self._sending = False  # so that it is sent now, and not when the hive has room
                self._queue(RecordToWrite(Cancel(round_)))
                self._state.notify_all()

    def stop_task(self, index: int) -> None:
        with self._lock:
            self._queue(TaskToStop(index))

    def withdraw_task(self, index: int) -> None:
        """The task gets a "cancelled" outcome if it has not begun, and otherwise runs on."""
        with self._lock:
            self._queue(TaskToWithdraw(index))

    def write(self, head: Head, body: bytes = b"") -> None:
        with self._lock:
            self._queue(RecordToWrite(head, body))

    def send_packages(self) -> None:
        """Call before leaving a job to run on: a drone that joins later cannot ask for them."""
        if self._packages:
            self._packages.send_all()

    def watch(self, blobs: bool = True) -> None:
        """Asks for the job's records, past and future. Without `blobs`, none will be fetched."""
        self.session.call(lambda: self._channel.watch(blobs))

    def rewind(self, have: Numbers) -> None:
        self.session.call(lambda: self._channel.rewind(have))

    def credit(self, weight: int) -> None:
        """Tells the hive that this many bytes of records were read, so that it sends more."""
        self.session.call(lambda: self._channel.credit(weight))

    def wait_until_safe(self, timeout: float | None = None) -> bool:
        """Whether all that was written is on the overlords' disks within `timeout`."""
        with self._state:
            interruptibly(partial(self._state.wait_for, lambda: self._safe or self._error), timeout)
            if self._error:
                raise self._error
            return self._safe

    def close(self, patience: float = 0.0) -> None:
        """`patience` is how long what was written is given to become safe."""
        with suppress(HiveError):
            self.wait_until_safe(patience)
        self._end()
        self.session.call(self._leave)

    def release(self) -> None:
        """Closes it once all that was written is safe, without waiting for that."""
        with self._lock:
            if not self._released:
                self._released = True
                self.session.call(self._leave_if_safe)

    def wait_if_released(self, timeout: float) -> None:
        """Gives the last records of a released job time to become safe."""
        if self._released:
            self.wait_until_safe(timeout)

    def unsent_blobs(self) -> set[str]:
        with self._lock:
            entries = (entry for entry in self._unsent if isinstance(entry, Item | RecordToWrite))
            return {digest for entry in entries for digest in entry.blobs}

    def _weigh(self, digests: Sequence[str]) -> int:
        """A blob that many items name, as a shared value is, is sent and stored once."""
        new = set(digests) - self._blobs_seen
        if len(self._blobs_seen) > REMEMBERED_BLOBS:
            self._blobs_seen = set(digests)
        self._blobs_seen |= new
        return _DIGEST_OVERHEAD * len(digests) + self.session.blobs.store.size(new)

    def _put_piece(self, piece: PackagePiece) -> None:
        with self._lock:
            if not self._cancelled:
                self._queue(RecordToWrite(piece, b"", [piece.blob] if piece.blob else []))

    def _queue(self, entry: Entry) -> None:
        if self._error:
            raise self._error
        self._unsent.append(entry)
        self._safe = False
        if not self._sending:
            self.session.call(self._send)
            self._sending = True  # last, so that Ctrl-C cannot leave it set with no call made

    def _end(self) -> None:
        with self._state:
            self._error = self._error or HiveError(f"job {self.id} has been closed")
            self._state.notify_all()

    # On the session's thread

    def _start(self, job: str | Spec) -> None:
        core = self.session.core
        if isinstance(job, Spec):
            log.debug("job %s: submitting %s", self.id, job.title)
            self._channel = core.open(self.id, job, self._on_event, self._on_room)
            if self._packages and self._may_outlive_us:
                self._packages.send_in_time(lambda: self.sealed)
        else:
            self._channel = core.attach(self.id, self._on_event, self._on_room)
        self._channel.echo = self._echo
        self._writer = EntryWriter(self._channel, self.session.blobs.store.size)

    def _leave_if_safe(self) -> None:
        if self._released and (
            self._error or not (self._unsent or self._channel.outbox.unacknowledged)
        ):
            self._end()
            self._leave()

    def _unstored_blobs(self) -> set[str]:
        return self._channel.outbox.digests() | self.unsent_blobs()

    def _leave(self) -> None:
        if self._packages:
            self._packages.close()
        self.session.remove_job(self)
        self.session.core.detach(self._channel)

    def _on_room(self) -> None:
        if not self._channel.outbox.unacknowledged:
            self._safe_size = self._sent_size
        if self._unsent:
            self._send()

    def _send(self) -> None:
        with self._state:
            outbox = self._channel.outbox
            behind = outbox.full or (
                self._sent_size - self._safe_size > UNSTORED_BYTES
                and len(outbox.unacknowledged) >= UNSTORED_RECORDS
            )
            if self._error:
                return
            if behind and self._unsent and not self._cancelled:
                log.debug("job %s: holding items back until earlier ones are stored", self.id)
                return
            entries, self._unsent = self._unsent, []
            self._sent_size, self._sending = self.size, len(entries) >= BURST
            if self._sending:
                self.session.core.world.later(BURST_SECONDS, self._send)
            if self.crowded:
                self.crowded = False
                self._state.notify_all()
        self._writer.write(entries)
        if entries and not self._channel.outbox.unacknowledged:  # a withdrawal is not a record
            self._on_event(Accepted())

    def _on_event(self, event: Event) -> None:
        if isinstance(event, Accepted):
            log.debug("job %s: the hive has stored all that was sent", self.id)
            with self._state:
                self._safe = not self._unsent
                self._state.notify_all()
            self._leave_if_safe()
        elif isinstance(event, Forget):
            self.fail(HiveError(f"job {self.id} has been deleted, or has expired"))
        elif isinstance(event, Refusal) and event.final:
            self.fail(HiveError(f"the hive refused the job: {event.reason}"))
        elif isinstance(event, Refusal):
            self._tell_if_still_lost(event)
        elif isinstance(event, AskPackages):
            if self._packages:
                self._packages.on_asked(event.names)
        elif isinstance(event, Preparing):
            self._preparing.on_preparing(event)
        else:
            waits = isinstance(event, Watching) and event.summary.waiting_for
            if waits and self._packages and self._may_outlive_us:
                self._packages.send_wanted()  # its drones may come only after we have gone
            if isinstance(event, Progress):
                self._lost_drones.on_progress(event)
            elif isinstance(event, Replicate):
                self._lost_drones.on_records(event.records)
            self._note_start(event)
            self._lost = None
            self._deliver(event)

    def _note_start(self, event: Event) -> None:
        if self._channel.wants_blobs:
            self.session.displacement_notices.on_news(self.id)
        if isinstance(event, Watching) and self._channel.wants_blobs:  # or else nobody waits for it
            self._may_be_queued = True
            self.session.queue_notices.on_summary(event.summary)
        elif (
            self._may_be_queued
            and isinstance(event, Replicate)
            and any(isinstance(r.head, Results) and r.head.drone for r in event.records)
        ):
            self._may_be_queued = False
            self.session.queue_notices.on_started(self.id)

    def _tell_if_still_lost(self, refusal: Refusal) -> None:
        def tell() -> None:
            if self._lost is refusal and not self._error:
                self.session.notify(Notice("info", f"waiting for job {self.id}: {refusal.reason}"))

        if self._lost is None:
            log.debug("job %s: waiting: %s", self.id, refusal.reason)
            self._lost = refusal
            self.session.core.world.later(LOST_SECONDS, tell)

    def fail(self, error: HiveError) -> None:
        """Ends the job on this side: its reader and every later writer get `error`."""
        with self._state:
            first, self._error = self._error is None, self._error or error
            self._state.notify_all()
        if first:
            self._deliver(error)
        if self._released:
            self.session.call(self._leave_if_safe)
