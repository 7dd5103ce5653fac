"""What a drone and its runners say to each other. Standard library only.

Values are opaque bytes, made and read by `tasksupport._values`; the digests of the blobs that a
value refers to travel beside it. The drone has those blobs on disk before it passes a value on.
"""

from typing import TYPE_CHECKING, Any, Literal, NamedTuple

if TYPE_CHECKING:
    from tasksupport._errors import Fault, RemoteFault
    from tasksupport._space.table import Description, Row
    from tasksupport._space.task import Verb


class Setup(NamedTuple):
    """What a runner is made for. It serves any job with an equal setup."""

    bundle: str
    env: tuple[tuple[str, str], ...]
    cwd: str | None
    python: str
    """One of the versions that the drone offered."""
    packages: tuple[str, ...]
    cpus: int
    devices: tuple[int, ...] | None
    """Which of the drone's GPUs it may use, counted from 0. None leaves it all that there are."""
    isolate: bool
    """It will be given one task and no other."""
    pool: str = ""
    """The pool whose calls it runs, and nothing else. Empty for a runner of scripts."""
    package_plan: str | None = None
    """The blob that says what is installed on the client."""
    memory: int = 0
    """The bytes that it and its descendants may use. 0 is no limit."""


# Drone to runner

Assignment = tuple[int, bytes, int, bytes]
"""Serial, task id, attempt and arguments. Serials rise, and name the attempt from then on."""


class Run(NamedTuple):
    """Tasks to run in order, after those already given."""

    job: str
    drone: str
    script: str
    """A path inside the bundle, or empty for function calls."""
    trailing: bytes
    """Arguments that follow each task's own. Empty when there are none."""
    as_json: bool
    """Give each result as JSON text, because the command line will print it."""
    inline: bool
    """One subtask, to run at once on the stack of the parent that waits for it.

    If it succeeds, the runner gives the parent its result, and no Resolved follows.
    """
    tasks: list[Assignment]
    output: tuple[str, ...] | None = None
    """As `Spec.output`."""
    command: bool = False
    """The tasks run a command, and `trailing` is its plan."""
    mapped: bool = False
    """Each task's own argument is an item of `hive map`."""
    timed: bool = False
    """The tasks have a timeout."""
    checkpoint: tuple[bytes, str | None] | None = None
    """What its one task goes on from: the `data` and the `blob` of a CheckpointMade."""
    checkpoint_files: tuple[str, ...] = ()
    """As `TaskOptions.checkpoint`."""


class Resolved(NamedTuple):
    """Subtasks ended: the parent's serial, and each one's id, value, blobs and fault."""

    parent: int
    outcomes: "list[tuple[bytes, bytes, tuple[str, ...], RemoteFault | None]]"
    slots_for: int = 0
    """The `number` of the Waiting or Working for which the task now has its slots back."""


class TupleAnswer(NamedTuple):
    """Answers TuplesWanted. After `waiting`, which says that nothing matches yet, another comes."""

    request: int
    state: Literal["waiting", "ended", "refused"]
    values: list[bytes]
    text: str
    """Why it is refused, or why no tuple can ever come."""


class WaitProbe(NamedTuple):
    """Asks for StillWaiting, if nothing but an order can end the wait that the runner is in."""

    number: int


Order = Run | Resolved | TupleAnswer | WaitProbe


# Runner to drone


class Done(NamedTuple):
    """The task ended. A task that succeeds has first waited for all its subtasks."""

    serial: int
    value: bytes
    blobs: tuple[str, ...]
    fault: "Fault | None"
    seconds: float
    setup: bool = False
    """The failure may be this machine's doing: an import failed, or a value could not be stored."""
    peak_memory: int = 0
    kept_memory: int = 0
    """The runner's bytes at their highest during the task, and at its end. 0 if unknown."""


class Spawn(NamedTuple):
    """A new subtask."""

    parent: int
    id: bytes
    """The parent's id and eight bytes that come out the same whenever the parent runs again."""
    script: str
    args: bytes
    blobs: tuple[str, ...]
    options: dict[str, object]
    """Those that the parent chose, checked. The others are inherited from the job."""


class Waiting(NamedTuple):
    """The task frees its slot.

    With a `target` it does nothing until that subtask is resolved, which ends the wait, and the
    drone may send the subtask to run inline. Without one, the wait lasts until the task has its
    slots back: see `hive.drone.core.subtasks.resuming`.
    """

    serial: int
    target: bytes | None
    number: int = 0
    """Not 0 if its slots may be offered with an outcome. If it waits on, it says Waiting again."""


class Working(NamedTuple):
    """The task has stopped waiting, and wants its slots back."""

    serial: int
    number: int = 0
    """It goes on when a Resolved has this number. With 0 it has gone on without them."""


class CancelSubtask(NamedTuple):
    """The task has cancelled this subtask, and expects no outcome for it."""

    parent: int
    id: bytes


class ProgressMade(NamedTuple):
    """The task called `CurrentTask.progress`."""

    serial: int
    done: float
    total: float


class FileSaved(NamedTuple):
    """The task saved a file, which is now a blob."""

    serial: int
    name: str
    blob: str


class WrittenFile(NamedTuple):
    """The fields of `hive.wire.records.Collected` that follow its task."""

    path: bytes
    kind: str
    mode: int = 0
    same_mode: bool = False
    data: bytes = b""
    blob: str | None = None
    offset: int = 0
    first_task: bytes | None = None


class FilesWritten(NamedTuple):
    """What the task has done to files. It comes just before the task's Done."""

    serial: int
    files: list[tuple[Any, ...]]
    """Each a WrittenFile, as a plain tuple."""


class UserNotice(NamedTuple):
    """Something to tell the job's user, who sees it once however many tasks send it."""

    serial: int
    text: str
    kind: Literal["info", "warning"] = "info"
    """A warning is shown even under --quiet."""


class CheckpointMade(NamedTuple):
    """The task's newest checkpoint, as the fields of `hive.wire.checkpoints.Checkpoint`."""

    serial: int
    calls: int
    """The task's calls of `checkpoint` up to this one. 0 for one of `--checkpoint`."""
    content: bytes
    data: bytes
    blob: str | None
    shared: tuple[str, ...] = ()


class CheckpointPassed(NamedTuple):
    """The output that follows was printed after the task's checkpoint with this count."""

    serial: int
    calls: int


class TupleAdded(NamedTuple):
    """The task called `fout`. The row has a name in place of its id."""

    serial: int
    block: int
    """The request that began the `fin` block which it is in, or 0."""
    row: "Row"


class TuplesWanted(NamedTuple):
    """A question for the job's tuple space.

    `sync` only asks whether the home has all so far, or without `wait` whether the drone has.
    """

    serial: int
    request: int
    verb: "Verb"
    pattern: "Description"
    text: str
    wait: bool


class TimedOut(NamedTuple):
    """The task will wait no longer for a tuple. Its question is still answered."""

    serial: int
    request: int


class BlockEnded(NamedTuple):
    """The task has left a `fin` block, or has given up a question."""

    serial: int
    request: int
    erase: bool
    nested: bool
    """It is still in another block."""


class StillWaiting(NamedTuple):
    """Answers WaitProbe."""

    serial: int
    number: int


TupleEvent = TupleAdded | TuplesWanted | TimedOut | BlockEnded

Event = (
    Done
    | Spawn
    | Waiting
    | Working
    | CancelSubtask
    | ProgressMade
    | FileSaved
    | FilesWritten
    | UserNotice
    | CheckpointMade
    | CheckpointPassed
    | TupleEvent
    | StillWaiting
)
