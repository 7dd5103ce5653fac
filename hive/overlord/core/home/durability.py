"""At a job's home: keeps enough replicas, and tells authors when their records are stored."""

from collections.abc import Callable, Collection
from functools import partial

from hive.overlord.core.context import OverlordContext, Route
from hive.overlord.core.replication.replica import Arrival, Replica
from hive.wire.messages import Replicate, Resync, Stored
from hive.wire.ranges import spans_of
from hive.wire.records import RecordName, RecordSet, Tuples
from hive.wire.world import Action

INVITATION_SECONDS = 2.0
"""An overlord that has not announced its replica by then is invited again."""


class Durability:
    """Counts the disks that have each record of one job."""

    def __init__(
        self, context: OverlordContext, replica: Replica, holders: Callable[[], Collection[str]]
    ) -> None:
        self.last_tuples: RecordName | None = None
        """The last Tuples record that it has seen stored."""
        self._context = context
        self._replica = replica
        self._holders = holders
        self._unacknowledged: dict[tuple[str, int, Route], list[str]] = {}  # to its blobs
        self._tuples: dict[str, dict[int, list[Action]]] = {}
        """The Tuples records among those, by origin and number, and what waits for each."""
        self._invited: set[str] = set()
        self._to_hand_over: RecordSet | None = None
        self._closed = False

    def close(self) -> None:
        self._closed = True

    def acknowledge_when_stored(self, arrival: Arrival, author: Route) -> None:
        # By route too: a record that was held up on an old route may come after its repeat.
        for record in arrival.records:
            blobs = [digest for digest in record.blobs if digest not in arrival.lost]
            self._unacknowledged[record.origin, record.number, author] = blobs
            if isinstance(record.head, Tuples):
                self._tuples.setdefault(record.origin, {}).setdefault(record.number, [])
        if any(self._replica.stored.has(r.origin, r.number) for r in arrival.records):
            self._context.world.soon(self.acknowledge)

    def after_tuples(self, origin: str, action: Action) -> None:
        """Once that author's changes to the tuple space are stored, which is usually at once."""
        if waiting := self._tuples.get(origin):
            waiting[max(waiting)].append(action)
        else:
            action()

    def acknowledge(self) -> None:
        context, job = self._context, self._replica.job
        if self._closed or not self._unacknowledged or not context.knows_ring:
            return
        disks, needed = self._disks()
        stored: dict[tuple[Route, str], list[int]] = {}
        resend: dict[Route, None] = {}
        for origin, number, author in list(self._unacknowledged):
            if sum(disk.has(origin, number) for disk in disks) >= needed:
                blobs = self._unacknowledged.pop((origin, number, author))
                if self._tuples and number in self._tuples.get(origin, ()):
                    self.last_tuples = origin, number
                    for action in self._tuples[origin].pop(number):
                        action()
                if not blobs or context.blobs.has(blobs):
                    stored.setdefault((author, origin), []).append(number)
                else:
                    resend[author] = None  # damaged here, perhaps before the others had it
        for (author, origin), numbers in stored.items():
            context.tell(author, Stored(job, {origin: spans_of(numbers)}))
        for author in resend:
            context.tell(author, Resync(job))

    def invite(self) -> None:
        """Invites the next overlords of the ring until enough hold the job."""
        context, opening = self._context, self._replica.state.opening
        if self._closed or opening is None:
            return
        candidates = [peer.name for peer in context.candidates(self._replica.job)]
        holding = {*self._holders(), *self._invited} & {*candidates, *context.ring.suspects}
        short = context.config.replicas - len(holding) - (not context.gives_up(self._replica.job))
        for name in [name for name in candidates if name not in holding][: max(0, short)]:
            self._invited.add(name)
            context.ring.send(name, Replicate(self._replica.job, (opening,)))
            context.world.later(INVITATION_SECONDS, partial(self._on_invitation_timeout, name))

    def may_retire(self) -> bool:
        """Whether others have stored all that we had when we first wanted to give the job up."""
        context, replica = self._context, self._replica
        if not (context.gives_up(replica.job) and context.candidates(replica.job)):
            self._to_hand_over = None
            return False
        records = self._to_hand_over = self._to_hand_over or RecordSet(replica.state.have.numbers())
        disks, needed = self._disks()
        return sum(disk.covers(records) for disk in disks) >= needed

    def _on_invitation_timeout(self, name: str) -> None:
        self._invited.discard(name)
        self.invite()

    def _disks(self) -> tuple[list[RecordSet], int]:
        """What each disk that counts has stored, and how many must have a record."""
        replica = self._replica
        others, counts_itself, needed = self._context.disks_that_count(replica.job)
        disks = [replica.peers[name].stored for name in others if name in replica.peers]
        return disks + [replica.stored] * counts_itself, needed
