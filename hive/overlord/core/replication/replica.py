"""This overlord's replica of one job, and the streams that keep it equal to the others."""

from collections import deque
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import NamedTuple, Protocol

from hive import limits
from hive.overlord.core.context import OverlordContext, Route
from hive.overlord.core.replication.checkpoints import ReplicaCheckpoints
from hive.overlord.core.replication.job_state import JobState
from hive.overlord.core.replication.record_stream import RecordStream
from hive.wire.codec import pack
from hive.wire.messages import Credit, Follow, Stored
from hive.wire.ranges import spans_of
from hive.wire.records import (
    Cancel,
    Head,
    Items,
    Notice,
    Record,
    RecordSet,
    Report,
    Results,
    Tuples,
    numbers_of,
)
from hive.wire.tasks import Failure, Outcome, root_id
from hive.wire.world import TransferFailure


class Arrival(NamedTuple):
    """Records that have come in one message."""

    records: Sequence[Record]
    author: Route | None = None
    """Set when they come from the spoke that wrote them."""
    holder: str = ""
    """Set when they come from another overlord's replica."""
    lost: Collection[str] = ()
    """Blobs that their author has lost."""
    follows: bool = False
    """They need their author's previous record, which may have a task's output or files."""


class ReplicaListener(Protocol):
    """Is told what becomes of the records that a replica was given."""

    def on_lost_blobs(self, replica: "Replica", arrival: Arrival) -> None:
        """The records are about to be taken without the blobs in `arrival.lost`."""

    def on_taken(self, replica: "Replica", arrival: Arrival) -> None:
        """The records are in the job's state, whether or not they were before."""

    def on_stored(self, replica: "Replica") -> None: ...

    def on_first_checkpoint(self, replica: "Replica", task: bytes) -> None: ...

    def on_refused(
        self, replica: "Replica", arrivals: Sequence[Arrival], failure: TransferFailure | None
    ) -> None:
        """None was taken: the first lacks its blobs, or with no failure its previous record."""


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
        self.checkpoints = ReplicaCheckpoints(
            context, job, self.state, partial(listener.on_first_checkpoint, self)
        )
        self.stored = RecordSet()
        self.term = 0
        self.last_active = context.world.now()
        self.peers: dict[str, PeerReplica] = {}
        self.watchers: dict[Route, RecordStream] = {}
        self.checked = True
        """Its blobs were sound when last looked at, apart from any that nobody has."""
        self.closed = False
        self._context = context
        self._listener = listener
        self._just_stored: list[Record] = []
        self._intake: dict[Route | str | None, deque[Arrival]] = {}
        self._origin = ""
        self._numbers = count()

    def recover(self, records: Sequence[Record], idle: float) -> None:
        for record in records:
            self.state.apply(record)
            self.stored.add(record)
        self.last_active -= idle
        self.checked = False

    def note_idle(self, seconds: float) -> None:
        """Another holder has had all these records for that long. We may have got them later."""
        self.last_active = min(self.last_active, self._context.world.now() - seconds)

    def note_checked(self, sound: bool) -> bool:
        """Returns whether that is news."""
        changed, self.checked = sound != self.checked, sound
        return changed

    def close(self) -> None:
        self.closed = True
        self.checkpoints.close()
        self.cut_off(lambda name: True)

    def cut_off(self, overlords: Callable[[str], bool]) -> None:
        """Ends the streams to these overlords and to their spokes."""
        for name in [name for name in self.peers if overlords(name)]:
            self.stop_exchange(name)
        for route in [route for route in self.watchers if overlords(route.overlord)]:
            self.remove_watcher(route)

    def add_watcher(self, route: Route, stream: RecordStream) -> None:
        self.watchers[route] = stream

    def remove_watcher(self, route: Route) -> None:
        if stream := self.watchers.pop(route, None):
            stream.close()

    def take(self, arrival: Arrival) -> None:
        """Each sender's records enter in order, each only once its blobs are on this disk."""
        if self.state.opening is None or None in self._intake:
            sender: Route | str | None = None  # everything waits behind the Open record
        elif all(isinstance(record.head, Cancel) for record in arrival.records):
            self._apply(arrival)
            return
        else:
            sender = arrival.author or arrival.holder
        waiting = self._intake.setdefault(sender, deque())
        waiting.append(arrival)
        if len(waiting) == 1:
            self._admit(sender)

    def write(self, head: Head, body: bytes = b"") -> None:
        """Adds a record of this overlord's own."""
        world = self._context.world
        self._origin = self._origin or world.random.randbytes(8).hex()
        self._apply(
            Arrival([Record(self._origin, next(self._numbers), head, body, (), world.wall())])
        )

    def notify(self, notice: Notice) -> None:
        self.write(Results(self.state.round, ""), pack(Report(notices=(notice,))))

    def fail(self, indexes: Sequence[int], failure: Failure) -> None:
        """Ends these root tasks, in their present generations, with a failure on no drone."""
        state = self.state
        generations = tuple((n, state.generations[n]) for n in indexes if n in state.generations)
        head = Results(state.round, "", failed=spans_of(indexes), generations=generations)
        outcomes = tuple(Outcome(root_id(index), failure=failure) for index in indexes)
        self.write(head, pack(Report(outcomes=outcomes)))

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
            self.state,
            RecordSet(follow.have),
            lambda message: self._context.ring.send(name, message),
        )
        peer_replica.stream.pump()
        self.checkpoints.start_exchange(name)

    def stop_exchange(self, name: str) -> None:
        self.checkpoints.stop_exchange(name)
        peer_replica = self.peers.pop(name, None)
        if peer_replica and peer_replica.stream:
            peer_replica.stream.close()

    # Intake

    def _admit(self, sender: Route | str | None) -> None:
        waiting, context = self._intake[sender], self._context
        while waiting and not self.closed:
            if waiting[0].follows and self._lacks_previous(waiting[0].records):
                self._listener.on_refused(self, self._intake.pop(sender), None)
                return
            digests = [digest for record in waiting[0].records for digest in record.blobs]
            if digests and not context.blobs.has(digests):
                then = partial(self._on_fetched, sender)
                context.blobs.fetch(digests, context.ring.addresses(), then)
                return
            self._apply(waiting[0]._replace(lost=()) if waiting[0].lost else waiting[0])
            waiting.popleft()
        del self._intake[sender]

    def _lacks_previous(self, records: Sequence[Record]) -> bool:
        return any(not self.state.have.has(r.origin, r.number - 1) for r in records[:1])

    def _on_fetched(self, sender: Route | str | None, failure: TransferFailure | None) -> None:
        if self.closed:
            return
        arrival = self._intake[sender][0]
        if failure and not self._sender_lacks(arrival, failure):
            # What waits behind may only make sense after what failed: all of it is sent again.
            self._listener.on_refused(self, self._intake.pop(sender), failure)
            return
        self._apply(arrival._replace(lost=failure.digests if failure else ()))
        self._intake[sender].popleft()
        self._admit(sender)

    def _sender_lacks(self, arrival: Arrival, failure: TransferFailure) -> bool:
        """Whether the sender lacks the blobs too. The records are then taken without them."""
        if arrival.holder:
            return failure.kind == "lost" and arrival.holder in self._context.ring.peers
        return set(failure.digests).issubset(arrival.lost)

    def _apply(self, arrival: Arrival) -> None:
        records = arrival.records
        if arrival.lost:
            self._listener.on_lost_blobs(self, arrival)
        if peer := self.peers.get(arrival.holder):
            peer.uncredited += sum(record.weight for record in records)
            if peer.stream:
                peer.stream.theirs.update(numbers_of(records))
        new = [record for record in records if self.state.apply(record)]
        if new:
            self.last_active = self._context.world.now()
            urgent = not all(isinstance(record.head, Results | Items | Tuples) for record in new)
            self._context.journal.append(self.job, new, lambda: self._on_stored(new), urgent)
            self.checkpoints.on_records(new)
            for stream in (*self.watchers.values(), *(m.stream for m in self.peers.values())):
                if stream:
                    stream.on_new_records(new)
        else:
            self._send_credit()
        self._listener.on_taken(self, arrival)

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
