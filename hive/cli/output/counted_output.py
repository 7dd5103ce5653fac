"""Picks, from the output of all of a task's attempts, what belongs to the outcome that counts."""

from math import inf

from hive.wire.tasks import Outcome


class CountedOutput:
    """All that the last attempt printed, and what earlier ones had printed by its checkpoint."""

    def __init__(self, origin: str, outcome: Outcome) -> None:
        """`origin` is that of the outcome's record."""
        self._room: dict[tuple[str, int], float] = {
            (earlier.origin, earlier.attempt): earlier.size for earlier in outcome.earlier_output
        }
        self._room[origin, outcome.attempt] = inf

    def take(self, origin: str, attempt: int, size: int) -> int:
        """How many bytes of that attempt's next piece count."""
        if (counted := int(min(size, self._room.get((origin, attempt), 0)))) > 0:
            self._room[origin, attempt] -= counted
        return counted
