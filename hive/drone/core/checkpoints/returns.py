"""Holds the tasks that are leaving this drone until the job's home has their last checkpoints."""

from collections.abc import Callable, Iterable, Sequence

from hive.drone.core.checkpoints.sending import CheckpointSender
from hive.drone.core.context import DroneContext
from hive.drone.core.jobs import LocalJob
from hive.drone.core.tasks import LocalTask, TaskState
from hive.wire.tasks import root_index

GiveAway = Callable[[LocalJob, Sequence[LocalTask], str], None]


class TaskReturns:
    """Delays giving a task away, so that its next attempt cannot get an older checkpoint."""

    def __init__(
        self, context: DroneContext, sender: CheckpointSender, give_away: GiveAway
    ) -> None:
        self._context = context
        self._sender = sender
        self._give_away = give_away
        self._failed: dict[LocalTask, str] = {}
        self._evicted: dict[LocalTask, None] = {}

    def add_failed(self, local: LocalTask, why: str) -> None:
        """It is given away, to be tried on another drone."""
        if self._sender.is_delivering(local):
            local.change(TaskState.RETURNING)
            self._failed[local] = why
        else:
            self._give_away(local.job, [local], why)

    def add_evicted(self, local: LocalTask) -> None:
        """Its subtasks on other drones run on, and its next attempt finds them."""
        if local.state is not TaskState.RETURNING:
            local.change(TaskState.RETURNING)
        self._failed.pop(local, None)
        self._evicted[local] = None

    def flush(self) -> None:
        for local, why in list(self._failed.items()):
            if local.gone or not self._sender.is_delivering(local):
                del self._failed[local]
                self._give_away(local.job, [] if local.gone else [local], why)
        if self._evicted:
            self._return_evicted()

    def _return_evicted(self) -> None:
        """A parent waits for its subtasks here, which its next attempt will spawn at once."""
        evicted = [local for local in self._evicted if not local.gone]
        runners = (runner for runner in self._context.runners.busy.values() if runner.evicted)
        unready = _roots(filter(None, (runner.bottom() for runner in runners)))
        unready |= _roots(filter(self._sender.is_delivering, evicted))
        self._evicted = {}
        ready: dict[LocalJob, list[LocalTask]] = {}
        for local in evicted:
            if _roots([local]) <= unready:
                self._evicted[local] = None
            else:
                ready.setdefault(local.job, []).append(local)
        for job, tasks in ready.items():
            job.reporter.flush()  # their output and subtasks so far go ahead of their next attempts
            for local in tasks:
                local.children = None  # or their subtasks would be stopped, or published for them
            self._give_away(job, tasks, "evicted")


def _roots(tasks: Iterable[LocalTask]) -> set[tuple[str, int]]:
    """The job and the root task of each."""
    return {(local.job.id, root_index(local.task.id)) for local in tasks}
