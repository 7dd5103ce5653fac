"""The state machine of a task on a drone. `LocalTask.change` makes every change."""

from collections import deque
from enum import Enum, auto
from typing import TYPE_CHECKING

from hive import limits
from hive.wire.checkpoints import Checkpoint
from hive.wire.records import Collected
from hive.wire.tasks import DroneValue, EarlierOutput, Failure, Outcome, Task, TaskOptions

if TYPE_CHECKING:
    from hive.drone.core.jobs import LocalJob

OUTPUT_CUT = Failure(
    "error",
    "OutputTooLarge",
    f"the task printed more than {limits.TASK_OUTPUT_BYTES // limits.MIB} MiB, so its output "
    "is incomplete. Have it write a file, which comes back, as in --shell 'COMMAND > FILE'",
)
"""A command's stdout is often its product, so a part of it must not pass for the whole."""


class TaskState(Enum):
    """Where a task is on its way through a drone."""

    FETCHING = auto()
    """Its blobs are on their way to this drone."""
    DEFERRED = auto()
    """It was spawned here a moment ago, and can run inline if its parent waits for it now. Or it
    is a parent that was stopped for memory, and lets its subtasks go first."""
    QUEUED = auto()
    PLACED = auto()
    """A runner has it: in its batch, or on its stack."""
    COPIED = auto()
    """It runs nowhere itself, and waits for its `--copies`."""
    HELD = auto()
    """It has failed, perhaps through this machine's fault, and waits for its home's Verdict."""
    RETURNING = auto()
    """It is about to be given back, once its home has its last checkpoint."""
    GONE = auto()
    """It has ended, been stopped or been given away. A runner may still have it for a moment."""


_S = TaskState
NEXT_STATES = {
    _S.FETCHING: (_S.QUEUED, _S.COPIED, _S.HELD, _S.RETURNING, _S.GONE),
    _S.DEFERRED: (_S.QUEUED, _S.COPIED, _S.RETURNING, _S.GONE),
    _S.QUEUED: (_S.PLACED, _S.HELD, _S.RETURNING, _S.GONE),
    _S.PLACED: (_S.GONE, _S.QUEUED, _S.DEFERRED, _S.HELD, _S.RETURNING),
    _S.HELD: (_S.QUEUED, _S.RETURNING, _S.GONE),
    _S.COPIED: (_S.HELD, _S.RETURNING, _S.GONE),
    _S.RETURNING: (_S.GONE,),
    _S.GONE: (),
}


class LocalTask:
    """One task on this drone. The class attributes are defaults, since most are never touched."""

    loaned = False
    """An overlord counts on us for it. Otherwise only its parent, here, knows of it."""
    queued_as: int | None = None
    """The number of its place in a lane. It may have left older places behind, in other lanes."""
    restarts = 0
    """How often it was started again because data that it had made for a subtask was lost."""
    aborted: Failure | None = None
    """Why its runner is being killed, when that is a failure of this machine's set-up."""
    has_erased = False
    """It has finished with a tuple here, so the loss of this drone is not held against it."""
    printed = 0
    """Bytes of output in this attempt."""
    stdout_was_cut = False
    needs_new_runner = False
    """It exceeded its memory limit in a runner that earlier tasks had left memory in."""
    files: tuple[int, list[Collected]] | None = None
    """An attempt, and the files that it wrote. They go out if its outcome is the task's."""
    inline_since = 0.0
    """When it began on its parent's stack."""
    progress: tuple[float, float] | None = None
    children: "AwaitedSubtasks | None" = None
    checkpoint: Checkpoint | None = None
    """The newest: the one that it came with, or that it has made here."""
    checkpoint_number = 0
    """The highest that this drone knows of."""
    missed_checkpoints = 0
    """How often its checkpoint could not be fetched."""
    is_restored = False
    """This attempt began from a checkpoint."""
    earlier_output: tuple[EarlierOutput, ...] = ()
    """What it had printed before that one."""
    _printed_at: deque[tuple[int, int]] | None = None
    """The count of each recent checkpoint that output followed, and `printed` at that point."""

    def __init__(
        self, job: "LocalJob", task: Task, order: tuple[int, ...], state: TaskState
    ) -> None:
        self.job = job
        self.task = task
        self.first_attempt = task.attempt
        """The one that it came to this drone with."""
        self.options: TaskOptions = task.options or job.spec.options
        self.order = order
        """Sorts tasks as one process would reach them: a parent's order, and one number more."""
        self.state = state

    @property
    def gone(self) -> bool:
        return self.state is TaskState.GONE

    @property
    def tried(self) -> bool:
        """It has failed before, or has subtasks here. Either way it runs alone, and stays."""
        return bool(self.task.failed_on or self.children)

    @property
    def is_returning(self) -> bool:
        return self.state is TaskState.RETURNING

    @property
    def losses(self) -> tuple[str, ...]:
        """The drones that have vanished under it since it last advanced its checkpoint."""
        lost_on, checkpoint = self.task.lost_on, self.checkpoint
        return tuple(d for d in lost_on if d not in checkpoint.forgiven) if checkpoint else lost_on

    def outcome_of(self, failure: Failure, peak_memory: int = 0) -> Outcome:
        """For an attempt whose runner has reported none."""
        task = self.task
        return Outcome(task.id, failure=failure, attempt=task.attempt, peak_memory=peak_memory)

    def begin_output(self) -> None:
        """For an attempt that is not its first."""
        self.printed, self._printed_at, self.is_restored = 0, None, bool(self.checkpoint)
        self.earlier_output = self.checkpoint.output if self.checkpoint else ()
        self.stdout_was_cut = any(e.size > limits.TASK_OUTPUT_BYTES for e in self.earlier_output)

    def on_checkpoint_passed(self, count: int) -> None:
        self._printed_at = self._printed_at or deque()
        self._printed_at.append((count, self.printed))

    def printed_before(self, count: int) -> int:
        """The bytes of output before that checkpoint. It forgets about earlier ones."""
        marks = self._printed_at
        while marks and marks[0][0] < count:
            marks.popleft()
        return marks[0][1] if marks else self.printed

    def change(self, state: TaskState) -> None:
        old, self.state = self.state, state
        assert state in _NEXT[old._name_], (old, state)
        self.job.on_task_changed(self, old)


class AwaitedSubtasks:
    """The subtasks that one task still waits for."""

    def __init__(self) -> None:
        self.pending: dict[bytes, Task] = {}
        self.published: set[bytes] = set()
        """Those that the job's home has been asked to have run."""
        self.on_drones: dict[str, DroneValue] = {}
        """By digest: the results so far that have stayed on drones."""
        self.readers: dict[str, int] = {}
        """By digest: how many subtasks were given a value that was not on this drone."""
        self.lost_drones: set[str] = set()
        """Drones whose values the parent has been started again for."""
        self.deferred: list[LocalTask] = []
        self.copy_outcomes: list[Outcome] = []
        """When the subtasks are copies of the task itself: their outcomes, as they came."""


_NEXT = {state.name: states for state, states in NEXT_STATES.items()}
"""By name, because hashing an enum member is slow and this is looked up thrice per task."""
