"""The state machine of a runner, as a drone sees it. `Runner._change` makes every change."""

from enum import Enum, auto
from typing import Literal, NamedTuple

from hive.drone.core.jobs import LocalJob
from hive.drone.core.tasks import LocalTask
from hive.runner.protocol import Done, Setup
from hive.wire.tasks import Demand


class RunnerState(Enum):
    """What a runner is doing. It may be given tasks before its process has started."""

    IDLE = auto()
    WORKING = auto()
    """It has tasks, and takes up slots."""
    WAITING = auto()
    """Its task waits for subtasks, so its slots are free for others."""
    STOPPING = auto()
    """It has been told to end. If it had tasks, it takes up slots until it has gone."""


_S = RunnerState
NEXT_STATES = {
    _S.IDLE: (_S.WORKING, _S.STOPPING),
    _S.WORKING: (_S.WAITING, _S.IDLE, _S.STOPPING),
    _S.WAITING: (_S.WORKING, _S.IDLE, _S.STOPPING),
    _S.STOPPING: (),
}


class Usage(NamedTuple):
    """What a runner and its descendants are using."""

    cpu: float = 0.0
    """Cores, over about the last second."""
    memory: int = 0
    """Bytes. Memory that several of them share counts once."""


MemoryCause = Literal["limit", "shortage", "kernel"]
"""A task has exceeded its own limit, the drone is short, or the kernel has killed a process."""


class MemoryStop(NamedTuple):
    """The task for whose memory a runner is being killed."""

    task: LocalTask
    cause: MemoryCause


class Runner:
    """One runner process, and the tasks that it has been given."""

    def __init__(self, number: int, setup: Setup, now: float) -> None:
        self.number = number
        self.setup = setup
        self.state = RunnerState.IDLE
        self.ready = False
        """Its process has started."""
        self.has_finished_a_task = False
        self.batch: dict[int, LocalTask] = {}
        """By serial: the task it is in, then those it has yet to begin."""
        self.inline: dict[int, LocalTask] = {}
        """By serial: the subtasks that run on the stack of the task it is in."""
        self.job: LocalJob | None = None
        self.only_for: str | None = None
        """The one job that it may serve, once it has asked that job's client for a package."""
        self.demand = Demand()
        self.usage = Usage()
        self.has_died = False
        """A measurement has shown that, and its exit has yet to be reported."""
        """As last measured."""
        self.peak = 0
        """The most memory that was measured during the task that it is in."""
        self.left_over = 0
        """The memory that it still had when its last task ended."""
        self.memory_stop: MemoryStop | None = None
        self.target: bytes | None = None
        """While it waits: the one subtask that would end the wait, if there is one."""
        self.wait_number = 0
        """While it waits: the number of its last Waiting or Working."""
        self.asked_at: float | None = None
        """While it waits: since when it lacks nothing but its slots."""
        self.beyond_slots = False
        """It has gone on after a wait, whether or not its slots were free."""
        self.suspended = False
        """Its processes are stopped, because the machine's owner is using it."""
        self.since = now
        """When it began the task it is in, or became idle."""
        self.held_up = 0.0
        """The seconds since then that it has been suspended, or has waited for its slots."""
        self._ticked_at = now
        self.batch_given_at = now
        self.takes_more = False
        """More tasks may be added to its batch."""
        self.timed_out: LocalTask | None = None
        """The task that it is being killed for."""
        self.evicted = False
        """It has been sent SIGTERM, so however its tasks end, they have no outcome."""
        self.has_dropped_subtask = False
        """An inline subtask has ended since then. It must run again, for its files and its true
        result, so nothing counts that its parent goes on to do."""
        self.killed = False
        self.revoking = False
        """Its unstarted tasks are being taken back, and the answer has yet to come."""

    @property
    def waiting(self) -> bool:
        return self.state is RunnerState.WAITING

    @property
    def stopping(self) -> bool:
        return self.state is RunnerState.STOPPING

    @property
    def wants_slots(self) -> bool:
        """It has asked for its slots back, or takes an offer of them."""
        return self.waiting and (self.asked_at is not None or self.wait_number > 0)

    @property
    def freed_by_waiting(self) -> Demand:
        """Its demand, less the memory, which it keeps."""
        return Demand(self.demand.cpus, self.demand.needs)

    @property
    def is_ending(self) -> bool:
        """It has died, or is stopping and has no grace left."""
        return self.killed or self.has_died or (self.stopping and not self.evicted)

    def top(self) -> LocalTask | None:
        """The task whose code is running."""
        return next(reversed(self.inline.values())) if self.inline else self.bottom()

    def bottom(self) -> LocalTask | None:
        """The task of its batch that it is in."""
        return next(iter(self.batch.values()), None)

    def seconds_run(self, now: float) -> float:
        """How much of its timeout the task that it is in has used."""
        return now - self.since - self.held_up

    def find(self, serial: int) -> LocalTask | None:
        return self.inline.get(serial) or self.batch.get(serial)

    # Changes of state

    def occupy(self, job: LocalJob, demand: Demand, now: float) -> None:
        self.job, self.demand, self.since, self.held_up = job, demand, now, 0.0
        self._change(RunnerState.WORKING)

    def wait(self, target: bytes | None, number: int = 0) -> None:
        self._change(RunnerState.WAITING, target)
        self.wait_number = number

    def work(self, beyond_slots: bool = False) -> None:
        self._change(RunnerState.WORKING)
        self.beyond_slots = beyond_slots

    def vacate(self, now: float) -> None:
        self.job, self.since = None, now
        self._change(RunnerState.IDLE)

    def stop(self) -> None:
        self._change(RunnerState.STOPPING)

    def _change(self, state: RunnerState, target: bytes | None = None) -> None:
        """A runner that is stopping may still report events, which change nothing."""
        if self.state is RunnerState.STOPPING:
            return
        assert state is self.state or state in NEXT_STATES[self.state], (self.state, state)
        self.state, self.target = state, target
        self.asked_at, self.beyond_slots = None, False

    # Other events

    def on_ready(self, now: float) -> None:
        self.ready = True
        self.since = self.batch_given_at = now

    def on_tick(self, now: float) -> None:
        if self.suspended or self.asked_at is not None:
            self.held_up += now - max(self.since, self._ticked_at)
        self._ticked_at = now

    def assign(self, serial: int, local: LocalTask, inline: bool) -> None:
        (self.inline if inline else self.batch)[serial] = local

    def take_back(self, serial: int) -> LocalTask | None:
        """For a task that it had not begun."""
        return self.batch.pop(serial, None)

    def on_batch(self, now: float, takes_more: bool) -> None:
        self.batch_given_at, self.takes_more = now, takes_more

    def on_spawn(self) -> None:
        """Its task may soon wait, and tasks batched behind it would wait too."""
        self.takes_more = False

    def on_done(self, serial: int, now: float) -> LocalTask | None:
        """Returns the task that has ended."""
        local = self.batch.pop(serial, None)
        if local:
            self.since, self.held_up = now, 0.0
        elif (local := self.inline.pop(serial, None)) is None:
            return None
        self.has_finished_a_task = True
        if self.state is RunnerState.WAITING:
            self.work(beyond_slots=True)
        return local

    def take_peak(self, done: Done) -> int:
        """The most memory that was used during the task of its batch that has just ended."""
        peak, self.peak = max(self.peak, done.peak_memory), 0
        if done.kept_memory:
            self.left_over = done.kept_memory
            self.forget_freed_memory()
        return peak

    def forget_freed_memory(self) -> None:
        """Call when its last task has ended since it was measured."""
        if 0 < self.left_over < self.usage.memory:
            self.usage = Usage(self.usage.cpu, self.left_over)

    def begin_revoking(self) -> bool:
        """Returns whether the process has to be asked."""
        self.takes_more = False
        if self.revoking or self.stopping:
            return False
        self.revoking = True
        return True

    def on_revoked(self) -> None:
        self.revoking = False
