"""Whose turn it is among the owners of jobs. Overlords and drones apply the same rule."""

from collections.abc import Mapping

OwnerRank = tuple[int, float]


class OwnerShares:
    """The owner who has the fewest slots is next, and of equals the one who has had least time.

    Time decides when slots do not divide evenly, as on a drone with one. An owner saves up no time
    while away: nobody counts as having had less than the owner who was served last.
    """

    def __init__(self) -> None:
        self._slots: dict[str, int] = {}
        self._seconds: dict[str, float] = {}
        """For owners above the floor: their time, weighted by their part of the busy slots."""
        self._floor = 0.0
        self._counted_at: float | None = None

    def rank(self, owner: str) -> OwnerRank:
        """The lowest is served first."""
        return self._slots.get(owner, 0), self._seconds.get(owner, self._floor)

    def count(self, slots: Mapping[str, int], now: float) -> None:
        """Is told how many slots each owner has from now on."""
        elapsed = 0.0 if self._counted_at is None else now - self._counted_at
        busy = sum(self._slots.values())
        for owner, held in self._slots.items():
            self._seconds[owner] = self._seconds.get(owner, self._floor) + elapsed * held / busy
        self._slots, self._counted_at = dict(slots), now

    def on_served(self, owner: str, slots: int) -> None:
        self._slots[owner] = self._slots.get(owner, 0) + slots
        if owner in self._seconds:
            floor = self._floor = self._seconds[owner]
            self._seconds = {name: had for name, had in self._seconds.items() if had > floor}

    def clear(self) -> None:
        """Call when there is only one owner, since nothing is counted then."""
        self._slots.clear()
        self._seconds.clear()
        self._counted_at = None
