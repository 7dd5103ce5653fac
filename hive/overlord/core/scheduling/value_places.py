"""Which drones have the large values of a job's tasks."""

from collections.abc import Iterable

from hive import limits
from hive.bounded_dict import BoundedDict
from hive.wire.tasks import Task

NEARLY_AS_MUCH = 0.9
"""Of drones that have about the same share of a task's data, the one with its first value is
chosen. So tasks over neighbouring values go to different drones."""
REMEMBERED_VALUES = 4096
"""Forgetting that a taker has a value costs only a short wait."""


def nearest_drone(task: Task) -> str:
    """Empty if any drone will do."""
    if not task.on_drones or task.copy or task.failed_on:
        return ""
    sizes: dict[str, int] = {}
    for value in task.on_drones:
        sizes[value.drone] = sizes.get(value.drone, 0) + value.size
    enough = NEARLY_AS_MUCH * max(sizes.values())
    return next(drone for drone, size in sizes.items() if size >= enough)


class ValuePlaces:
    """Knows which takers have fetched which of a job's values, by the tasks they were lent."""

    def __init__(self) -> None:
        self.waiting_since: dict[str, float] = {}
        """By drone: the tasks that are kept for it count their wait from no earlier than this."""
        self._fetched: dict[tuple[str, str], None] = BoundedDict(REMEMBERED_VALUES)

    def note_waiting(self, drone: str, since: float) -> None:
        self.waiting_since[drone] = since

    def note_loan(self, taker: str, task: Task) -> None:
        for value in task.on_drones:
            self._fetched[taker, value.digest] = None

    def seconds_to_move(self, task: Task, takers: Iterable[str], nearest: str) -> float:
        """How much longer its data would take to reach the best of `takers` than `nearest`.

        A taker with as much of the data counts as a little worse, so that the choice holds.
        """
        least = min(self._missing_bytes(task, taker) for taker in takers)
        more = max(least - self._missing_bytes(task, nearest), least * (1 - NEARLY_AS_MUCH))
        return more / limits.LINK_BYTES_PER_SECOND

    def _missing_bytes(self, task: Task, taker: str) -> int:
        return sum(
            value.size
            for value in task.on_drones
            if value.drone != taker and (taker, value.digest) not in self._fetched
        )
