"""A job as one drone sees it: the tasks that are here, and the order in which they would start."""

from collections.abc import Iterator
from heapq import heappop, heappush
from itertools import count
from math import inf
from typing import TYPE_CHECKING, NamedTuple

from msgspec.structs import replace

from hive.drone.core.blame.health import JobHealth
from hive.drone.core.reporter import Reporter
from hive.drone.core.tasks import LocalTask, TaskState
from hive.wire.messages import Running, StoredPackage
from hive.wire.tasks import ID_PART_BYTES, Demand, JobRound, Outcome, Task

if TYPE_CHECKING:
    from hive.drone.core.tuples.space import DroneSpace
    from hive.drone.core.tuples.stall_reports import StallReport

SHORTEST_SECONDS = 2e-5
"""Hive's own cost per task, roughly. No task is reckoned to take less."""

_QUEUED, _COPIED, _GONE = TaskState.QUEUED, TaskState.COPIED, TaskState.GONE


class LaneKey(NamedTuple):
    """Queued tasks with the same key wait in the same lane."""

    demand: Demand
    tried: bool


class HeldFailure(NamedTuple):
    """How a task would end, if its failure is no fault of this drone."""

    outcome: Outcome
    began: bool
    missing: tuple[str, ...] = ()
    """Blobs that it needs and that could not be fetched."""
    final: bool = False
    """`retries` do not apply to it."""


class DurationEstimate:
    """How long a job's tasks take. It rises at once with slower tasks, and falls gradually."""

    def __init__(self) -> None:
        self.seconds: float | None = None

    def note(self, mean: float) -> None:
        old = self.seconds
        self.seconds = max(
            SHORTEST_SECONDS, mean if old is None or mean > old else (old + mean) / 2
        )

    def within(self, seconds: float) -> int:
        """How many tasks fit in that time. None do until one has been measured."""
        return 0 if self.seconds is None else int(seconds / self.seconds)


class LocalJob:
    """One round of a job on this drone, from its first loan until a second after its last task."""

    def __init__(self, job: str, job_round: JobRound, reporter: Reporter, now: float) -> None:
        self.id = job
        self.spec = job_round.spec
        self.round = job_round.round
        self.reporter = reporter
        self.inherited = replace(job_round.spec.options, copies=1)
        """The options of a subtask that chooses none."""
        self.tasks: dict[bytes, LocalTask] = {}
        self.lanes: dict[LaneKey, list[tuple[bool, tuple[int, ...], int, LocalTask]]] = {}
        """Heaps. A task that is no longer queued stays in its heap until it reaches the front."""
        self.queued = 0
        self.awaiting_copies = 0
        self.fetching = 0
        """Tasks for which a fetch of blobs is under way."""
        self.shared_check_due = now
        """Until then, its bundle and other shared blobs count as being here."""
        self.served = 0
        """Rises each time some of its tasks are placed."""
        self.busy_at = self.reported_at = now
        self.health = JobHealth()
        self.held: dict[LocalTask, HeldFailure] = {}
        self.unrestored: dict[bytes, LocalTask] = {}
        """Tasks that wait for the home to say whether they have a checkpoint."""
        self.withdrawn: set[bytes] = set()
        """Root tasks to give back, if they turn out not to have begun."""
        self.unknown_since: float | None = None
        """When the supervisor said that no overlord within reach holds the job."""
        self.shown: tuple[Running, ...] = ()
        """What the last Progress message listed."""
        self.shown_at = now
        self.held_up_told_at = -inf
        """When its user was last told that a task is suspended, or waits to get its slots back."""
        self.task_bytes = 1
        self.root_duration = DurationEstimate()
        self.subtask_duration = DurationEstimate()
        self.roots_spawn = False
        """Its root tasks spawn, so one that is batched behind another could wait for long."""
        self.told_of_shortage = False
        """Its user knows that this drone has run short of memory."""
        self.had_crash = False
        """A runner died under it, so no parent shares a process with its subtasks any more."""
        self.broken: str | None = None
        """Why no runner can be made for it."""
        self.packages: dict[str, StoredPackage] = {}
        """The home's answers about the client's packages, until they are read."""
        self.recalls: set[Demand] = set()
        """The kinds of task that the overlord has asked for and not had yet."""
        self.space: DroneSpace | None = None
        """Made when one of its tasks first uses the tuple space."""
        self.stall_report: StallReport | None = None
        self.extra_waiting = 0
        """How many more of its tasks may wait here than usual, since some wait for tuples."""
        self.widened_at = now
        self._orders = count()

    def add(self, task: Task, state: TaskState) -> LocalTask:
        parent = self.tasks.get(task.id[:-ID_PART_BYTES])
        ancestry = parent.order if parent else (-len(task.id),)
        local = self.tasks[task.id] = LocalTask(self, task, (*ancestry, next(self._orders)), state)
        return local

    def on_task_changed(self, local: LocalTask, old: TaskState) -> None:
        """Keeps the lanes and the counts in step with the tasks' states."""
        if old is _QUEUED:
            self.queued -= 1
            local.queued_as = None
        elif old is _COPIED:
            self.awaiting_copies -= 1
        elif self.held:
            self.held.pop(local, None)
        if local.state is _GONE:
            del self.tasks[local.task.id]
        elif local.state is _QUEUED:
            self.queued += 1
            lane = self.lanes.setdefault(LaneKey(local.options.demand, local.tried), [])
            # Subtasks before roots, and oldest parent first, so that a deep recursion cannot
            # starve an older parent.
            local.queued_as = next(self._orders)
            heappush(lane, (local.task.is_root, local.order, local.queued_as, local))
        elif local.state is _COPIED:
            self.awaiting_copies += 1

    def sits_out(self, now: float) -> bool:
        """Whether this drone takes no more of the job's tasks for the moment."""
        health = self.health
        trying = self.tasks and health.is_on_trial(now)
        return bool(self.held or trying) or health.asking or now < health.sits_out_until

    def queued_loans(self) -> list[LocalTask]:
        """Those that another drone could take, including any that have failed before."""
        tasks = self.tasks.values() if self.queued else ()
        return [t for t in tasks if t.state is _QUEUED and t.loaned and not t.children]

    def parent_awaiting(self, task: bytes) -> LocalTask | None:
        parent = self.tasks.get(task[:-ID_PART_BYTES])
        return parent if parent and parent.children and task in parent.children.pending else None

    def duration(self, local: LocalTask) -> DurationEstimate:
        return self.root_duration if len(local.task.id) == ID_PART_BYTES else self.subtask_duration

    def head(self, key: LaneKey) -> LocalTask | None:
        lane = self.lanes.get(key)
        while lane and lane[0][2] != lane[0][3].queued_as:
            heappop(lane)
        if lane:
            return lane[0][3]
        self.lanes.pop(key, None)
        return None

    def heads(self) -> Iterator[tuple[LaneKey, LocalTask]]:
        """The next task of each lane. Those that have been tried here come first."""
        for key in sorted(self.lanes, key=lambda key: not key.tried):
            if local := self.head(key):
                yield key, local

    def movable(self, demand: Demand | None = None) -> list[LocalTask]:
        """The queued tasks that another drone could take, in the order we would run them."""
        places = [
            place
            for key, lane in self.lanes.items()
            if not key.tried and demand in (None, key.demand)
            for place in lane
        ]
        return [local for _, _, number, local in sorted(places) if number == local.queued_as]
