"""All of a drone's runners: which are busy, what that leaves free, and when idle ones exit."""

from collections.abc import Iterable, Iterator
from itertools import count

from msgspec.structs import replace

from hive.drone.core.jobs import LocalJob
from hive.drone.core.port import RunnerPort
from hive.drone.core.runner import Runner, RunnerState
from hive.drone.core.tasks import LocalTask
from hive.runner.protocol import Setup
from hive.wire.tasks import Demand, Offer
from hive.wire.world import World

WARM_SECONDS = 600.0
"""How long one idle runner per slot is kept, so that a user's next job starts warm."""
SPARE_SECONDS = 30.0
"""How long further idle runners are kept."""
SPARE_RUNNERS = 6
"""Idle runners kept beyond two per slot, as a recursion needs a few even on one slot."""


class RunnerTable:
    """Hands out runners, starting new ones as needed, and gives the orders that end them."""

    def __init__(self, world: World, port: RunnerPort) -> None:
        self.port = port
        self.all: dict[int, Runner] = {}
        self.busy: dict[int, Runner] = {}
        self.parents: dict[LocalTask, tuple[Runner, int]] = {}
        """Where each task that has spawned is running, and under which serial."""
        self.resuming: dict[Runner, None] = {}
        """Waiting runners that are next in line for slots, oldest first."""
        self._world = world
        self._idle: list[Runner] = []
        self._throttled: set[int] = set()
        self._numbers = count(1)
        self._slots = 1
        self._sweeping = False

    def add_parent(self, local: LocalTask, runner: Runner, serial: int) -> None:
        self.parents[local] = runner, serial

    def remove_parent(self, local: LocalTask) -> None:
        self.parents.pop(local, None)

    def of(self, job: LocalJob) -> Iterator[Runner]:
        return (runner for runner in self.busy.values() if runner.job is job)

    def working(self) -> list[Runner]:
        """Those that take up slots."""
        return [each for each in self.busy.values() if each.state is not RunnerState.WAITING]

    def ask_for_slots(self, runner: Runner) -> None:
        """Call when a waiting runner lacks nothing else."""
        if runner.waiting:
            runner.asked_at = self._world.now()
            self.resuming[runner] = None

    def free(self, offer: Offer) -> Offer:
        """What is neither in use nor kept for a resuming parent."""
        self._slots = offer.slots
        free, plain_slots = offer, 0
        for runner in self.working():
            if (demand := runner.demand).needs or demand.reserved:
                free = free.less(demand)
            else:
                plain_slots += demand.cpus
        free = free.with_slots(max(0, free.slots - plain_slots))
        if self.resuming:
            for runner in self.resuming:
                free = free.less(runner.freed_by_waiting)
            # A GPU that one task has and another waits for is still only one.
            if (devices := self.free_devices(offer)) is not None:
                free = replace(free, has=tuple((dict(free.has) | {"gpu": len(devices)}).items()))
        return free

    def free_devices(self, offer: Offer) -> list[int] | None:
        """Those that a waiting parent will want back come last."""
        gpus = dict(offer.has).get("gpu")
        if gpus is None:
            return None
        taken = _devices_of((*self.working(), *self.resuming))
        wanted = _devices_of(self.busy.values())
        return sorted(set(range(gpus)) - taken, key=lambda device: (device in wanted, device))

    def occupy(self, setup: Setup, job: LocalJob, demand: Demand) -> Runner:
        alike = (each for each in reversed(self._idle) if each.setup == setup)
        runner = next((each for each in alike if each.only_for in (None, job.id)), None)
        if runner:
            self._idle.remove(runner)
        else:
            runner = Runner(next(self._numbers), setup, self._world.now())
            self.all[runner.number] = runner
            self.port.start(runner.number, setup)
        runner.occupy(job, demand, self._world.now())
        self.busy[runner.number] = runner
        return runner

    def vacate(self, runner: Runner) -> None:
        """Call when its batch may have become empty."""
        if runner.batch or runner.revoking or runner.stopping or runner.number not in self.busy:
            return
        del self.busy[runner.number]
        runner.vacate(self._world.now())
        self._idle.append(runner)
        if runner.setup.isolate:
            self.retire(runner)
        elif len(self._idle) > 2 * self._slots + SPARE_RUNNERS:
            self.retire(self._idle[0])
        if not self._sweeping:
            self._sweeping = True
            self._world.later(SPARE_SECONDS, self._sweep)

    def revoke(self, runner: Runner) -> None:
        """Takes back the tasks that it has not begun."""
        if runner.begin_revoking():
            self.port.revoke(runner.number)

    def revoke_batches(self, job: LocalJob) -> None:
        for runner in self.of(job):
            if len(runner.batch) > 1:
                self.revoke(runner)

    def is_revoking(self, job: LocalJob) -> bool:
        return any(runner.revoking for runner in self.of(job))

    def throttle(self) -> None:
        """Holds back the output of the jobs whose reports are not getting through."""
        for number, runner in self.all.items():
            full = bool(runner.job and runner.job.reporter.full)
            if full != (number in self._throttled):
                self._throttled ^= {number}
                self.port.throttle(number, full)

    def kill(self, runner: Runner) -> None:
        """Also cuts the grace of an evicted one short."""
        if not runner.stopping or (runner.evicted and not runner.killed):
            runner.stop()
            runner.killed = True
            self.port.kill(runner.number)

    def hit_limit(self, runner: Runner) -> bool:
        return bool(runner.setup.memory) and self.port.hit_limit(runner.number)

    def evict(self, runner: Runner) -> None:
        top, runner.evicted = runner.top(), True
        if not runner.stopping:
            runner.stop()
            self.port.evict(runner.number, top.options.grace if top else 0.0)

    def remove(self, number: int) -> Runner | None:
        runner = self.all.pop(number, None)
        self.busy.pop(number, None)
        self._throttled.discard(number)
        if runner:
            self.resuming.pop(runner, None)
        if runner in self._idle:
            self._idle.remove(runner)
        return runner

    def retire(self, runner: Runner) -> None:
        """Lets an idle runner exit."""
        self._idle.remove(runner)
        runner.stop()
        self.port.retire(runner.number)

    def _sweep(self) -> None:
        now = self._world.now()
        for rank, runner in enumerate(reversed(self._idle[:])):
            if now - runner.since >= (WARM_SECONDS if rank < self._slots else SPARE_SECONDS):
                self.retire(runner)
        self._sweeping = bool(self._idle)
        if self._sweeping:
            self._world.later(SPARE_SECONDS, self._sweep)


def _devices_of(runners: Iterable[Runner]) -> set[int]:
    return {device for runner in runners for device in runner.setup.devices or ()}
