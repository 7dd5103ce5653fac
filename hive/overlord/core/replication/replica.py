"""This overlord's replica of one job, and the streams that keep it equal to the others."""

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
    """Is told what becomes of the records that a replica was given."""

    def on_taken(self, replica: "Replica", records: Sequence[Record], source: Route | None) -> None:
        """The records are in the job's state, whether or not they were before."""

    def on_stored(self, replica: "Replica") -> None: ...

    def on_dropped(
        self, replica: "Replica", records: Sequence[Record], source: Route | None
    ) -> None:
        """The records' blobs could not be had."""


@dataclass(eq=False)
class PeerReplica:
    """Another holder with which we exchange records: the home, or at the home a replica."""

    stored: RecordSet
    due: RecordSet
    """What we had when it began to follow. Until it has stored that, it does not count."""
    stream: RecordStream | None = None
    uncredited: int = 0
    """Weight received from it and not yet credited."""


class Replica:
    """Takes a job's records in, stores them, and streams them to holders and watchers."""

    def __init__(self, context: OverlordContext, job: str, listener: ReplicaListener) -> None:
        self.job = job
        self.state = JobState()
        self.stored = RecordSet()
        self.term = 0
        self.last_active = context.world.now()
        self.peers: dict[str, PeerReplica] = {}
        self.watchers: dict[Route, RecordStream] = {}
        self.closed = False
        self._context = context
        self._listener = listener
        self._just_stored: list[Record] = []
        self._intake: deque[tuple[Sequence[Record], Route | None, PeerReplica | None]] = deque()

    def recover(self, records: Sequence[Record], idle: float) -> None:
        for record in records:
            self.state.apply(record)
            self.stored.add(record)
        self.last_active -= idle

    def close(self) -> None:
        self.closed = True
        self.cut_off(lambda name: True)

    def cut_off(self, overlords: Callable[[str], bool]) -> None:
        """Ends the streams to these overlords and to their spokes."""
        for name in [name for name in self.peers if overlords(name)]:
            self.stop_exchange(name)
        for route in [route for route in self.watchers if overlords(route.overlord)]:
            self.watchers.pop(route).close()

    def take(
        self,
        records: Sequence[Record],
        source: Route | None,
        peer_replica: PeerReplica | None = None,
    ) -> None:
        """Records enter in order, each only once its blobs are on this disk."""
        self._intake.append((records, source, peer_replica))
        if len(self._intake) == 1:
            self._admit()

    # The other holders

    def follow(self, name: str) -> PeerReplica:
        """Starts over with that holder, telling it what we have."""
        self.stop_exchange(name)
        follow = Follow(self.job, self.state.have.numbers(), self.stored.numbers())
        peer_replica = self.peers[name] = PeerReplica(RecordSet(), RecordSet(follow.have))
        self._context.ring.send(name, follow)
        return peer_replica

    def stream_to(self, name: str, peer_replica: PeerReplica, follow: Follow) -> None:
        if peer_replica.stream:
            peer_replica.stream.close()
        peer_replica.stored.update(follow.stored)
        peer_replica.stream = RecordStream(
            self.job,
            self._context.journal,
            self.state.have,
            RecordSet(follow.have),
            lambda message: self._context.ring.send(name, message),
        )
        peer_replica.stream.pump()

    def stop_exchange(self, name: str) -> None:
        peer_replica = self.peers.pop(name, None)
        if peer_replica and peer_replica.stream:
            peer_replica.stream.close()

    # Intake

    def _admit(self) -> None:
        while self._intake and not self.closed:
            records = self._intake[0][0]
            digests = [digest for record in records for digest in record.blobs]
            if digests and not self._context.blobs.has(digests):
                self._context.blobs.fetch(digests, self._context.ring.addresses(), self._on_fetched)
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
        self, records: Sequence[Record], source: Route | None, peer_replica: PeerReplica | None
    ) -> None:
        if peer_replica:
            peer_replica.uncredited += sum(record.weight for record in records)
            if peer_replica.stream:
                peer_replica.stream.theirs.update(numbers_of(records))
        new = [record for record in records if self.state.apply(record)]
        if new:
            self.last_active = self._context.world.now()
            urgent = not all(isinstance(record.head, Results | Items) for record in new)
            self._context.journal.append(self.job, new, lambda: self._on_stored(new), urgent)
            for stream in (*self.watchers.values(), *(m.stream for m in self.peers.values())):
                if stream:
                    stream.on_new_records(new)
        else:
            self._send_credit()
        self._listener.on_taken(self, records, source)

    def _on_stored(self, records: list[Record]) -> None:
        self._just_stored += records
        self._context.world.soon(self._tell_stored)

    def _tell_stored(self) -> None:
        numbers = numbers_of(self._just_stored)
        self._just_stored = []
        if not self.closed:
            self.stored.update(numbers)
            self._listener.on_stored(self)
            for name in self.peers:
                self._context.ring.send(name, Stored(self.job, numbers))
            self._send_credit()

    def _send_credit(self) -> None:
        for name, peer_replica in self.peers.items():
            if peer_replica.uncredited >= limits.CREDIT_BYTES:
                self._context.ring.send(name, Credit(self.job, peer_replica.uncredited))
                peer_replica.uncredited = 0
