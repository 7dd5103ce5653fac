"""What a drone or client says about one job: in order, after its blobs, and until it is stored."""

from collections import deque
from collections.abc import Callable, Sequence

from hive.ring.uplink import Uplink
from hive.wire.messages import Message
from hive.wire.records import Head, Numbers, Record
from hive.wire.world import Action, Blobs, TransferFailure, World

WINDOW = 8 * 1024 * 1024
"""Bytes of records not yet stored, beyond which their author stops making more."""
RETRY_SECONDS = 0.5
QUIET_TRIES = 4
"""Failed pushes in a row before the user is told. A failover takes fewer."""
PUSHED = 4096
"""Blobs remembered as pushed, so that a value that many records name is offered once."""
PUSHED_SECONDS = 60.0
"""An overlord keeps a blob that nothing refers to for much longer than this."""
CONGESTED = 4 * 1024 * 1024
"""Unsent bytes on the link at which the outbox waits, so that other messages are not delayed."""


class Outbox:
    """Numbers a spoke's records for one job, and sends them again until they are acknowledged."""

    def __init__(
        self,
        world: World,
        uplink: Uplink,
        blobs: Blobs,
        wrap: Callable[[Record], Message],
        on_trouble: Callable[[str], None],
        position: tuple[str, int] | None = None,
    ) -> None:
        """`on_trouble` is told why, when the blobs of the next message keep failing to get through.

        With the `position` of an earlier outbox for this job, it numbers on from there.
        """
        self.origin, self._written = position or (world.random.randbytes(8).hex(), 0)
        self.unacknowledged: dict[int, Record] = {}
        self._on_trouble = on_trouble
        self._world = world
        self._uplink = uplink
        self._blobs = blobs
        self._wrap = wrap
        self._sent = 0
        self.weight = 0
        self._queue: deque[tuple[Message, Sequence[str], int | None]] = deque()
        self._pushed: set[str] = set()
        self._pushed_since = world.now()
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
        self.send(self._wrap(record), blobs, record.number)
        return record

    def send(self, message: Message, blobs: Sequence[str] = (), number: int | None = None) -> None:
        if self._uplink.overlord:
            if blobs and not self._queue:
                self._forget_pushed()
            self._queue.append((message, blobs, number))
            self._pump()

    def on_stored(self, numbers: Numbers) -> list[int]:
        """Returns the numbers of the records that have just become stored."""
        # The overlords release a claim when its record passes, so one that is waiting to be
        # sent again must still be sent.
        stored = [
            number
            for start, stop in numbers.get(self.origin, ())
            for number in range(start, min(stop, self._sent))
            if number in self.unacknowledged
        ]
        for number in stored:
            self.weight -= self.unacknowledged.pop(number).weight
        return stored

    def resync(self) -> None:
        """Sends the records again. Other messages are dropped, for their sender to repeat."""
        self.close()
        for record in self.unacknowledged.values():
            self.send(self._wrap(record), record.blobs, record.number)

    def close(self) -> None:
        self._epoch += 1
        self._queue.clear()
        self._pushed.clear()
        self._paused = False
        self._sent = 0

    def digests(self) -> set[str]:
        return {digest for record in self.unacknowledged.values() for digest in record.blobs}

    def _pump(self) -> None:
        while self._queue and not self._paused and self._uplink.overlord:
            message, blobs, number = self._queue[0]
            if blobs and not self._pushed.issuperset(blobs):
                self._push(sorted(set(blobs) - self._pushed))
            elif self._uplink.unsent > CONGESTED:
                self._world.later(0.01, self._pause())
            else:
                self._queue.popleft()
                self._uplink.send(message)
                if number is not None:
                    self._sent = number + 1
                if blobs:
                    self._forget_pushed()

    def _forget_pushed(self) -> None:
        now = self._world.now()
        if len(self._pushed) > PUSHED or now - self._pushed_since > PUSHED_SECONDS:
            self._pushed.clear()

    def _pause(self) -> Action:
        """Stops the queue, and returns the way to start it again."""
        epoch, self._paused = self._epoch, True

        def resume() -> None:
            if epoch == self._epoch:
                self._paused = False
                self._pump()

        return resume

    def _push(self, digests: list[str]) -> None:
        epoch, resume = self._epoch, self._pause()

        def pushed(trouble: TransferFailure | None) -> None:
            if epoch != self._epoch:
                return
            self._failures = self._failures + 1 if trouble else 0
            if trouble:
                if self._failures == QUIET_TRIES:
                    self._on_trouble(trouble.text)
                self._world.later(RETRY_SECONDS, resume)
                return
            if not self._pushed:
                self._pushed_since = self._world.now()
            self._pushed.update(digests)
            resume()

        assert self._uplink.address is not None
        self._blobs.push(digests, self._uplink.address, pushed)
