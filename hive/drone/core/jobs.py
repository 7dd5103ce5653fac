"""A drone's picture of a job: the tasks it holds, and the order in which it would start them."""

from collections.abc import Iterator
from heapq import heappop, heappush
from itertools import count
from typing import NamedTuple

from msgspec.structs import replace

from hive.drone.core.reporter import Reporter
from hive.wire.messages import Running
from hive.wire.tasks import STEP, Demand, JobRound, Outcome, Task, TaskOptions

SHORTEST = 2e-5
"""Hive's own cost per task, roughly. No task is reckoned to take less."""


class LocalTask:
    """One task on this drone. The class attributes are defaults, since most are never touched."""

    loaned = False
    """An overlord counts on us for it. Otherwise only its parent, here, knows of it."""
    queued = False
    placed = False
    """A runner has it."""
    gone = False
    errors = 0
    crashes = 0
    printed = 0
    progress: tuple[float, float] | None = None
    children: "Children | None" = None

    def __init__(self, job: "LocalJob", task: Task, order: tuple[int, ...]) -> None:
        self.job = job
        self.task = task
        self.options: TaskOptions = task.options or job.spec.options
        self.order = order

    @property
    def tried(self) -> bool:
        """It has run here, and what we know from that would be lost if it moved."""
        return bool(self.errors or self.crashes or self.children)


class Children:
    """The subtasks that one task still waits for."""

    def __init__(self) -> None:
        self.pending: dict[bytes, Task] = {}
        self.published: set[bytes] = set()
        """Those that the job's home has been asked to see to."""
        self.unripe: list[LocalTask] = []
        """Spawned a moment ago. If the parent waits now, it can run one of them itself."""
        self.gathered: list[Outcome] | None = None
        """When the subtasks are copies of the task itself: their outcomes, as they came."""


class LaneKey(NamedTuple):
    demand: Demand
    tried: bool


class DurationEstimate:
    """How long a job's tasks take. It is quick to believe that they have become slower."""

    def __init__(self) -> None:
        self.seconds: float | None = None

    def note(self, mean: float) -> None:
        old = self.seconds
        self.seconds = max(SHORTEST, mean if old is None or mean > old else (old + mean) / 2)

    def within(self, seconds: float) -> int:
        return 0 if self.seconds is None else int(seconds / self.seconds)


class LocalJob:
    def __init__(self, job: str, brief: JobRound, reporter: Reporter, now: float) -> None:
        self.id = job
        self.spec = brief.spec
        self.round = brief.round
        self.reporter = reporter
        self.inherited = replace(brief.spec.options, copies=1)
        self.tasks: dict[bytes, LocalTask] = {}
        self.lanes: dict[LaneKey, list[tuple[bool, tuple[int, ...], int, LocalTask]]] = {}
        self.queued = 0
        self.fetching = 0
        self.gathering = 0
        self.served = 0
        self.busy_at = self.reported_at = now
        self.shunned_until = now
        self.shown: tuple[Running, ...] = ()
        self.shown_at = now
        self.task_bytes = 1
        self.root_pace = DurationEstimate()
        self.subtask_pace = DurationEstimate()
        self.supplied = False
        """Its bundle and its own blobs are here."""
        self.branching = False
        """Its root tasks spawn, so one that is queued behind another could wait for long."""
        self.crashy = False
        """A runner died under it, so no parent shares a process with its subtasks any more."""
        self.broken: str | None = None
        """Why no runner can be made for it."""
        self.recalls: set[Demand] = set()
        self._orders = count()

    def hold(self, task: Task) -> LocalTask:
        parent = self.tasks.get(task.id[:-STEP])
        line = parent.order if parent else (-len(task.id),)
        held = self.tasks[task.id] = LocalTask(self, task, (*line, next(self._orders)))
        return held

    def let_go(self, held: LocalTask) -> None:
        self.unqueue(held)
        held.gone = True
        del self.tasks[held.task.id]

    def parent_awaiting(self, task: bytes) -> LocalTask | None:
        parent = self.tasks.get(task[:-STEP])
        return parent if parent and parent.children and task in parent.children.pending else None

    def pace(self, held: LocalTask) -> DurationEstimate:
        return self.root_pace if len(held.task.id) == STEP else self.subtask_pace

    def enqueue(self, held: LocalTask) -> None:
        """Subtasks come first, as one process would reach them, so none starves an elder's line."""
        if not held.queued and not held.gone:
            held.queued = True
            self.queued += 1
            lane = self.lanes.setdefault(LaneKey(held.options.demand, held.tried), [])
            heappush(lane, (held.task.is_root, held.order, next(self._orders), held))

    def unqueue(self, held: LocalTask) -> None:
        """Its place in the lane goes when it reaches the front."""
        if held.queued:
            held.queued = False
            self.queued -= 1

    def head(self, key: LaneKey) -> LocalTask | None:
        lane = self.lanes.get(key)
        while lane and not lane[0][3].queued:
            heappop(lane)
        if lane:
            return lane[0][3]
        self.lanes.pop(key, None)
        return None

    def heads(self) -> Iterator[tuple[LaneKey, LocalTask]]:
        for key in sorted(self.lanes, key=lambda key: not key.tried):
            if held := self.head(key):
                yield key, held

    def movable(self, demand: Demand | None = None) -> list[LocalTask]:
        """The queued tasks that another drone could take, in the order we would run them."""
        places = [
            place
            for key, lane in self.lanes.items()
            if not key.tried and demand in (None, key.demand)
            for place in lane
        ]
        return list(dict.fromkeys(place[3] for place in sorted(places) if place[3].queued))
