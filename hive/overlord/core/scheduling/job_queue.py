"""The unfinished tasks of one job at one overlord: each is queued, or on loan to takers."""

from collections import OrderedDict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

from msgspec.structs import replace

from hive import limits
from hive.bounded_dict import BoundedDict
from hive.overlord.core.context import Route
from hive.overlord.core.scheduling.takers import Borrower, Taker
from hive.overlord.core.scheduling.value_places import ValuePlaces, nearest_drone
from hive.wire import decisions
from hive.wire.codec import id_batches
from hive.wire.messages import ClaimedElsewhere, Stop
from hive.wire.records import Results
from hive.wire.tasks import ID_PART_BYTES, Demand, JobRound, Offer, Task

COPIED_TASKS = 4096
"""For how many tasks it is remembered who got their copies. Copies go out close together."""
LOOKAHEAD = 64
"""Copies that are passed over in search of a task for one taker, which bounds that search."""
STRETCHES = 64
"""The parts into which a queue is cut, when every other part goes to a borrower."""
HALF_BYTES = 16 * limits.MIB
"""The most that is split in one go, so that large arguments do not flood the link."""
LOST_ON = 8
"""The lost drones that a task lists. One that keeps advancing may outlive any number of them."""


class QueueEntry:
    """One task in a job's queue."""

    __slots__ = ("claimed_elsewhere", "lane", "parents", "since", "takers", "task")

    def __init__(self, task: Task) -> None:
        self.task = task
        self.lane: OrderedDict[bytes, QueueEntry] | None = None
        self.takers: tuple[Taker, ...] = ()
        self.parents: tuple[Route, ...] = ()
        """For a subtask: the drones where its outcome is awaited."""
        self.since = 0.0
        """When it was last lent or given back."""
        self.claimed_elsewhere = False
        """At a borrower: another has claimed it, so losing our drone is no reason to repeat it."""


class TaskKind(NamedTuple):
    """Tasks of one kind can run on the same drones, so they wait in the same lane."""

    root: bool
    demand: Demand
    failed_on: tuple[str, ...] = ()
    """Drones that these tasks should go to only if no other will take them."""
    nearest: str = ""
    """The drone that has most of their data."""

    @property
    def is_for_any(self) -> bool:
        return not (self.failed_on or self.nearest)


class JobQueue:
    """The queued tasks, in one lane for each TaskKind, and the loans of the others."""

    def __init__(self, job: str, job_round: JobRound) -> None:
        self.job = job
        self.job_round = job_round
        self.owner = job_round.spec.owner
        self.cpus = job_round.spec.options.demand.cpus
        self.entries: dict[bytes, QueueEntry] = {}
        self.loans: dict[Taker, dict[bytes, QueueEntry]] = {}
        self.lanes: dict[TaskKind, OrderedDict[bytes, QueueEntry]] = {}
        self.borrowers: dict[str, Borrower] = {}
        """Empty except at the job's home."""
        self.proven: set[str] = set()
        """At the home: the drones that have finished one of the job's tasks."""
        self.doubted: set[str] = set()
        """At the home: those that have finished none, and failed several in a row."""
        self.places = ValuePlaces()
        self.last_task_for = ""
        """At the home: the one overlord where its last queued root task may wait for a slot."""
        self.paused = False
        self.unheard: set[str] = set()
        """At a new home: the overlords that have yet to say what their drones have free."""
        self.unused_drones = 0
        """Its own drones that had no work. A job with more tasks waits for those overlords."""
        self.served = 0
        """Rises each time some of its tasks are lent."""
        self.ended = 0
        self.seconds = 0.0
        """The running time of the `ended` tasks together."""
        self.root_kind = TaskKind(True, job_round.spec.options.demand)
        self.subtasks_by_root: dict[bytes, dict[bytes, None]] = {}
        self._copies: dict[bytes, set[str]] = BoundedDict(COPIED_TASKS)  # who got a copy of a task

    @property
    def queued(self) -> int:
        return sum(map(len, self.lanes.values()))

    @property
    def queued_roots(self) -> int:
        return len(self.lanes.get(self.root_kind, ()))

    @property
    def may_lend(self) -> bool:
        return not (self.paused or (self.unheard and len(self.entries) > self.unused_drones))

    @property
    def rank(self) -> tuple[int, int, int]:
        """Lowest first: by priority, then by the fewest loans, then by the longest wait for one.

        Loans to borrowers do not count, since each overlord shares out its own drones.
        """
        out = [len(loans) for taker, loans in self.loans.items() if type(taker) is not Borrower]
        return -self.job_round.spec.priority, sum(out), self.served

    def fits(self, offer: Offer, demand: Demand) -> bool:
        return offer.meets(demand) and self.job_round.spec.python_on(offer) is not None

    def kinds(
        self, offers: Iterable[Offer], roots: bool = True, drones: Collection[str] = ()
    ) -> list[TaskKind]:
        """The kinds of queued task that one of `offers` can run.

        Subtasks come first. Of those, repeats do, and then the ones whose data is on `drones`.
        """

        def order(kind: TaskKind) -> tuple[bool, ...]:
            return kind.root, not kind.failed_on, kind.nearest not in drones, bool(kind.nearest)

        return [
            kind
            for kind in (sorted(self.lanes, key=order) if len(self.lanes) > 1 else self.lanes)
            if self.lanes[kind]
            and (roots or not kind.root)
            and any(self.fits(offer, kind.demand) for offer in offers)
        ]

    def demand(self, task: Task) -> Demand:
        return task.options.demand if task.options else self.root_kind.demand

    def note_success(self, drone: str) -> None:
        self.proven.add(drone)
        self.doubted.discard(drone)

    def note_repeated_failures(self, drone: str) -> None:
        if drone not in self.proven:
            self.doubted.add(drone)

    # Adding tasks

    def add_roots(self, roots: Iterable[Task]) -> None:
        lane = self.lanes.setdefault(self.root_kind, OrderedDict())
        entries = self.entries
        for task in roots:
            if task.on_drones or task.options:
                self.queue_first([self.enter(task)])
            elif task.id not in entries:
                entry = entries[task.id] = lane[task.id] = QueueEntry(task)
                entry.lane = lane

    def enter(self, task: Task) -> QueueEntry:
        """Finds or makes the task's entry. A new one is neither queued nor lent."""
        entry = self.entries.get(task.id)
        if entry is None:
            entry = self.entries[task.id] = QueueEntry(task)
            if len(task.id) > ID_PART_BYTES:
                self.subtasks_by_root.setdefault(task.id[:ID_PART_BYTES], {})[task.id] = None
        return entry

    def mark_as_resumed(self, task: bytes) -> None:
        """Has the task and its ancestors look for their checkpoints when they next start."""
        for end in range(ID_PART_BYTES, len(task) + 1, ID_PART_BYTES):
            if entry := self.entries.get(task[:end]):
                entry.task = replace(entry.task, resumed=True)

    def queue_first(self, entries: Sequence[QueueEntry]) -> None:
        """Queues those that are not lent. The newest go first, which keeps recursion narrow."""
        for entry in reversed(entries):
            task = entry.task
            if entry.lane is None and not entry.takers and self.entries.get(task.id) is entry:
                kind = TaskKind(
                    task.is_root, self.demand(task), task.failed_on, nearest_drone(task)
                )
                lane = entry.lane = self.lanes.setdefault(kind, OrderedDict())
                lane[task.id] = entry
                lane.move_to_end(task.id, last=False)

    def drop_unmet_reservations(self, workers: Callable[[], Iterable[tuple[str, Offer]]]) -> bool:
        """What a drone has learnt is only a guess, so it must not keep a task from every drone."""
        unmet = [
            entry
            for kind, lane in self.lanes.items()
            if kind.demand.learnt_memory
            and not any(self.fits(offer, kind.demand) for _, offer in workers())
            for entry in lane.values()
        ]
        for entry in unmet:
            options = entry.task.options
            assert options and entry.lane is not None
            del entry.lane[entry.task.id]
            demand = replace(options.demand, learnt_memory=0, is_subtask=False)
            entry.task = replace(entry.task, options=replace(options, demand=demand))
            entry.lane = None
        self.queue_first(unmet)
        return bool(unmet)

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
                entry.takers += (taker,)
                entry.since = now
                if entry.task.on_drones:
                    self.places.note_loan(taker.name, entry.task)

    def release(self, taker: Taker, ids: Iterable[bytes]) -> list[QueueEntry]:
        """Ends these loans, and returns the entries that nobody has now."""
        loans = self.loans.get(taker, {})
        freed = []
        for task in ids:
            if entry := loans.pop(task, None):
                entry.takers = tuple(other for other in entry.takers if other is not taker)
                if not entry.takers:
                    freed.append(entry)
        return freed

    def give_back(self, taker: Taker, tasks: Sequence[Task], now: float) -> list[QueueEntry]:
        """A task's attempt never falls, although two takers may have had different ones."""
        loans = self.loans.get(taker, {})
        for task in tasks:
            if entry := loans.get(task.id):
                newer = task if len(entry.takers) == 1 else entry.task
                attempt = max(task.attempt, entry.task.attempt)
                entry.task = newer if newer.attempt == attempt else replace(newer, attempt=attempt)
                entry.since = now
        return self.release(taker, [task.id for task in tasks])

    def tell_of_claim(self, attempts: Mapping[bytes, int], claimant: Taker | None = None) -> None:
        """Tells whoever else has these tasks which attempt of each has been claimed."""
        others: dict[Taker, dict[bytes, int]] = {}
        for task, attempt in attempts.items():
            for other in self.entries[task].takers if task in self.entries else ():
                if other is not claimant and not other.lost:
                    others.setdefault(other, {})[task] = attempt
        for other, claimed in others.items():
            other.send(ClaimedElsewhere(self.job, tuple(claimed), tuple(claimed.values())))

    def expire(self, taker: Taker) -> list[QueueEntry]:
        """Ends the loans of a lost taker, and returns the tasks that nobody has now."""
        if taker not in self.loans:
            return []
        freed = self.release(taker, list(self.loans[taker]))
        del self.loans[taker]
        ids = (entry.task.id for entry in freed)
        decisions.note_tasks(self.job, ids, "queued again, as %s was lost", taker.name)
        for entry in (entry for entry in freed if not entry.claimed_elsewhere):
            task = entry.task
            lost_on = task.lost_on + (taker.name,) * taker.loss_counts_against(self.job, task)
            entry.task = replace(
                task, attempt=task.attempt + 1, resumed=True, lost_on=lost_on[-LOST_ON:]
            )
        return freed

    # Removing tasks

    def settle_results(self, results: Results, not_to_stop: Sequence[str]) -> list[QueueEntry]:
        """Settles the tasks that a record reports. Only successes carry over between rounds."""
        ids = results.ids(self.job_round.round)
        self.ended += len(ids)
        self.seconds += results.seconds
        return self.settle(ids, not_to_stop)

    def remove(self, entries: Iterable[QueueEntry]) -> None:
        """Drops tasks that are not over, but are no longer ours to lend."""
        for entry in entries:
            task = entry.task.id
            del self.entries[task]
            if entry.lane is not None:
                del entry.lane[task]
                entry.lane = None
            for taker in entry.takers:
                del self.loans[taker][task]
            if len(task) > ID_PART_BYTES:
                self._unlist_subtask(task)

    def settle(self, ids: Iterable[bytes], not_to_stop: Sequence[str] = ()) -> list[QueueEntry]:
        """Drops these tasks, and stops them at their takers. Returns those that parents await."""
        awaited = []
        losers: dict[Taker, list[bytes]] = {}
        entries, loans, by_root = self.entries, self.loans, self.subtasks_by_root
        orphans: list[bytes] = []
        for task in ids:
            if by_root:
                orphans += self._unlist_subtask(task)
            entry = entries.pop(task, None)
            if entry is None:
                continue
            if entry.lane is not None:
                del entry.lane[task]
                entry.lane = None
            for taker in entry.takers:
                del loans[taker][task]
                if taker.name not in not_to_stop:
                    losers.setdefault(taker, []).append(task)
            if entry.parents:
                awaited.append(entry)
        for taker, tasks in losers.items():
            if not taker.lost:
                decisions.note_tasks(self.job, tasks, "no longer needed on %s", taker.name)
                for batch in id_batches(tasks):
                    taker.send(Stop(self.job, batch))
        if orphans:
            self.settle(orphans)
        return awaited

    def keep_only_drones_loans(self) -> None:
        """This overlord is no longer the home, so the rest is for the next home to lend."""
        self.paused = False
        self.unheard.clear()
        self.borrowers.clear()
        for taker in [taker for taker in self.loans if isinstance(taker, Borrower)]:
            self.release(taker, list(self.loans[taker]))
            del self.loans[taker]
        self.remove([entry for entry in self.entries.values() if not entry.takers])
        for entry in self.entries.values():
            entry.parents = ()

    def drop_empty_lanes(self) -> None:
        self.lanes = {kind: lane for kind, lane in self.lanes.items() if lane}

    def _unlist_subtask(self, task: bytes) -> Iterable[bytes]:
        """Returns the subtasks that this leaves without a root."""
        if len(task) == ID_PART_BYTES:
            return self.subtasks_by_root.pop(task, ())
        siblings = self.subtasks_by_root.get(task[:ID_PART_BYTES])
        if siblings is not None:
            siblings.pop(task, None)
            if not siblings:
                del self.subtasks_by_root[task[:ID_PART_BYTES]]
        return ()

    def _place_copy(self, task: Task, taker: str, rivals: set[str]) -> bool:
        """Copies of one task go to different takers while there are any."""
        placed = self._copies.setdefault(task.id[:-ID_PART_BYTES], set())
        if taker in placed and not rivals <= placed:
            return False
        placed.add(taker)
        return True
