"""Asks the job's home for the checkpoint of each task that may have run before, and fetches it."""

from collections.abc import Callable

from msgspec.structs import replace

from hive.drone.core.blame.verdicts import Verdicts
from hive.drone.core.context import DroneContext
from hive.drone.core.jobs import LocalJob
from hive.drone.core.lifecycle import Lifecycle
from hive.drone.core.tasks import LocalTask, TaskState
from hive.wire import decisions
from hive.wire.checkpoints import Checkpoint
from hive.wire.codec import id_batches
from hive.wire.messages import AskCheckpoints, CheckpointsFound
from hive.wire.tasks import root_index, setup_error
from hive.wire.world import AfterTransfer, TransferFailure

TRIES_WHEN_UNREACHABLE = 20
"""Each takes a second or more. A holder that restarts is back by then."""

Fetch = Callable[[LocalJob, tuple[str, ...], AfterTransfer], None]


class CheckpointFetcher:
    """Holds such tasks back, and admits each with its checkpoint if it has one."""

    def __init__(
        self, context: DroneContext, lifecycle: Lifecycle, verdicts: Verdicts, fetch: Fetch
    ) -> None:
        self._context = context
        self._lifecycle = lifecycle
        self._verdicts = verdicts
        self._fetch = fetch

    def ask(self, job: LocalJob, tasks: list[LocalTask]) -> None:
        for local in tasks:
            job.fetching += local.task.id not in job.unrestored
            job.unrestored[local.task.id] = local
        self._send(job, [local.task.id for local in tasks])

    def resync(self, job: LocalJob) -> None:
        self._send(job, list(job.unrestored))

    def on_found(self, job: LocalJob, answer: CheckpointsFound) -> None:
        found = {checkpoint.task: checkpoint for checkpoint in answer.checkpoints}
        for local in filter(None, (job.unrestored.pop(task, None) for task in answer.tasks)):
            checkpoint = found.get(local.task.id)
            current = job.round, local.task.generation
            if checkpoint and (checkpoint.version.round, checkpoint.version.generation) == current:
                self._get(local, checkpoint)
            else:
                job.fetching -= 1
                self._lifecycle.admit(local)

    def _send(self, job: LocalJob, ids: list[bytes]) -> None:
        for batch in id_batches(ids):
            self._context.uplink.send(AskCheckpoints(job.id, batch))

    def _get(self, local: LocalTask, checkpoint: Checkpoint) -> None:
        def fetched(failure: TransferFailure | None) -> None:
            local.job.fetching -= 1
            missed = local.missed_checkpoints
            local.checkpoint_number = checkpoint.version.number
            self._context.wake()
            if local.state is not TaskState.FETCHING:
                return
            if failure is None:
                self._admit_with(local, checkpoint)
            elif failure.kind == "no room":
                self._verdicts.hold_unstarted(local, setup_error(failure.text))
            elif missed < (1 if failure.kind == "lost" else TRIES_WHEN_UNREACHABLE):
                local.missed_checkpoints += 1  # A newer one may have replaced it meanwhile.
                self.ask(local.job, [local])
            else:
                text = f"{_name(local)} starts from the beginning, as its checkpoint cannot be had"
                local.job.reporter.notice(f"{text}: {failure.text}", "warning")
                self._lifecycle.admit(local)

        self._fetch(local.job, checkpoint.blobs, fetched)

    def _admit_with(self, local: LocalTask, checkpoint: Checkpoint) -> None:
        number = checkpoint.version.number
        decisions.note_tasks(local.job.id, [local.task.id], "goes on from checkpoint %d", number)
        # A new home counts attempts from 1 again.
        local.task = replace(local.task, attempt=max(local.task.attempt, checkpoint.attempt + 1))
        local.checkpoint = checkpoint
        local.begin_output()
        self._lifecycle.admit(local)


def _name(local: LocalTask) -> str:
    index = root_index(local.task.id)
    return f"task {index}" if local.task.is_root else f"a subtask of task {index}"
