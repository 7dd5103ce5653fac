"""Gives a drone's runners the priority of `--nice`."""

import logging
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import trio

from hive.system.priority import lower_priority, lower_session_priority, prepare_to_lower

log = logging.getLogger("hive")

NICEST = 19
_WEIGHT_PER_STEP = 1.25
"""Each step of niceness divides a session's share of the CPU by this."""
_RETRY_SECONDS = 0.1


class Niceness:
    """Lowers each new runner. If the system refuses, it says so once, and tasks still run."""

    def __init__(self, nice: int = 0, slots: int = 1) -> None:
        self._nice = nice
        # Each runner is a session, and together they should weigh as much as one.
        self._session_nice = min(NICEST, nice + round(math.log(slots, _WEIGHT_PER_STEP)))
        self._warned = False
        if nice:
            with self._warning_of_refusal():
                prepare_to_lower()

    def lower(self, pid: int) -> None:
        """Call before the runner has a task, which could start threads and processes."""
        if self._nice:
            with self._warning_of_refusal():
                lower_priority(pid, self._nice)

    async def lower_sessions(self, pids: Iterable[int]) -> None:
        """Those of the processes that lead no session are left alone."""
        for pid in pids if self._nice else ():
            with self._warning_of_refusal():
                while not lower_session_priority(pid, self._session_nice):
                    await trio.sleep(_RETRY_SECONDS)

    @contextmanager
    def _warning_of_refusal(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if not self._warned:
                self._warned = True
                log.warning("tasks may not give way to other programs as --nice asks: %s", error)
