"""What a drone or client says about one job: in order, after its blobs, and until it is stored."""

from collections import deque
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from itertools import islice

from hive.ring.uplink import Uplink
from hive.wire.messages import Message
from hive.wire.ranges import Ranges
from hive.wire.records import Head, Numbers, Record
from hive.wire.tasks import Address
from hive.wire.world import Action, AfterTransfer, Blobs, TransferFailure, World

WINDOW = 8 * 1024 * 1024
"""Bytes of records not yet stored, beyond which their author stops making more."""
RETRY_SECONDS = 0.5
QUIET_TRIES = 4
"""Failed pushes in a row before the user is told. A failover takes fewer."""
REMINDER_TRIES = 20
"""The user is told again after this many more, as they may not have been watching before."""
PUSHED = 4096
"""Blobs remembered as pushed, so that a value that many records name is offered once."""
PUSHED_SECONDS = 60.0
"""An overlord keeps a blob that nothing refers to for much longer than this."""
CONGESTED = 4 * 1024 * 1024
"""Unsent bytes on the link at which the outbox waits, so that other messages are not delayed."""
CONGESTED_SECONDS = 0.01
"""A fast link drains about a quarter of that meanwhile, so it never runs empty."""
LOOK_AHEAD = 8
"""Waiting messages that are searched for the next blobs to push."""


@dataclass(slots=True, eq=False)
class _Outgoing:
    """A record or a message that waits for its turn."""

    content: Record | Message
    blobs: Sequence[str]
    lost: tuple[str, ...] = ()
    """Those of its blobs that neither this node nor the hive has."""
    is_advice: bool = False
    """It is about the next blobs, and may overtake what waits before it."""


class Outbox:
    """Numbers a spoke's records for one job, and sends them again until they are acknowledged."""

    def __init__(
        self,
        world: World,
        uplink: Uplink,
        blobs: Blobs,
        wrap: Callable[[Record, tuple[str, ...]], Message],
        on_stuck: Callable[[str], None],
        position: tuple[str, int] | None = None,
        on_push: Callable[[Collection[str]], Action] = lambda digests: lambda: None,
    ) -> None:
        """`wrap` makes the message for a record and its lost blobs.

        `on_stuck` is told why, when the blobs of the next message keep failing to get through.
        With the `position` of an earlier outbox for this job, it numbers on from there.
        `on_push` is told of each push that begins, and returns what to call when it has ended.
        """
        self.origin, self._written = position or (world.random.randbytes(8).hex(), 0)
        self.unacknowledged: dict[int, Record] = {}
        self.weight = 0
        self._world = world
        self._uplink = uplink
        self._blobs = blobs
        self._wrap = wrap
        self._on_stuck = on_stuck
        self._on_push = on_push
        self._sent = Ranges()  # since the last resync
        self._first_unsent = self._written  # no record from here on has ever been sent
        self._queue: deque[_Outgoing] = deque()
        self._pushed: set[str] = set()
        self._pushed_since = world.now()
        self._pushing: set[str] = set()  # or waiting to be tried again
        self._failures = 0
        self._paused = False
        self._epoch = 0

    @property
    def full(self) -> bool:
        return self.weight >= WINDOW

    @property
    def position(self) -> tuple[str, int]:
        return self.origin, self._written

    def write(self, head: Head, body: bytes = b"", blobs: tuple[str, ...] = ()) -> Record:
        record = Record(self.origin, self._written, head, body, blobs)
        self._written += 1
        self.unacknowledged[record.number] = record
        self.weight += record.weight
        self.send(record, blobs)
        return record

    def send(self, content: Record | Message, blobs: Sequence[str] = ()) -> None:
        if self._uplink.overlord:
            if blobs and not self._queue:
                self._forget_pushed()
            self._queue.append(_Outgoing(content, blobs))
            self._pump()

    def announce(self, advice: Message) -> None:
        """Sends this when the blobs of the next record begin to be pushed."""
        if self._uplink.overlord:
            self._queue.append(_Outgoing(advice, (), is_advice=True))
            self._pump()

    def has_pushed(self, digest: str) -> bool:
        return digest in self._pushed

    def on_stored(self, numbers: Numbers) -> list[int]:
        """Returns the numbers of the records that have just been acknowledged."""
        # Only records sent since the last resync count. Their tasks were claimed again then, and
        # the overlord must see each record again to end that loan.
        stored = [
            number
            for span in numbers.get(self.origin, ())
            for sent in self._sent.within(*span)
            for number in range(*sent)
            if number in self.unacknowledged
        ]
        for number in stored:
            self.weight -= self.unacknowledged.pop(number).weight
        return stored

    def discard_unsent_blobs(self) -> list[Record]:
        """Gives up the first record with blobs that has never been sent, and all after it."""
        unsent = [r for r in self.unacknowledged.values() if r.number >= self._first_unsent]
        first = next((record.number for record in unsent if record.blobs), self._written)
        discarded = [record for record in unsent if record.number >= first]
        for record in discarded:
            self.weight -= self.unacknowledged.pop(record.number).weight
        if discarded:
            self._queue = deque(
                each
                for each in self._queue
                if not (isinstance(each.content, Record) and each.content.number >= first)
            )
            self._abandon_waits()
            self._pump()
        return discarded

    def resync(self) -> None:
        """Sends the records again. Other messages are dropped, for their sender to repeat."""
        self.close()
        for record in self.unacknowledged.values():
            self.send(record, record.blobs)

    def close(self) -> None:
        self._abandon_waits()
        self._queue.clear()
        self._pushed.clear()
        self._sent = Ranges()

    def digests(self) -> set[str]:
        return {digest for record in self.unacknowledged.values() for digest in record.blobs}

    def _pump(self) -> None:
        while self._queue and not self._paused and self._uplink.overlord:
            first = self._queue[0]
            if first.blobs and (unpushed := self._unpushed(first)):
                if self._pushing.isdisjoint(unpushed):
                    self._push(first, unpushed)
                return
            if self._uplink.unsent > CONGESTED:
                self._wait_for_link()
            else:
                self._queue.popleft()
                self._transmit(first)

    def _unpushed(self, outgoing: _Outgoing) -> set[str]:
        return set(outgoing.blobs).difference(self._pushed, outgoing.lost)

    def _push_next(self) -> None:
        """Keeps the link busy while the overlord writes the last blobs to its disk."""
        for waiting in list(islice(self._queue, LOOK_AHEAD)):
            if waiting.is_advice:
                self._queue.remove(waiting)
                self._transmit(waiting)
            elif unpushed := self._unpushed(waiting) - self._pushing:
                self._push(waiting, unpushed)
                return

    def _transmit(self, outgoing: _Outgoing) -> None:
        content = outgoing.content
        if isinstance(content, Record):
            self._sent.add(content.number, content.number + 1)
            self._first_unsent = max(self._first_unsent, content.number + 1)
            content = self._wrap(content, outgoing.lost)
        self._uplink.send(content)
        if outgoing.blobs:
            self._forget_pushed()

    def _forget_pushed(self) -> None:
        now = self._world.now()
        if len(self._pushed) > PUSHED or now - self._pushed_since > PUSHED_SECONDS:
            self._pushed.clear()

    def _abandon_waits(self) -> None:
        """Pushes and timers that are under way will find another epoch, and do nothing."""
        self._epoch += 1
        self._pushing.clear()
        self._paused = False

    def _wait_for_link(self) -> None:
        epoch, self._paused = self._epoch, True

        def resume() -> None:
            if epoch == self._epoch:
                self._paused = False
                self._pump()

        self._world.later(CONGESTED_SECONDS, resume)

    def _push(self, outgoing: _Outgoing, digests: set[str]) -> None:
        """Any overlord with room will do, since the job's home fetches from them all."""
        assert self._uplink.address is not None
        epoch, targets = self._epoch, [self._uplink.address, *self._uplink.neighbours]
        self._pushing |= digests

        def on_sent() -> None:
            if epoch == self._epoch and self._uplink.overlord and not self._failures:
                self._push_next()

        def resume() -> None:
            if epoch == self._epoch:
                self._pushing -= digests
                self._pump()

        def pushed(failure: TransferFailure | None, no_room: TransferFailure | None = None) -> None:
            if epoch != self._epoch:
                return
            if failure is None or failure.kind == "lost":
                self._failures = 0
                outgoing.lost += failure.digests if failure else ()
                if not self._pushed:
                    self._pushed_since = self._world.now()
                self._pushed.update(digests.difference(outgoing.lost))
                resume()
            elif (no_room or failure.kind == "no room") and len(targets) > 1:
                del targets[0]
                self._push_to(targets[0], failure.digests, lambda f: pushed(f, no_room or failure))
            else:
                self._failures += 1
                if self._failures % REMINDER_TRIES == QUIET_TRIES:
                    self._on_stuck((no_room or failure).text)
                self._world.later(RETRY_SECONDS, resume)

        self._push_to(targets[0], sorted(digests), pushed, on_sent)

    def _push_to(
        self,
        target: Address,
        digests: Collection[str],
        then: AfterTransfer,
        on_sent: Action | None = None,
    ) -> None:
        on_ended = self._on_push(digests)

        def ended(failure: TransferFailure | None) -> None:
            on_ended()
            then(failure)

        self._blobs.push(digests, target, ended, on_sent)
