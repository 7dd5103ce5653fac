"""Every message of the protocol. docs/protocol.md says when each is sent.

A *spoke* is a drone or a client. It talks to one overlord, its supervisor, which passes messages
about a job to and from that job's home.
"""

from collections.abc import Iterator, Sequence
from typing import Literal

from hive.wire.ranges import Spans
from hive.wire.records import Numbers, Record
from hive.wire.tasks import (
    Address,
    Count,
    Demand,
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
    dead_after: float


class Welcome(Tagged, frozen=True):
    """An overlord's first word on a link that it accepted."""

    name: str


# The ring


class Member(Structure, frozen=True):
    name: str
    address: Address


class EnterRing(Tagged, frozen=True):
    """Opens a link between overlords, from each side, with the members that each knows."""

    name: str
    port: Port
    members: tuple[Member, ...]


class SetPredecessor(Tagged, frozen=True):
    """The sender is now next to the receiver, with no live overlord between them."""

    gap: str = ""
    """The overlord that a Who looked for in vain."""


class Who(Tagged, frozen=True):
    """Walks `steps` forward; or, when negative, that far backward in search of `suspect`."""

    steps: int
    asker: str
    ticket: Count
    suspect: str = ""


class Located(Tagged, frozen=True, tag="Address"):
    """Answers Who: the sender is where the walk ended, or can still reach `suspect`."""

    ticket: Count
    suspect: str = ""


class Tunnel(Tagged, frozen=True):
    """Carries a link between two overlords through a third. No message means it is closed."""

    source: str
    target: str
    tunnel: str
    number: Count
    message: "Message | None"


class Load(Tagged, frozen=True):
    drones: Count
    offers: tuple[Offer, ...]
    """Each distinct kind of drone that the sender supervises."""
    retiring: bool = False
    """It is leaving or its disk is full, so it should be given nothing more to hold."""


class ReplicaInfo(Structure, frozen=True):
    """One overlord's word on a job that it holds."""

    job: JobId
    term: Count
    home: bool
    brief: JobRound | None = None
    """Given by the home while the job is unfinished."""


class Replicas(Tagged, frozen=True):
    cards: tuple[ReplicaInfo, ...]


class Consume(Tagged, frozen=True):
    """A borrower's standing request for one job's tasks."""

    job: JobId
    seen: Count
    idle: tuple[Offer, ...]
    """What its drones have free and nothing to put on."""
    crowded: tuple[Offer, ...]
    """The same for drones that take subtasks only."""
    hungry: bool
    """Its queue is running low."""
    spare: tuple[Demand, ...]


class Follow(Tagged, frozen=True):
    """Between a job's home and another holder: send me every record but these."""

    job: JobId
    have: Numbers
    stored: Numbers


class Replicate(Tagged, frozen=True):
    job: JobId
    records: tuple[Record, ...]


class Relay(Tagged, frozen=True):
    """A message between a job's home and a spoke of another overlord."""

    spoke: str
    upward: bool
    message: "Message"


# Joining as a spoke


class Hello(Tagged, frozen=True):
    """From a drone: where should I register? From an overlord: there, or with no address here."""

    address: Address | None = None


class Register(Tagged, frozen=True):
    name: str
    """Empty the first time."""
    label: str
    offer: Offer
    pinned: bool = False
    """It wants to stay with this overlord, even if others have fewer drones."""


class Registered(Tagged, frozen=True):
    """Answers Register. Sent again when the neighbours change."""

    name: str
    overlord: str
    neighbours: tuple[Address, ...]


# Tasks


class JobRequest(Structure, frozen=True):
    job: JobId
    ahead: Count
    """How many more tasks the drone would like to have waiting."""
    spare: tuple[Demand, ...]
    """The kinds of unstarted task that it could give up."""
    crowded: bool = False
    """So many of the job's parents wait here that it takes the job's subtasks only."""
    shunned: bool = False
    """It could not get the job's data, and takes none of its tasks for now."""


class GetTask(Tagged, frozen=True):
    """A drone's standing request, void once the overlord has sent a PutTask after `seen`."""

    seen: Count
    free: Offer
    jobs: tuple[JobRequest, ...] = ()
    draining: bool = False
    """It takes only subtasks of the jobs listed, since its parents may be waiting for them."""
    risky: tuple[tuple[JobId, TaskId], ...] = ()
    """Running tasks that have seen a drone vanish before."""


class PutTask(Tagged, frozen=True):
    """Downward, a loan. Upward, new work or a loan coming back."""

    job: JobId
    tasks: tuple[Task, ...] = ()
    serial: Count = 0
    brief: JobRound | None = None
    returned: tuple[Task, ...] = ()
    records: tuple[Record, ...] = ()


class Claim(Tagged, frozen=True):
    """Upward: the sender has these tasks. Downward: somebody else has."""

    job: JobId
    round: Count
    tasks: tuple[Task, ...]
    fresh: bool = False
    """A borrower starts over: whatever it does not claim from here on, it does not have."""


class Recall(Tagged, frozen=True):
    """Give back half of your unstarted tasks of this kind."""

    job: JobId
    demand: Demand


class Stop(Tagged, frozen=True):
    """Downward: drop these tasks, or with none the job. Upward: I no longer wait for them."""

    job: JobId
    tasks: tuple[TaskId, ...] = ()
    round: Count | None = None
    """When it answers a claim: that claim's round. A later round's loans are not meant."""


def stops(job: str, tasks: Sequence[bytes]) -> Iterator[Stop]:
    """As many messages as it takes for even the deepest tasks' ids to fit a frame."""
    for start in range(0, len(tasks), 512):
        yield Stop(job, tuple(tasks[start : start + 512]))


class Complete(Tagged, frozen=True):
    job: JobId
    records: tuple[Record, ...]


class TaskResult(Tagged, frozen=True):
    job: JobId
    outcomes: tuple[Outcome, ...]


class Stored(Tagged, frozen=True):
    """To their author: these records are safe. To the home: they are on this holder's disk."""

    job: JobId
    numbers: Numbers


class Resync(Tagged, frozen=True):
    """The job has a new home, or messages about it were lost: say everything again."""

    job: JobId


class Running(Structure, frozen=True):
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


# Reading a job


class Summary(Structure, frozen=True):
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


class Watch(Tagged, frozen=True):
    """Send me every record but these, now and as they come. With None, stop."""

    job: JobId
    have: Numbers | None


class Watching(Tagged, frozen=True):
    """Opens the answer to Watch, and comes again after the records that changed the state."""

    summary: Summary
    current: bool
    """Every record that the summary counts has been sent."""
    contested: Spans = ()
    """Root tasks with more than one outcome on record."""

    @property
    def job(self) -> str:
        return self.summary.job


class Credit(Tagged, frozen=True):
    """The reader of a stream of Replicate has dealt with this much more of it."""

    job: JobId
    weight: Count


class Forget(Tagged, frozen=True):
    """Asks to delete a job, and tells that it has been."""

    job: JobId


class Refusal(Tagged, frozen=True):
    job: JobId
    reason: str
    final: bool
    """Otherwise the job's holders are out of reach for now, and may come back."""


# Looking after the hive


class OverlordState(Structure, frozen=True):
    name: str
    address: Address
    successor: str
    predecessor: str
    queued: Count
    jobs: Count
    retiring: bool = False


class DroneState(Tagged, frozen=True):
    """Also sent by a drone to its supervisor, when it has changed."""

    name: str
    overlord: str
    offer: Offer
    running: Count
    finished: Count
    trouble: str = ""


class GetStatus(Tagged, frozen=True):
    ticket: Count
    jobs: str | None = None
    """Also list the jobs whose id starts with this."""


class HiveStatus(Tagged, frozen=True):
    ticket: Count
    overlords: tuple[OverlordState, ...]
    drones: tuple[DroneState, ...]
    jobs: tuple[Summary, ...]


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
    | Consume
    | Follow
    | Replicate
    | Relay
    | Hello
    | Register
    | Registered
    | GetTask
    | PutTask
    | Claim
    | Recall
    | Stop
    | Complete
    | TaskResult
    | Stored
    | Resync
    | Progress
    | Watch
    | Watching
    | Credit
    | Forget
    | Refusal
    | DroneState
    | GetStatus
    | HiveStatus
    | Drain
)
