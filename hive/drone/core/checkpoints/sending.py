"""Sends each task's newest checkpoint to the job's home, one at a time."""

from dataclasses import dataclass
from enum import Enum, auto

from msgspec.structs import replace

from hive.drone.core.context import DroneContext
from hive.drone.core.jobs import LocalJob
from hive.drone.core.tasks import LocalTask
from hive.runner.protocol import CheckpointMade
from hive.wire import decisions
from hive.wire.checkpoints import Checkpoint, CheckpointVersion
from hive.wire.messages import CheckpointStored, PutCheckpoint
from hive.wire.tasks import Address, EarlierOutput
from hive.wire.world import TransferFailure

REST_FACTOR = 4
"""After a checkpoint's upload the link is left to others for this many times as long."""
RETRY_SECONDS = 1.0
LAST_RETRY_SECONDS = 60.0
"""The pause after a failure doubles between these."""
QUIET_FAILURES = 3
"""Failures in a row before the user is told, and before a task may leave with an older one."""
FREE_CRASHES = 100
"""Up to this attempt, a new checkpoint cancels a task's crashes. Without a bound, a task that saves
the time of day and then crashes would never end."""


class _Step(Enum):
    """How far the sending of one checkpoint has got."""

    UPLOADING = auto()
    UPLOADED = auto()
    """It waits until what the task printed and saved before it is stored."""
    SENT = auto()


@dataclass(eq=False)
class _Shipment:
    """One try to have a checkpoint stored."""

    checkpoint: Checkpoint
    records: int
    """How many records this drone had written for the job when it began."""
    began: float
    step: _Step = _Step.UPLOADING


@dataclass(eq=False)
class _Sending:
    """Which of one task's checkpoints the home has, and which is on its way."""

    stored: Checkpoint | None
    shipment: _Shipment | None = None
    is_behind: bool = True
    """The task's newest one has yet to be sent."""
    due: float = 0.0
    failures: int = 0

    @property
    def in_use(self) -> tuple[Checkpoint | None, Checkpoint | None]:
        return self.stored, self.shipment.checkpoint if self.shipment else None


class CheckpointSender:
    """Turns what runners report into checkpoints, and keeps the home up to date with them."""

    def __init__(self, context: DroneContext) -> None:
        self._context = context
        self._sendings: dict[LocalTask, _Sending] = {}

    def on_made(self, local: LocalTask, made: CheckpointMade) -> None:
        before, task = local.checkpoint, local.task
        printed = local.printed_before(made.calls)
        if before and before.version.content == made.content:
            self.discard(made.blob)
            return
        own = EarlierOutput(local.job.reporter.outbox.origin, task.attempt, printed)
        local.checkpoint_number += 1
        local.checkpoint = Checkpoint(
            task.id,
            CheckpointVersion(
                local.job.round, task.generation, local.checkpoint_number, made.content
            ),
            task.attempt,
            made.data,
            made.blob,
            made.shared,
            forgiven=(*task.lost_on, self._context.uplink.name),
            output=(*local.earlier_output, own) if printed else local.earlier_output,
        )
        if task.crashes and task.attempt <= FREE_CRASHES:
            local.task = replace(task, crashes=0)
        sending = self._sendings.setdefault(local, _Sending(stored=before))
        sending.is_behind = True
        self._discard_if_unused(local, sending, before)
        self._advance(local, sending)

    def discard(self, blob: str | None) -> None:
        if blob:
            self._context.runners.port.delete_checkpoint(blob)

    def is_delivering(self, local: LocalTask) -> bool:
        """Whether the home lacks the task's newest checkpoint, and is likely to get it."""
        sending = self._sendings.get(local)
        if sending is None or sending.failures >= QUIET_FAILURES:
            return False
        return sending.stored is not local.checkpoint

    def on_stored(self, job: LocalJob, answer: CheckpointStored) -> None:
        local = job.tasks.get(answer.task)
        sending = self._sendings.get(local) if local else None
        shipment = sending and sending.shipment
        if not (local and sending and shipment and shipment.checkpoint.version == answer.version):
            return
        if answer.trouble:
            self._on_failure(local, sending, answer.trouble)
            return
        decisions.note_tasks(job.id, [answer.task], "checkpoint %d stored", answer.version.number)
        before, sending.stored = sending.stored, shipment.checkpoint
        sending.shipment, sending.failures = None, 0
        self._discard_if_unused(local, sending, before)
        self._advance(local, sending)

    def on_ended(self, local: LocalTask) -> None:
        """The task has an outcome."""
        sending = self._sendings.pop(local, None) or _Sending(None)
        for blob in {each.blob for each in (local.checkpoint, *sending.in_use) if each}:
            self.discard(blob)

    def resync(self, job: LocalJob) -> None:
        """The home may be a new one, which lacks even those that were stored."""
        for local, sending in self._sendings.items():
            if local.job is job:
                self._abandon(local, sending)
                sending.due = 0.0

    def on_tick(self) -> None:
        for local, sending in list(self._sendings.items()):
            if local.gone:
                del self._sendings[local]
            else:
                self._advance(local, sending)

    def digests(self) -> set[str]:
        shipments = (each.shipment for each in self._sendings.values())
        return {digest for each in shipments if each for digest in each.checkpoint.blobs}

    def _advance(self, local: LocalTask, sending: _Sending) -> None:
        uplink, reporter, now = self._context.uplink, local.job.reporter, self._context.world.now()
        is_due = now >= sending.due or (local.is_returning and not sending.failures)
        if sending.is_behind and not sending.shipment and is_due and uplink.overlord:
            assert local.checkpoint and uplink.address
            reporter.flush()
            sending.is_behind = False
            sending.shipment = _Shipment(local.checkpoint, reporter.outbox.position[1], now)
            self._upload(local, sending, uplink.address)
        shipment = sending.shipment
        if shipment and shipment.step is _Step.UPLOADED:
            oldest = next(iter(reporter.outbox.unacknowledged), shipment.records)
            if oldest >= shipment.records:
                shipment.step = _Step.SENT
                uplink.send(PutCheckpoint(local.job.id, shipment.checkpoint))

    def _upload(self, local: LocalTask, sending: _Sending, target: Address) -> None:
        shipment = sending.shipment
        assert shipment

        def pushed(failure: TransferFailure | None) -> None:
            if sending.shipment is not shipment or local.gone:
                return
            if failure is None:
                now = self._context.world.now()
                shipment.step = _Step.UPLOADED
                sending.due = now + REST_FACTOR * (now - shipment.began)
                self._advance(local, sending)
            else:
                self._on_failure(local, sending, failure.text)

        if shipment.checkpoint.blobs:
            self._context.blobs.push(shipment.checkpoint.blobs, target, pushed)
        else:
            shipment.step = _Step.UPLOADED

    def _on_failure(self, local: LocalTask, sending: _Sending, why: str) -> None:
        pause = min(LAST_RETRY_SECONDS, RETRY_SECONDS * 2 ** min(sending.failures, 10))
        sending.due = self._context.world.now() + pause
        sending.failures += 1
        self._abandon(local, sending)
        self._context.wake()
        if sending.failures == QUIET_FAILURES:
            text = f"drone {self._context.uplink.name} cannot have a task's checkpoint stored"
            local.job.reporter.notice(f"{text}, so that task may lose progress: {why}", "warning")

    def _abandon(self, local: LocalTask, sending: _Sending) -> None:
        shipment, sending.shipment, sending.is_behind = sending.shipment, None, True
        if shipment and shipment.step is not _Step.SENT:  # or else an embedded home may need it
            self._discard_if_unused(local, sending, shipment.checkpoint)

    def _discard_if_unused(
        self, local: LocalTask, sending: _Sending, checkpoint: Checkpoint | None
    ) -> None:
        """The stored one stays, as an embedded overlord has the same folder of blobs."""
        if checkpoint and checkpoint not in (local.checkpoint, *sending.in_use):
            self.discard(checkpoint.blob)
