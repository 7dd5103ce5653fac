"""At a job's home: keeps enough copies of it, and tells authors when their records are safe."""

from collections.abc import Callable, Collection, Sequence
from functools import partial

from hive.overlord.core.context import OverlordContext, Route
from hive.overlord.core.replication.replica import Replica
from hive.wire.messages import Replicate, Stored
from hive.wire.ranges import spans_of
from hive.wire.records import Record, RecordSet

INVITATION_SECONDS = 2.0


class Durability:
    def __init__(
        self, node: OverlordContext, copy: Replica, holders: Callable[[], Collection[str]]
    ) -> None:
        self._node = node
        self._copy = copy
        self._holders = holders
        self._promised: dict[tuple[str, int, Route], None] = {}
        self._invited: set[str] = set()
        self._legacy: RecordSet | None = None
        self.closed = False

    def promise(self, records: Sequence[Record], author: Route) -> None:
        # By route too: a record that was held up on an old route may come after its repeat.
        for record in records:
            self._promised[record.origin, record.number, author] = None
        if any(self._copy.stored.has(record.origin, record.number) for record in records):
            self._node.world.soon(self.confirm)

    def confirm(self) -> None:
        if self.closed or not self._promised or not self._node.settled:
            return
        disks, needed = self._disks()
        safe: dict[tuple[Route, str], list[int]] = {}
        for origin, number, author in list(self._promised):
            if sum(disk.has(origin, number) for disk in disks) >= needed:
                del self._promised[origin, number, author]
                safe.setdefault((author, origin), []).append(number)
        for (author, origin), numbers in safe.items():
            self._node.tell(author, Stored(self._copy.job, {origin: spans_of(numbers)}))

    def recruit(self) -> None:
        """Invites the next overlords of the ring until enough hold the job."""
        node, opening = self._node, self._copy.ledger.opening
        if self.closed or opening is None:
            return
        keepers = [peer.name for peer in node.keepers()]
        holding = {*self._holders(), *self._invited} & {*keepers, *node.ring.suspects}
        short = node.config.replicas - len(holding) - (not node.retiring)
        for name in [name for name in keepers if name not in holding][: max(0, short)]:
            self._invited.add(name)
            node.ring.send(name, Replicate(self._copy.job, (opening,)))
            node.world.later(INVITATION_SECONDS, partial(self._lapse, name))

    def may_retire(self) -> bool:
        """Whether others have stored all that we had when we first wanted to give the job up."""
        if not self._node.retiring or not self._node.keepers():
            self._legacy = None
            return False
        legacy = self._legacy = self._legacy or RecordSet(self._copy.ledger.have.numbers())
        disks, needed = self._disks()
        return sum(disk.covers(legacy) for disk in disks) >= needed

    def _lapse(self, name: str) -> None:
        self._invited.discard(name)
        self.recruit()

    def _disks(self) -> tuple[list[RecordSet], int]:
        """What each disk that counts has stored, and how many must have a record."""
        node, mirrors = self._node, self._copy.mirrors
        keepers = node.keepers()
        disks = [mirrors[peer.name].stored for peer in keepers if peer.name in mirrors]
        present = len(keepers) + len(node.ring.suspects)
        if not node.retiring or not keepers:
            disks.append(self._copy.stored)
            present += 1
        return disks, min(node.config.replicas, present)
