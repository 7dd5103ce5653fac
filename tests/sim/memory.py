"""A machine's memory, simulated: tasks and its owner take it, and its kernel kills for it."""

from math import inf

from hive.drone.core.memory.budget import safety_margin
from hive.drone.core.port import Measurement
from hive.drone.core.runner import Usage
from hive.limits import MIB
from hive.wire.messages import MachineLoad

PYTHON_BYTES = 10 * MIB


class SimMemory:
    """With a `total` of 0 the machine is never measured, which keeps other runs short."""

    def __init__(self, runners, total=0, has_cgroups=False):
        self.total = total
        self.offered = total - 2 * safety_margin(total)
        self.owners = 0
        """What other programs use."""
        self.kills = 0
        """By the kernel, because the machine had none left."""
        self.highest = 0
        self._has_cgroups = has_cgroups
        self._runners = runners
        self._host = runners.host
        self._claimed = 0
        self._over_limit = set()
        self._due = inf

    def set_owners(self, size):
        self.owners = size
        self.on_growth()

    def on_growth(self):
        alive = self._runners.alive
        for number, runner in list(alive.items()):
            if self._has_cgroups and 0 < runner.limit < runner.size:
                self._over_limit.add(number)
                runner.exit("SIGKILL", 137)
        self.highest = max(self.highest, self._used())
        while self.total and alive and self._used() > self.total:
            self.kills += 1
            max(alive.values(), key=lambda runner: runner.size).exit("SIGKILL", 137)

    def measure_within(self, seconds):
        due = self._host.now() + seconds
        if self.total and due < self._due:
            self._due = due
            self._host.later(seconds, self._measure, due)

    def hit_limit(self, number):
        return number in self._over_limit

    def claim_kill(self):
        unclaimed = self._claimed < self.kills
        self._claimed += unclaimed
        return unclaimed

    def _used(self):
        return self.owners + sum(runner.size for runner in self._runners.alive.values())

    def _measure(self, due):
        if due == self._due:
            self._due, alive = inf, self._runners.alive
            usages = {number: Usage(1.0, runner.size) for number, runner in alive.items()}
            load = MachineLoad(1.0, 4, self._used(), self.total)
            limited = set(alive) if self._has_cgroups else set()
            self._runners.listener.on_measured(Measurement(usages, load, 0, limited))
