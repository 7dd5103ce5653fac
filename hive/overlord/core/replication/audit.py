"""Goes through the blobs of this overlord's replicas, and fetches again any that are damaged."""

from collections import deque
from collections.abc import Callable
from functools import partial

from hive.overlord.core.context import OverlordContext
from hive.overlord.core.replication.ownership import Ownership
from hive.overlord.core.replication.replica import Replica
from hive.wire.world import TransferFailure

ROUND_SECONDS = 30.0
"""The pause after all replicas have been checked. An unchanged file costs only a look at it."""
SOON_SECONDS = 2.0
"""The pause instead, when there is reason to think that something needs repair."""
REST_FACTOR = 20
"""After each replica it rests for this many times as long as the check took."""
LONGEST_REST_SECONDS = 10.0


class BlobAudit:
    """Checks every replica in turn, at a pace that leaves the overlord free for its work."""

    def __init__(self, context: OverlordContext, ownership: Ownership) -> None:
        self._context = context
        self._ownership = ownership
        self._round: deque[Replica] = deque()
        self._checking: dict[Replica, list[Callable[[bool], None]]] = {}
        self._timer: object = None
        """Set between rounds."""
        self._hurry = False

    def start(self) -> None:
        self._rest(0.0)

    def hurry(self) -> None:
        """A damaged blob has been found, or a holder that may have a missing one has come."""
        if not self._hurry:
            self._hurry = True
            if self._timer:
                self._rest(SOON_SECONDS)

    def check(self, replica: Replica, then: Callable[[bool], None]) -> None:
        """Tells `then` whether the replica has every blob that any overlord within reach has."""
        waiting = self._checking.setdefault(replica, [])
        waiting.append(then)
        if len(waiting) == 1:
            self._read_page(replica, "")

    def _rest(self, seconds: float) -> None:
        def begin() -> None:
            if self._timer is timer:
                self._timer, self._hurry = None, False
                replicas = self._ownership.replicas.values()
                self._round.extend(sorted(replicas, key=lambda replica: replica.checked))
                self._next()

        timer = self._timer = object()
        self._context.world.later(seconds, begin)

    def _next(self) -> None:
        world, start = self._context.world, self._context.world.now()

        def after(sound: bool) -> None:
            self._hurry |= not sound
            urgent = self._round and not self._round[0].checked
            rest = min(LONGEST_REST_SECONDS, REST_FACTOR * (world.now() - start))
            world.later(0.0 if urgent else rest, self._next)

        if self._round:
            self.check(self._round.popleft(), after)
        else:
            self._rest(SOON_SECONDS if self._hurry else ROUND_SECONDS)

    def _read_page(self, replica: Replica, after: str) -> None:
        self._context.journal.blobs(replica.job, after, partial(self._check_page, replica))

    def _check_page(self, replica: Replica, digests: list[str]) -> None:
        context = self._context

        def fetched(failure: TransferFailure | None) -> None:
            if failure is None or (failure.kind == "lost" and context.knows_ring):
                self._read_page(replica, digests[-1])
                return
            if failure.kind == "no room" and not replica.closed:
                self._ownership.on_no_room(replica.job, failure)
            self._finish(replica, sound=False)

        if replica.closed or not digests:
            self._finish(replica, sound=True)
        elif context.blobs.has(digests):
            fetched(None)
        else:
            context.blobs.fetch(digests, context.ring.addresses(), fetched)

    def _finish(self, replica: Replica, sound: bool) -> None:
        if replica.note_checked(sound) and not replica.closed:
            self._ownership.review(replica.job)
        for then in self._checking.pop(replica):
            then(sound)
