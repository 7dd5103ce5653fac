"""Has the system enforce runners' memory limits where it can, and learns of its kills."""

import trio

from hive.system import memory

_KILL_SECONDS = 5.0
"""A kill explains a failure that comes this soon after the drone has noticed it."""
_REMOVE_TRIES = 50
_REMOVE_PAUSE_SECONDS = 0.02
"""A killed process needs a moment to end, and its limit cannot be removed before that."""


class MemoryLimits:
    """The limits that the system holds for a drone's runners."""

    def __init__(self) -> None:
        self.by_runner: dict[int, memory.MemoryLimit] = {}
        self._kills = memory.out_of_memory_kills()
        self._unclaimed = 0
        self._noticed_at = 0.0

    def add(self, number: int, pid: int, size: int) -> None:
        """Call before the runner gets a task. A `size` of 0 is no limit."""
        memory.prefer_to_kill(pid)
        if size and (limit := memory.limit_memory(pid, size)):
            self.by_runner[number] = limit

    async def remove(self, number: int) -> None:
        if limit := self.by_runner.pop(number, None):
            with trio.CancelScope(shield=True):
                for _ in range(_REMOVE_TRIES):
                    if limit.remove():
                        break
                    await trio.sleep(_REMOVE_PAUSE_SECONDS)

    def hit_limit(self, number: int) -> bool:
        limit = self.by_runner.get(number)
        return limit is not None and limit.has_killed() and limit.was_reached()

    def count_kills(self) -> bool:
        """Returns whether there are new ones. Call it every few seconds, so that they are new."""
        if trio.current_time() - self._noticed_at > _KILL_SECONDS:
            self._unclaimed = 0
        earlier, self._kills = self._kills, memory.out_of_memory_kills()
        if self._kills > earlier:
            self._unclaimed += self._kills - earlier
            self._noticed_at = trio.current_time()
        return self._kills > earlier

    def claim_kill(self, number: int) -> bool:
        if limit := self.by_runner.get(number):
            return limit.has_killed()
        self.count_kills()
        if not self._unclaimed:
            return False
        self._unclaimed -= 1
        return True
