"""The drone's runners, as its core sees them: what each is in, and what that leaves free."""

from collections.abc import Iterator
from itertools import count

from hive.drone.core.jobs import LocalJob, LocalTask
from hive.drone.core.port import RunnerPort
from hive.runner.protocol import Setup
from hive.wire.tasks import Demand, Offer
from hive.wire.world import World

SPARE_SECONDS = 30.0
"""How long an idle runner is kept beyond one per slot."""
WARM_SECONDS = 600.0


class Runner:
    """One runner."""

    def __init__(self, number: int, setup: Setup, now: float) -> None:
        self.number = number
        self.setup = setup
        self.ready = False
        self.proven = False
        """It has finished a task."""
        self.batch: dict[int, LocalTask] = {}
        """By serial: the task it is in, then those it has yet to begin."""
        self.inline: dict[int, LocalTask] = {}
        """Subtasks stacked on the task it is in."""
        self.job: LocalJob | None = None
        self.demand = Demand()
        self.waiting = False
        self.target: bytes | None = None
        self.since = now
        """When it began the task it is in, or became idle."""
        self.fed = now
        self.may_feed = False
        self.revoking = False
        self.throttled = False
        self.dying = False

    def top(self) -> LocalTask | None:
        return next(reversed(self.inline.values())) if self.inline else self.bottom()

    def bottom(self) -> LocalTask | None:
        return next(iter(self.batch.values()), None)

    def find(self, serial: int) -> LocalTask | None:
        return self.inline.get(serial) or self.batch.get(serial)


class RunnerTable:
    def __init__(self, world: World, runners: RunnerPort) -> None:
        self.runners = runners
        self.all: dict[int, Runner] = {}
        self.busy: dict[int, Runner] = {}
        self.parents: dict[LocalTask, tuple[Runner, int]] = {}
        """Where each task that has spawned is running, and under which serial."""
        self._world = world
        self._idle: list[Runner] = []
        self._numbers = count(1)
        self._slots = 1
        self._sweeping = False

    def of(self, job: LocalJob) -> Iterator[Runner]:
        return (seat for seat in self.busy.values() if seat.job is job)

    def working(self) -> list[Runner]:
        return [seat for seat in self.busy.values() if not seat.waiting]

    def free(self, offer: Offer) -> Offer:
        self._slots = offer.slots
        for seat in self.working():
            offer = offer.less(seat.demand)
        return offer

    def free_devices(self, offer: Offer) -> list[int] | None:
        gpus = dict(offer.has).get("gpu")
        if gpus is None:
            return None
        taken = {device for seat in self.working() for device in seat.setup.devices or ()}
        return [device for device in range(gpus) if device not in taken]

    def occupy(self, setup: Setup, job: LocalJob, demand: Demand) -> Runner:
        seat = next((seat for seat in reversed(self._idle) if seat.setup == setup), None)
        if seat:
            self._idle.remove(seat)
        else:
            seat = Runner(next(self._numbers), setup, self._world.now())
            self.all[seat.number] = seat
            self.runners.start(seat.number, setup)
        seat.job, seat.demand, seat.since = job, demand, self._world.now()
        self.busy[seat.number] = seat
        return seat

    def vacate(self, seat: Runner) -> None:
        """Call when its batch may have become empty."""
        if seat.batch or seat.revoking or seat.dying or self.busy.pop(seat.number, None) is None:
            return
        seat.job, seat.waiting, seat.target, seat.since = None, False, None, self._world.now()
        self._idle.append(seat)
        if seat.setup.isolate:
            self._retire(seat)
        elif len(self._idle) > 2 * self._slots + 6:
            self._retire(self._idle[0])
        if not self._sweeping:
            self._sweeping = True
            self._world.later(SPARE_SECONDS, self._sweep)

    def revoke(self, seat: Runner) -> None:
        seat.may_feed = False
        if not seat.revoking and not seat.dying:
            seat.revoking = True
            self.runners.revoke(seat.number)

    def throttle(self) -> None:
        """Holds back the output of the jobs whose reports are not getting through."""
        for seat in self.all.values():
            if (full := bool(seat.job and seat.job.reporter.full)) != seat.throttled:
                seat.throttled = full
                self.runners.throttle(seat.number, full)

    def kill(self, seat: Runner) -> None:
        if not seat.dying:
            seat.dying = True
            self.runners.kill(seat.number)

    def remove(self, number: int) -> Runner | None:
        seat = self.all.pop(number, None)
        self.busy.pop(number, None)
        if seat in self._idle:
            self._idle.remove(seat)
        return seat

    def _retire(self, seat: Runner) -> None:
        self._idle.remove(seat)
        seat.dying = True
        self.runners.retire(seat.number)

    def _sweep(self) -> None:
        now = self._world.now()
        for rank, seat in enumerate(reversed(self._idle[:])):
            if now - seat.since >= (WARM_SECONDS if rank < self._slots else SPARE_SECONDS):
                self._retire(seat)
        self._sweeping = bool(self._idle)
        if self._sweeping:
            self._world.later(SPARE_SECONDS, self._sweep)
