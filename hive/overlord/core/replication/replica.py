"""This overlord's copy of one job, and the streams that keep it equal to the other copies."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from hive import limits
from hive.overlord.core.context import OverlordContext, Route
from hive.overlord.core.replication.job_state import JobState
from hive.overlord.core.replication.record_stream import RecordStream
from hive.wire.messages import Credit, Follow, Stored
from hive.wire.records import Items, Record, RecordSet, Results, numbers_of
from hive.wire.world import TransferFailure


class ReplicaListener(Protocol):
    def on_taken(self, copy: "Replica", records: Sequence[Record], source: Route | None) -> None:
        """The records are in the ledger, whether or not they were before."""

    def on_stored(self, copy: "Replica") -> None: ...

    def on_dropped(self, copy: "Replica", records: Sequence[Record], source: Route | None) -> None:
        """The records' blobs could not be had."""


@dataclass(eq=False)
class PeerReplica:
    """Another holder with which we exchange records: the home, or at the home a replica."""

    stored: RecordSet
    due: RecordSet
    """What we had when it began to follow. Until it has stored that, it is no real replica."""
    feed: RecordStream | None = None
    owed: int = 0
    """Weight received from it and not yet credited."""


class Replica:
    def __init__(self, node: OverlordContext, job: str, listener: ReplicaListener) -> None:
        self.job = job
        self.ledger = JobState()
        self.stored = RecordSet()
        self.term = 0
        self.last_active = node.world.now()
        self.mirrors: dict[str, PeerReplica] = {}
        self.watchers: dict[Route, RecordStream] = {}
        self.closed = False
        self._node = node
        self._listener = listener
        self._just_stored: list[Record] = []
        self._intake: deque[tuple[Sequence[Record], Route | None, PeerReplica | None]] = deque()

    def recover(self, records: Sequence[Record], idle: float) -> None:
        for record in records:
            self.ledger.apply(record)
            self.stored.add(record)
        self.last_active -= idle

    def close(self) -> None:
        self.closed = True
        self.cut_off(lambda name: True)

    def cut_off(self, overlords: Callable[[str], bool]) -> None:
        """Ends the streams to these overlords and to their spokes."""
        for name in [name for name in self.mirrors if overlords(name)]:
            self.unmirror(name)
        for route in [route for route in self.watchers if overlords(route.overlord)]:
            self.watchers.pop(route).close()

    def take(
        self, records: Sequence[Record], source: Route | None, mirror: PeerReplica | None = None
    ) -> None:
        """Records enter in order, each once its blobs are here, so a copy is never hollow."""
        self._intake.append((records, source, mirror))
        if len(self._intake) == 1:
            self._admit()

    # Mirrors

    def follow(self, name: str) -> PeerReplica:
        """Starts over with that holder, telling it what we have."""
        self.unmirror(name)
        follow = Follow(self.job, self.ledger.have.numbers(), self.stored.numbers())
        mirror = self.mirrors[name] = PeerReplica(RecordSet(), RecordSet(follow.have))
        self._node.ring.send(name, follow)
        return mirror

    def feed(self, name: str, mirror: PeerReplica, follow: Follow) -> None:
        if mirror.feed:
            mirror.feed.close()
        mirror.stored.update(follow.stored)
        mirror.feed = RecordStream(
            self.job,
            self._node.journal,
            self.ledger.have,
            RecordSet(follow.have),
            lambda message: self._node.ring.send(name, message),
        )
        mirror.feed.pump()

    def unmirror(self, name: str) -> None:
        mirror = self.mirrors.pop(name, None)
        if mirror and mirror.feed:
            mirror.feed.close()

    # Intake

    def _admit(self) -> None:
        while self._intake and not self.closed:
            records = self._intake[0][0]
            digests = [digest for record in records for digest in record.blobs]
            if digests and not self._node.blobs.has(digests):
                self._node.blobs.fetch(digests, self._node.ring.addresses(), self._on_fetched)
                return
            self._apply(*self._intake[0])
            self._intake.popleft()

    def _on_fetched(self, trouble: TransferFailure | None) -> None:
        if self.closed:
            return
        if trouble:
            # What waits behind may only make sense after what failed: all of it is sent again.
            dropped, self._intake = self._intake, deque()
            for records, source, _ in dropped:
                self._listener.on_dropped(self, records, source)
        else:
            self._apply(*self._intake[0])
            self._intake.popleft()
            self._admit()

    def _apply(
        self, records: Sequence[Record], source: Route | None, mirror: PeerReplica | None
    ) -> None:
        if mirror:
            mirror.owed += sum(record.weight for record in records)
            if mirror.feed:
                mirror.feed.theirs.update(numbers_of(records))
        new = [record for record in records if self.ledger.apply(record)]
        if new:
            self.last_active = self._node.world.now()
            urgent = not all(isinstance(record.head, Results | Items) for record in new)
            self._node.journal.append(self.job, new, lambda: self._on_stored(new), urgent)
            for feed in (*self.watchers.values(), *(m.feed for m in self.mirrors.values())):
                if feed:
                    feed.offer(new)
        else:
            self._repay()
        self._listener.on_taken(self, records, source)

    def _on_stored(self, records: list[Record]) -> None:
        self._just_stored += records
        self._node.world.soon(self._tell_stored)

    def _tell_stored(self) -> None:
        numbers = numbers_of(self._just_stored)
        self._just_stored = []
        if not self.closed:
            self.stored.update(numbers)
            self._listener.on_stored(self)
            for name in self.mirrors:
                self._node.ring.send(name, Stored(self.job, numbers))
            self._repay()

    def _repay(self) -> None:
        for name, mirror in self.mirrors.items():
            if mirror.owed >= limits.CREDIT_BYTES:
                self._node.ring.send(name, Credit(self.job, mirror.owed))
                mirror.owed = 0
