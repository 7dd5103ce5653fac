"""How an overlord makes sure, before it leaves, that its jobs are whole on enough others."""

from dataclasses import dataclass, field
from math import inf

from hive.overlord.core.context import OverlordContext
from hive.overlord.core.replication.audit import BlobAudit
from hive.overlord.core.replication.ownership import Ownership
from hive.overlord.core.replication.replica import Replica
from hive.ring.members import Peer
from hive.wire.messages import Confirm, Confirmed
from hive.wire.records import Numbers, RecordSet

ASK_SECONDS = 0.25
"""How often a holder that has not confirmed is asked again."""


@dataclass
class _JobHandover:
    """How far the hand-over of one job has got."""

    have: Numbers
    """What we had when another overlord was first its home. Later records are that one's care."""
    confirmed: set[str] = field(default_factory=set)
    asked_at: float = -inf


class Handover:
    """Both sides: asking the other holders to confirm a job, and confirming one for another."""

    def __init__(self, context: OverlordContext, ownership: Ownership, audit: BlobAudit) -> None:
        self.waiting_for = ""
        """Why this overlord has not left yet, once it is leaving."""
        self._context = context
        self._ownership = ownership
        self._audit = audit
        self._progress: dict[Replica, _JobHandover] = {}
        self._confirming: set[tuple[str, str]] = set()

    def advance(self) -> None:
        """Asks for what is still unconfirmed."""
        self.waiting_for = self._advance_all()

    def _advance_all(self) -> str:
        if not self._context.knows_ring:
            return "the other overlords to list their jobs"
        if not self._context.candidates():
            return ""  # nobody is left to take the jobs, so they stay in the journal
        replicas = (each for each in self._ownership.replicas.values() if each.state.opening)
        waits = [wait for replica in replicas if (wait := self._advance(replica))]
        more = f", and {len(waits) - 1:,} more job(s)" if len(waits) > 1 else ""
        return waits[0] + more if waits else ""

    def on_confirm(self, peer: Peer, request: Confirm) -> None:
        def answer(sound: bool) -> None:
            self._confirming.discard(key)
            if sound and replica and not replica.closed:
                self._context.ring.send(peer.name, Confirmed(request.job))

        replica, key = self._ownership.replicas.get(request.job), (peer.name, request.job)
        if (
            replica
            and key not in self._confirming
            and replica.stored.covers(RecordSet(request.have))
        ):
            self._confirming.add(key)
            self._audit.check(replica, answer)

    def on_confirmed(self, peer: Peer, message: Confirmed) -> None:
        replica = self._ownership.replicas.get(message.job)
        if replica and (progress := self._progress.get(replica)):
            progress.confirmed.add(peer.name)

    def _advance(self, replica: Replica) -> str:
        context, job = self._context, replica.job
        candidates = [peer.name for peer in context.candidates(job)]
        if not candidates:
            return f"another overlord to have room for job {job}"
        holders = [name for name in candidates if name in self._ownership.index.holders(job)]
        home = self._ownership.view(job).remote
        if home is None:
            self._progress.pop(replica, None)
            return f"job {job} to be copied to {', '.join(holders) or 'another overlord'}"
        if not replica.checkpoints.are_all_at(home.peer.name):
            return f"the checkpoints of job {job} to be copied to {home.peer.name}"
        if replica not in self._progress:
            self._progress[replica] = _JobHandover(replica.state.have.numbers())
        progress = self._progress[replica]
        unconfirmed = [name for name in holders if name not in progress.confirmed]
        if len(holders) - len(unconfirmed) >= min(context.config.replicas, len(candidates)):
            return ""
        if context.world.now() - progress.asked_at >= ASK_SECONDS:
            progress.asked_at = context.world.now()
            for name in unconfirmed:
                context.ring.send(name, Confirm(job, progress.have))
        return f"job {job} to be copied to {', '.join(unconfirmed) or 'another overlord'}"
