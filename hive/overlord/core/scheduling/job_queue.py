"""The unfinished tasks of one job at one overlord: each is queued, or on loan to takers."""

from collections import OrderedDict
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from typing import NamedTuple

from msgspec.structs import replace

from hive import limits
from hive.overlord.core.context import Route
from hive.wire.messages import Message, stops
from hive.wire.records import Results
from hive.wire.tasks import STEP, Demand, JobRound, Offer, Task

FAMILIES = 4096
LOOKAHEAD = 64
STRETCHES = 64
HALF_BYTES = 16 * limits.MIB


class Taker:
    """A drone or a borrowing overlord, for as long as one connection lasts.

    One that reconnects is a new taker, and claims what it still has. Whatever stays with the old
    one goes back to the queue, so a lost drone, borrower or message is the same case.
    """

    def __init__(self, name: str, send: Callable[[Message], None]) -> None:
        self.name = name
        self.send = send
        self.serial = 0
        """Of the last PutTask it was sent."""
        self.asking = False
        """Its last request was made after that, and still stands."""
        self.recalled = False
        self.lost = False

    def suspects(self, job: str, task: Task) -> bool:
        """Whether the loss of this taker counts against the task."""
        return False


class QueueEntry:
    __slots__ = ("askers", "holders", "lane", "since", "task")

    def __init__(self, task: Task) -> None:
        self.task = task
        self.lane: OrderedDict[bytes, QueueEntry] | None = None
        self.holders: tuple[Taker, ...] = ()
        self.askers: tuple[Route, ...] = ()
        self.since = 0.0


class TaskKind(NamedTuple):
    root: bool
    demand: Demand


class JobQueue:
    def __init__(self, job: str, brief: JobRound) -> None:
        self.job = job
        self.brief = brief
        self.entries: dict[bytes, QueueEntry] = {}
        self.loans: dict[Taker, dict[bytes, QueueEntry]] = {}
        self.lanes: dict[TaskKind, OrderedDict[bytes, QueueEntry]] = {}
        self.paused = False
        self.served = 0
        self.ended = 0
        self.seconds = 0.0
        self._root_kind = TaskKind(True, brief.spec.options.demand)
        self.branches: dict[bytes, dict[bytes, None]] = {}
        """The subtasks here, by their root."""
        self._copies: OrderedDict[bytes, set[str]] = OrderedDict()  # who got a copy of a task

    @property
    def queued(self) -> int:
        return sum(map(len, self.lanes.values()))

    @property
    def queued_roots(self) -> int:
        return len(self.lanes.get(self._root_kind, ()))

    @property
    def rank(self) -> tuple[int, int, int]:
        """Lowest first: by priority, then the job that has least out, then longest unserved."""
        return -self.brief.spec.priority, sum(map(len, self.loans.values())), self.served

    def fits(self, offer: Offer, demand: Demand) -> bool:
        return offer.meets(demand) and self.brief.spec.python_on(offer) is not None

    def kinds(self, offers: Iterable[Offer], roots: bool = True) -> list[TaskKind]:
        """The kinds of queued task that one of `offers` can run. Subtasks come first."""
        return [
            kind
            for kind in sorted(self.lanes, key=lambda kind: kind.root)
            if self.lanes[kind]
            and (roots or not kind.root)
            and any(self.fits(offer, kind.demand) for offer in offers)
        ]

    def demand(self, task: Task) -> Demand:
        return task.options.demand if task.options else self._root_kind.demand

    # In

    def stock(self, roots: Iterable[Task]) -> None:
        lane = self.lanes.setdefault(self._root_kind, OrderedDict())
        entries = self.entries
        for task in roots:
            if task.id not in entries:
                entry = entries[task.id] = lane[task.id] = QueueEntry(task)
                entry.lane = lane

    def enter(self, task: Task) -> QueueEntry:
        """Finds or makes the task's entry. A new one is neither queued nor lent."""
        entry = self.entries.get(task.id)
        if entry is None:
            entry = self.entries[task.id] = QueueEntry(task)
            if len(task.id) > STEP:
                self.branches.setdefault(task.id[:STEP], {})[task.id] = None
        return entry

    def queue_first(self, entries: Sequence[QueueEntry]) -> None:
        """Queues those that nobody holds. The newest go first, which keeps recursion narrow."""
        for entry in reversed(entries):
            task = entry.task
            if entry.lane is None and not entry.holders and self.entries.get(task.id) is entry:
                kind = TaskKind(len(task.id) == STEP, self.demand(task))
                lane = entry.lane = self.lanes.setdefault(kind, OrderedDict())
                lane[task.id] = entry
                lane.move_to_end(task.id, last=False)

    # Loans

    def take(
        self, kind: TaskKind, most: int, taker: Taker, now: float, rivals: Callable[[], set[str]]
    ) -> list[Task]:
        """Lends from the front. `rivals` names everyone who could run this kind."""
        lane = self.lanes[kind]
        picked: list[QueueEntry] = []
        skipped = 0
        for entry in lane.values():
            if len(picked) >= most or skipped >= LOOKAHEAD:
                break
            if entry.task.copy and not self._place_copy(entry.task, taker.name, rivals()):
                skipped += 1
            else:
                picked.append(entry)
        self.lend(picked, taker, now)
        return [entry.task for entry in picked]

    def take_half(self, kind: TaskKind, taker: Taker, now: float) -> list[Task]:
        """Lends alternate stretches of the queue, so that both halves advance in input order."""
        entries = list(islice(self.lanes[kind].values(), 2 * limits.BATCH_TASKS))
        if entries:
            del entries[max(1, HALF_BYTES // entries[0].task.weight) :]
        stretch = max(1, len(entries) // STRETCHES)
        picked = [e for n, e in enumerate(entries) if n // stretch % 2 == 0 and not e.task.copy]
        self.lend(picked, taker, now)
        return [entry.task for entry in picked]

    def lend(self, entries: Iterable[QueueEntry], taker: Taker, now: float) -> None:
        loans = self.loans.setdefault(taker, {})
        for entry in entries:
            task = entry.task.id
            if entry.lane is not None:
                del entry.lane[task]
                entry.lane = None
            if task not in loans:
                loans[task] = entry
                entry.holders += (taker,)
                entry.since = now

    def release(self, taker: Taker, ids: Iterable[bytes]) -> list[QueueEntry]:
        """Ends these loans, and returns the entries that nobody holds any more."""
        loans = self.loans.get(taker, {})
        freed = []
        for task in ids:
            if entry := loans.pop(task, None):
                entry.holders = tuple(holder for holder in entry.holders if holder is not taker)
                if not entry.holders:
                    freed.append(entry)
        return freed

    def give_back(self, taker: Taker, tasks: Sequence[Task]) -> list[QueueEntry]:
        freed = self.release(taker, [task.id for task in tasks])
        newer = {task.id: task for task in tasks}
        for entry in freed:
            entry.task = newer[entry.task.id]
        return freed

    def expire(self, taker: Taker) -> None:
        freed = self.release(taker, list(self.loans.get(taker, ())))
        self.loans.pop(taker, None)
        for entry in freed:
            task = entry.task
            lost_on = task.lost_on + (taker.name,) * taker.suspects(self.job, task)
            entry.task = replace(task, attempt=task.attempt + 1, resumed=True, lost_on=lost_on)
        self.queue_first(freed)

    # Out

    def conclude(self, results: Results, winners: Sequence[str]) -> list[QueueEntry]:
        """Settles the tasks that a record reports. Only successes carry over between rounds."""
        ids = results.ids(failures=results.round == self.brief.round)
        self.ended += len(ids)
        self.seconds += results.seconds
        return self.settle(ids, winners)

    def forsake(self, entries: Iterable[QueueEntry]) -> None:
        """Drops tasks that are not over, but are no longer ours to lend."""
        for entry in entries:
            task = entry.task.id
            del self.entries[task]
            if entry.lane is not None:
                del entry.lane[task]
                entry.lane = None
            for holder in entry.holders:
                del self.loans[holder][task]
            if len(task) > STEP:
                self._leave_family(task)

    def settle(self, ids: Iterable[bytes], winners: Sequence[str] = ()) -> list[QueueEntry]:
        """Drops these tasks, stops them at all holders but `winners`, and returns the awaited."""
        awaited = []
        losers: dict[Taker, list[bytes]] = {}
        entries, loans, families = self.entries, self.loans, self.branches
        orphans: list[bytes] = []
        for task in ids:
            if families:
                orphans += self._leave_family(task)
            entry = entries.pop(task, None)
            if entry is None:
                continue
            if entry.lane is not None:
                del entry.lane[task]
                entry.lane = None
            for holder in entry.holders:
                del loans[holder][task]
                if holder.name not in winners:
                    losers.setdefault(holder, []).append(task)
            if entry.askers:
                awaited.append(entry)
        for holder, tasks in losers.items():
            if not holder.lost:
                for stop in stops(self.job, tasks):
                    holder.send(stop)
        if orphans:
            self.settle(orphans)
        return awaited

    def tidy(self) -> None:
        self.lanes = {kind: lane for kind, lane in self.lanes.items() if lane}

    def _leave_family(self, task: bytes) -> Iterable[bytes]:
        """Returns the subtasks that this leaves without a root."""
        if len(task) == STEP:
            return self.branches.pop(task, ())
        family = self.branches.get(task[:STEP])
        if family is not None:
            family.pop(task, None)
            if not family:
                del self.branches[task[:STEP]]
        return ()

    def _place_copy(self, task: Task, taker: str, rivals: set[str]) -> bool:
        """Copies of one task go to different takers while there are any."""
        placed = self._copies.setdefault(task.id[:-STEP], set())
        if taker in placed and not rivals <= placed:
            return False
        placed.add(taker)
        if len(self._copies) > FAMILIES:
            self._copies.popitem(last=False)
        return True
