"""How much memory a drone's tasks may have now, and how much of that is free for new ones."""

from collections.abc import Collection, Iterable
from math import inf

from msgspec.structs import replace

from hive import limits
from hive.drone.core.runner import Runner
from hive.drone.core.tasks import LocalTask
from hive.wire.messages import MachineLoad
from hive.wire.tasks import Demand, Offer

LARGEST_SHARE = 0.9
"""Of the room. No learnt reservation is larger, or it could hardly ever be met."""
NEARLY = 0.96
"""A task may be stopped this far into its reservation, as the others' sizes are rounded."""
SMALL_BYTES = 48 * limits.MIB
"""A runner with less is mostly Python itself, and stopping its task would not help."""
STEPS = 64
"""Measured amounts are rounded to this many steps of the offer, so that requests change seldom."""
USUAL_ROOM_SECONDS = 900.0
"""Room that other programs took is waited for between once and twice this long."""
SWAP_SHARE = 1 / 8
"""Of the offer. A machine that lives on its swap space would otherwise never run anything."""
PEAK_ALLOWANCE = 1.1
DECAY = 0.8
"""Each task that ends lowers what was learnt by this factor, to no less than its own peak."""


def safety_margin(total: int) -> int:
    """The memory that tasks must leave free: about what they can take between two measurements."""
    return min(max(total // 20, 96 * limits.MIB), limits.GIB, total // 8)


class MemoryBudget:
    """Keeps the last measurement, and what has been learnt about jobs that ran out of memory."""

    def __init__(self, offered: int) -> None:
        self.offered = offered
        self.load = MachineLoad()
        self.exact_room = offered
        """What all runners together may have: the offer, less what other programs have taken."""
        self.room = offered
        """The same, rounded down."""
        self.small = min(SMALL_BYTES, offered // 16)
        """A runner with less is not stopped for a shortage."""
        self._step = max(1, offered // STEPS)
        self._best_rooms = [0, 0]
        self._period_began = -inf
        self._learnt: dict[tuple[str, bool], int] = {}
        """By job, and by whether it is for the root tasks."""

    @property
    def usual_room(self) -> int:
        """What a task can hope for: the most room of late, but at least half of the offer."""
        return max(self.room, *self._best_rooms, self.offered // 2)

    def on_measured(self, load: MachineLoad, swap: int, used: int, ending: int, now: float) -> None:
        """Runners have `used` bytes, and those that are ending had `ending` bytes more.

        How much of that the system has freed yet is unknown, so the room is taken not to change.
        """
        self.load, earlier = load, self.room
        room = used + load.total_memory - load.memory - safety_margin(load.total_memory)
        room = min(max(room, self.exact_room), room + ending)
        self.exact_room = min(self.offered, max(room, min(swap, int(SWAP_SHARE * self.offered))))
        self.room = self.offered if room >= self.offered else self._rounded(self.exact_room)
        if now - self._period_began > USUAL_ROOM_SECONDS:
            self._period_began, self._best_rooms = now, [self._best_rooms[1], 0]
        # Memory that is freed during a measurement counts twice, so one alone is not believed.
        self._best_rooms[1] = max(self._best_rooms[1], min(self.room, earlier))

    def with_free_memory(self, free: Offer, busy: Collection[Runner]) -> Offer:
        """A runner takes up its reservation or what it uses, whichever is more.

        Subtasks may also have what waiting parents have reserved and do not use. If no task that
        has a reservation is at work, they may have all of the parents': nothing else would end.
        """
        reserved = unreserved = unused = of_parents = 0
        is_one_at_work = False
        for runner in busy:
            held, used = runner.demand.reserved, runner.usage.memory
            if self._learnt and (local := runner.bottom()):
                held = self.with_reservation(runner.demand, local).reserved
            if not held:  # as for most tasks
                unreserved += used
                of_parents += used * runner.waiting
                continue
            reserved += held
            unreserved += max(0, used - held)
            if runner.waiting:
                unused += max(0, held - used)
                of_parents += max(held, used)
            else:
                is_one_at_work = True
        left = self.room - reserved - self._rounded(unreserved)
        memory = max(0, left)
        left += self._rounded(unused) if is_one_at_work else of_parents
        return replace(free, memory=memory, parents_memory=max(0, min(left, self.room) - memory))

    def with_reservation(self, demand: Demand, local: LocalTask) -> Demand:
        """Adds what has been learnt about the task, or about its job."""
        if demand.memory or not (self._learnt or demand.learnt_memory):
            return demand
        own = min(demand.learnt_memory, int(LARGEST_SHARE * self.usual_room))
        learnt = max(own, self._learnt_for(local.job.id, local.task.is_root))
        is_subtask = learnt > 0 and not local.task.is_root
        return replace(demand, learnt_memory=learnt, is_subtask=is_subtask)

    def is_full_for(self, job: str, free: Offer, roots: bool) -> bool:
        """Whether a reservation that the overlord does not know of would keep a task waiting."""
        most = free.memory if roots else free.memory + free.parents_memory
        return bool(self._learnt) and self._learnt_for(job, roots) > most

    def learn(self, local: LocalTask, size: int) -> None:
        """From now on, this much is reserved for each task like this one."""
        key = local.job.id, local.task.is_root
        self._learnt[key] = max(size, self._learnt.pop(key, 0))
        if len(self._learnt) > limits.JOBS:
            del self._learnt[next(iter(self._learnt))]

    def unlearn(self, job: str, runners: Iterable[Runner]) -> bool:
        """Drops what was learnt for the job and its `runners`. False if there was nothing."""
        sizes = [self._learnt.pop((job, roots), 0) for roots in (True, False)]
        guessed = [runner for runner in runners if runner.demand.learnt_memory]
        for runner in guessed:
            runner.demand = replace(runner.demand, learnt_memory=0, is_subtask=False)
        return any(sizes) or bool(guessed)

    def on_success(self, local: LocalTask, peak: int) -> None:
        if self._learnt and (key := (local.job.id, local.task.is_root)) in self._learnt:
            self._learnt[key] = int(max(PEAK_ALLOWANCE * peak, DECAY * self._learnt[key]))

    def _learnt_for(self, job: str, roots: bool) -> int:
        learnt = self._rounded_up(self._learnt.get((job, roots), 0))
        return min(learnt if learnt > self._step else 0, int(LARGEST_SHARE * self.room))

    def _rounded(self, size: int) -> int:
        return size - size % self._step

    def _rounded_up(self, size: int) -> int:
        return size + -size % self._step
