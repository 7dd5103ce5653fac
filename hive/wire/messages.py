"""Every message of the protocol. docs/protocol.md says when each is sent.

A *spoke* is a drone or a client. It talks to one overlord, its supervisor, which passes messages
about a job to and from that job's home.
"""

from hashlib import sha256
from typing import Literal

from hive.errors import ProtocolError
from hive.wire.checkpoints import Checkpoint, CheckpointVersion
from hive.wire.figures import TaskFigures
from hive.wire.ranges import Spans
from hive.wire.records import Numbers, Record, RecordName, TupleDescription, TupleId, TupleRow
from hive.wire.tasks import (
    Address,
    Count,
    Demand,
    Digest,
    DroneValue,
    JobId,
    JobRound,
    Offer,
    Outcome,
    Port,
    Structure,
    Task,
    TaskId,
)


class Tagged(Structure, frozen=True, tag=True):
    """Base of every message: an array of its class name and then its fields."""


# Any link


class Heartbeat(Tagged, frozen=True):
    """Shows that the sender is alive, and says how long a silence it allows."""

    dead_after: float


class Welcome(Tagged, frozen=True):
    """The first message from an overlord on a link that it accepted."""

    name: str


# The ring


class Member(Structure, frozen=True):
    """An overlord in the ring."""

    name: str
    address: Address


class EnterRing(Tagged, frozen=True):
    """Opens a link between overlords, from each side, with the members that each knows."""

    name: str
    port: Port
    members: tuple[Member, ...]


class SetPredecessor(Tagged, frozen=True):
    """The sender is now next to the receiver in the ring. With `gap`, it also answers a Who."""

    gap: str = ""
    """The overlord that a Who looked for and did not find."""


class Who(Tagged, frozen=True):
    """Walks `steps` forward; or, when negative, that far backward in search of `suspect`."""

    steps: int
    asker: str
    request: Count
    suspect: str = ""


class Located(Tagged, frozen=True, tag="Address"):
    """Answers Who: the sender is where the walk ended, or can still reach `suspect`."""

    request: Count
    suspect: str = ""


class Tunnel(Tagged, frozen=True):
    """Carries a link between two overlords through a third. No message means it is closed."""

    source: str
    target: str
    tunnel: str
    number: Count
    message: "Message | None"


class Load(Tagged, frozen=True):
    """What an overlord's drones can run. It is sent to the other overlords whenever it changes."""

    drones: Count
    offers: tuple[Offer, ...]
    """Each distinct kind of drone that the sender supervises."""
    retiring: bool = False
    """It is leaving or its disk is full, so it should be given nothing more to hold."""
    workers: tuple[tuple[str, Count], ...] = ()
    """Its drones that take new tasks: each one's name, and the index of its offer."""
    addresses: tuple[tuple[str, Address], ...] = ()
    """All its drones: each one's name, and where it serves blobs."""
    paused: tuple[Offer, ...] = ()
    """Each distinct kind of its paused drones, which `offers` leaves out."""


# Holding a job


class ReplicaInfo(Structure, frozen=True):
    """What one overlord tells the others about its replica of a job."""

    job: JobId
    term: Count
    home: bool
    job_round: JobRound | None = None
    """Given by the home while the job is unfinished."""
    checked: bool = True
    """False until the holder has found its blobs sound, and while it is repairing them."""


class Replicas(Tagged, frozen=True):
    """The sender's replicas: all of them on a new link, and later each one that changes."""

    replicas: tuple[ReplicaInfo, ...]


class Dropped(Tagged, frozen=True):
    """The sender has deleted its replica of a finished job. Each holder decides about its own."""

    job: JobId
    have: Numbers
    idle: float
    """Seconds since the last of those records."""


class Forgotten(Tagged, frozen=True):
    """Between overlords: users have deleted these jobs. Whoever learns of one passes it on."""

    jobs: tuple[JobId, ...]


class OutOfRoom(Tagged, frozen=True):
    """The sender cannot store this job for now, so others should hold it instead."""

    job: JobId
    seconds: float
    """After which it may be tried again."""


class Confirm(Tagged, frozen=True):
    """From a leaving overlord to a holder: answer if you have these records and all their blobs."""

    job: JobId
    have: Numbers


class Confirmed(Tagged, frozen=True):
    """Answers Confirm, after the blobs have been checked."""

    job: JobId


class Follow(Tagged, frozen=True):
    """Between a job's home and another holder: send me every record but these."""

    job: JobId
    have: Numbers
    stored: Numbers


class Replicate(Tagged, frozen=True):
    """Part of a stream of records, to a holder or to a watching client."""

    job: JobId
    records: tuple[Record, ...]


class Relay(Tagged, frozen=True):
    """A message between a job's home and a spoke of another overlord."""

    spoke: str
    upward: bool
    message: "Message"


# Joining as a spoke


class Hello(Tagged, frozen=True):
    """A drone asks where to register. The answer names an overlord, and None means the sender."""

    address: Address | None = None


class Register(Tagged, frozen=True):
    """A spoke asks an overlord to be its supervisor."""

    name: str
    """Empty the first time."""
    label: str
    offer: Offer
    pinned: bool = False
    """It wants to stay with this overlord, even if others have fewer drones."""
    port: Port = 0
    """Where a drone serves blobs."""
    version: str = ""
    """The release of Hive that a drone runs."""


class Registered(Tagged, frozen=True):
    """Answers Register. Sent again when the neighbours change."""

    name: str
    overlord: str
    neighbours: tuple[Address, ...]


# Loans


class JobRequest(Structure, frozen=True):
    """The part of a drone's request that is about one job."""

    job: JobId
    ahead: Count
    """How many more tasks the drone would like to have waiting."""
    spare: tuple[Demand, ...]
    """The kinds of unstarted task that it could give up."""
    crowded: bool = False
    """So many of the job's parents wait here that it takes the job's subtasks only."""
    sitting_out: bool = False
    """The job's tasks fail on this drone, so it takes none of them for now."""
    only_one: bool = False
    """It has been sitting out, and takes one task to see whether they still fail."""
    full: bool = False
    """It has no memory for another of the job's tasks, by what it has learnt of them."""


class GetTask(Tagged, frozen=True):
    """A drone's standing request for tasks. It lapses with the next PutTask after `seen`."""

    seen: Count
    free: Offer
    jobs: tuple[JobRequest, ...] = ()
    draining: bool = False
    """It takes only subtasks of the jobs listed, since its parents may be waiting for them."""
    lost_before: tuple[tuple[JobId, TaskId], ...] = ()
    """Running tasks that were on a drone when it vanished."""


class Consume(Tagged, frozen=True):
    """A borrower's standing request for one job's tasks."""

    job: JobId
    seen: Count
    """The serial of the last PutTask that it has had. The request lapses with the next one."""
    idle: tuple[Offer, ...]
    """What its idle drones have free."""
    crowded: tuple[Offer, ...]
    """The same for drones that take subtasks only."""
    low: bool
    """Its queue is running low."""
    spare: tuple[Demand, ...]
    """The kinds of unstarted task that it could give back."""
    idle_drones: tuple[str, ...] = ()
    """The names of the drones in `idle`, and then of those in `crowded`."""
    sitting_out: bool = False
    """None of its drones takes this job's tasks for now."""


class PutTask(Tagged, frozen=True):
    """A loan: from an overlord to its drone, or from a job's home to a borrower."""

    job: JobId
    tasks: tuple[Task, ...]
    serial: Count
    """Rises with each loan. The taker's next request repeats it as `seen`."""
    job_round: JobRound | None = None
    """Given to drones. Borrowers have it from the home's ReplicaInfo."""


class Return(Tagged, frozen=True):
    """Gives loans back, so that somebody else can run those tasks."""

    job: JobId
    tasks: tuple[Task, ...]


class Borrow(Tagged, frozen=True):
    """A borrower starts afresh with a job's home. It has no task but those that it claims next."""

    job: JobId


class Claim(Tagged, frozen=True):
    """From a drone or borrower, after a connection or a home has changed: I have these tasks."""

    job: JobId
    round: Count
    tasks: tuple[Task, ...]


class ClaimedElsewhere(Tagged, frozen=True):
    """To a drone or borrower: somebody else has claimed these tasks, which it has on loan."""

    job: JobId
    tasks: tuple[TaskId, ...]
    attempts: tuple[Count, ...] = ()
    """The attempt of each that was claimed."""

    @property
    def attempt_by_task(self) -> dict[bytes, int]:
        return dict(zip(self.tasks, self.attempts, strict=False))


class Recall(Tagged, frozen=True):
    """Give back half of your unstarted tasks of this kind."""

    job: JobId
    demand: Demand


class Withdraw(Tagged, frozen=True):
    """Cancels those of these root tasks that have not begun. A taker gives such tasks back."""

    job: JobId
    tasks: Spans


class Stop(Tagged, frozen=True):
    """To a drone or borrower: these tasks are no longer wanted."""

    job: JobId
    tasks: tuple[TaskId, ...]


class StopJob(Tagged, frozen=True):
    """To a drone: none of the job's tasks is wanted."""

    job: JobId
    round: Count | None = None
    """When it answers a claim: that claim's round. A later round's loans are not meant."""


# Records, and the client that opened the job


class Submit(Tagged, frozen=True):
    """Records that a client has written, on their way to the job's home."""

    job: JobId
    records: tuple[Record, ...]
    lost: tuple[Digest, ...] = ()
    """Blobs of those records that their author has lost, and cannot send."""
    echo: bool = True
    """Their author, if it watches the job, wants them sent back like all other records."""


class Complete(Tagged, frozen=True):
    """Records that a drone has written, on their way to the job's home."""

    job: JobId
    records: tuple[Record, ...]
    lost: tuple[Digest, ...] = ()
    """Blobs of those records that their author has lost, and cannot send."""
    follows: bool = False
    """The record before these is not stored yet. They must not be taken without it."""


class Stored(Tagged, frozen=True):
    """To their author: these records are safe. To the home: they are on this holder's disk."""

    job: JobId
    numbers: Numbers


class Resync(Tagged, frozen=True):
    """The job has a new home, or messages about it were lost: say everything again."""

    job: JobId


class KeepAlive(Tagged, frozen=True):
    """From the client that opened a job to its home: I am still here."""

    job: JobId


class Leave(Tagged, frozen=True):
    """The client that opened the job is done with it. Its supervisor says so if it dies."""

    job: JobId
    inferred: bool = False
    """The supervisor saw the connection close, which a client that is cut off can cause too."""


# Subtasks


class Publish(Tagged, frozen=True):
    """From a drone to the job's home: have these subtasks run, and send me their outcomes."""

    job: JobId
    tasks: tuple[Task, ...]


class Unpublish(Tagged, frozen=True):
    """From a drone to the job's home: I no longer wait for these subtasks."""

    job: JobId
    tasks: tuple[TaskId, ...]


class TaskResult(Tagged, frozen=True):
    """Outcomes of published subtasks, for the drone where their parent waits."""

    job: JobId
    outcomes: tuple[Outcome, ...]
    tuples: RecordName | None = None
    """The last stored Tuples record, since the parent may count on what the subtasks added."""


# Whose fault a failure is


class FailedTask(Structure, frozen=True):
    """A task in an AskVerdict message."""

    id: TaskId
    demand: Demand
    setup_failed_on: tuple[str, ...]

    @property
    def weight(self) -> int:
        return 40 + len(self.id) + 40 * len(self.setup_failed_on)


class AskVerdict(Tagged, frozen=True):
    """From a drone to the job's home: these tasks failed here. Is that this machine's fault?

    With no tasks, it asks the same about having failed several tasks and finished none.
    """

    job: JobId
    cause: str
    """The same text for failures that are alike, on whichever drone."""
    text: str
    """The failure, for the user."""
    tasks: tuple[FailedTask, ...] = ()
    missing: tuple[Digest, ...] = ()
    """When the cause is that the drone could not fetch blobs: some of those."""


class Verdict(Tagged, frozen=True):
    """Answers AskVerdict. A drone at fault gives the tasks back, and otherwise fails them."""

    job: JobId
    tasks: tuple[TaskId, ...]
    drone_at_fault: bool


# The client's packages


class AskPackages(Tagged, frozen=True):
    """From a drone to the job's home, and on to the client for those that it has not sent."""

    job: JobId
    names: tuple[str, ...]


class StoredPackage(Structure, frozen=True):
    """The blobs that hold one of the client's packages, or why there are none."""

    name: str
    blobs: tuple[Digest, ...] = ()
    size: Count = 0
    problem: str = ""


CLIENT_GONE = "the client that started the job has gone"
"""The `problem` of a package that nobody is there to send."""


class PackagesStored(Tagged, frozen=True):
    """Answers AskPackages. It leaves out the packages that are still on their way."""

    job: JobId
    packages: tuple[StoredPackage, ...]


# Large values


class FindDrone(Tagged, frozen=True):
    """From a spoke to its supervisor: where does this drone serve blobs?"""

    name: str


class DroneFound(Tagged, frozen=True):
    """Answers FindDrone. There is no address if no overlord within reach has that drone."""

    name: str
    address: Address | None


class AskCopies(Tagged, frozen=True):
    """From a drone to the job's home: I cannot get these values from their drones."""

    job: JobId
    request: Count
    values: tuple[DroneValue, ...]


class CopyValues(Tagged, frozen=True):
    """From a job's home to a drone: send the holders these blobs, in records."""

    job: JobId
    digests: tuple[Digest, ...]


class CopiesReady(Tagged, frozen=True):
    """Answers AskCopies: the home has each of the values, unless it is lost."""

    job: JobId
    request: Count


class HasValues(Tagged, frozen=True):
    """From a drone to the job's home: I keep values for these root tasks."""

    job: JobId
    roots: Spans


class ValuesUnneeded(Tagged, frozen=True):
    """Answers HasValues, with those of the root tasks that have ended."""

    job: JobId
    succeeded: Spans
    stopped: Spans
    """They have failed or been cancelled, so `hive retry` could still use their values."""


class ItemComing(Tagged, frozen=True):
    """From a client to the job's home: I am about to upload these large blobs of one item."""

    job: JobId
    blobs: tuple[tuple[Digest, Count], ...]
    """With their sizes."""


class SharedComing(Tagged, frozen=True):
    """From a client to its supervisor, and on to the ring: many tasks will need these uploads."""

    job: JobId
    digests: tuple[Digest, ...]
    tasks: Count
    demand: Demand


class Prefetch(Tagged, frozen=True):
    """To an idle drone or a holder: fetch these as they arrive, for a task that will come."""

    job: JobId
    digests: tuple[Digest, ...]


class ResultsComing(Tagged, frozen=True):
    """From a drone to the job's watchers: fetch these from me, while I send them to the holders."""

    job: JobId
    drone: str
    digests: tuple[Digest, ...]


# Checkpoints


class PutCheckpoint(Tagged, frozen=True):
    """From a drone to the job's home, and between holders: keep this, unless you have a later."""

    job: JobId
    checkpoint: Checkpoint


class CheckpointStored(Tagged, frozen=True):
    """Answers PutCheckpoint: it need not be sent again, unless there is `trouble`."""

    job: JobId
    task: TaskId
    version: CheckpointVersion
    blob: Digest | None = None
    """The checkpoint's, which an overlord that has only passed it on can now delete."""
    trouble: str = ""


class AskCheckpoints(Tagged, frozen=True):
    """From a drone to the job's home: these tasks may have run before. Where do they go on?"""

    job: JobId
    tasks: tuple[TaskId, ...]


class CheckpointsFound(Tagged, frozen=True):
    """Answers AskCheckpoints for these tasks, with the checkpoints of those that have one."""

    job: JobId
    tasks: tuple[TaskId, ...]
    checkpoints: tuple[Checkpoint, ...] = ()


# The tuple space


class AskTuples(Tagged, frozen=True):
    """From a drone to the job's home: a task's question. `sync` asks for nothing but the answer."""

    job: JobId
    request: Count
    verb: Literal["read", "take", "scan", "sync"]
    pattern: TupleDescription
    text: str
    """The pattern, for people to read."""
    wait: bool
    after: RecordName | None = None
    """A record that the home must have before it answers."""


class EndWait(Tagged, frozen=True):
    """From a drone to the job's home: answer that question now, with nothing if need be."""

    job: JobId
    request: Count


class TuplesFound(Tagged, frozen=True):
    """Answers AskTuples. Another follows one that is not `ended`. A taken tuple is a loan."""

    job: JobId
    request: Count
    state: Literal["waiting", "more", "ended"]
    rows: tuple[TupleRow, ...] = ()
    text: str = ""
    """Why no tuple can ever come."""


class ReturnTuple(Tagged, frozen=True):
    """From a drone to the job's home: this tuple's block has ended without erasing it."""

    job: JobId
    id: TupleId


class ClaimTuples(Tagged, frozen=True):
    """From a drone to the job's home: I have just these tuples, and no open question."""

    job: JobId
    ids: tuple[TupleId, ...]
    records: tuple[RecordName, ...] = ()
    """Tuples records that an earlier home had stored, and that the tasks here count on."""


class TuplesMissing(Tagged, frozen=True):
    """Answers ClaimTuples if the home lacks one of its `records`: run the job's tasks again."""

    job: JobId


class AskStalled(Tagged, frozen=True):
    """From a job's home to every drone, while tasks wait for tuples."""

    job: JobId
    request: Count
    all_wait: bool
    """In the last round, none of the job's tasks was at work on any drone."""


class Stalled(Tagged, frozen=True):
    """Answers AskStalled. The defaults are those of a drone that has none of the job's tasks."""

    job: JobId
    request: Count
    working: bool = False
    blocked: bool = True
    """Each task that has started here waits, and only a tuple or an outcome can end that."""
    queued: bool = False
    """Others here have not started."""
    full: bool = False
    """As many wait here as ever may."""
    questions: Count = 0
    tasks: tuple[bytes, ...] = ()
    """If `blocked`: the `short_id` of each task that has started."""
    awaited: tuple[bytes, ...] = ()
    """The same for the published subtasks that they wait for."""
    no_memory: bool = False
    """Its root tasks here have reserved too much for another to start. No subtask is queued."""


def short_id(task: bytes) -> bytes:
    """Eight bytes for any task, since the id of a deep subtask is long."""
    return sha256(task).digest()[:8]


# Reading a job


class Summary(Structure, frozen=True):
    """A job's state and counts, as `hive jobs` lists them."""

    job: JobId
    kind: str
    title: str
    state: Literal["running", "done", "failed", "cancelled"]
    total: Count
    sealed: bool
    succeeded: Count
    failed: Count
    subtasks: Count
    round: Count
    created: float
    updated: float
    home: str
    holders: tuple[str, ...]
    waiting_for: str = ""
    """Why some of its tasks cannot start."""
    owner: str = ""
    priority: int = 0
    needs: str = ""
    """The kind of drone that its root tasks need, in words, unless any will do."""
    started: bool = True
    """A drone has reported on one of its tasks in this round."""
    withdrawn: Count = 0
    """Those of `failed` that the job's own client has cancelled."""
    figures: TaskFigures = TaskFigures()


class Watch(Tagged, frozen=True):
    """Send me every record but these, now and as they come. With None, stop."""

    job: JobId
    have: Numbers | None
    request: Count = 0
    """Comes back in each Watching, so that the answers to an earlier Watch can be told apart."""
    blobs: bool = True
    """The reader will fetch results and files, so lost ones have to be made again."""


class Watching(Tagged, frozen=True):
    """Opens the answer to Watch, and comes again after the records that changed the state."""

    summary: Summary
    current: bool
    """Every record that the summary counts has been sent."""
    contested: Spans = ()
    """Root tasks with more than one outcome on record."""
    request: Count = 0
    provisional: bool = False
    """The job is closed only because its client seems to be away."""

    @property
    def job(self) -> str:
        return self.summary.job


class Credit(Tagged, frozen=True):
    """The reader of a stream of Replicate has dealt with this much more of it."""

    job: JobId
    weight: Count


class Running(Structure, frozen=True):
    """A task that is running, and the progress that it has reported."""

    task: TaskId
    done: float = 0.0
    total: float = 0.0

    @property
    def weight(self) -> int:
        return 30 + len(self.task)


class Progress(Tagged, frozen=True):
    """The tasks that have been running for a noticeable time on one drone. Never stored."""

    job: JobId
    drone: str
    tasks: tuple[Running, ...]


class Preparing(Tagged, frozen=True):
    """What holds up the job's tasks or results on a drone, for its watchers. Never stored."""

    job: JobId
    drone: str
    text: str


class Forget(Tagged, frozen=True):
    """From a client: delete this job. To a spoke: the job has been deleted, or has expired."""

    job: JobId


class Refusal(Tagged, frozen=True):
    """The hive cannot take or find the job; or, from a drone, cannot take its results."""

    job: JobId
    reason: str
    final: bool
    """Otherwise the trouble may pass, and the job waits for that."""


# Looking after the hive


class OverlordState(Structure, frozen=True):
    """An overlord, as `hive status` lists it."""

    name: str
    address: Address
    successor: str
    predecessor: str
    queued: Count
    jobs: Count
    retiring: bool = False
    waiting_for: str = ""
    """Why it has not left yet, when it is leaving."""
    version: str = ""


class MachineLoad(Structure, frozen=True):
    """How busy a drone's machine is, with the drone's tasks and all other programs."""

    cpu: float = 0.0
    """Cores in use."""
    cores: Count = 0
    memory: Count = 0
    """Bytes in use, of `total_memory`."""
    total_memory: Count = 0
    """The machine's, or its container's. 0 until the drone has measured."""


class JobOnDrone(Structure, frozen=True):
    """A job whose tasks a drone has begun, or is fetching files for."""

    job: JobId
    owner: str
    priority: int
    running: Count
    """Tasks that occupy slots."""
    slots: Count
    fetching: bool


class DroneState(Tagged, frozen=True):
    """A drone, as `hive status` lists it. The drone sends it whenever it changes."""

    name: str
    overlord: str
    offer: Offer
    running: Count
    finished: Count
    trouble: str = ""
    state: Literal["working", "paused", "draining"] = "working"
    reason: str = ""
    """Why it is paused, as in "somebody is using its machine"."""
    version: str = ""
    """Filled in by its supervisor, like `overlord`."""
    load: MachineLoad = MachineLoad()
    jobs: tuple[JobOnDrone, ...] = ()
    machine: str = ""
    """The same for all the drones of one machine."""

    @property
    def busy_slots(self) -> int:
        return sum(job.slots for job in self.jobs)


class ListedTask(Structure, frozen=True):
    """A task that a runner has begun, as `hive top` lists it."""

    job: JobId
    owner: str
    title: str
    task: TaskId
    script: str
    """Empty for a task that runs the job's own script, command or function."""
    is_call: bool
    """`args` is the call of a function."""
    args: bytes
    """Empty if there was no room for them."""
    drone: str
    state: Literal["starting", "running", "waiting", "suspended"]
    attempt: Count
    seconds: float
    """Since this attempt began."""
    cpu: float
    memory: Count
    progress: tuple[float, float] | None

    @property
    def weight(self) -> int:
        texts = len(self.owner) + len(self.title) + len(self.script)
        return 100 + 4 * texts + len(self.drone) + len(self.task) + len(self.args)


class ListTasks(Tagged, frozen=True):
    """Asks a drone for its tasks of the jobs whose ids start with `jobs`, in `room` bytes."""

    request: Count
    jobs: str
    room: Count


class TaskList(Tagged, frozen=True):
    """Answers ListTasks."""

    request: Count
    tasks: tuple[ListedTask, ...]
    unlisted: Count
    """How many more there was no room for."""


class GetStatus(Tagged, frozen=True):
    """Asks for the state of the hive. A client's supervisor passes it to every other overlord."""

    request: Count
    jobs: str | None = None
    """Also list the jobs whose id starts with this."""
    tasks: str | None = None
    """Also list the running tasks of the jobs whose id starts with this."""
    patience: float = 1.0
    """The seconds that the other overlords have to answer."""


class HiveStatus(Tagged, frozen=True):
    """Answers GetStatus."""

    request: Count
    overlords: tuple[OverlordState, ...]
    drones: tuple[DroneState, ...]
    jobs: tuple[Summary, ...]
    tasks: tuple[ListedTask, ...] = ()
    unlisted: Count = 0
    """Running tasks that there was no room for."""
    silent: tuple[str, ...] = ()
    """Drones that were asked for their tasks, and did not answer in time."""
    unanswered: tuple[str, ...] = ()
    """Overlords that did not answer in time. Their drones and jobs are missing."""


class Pause(Tagged, frozen=True):
    """Asks the named drone to hand its tasks back and take no more, or to take them again."""

    name: str
    paused: bool


PAUSED_BY_COMMAND = "somebody ran `hive pause`"
"""The `reason` in the DroneState of a drone that was sent a Pause."""


class Drain(Tagged, frozen=True):
    """Asks the named node to retire. From that drone itself: it is about to leave."""

    name: str


Message = (
    Heartbeat
    | Welcome
    | EnterRing
    | SetPredecessor
    | Who
    | Located
    | Tunnel
    | Load
    | Replicas
    | Dropped
    | Forgotten
    | OutOfRoom
    | Confirm
    | Confirmed
    | Consume
    | Follow
    | Replicate
    | Relay
    | Hello
    | Register
    | Registered
    | GetTask
    | PutTask
    | Return
    | Publish
    | Unpublish
    | Submit
    | KeepAlive
    | Leave
    | Withdraw
    | AskVerdict
    | Verdict
    | Borrow
    | Claim
    | ClaimedElsewhere
    | Recall
    | Stop
    | StopJob
    | Complete
    | TaskResult
    | Stored
    | Resync
    | Progress
    | AskPackages
    | PackagesStored
    | Preparing
    | FindDrone
    | DroneFound
    | AskCopies
    | CopyValues
    | CopiesReady
    | HasValues
    | ValuesUnneeded
    | ItemComing
    | SharedComing
    | Prefetch
    | ResultsComing
    | PutCheckpoint
    | CheckpointStored
    | AskCheckpoints
    | CheckpointsFound
    | AskTuples
    | EndWait
    | TuplesFound
    | ReturnTuple
    | ClaimTuples
    | TuplesMissing
    | AskStalled
    | Stalled
    | Watch
    | Watching
    | Credit
    | Forget
    | Refusal
    | DroneState
    | ListTasks
    | TaskList
    | GetStatus
    | HiveStatus
    | Pause
    | Drain
)


def unexpected(message: Message, receiver: str) -> ProtocolError:
    """The error for a message that its receiver has no handler for. It closes that link."""
    return ProtocolError(f"{receiver} has no use for a {type(message).__name__} message here")
