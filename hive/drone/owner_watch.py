"""For `--when-idle`: judges whether the machine's owner is using it, and tells the drone."""

import logging
from math import inf

import trio

from hive.drone.core.pausing import Pausing
from hive.drone.other_load import OtherLoad
from hive.drone.politeness import IdleRules
from hive.system.activity import new_input_clock, read_processes

log = logging.getLogger("hive")

READING_SECONDS = 1.0
QUIET_SECONDS = 10.0
"""How long other programs must have been quiet. People pause for longer than programs do."""
_LOADED = "other programs are using its machine"


class OwnerJudge:
    """Turns readings of load and input into a reason to pause."""

    def __init__(self, rules: IdleRules) -> None:
        self._rules = rules
        self._was_high = True
        self._loaded_at = self._input_at = -inf

    def on_load(self, cores: float, now: float) -> None:
        """It takes two high readings in a row, so that a brief job of the system's is ignored."""
        is_high = cores > self._rules.load
        if is_high and self._was_high:
            self._loaded_at = now
        self._was_high = is_high

    def on_input(self, at: float) -> None:
        self._input_at = max(self._input_at, at)

    def reason(self, now: float) -> str:
        """Empty while the machine is idle."""
        if now - self._input_at < self._rules.after:
            return "somebody is using its machine"
        if now - self._loaded_at < min(QUIET_SECONDS, self._rules.after):
            return _LOADED
        return ""


class OwnerWatch:
    """Takes the readings. Input has a loop of its own, since a frozen display would block it."""

    def __init__(self, pausing: Pausing, rules: IdleRules) -> None:
        self._pausing = pausing
        self._judge = OwnerJudge(rules)
        self._terminals: set[int] = set()
        pausing.suspend_for = rules.suspend_for
        pausing.on_owner("it is checking that its machine is idle")

    async def run(self) -> None:
        load = await trio.to_thread.run_sync(lambda: OtherLoad(read_processes()))
        read_at, reason, self._terminals = trio.current_time(), None, load.terminals
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._watch_input)
            while True:
                await trio.sleep(READING_SECONDS)
                now = trio.current_time()
                used = await trio.to_thread.run_sync(lambda: load.add(read_processes()))
                cores = sum(used.values()) / (now - read_at)
                read_at, self._terminals = now, load.terminals
                self._judge.on_load(cores, now)
                if reason != (reason := self._judge.reason(now)):
                    self._pausing.on_owner(reason)
                    if reason == _LOADED and used:  # Only the machine's own log names programs.
                        busiest = max(used, key=used.__getitem__)
                        log.info("they use %.1f cores, and %s the most", cores, busiest)

    async def _watch_input(self) -> None:
        clock, known = new_input_clock(), None
        while True:
            now = trio.current_time()
            idle = await trio.to_thread.run_sync(
                clock.read, self._terminals, abandon_on_cancel=True
            )
            self._judge.on_input(now - min(idle.values(), default=inf))
            if known is None or not known.issuperset(idle):
                known = {*idle, *(known or ())}
                sources = f"input on {' and '.join(sorted(known))}" if known else "no input so far"
                log.info("watching other programs' load, and %s", sources)
            await trio.sleep(READING_SECONDS)
