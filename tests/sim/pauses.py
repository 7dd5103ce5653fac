"""Pauses simulated drones, as `hive pause` and their machines' owners do, beside any fault."""

from random import Random


class Pauses:
    def __init__(self, hive, seed, conditions):
        self._hive = hive
        self._random = Random(f"pauses {seed}")
        self._calm = conditions == "calm"
        """Then tasks are only ever suspended, so each must still run just once."""
        self._spared = 1 if conditions == "broken" else 0
        """A task fails if every drone that is not paused is broken, so the first one works on."""

    def plan(self, seconds):
        """Every pause is over by then."""
        random = self._random
        for _ in range(random.choice((0, 0, 0, 1, 3, 6))):
            begins = random.uniform(0, seconds)
            lasts = random.uniform(0, seconds - begins) * random.choice((0.01, 0.2, 1))
            self._hive.network.at(begins, self._pause, lasts)

    def _pause(self, seconds):
        hive, random = self._hive, self._random
        if not (drones := hive.living(hive.drones)[self._spared :]):
            return
        node = random.choice(drones)
        pausing = node.core.pausing
        if self._calm or random.random() < 0.6:
            pausing.suspend_for = 1e9 if self._calm else random.uniform(0, 2 * seconds)
            action, on, off = pausing.on_owner, "its owner is back", ""
        else:
            action, on, off = pausing.on_command, True, False
        hive.network.say(f"pausing {node.host.machine} for {seconds:.3f} s: {on}")
        node.host.do(action, on)
        hive.network.at(seconds, node.host.do, action, off)
