"""Tells the user when the client has no overlord, and when it has one again."""

from collections.abc import Callable

from hive.wire.records import Notice
from hive.wire.world import World

QUIET_SECONDS = 1.0
"""A failover that is quicker than this goes unmentioned."""
REMINDER_SECONDS = 60.0
"""Often enough to show that the client is alive, and seldom enough not to fill a log."""


class OutageNotices:
    """Turns losses and recoveries of the connection into notices."""

    def __init__(self, world: World, notify: Callable[[Notice], None]) -> None:
        self._world = world
        self._notify = notify
        self._changes = 0
        self._told = False

    def on_lost(self) -> None:
        self._changes += 1
        change = self._changes

        def tell() -> None:
            if change == self._changes:
                self._told = True
                text = "no overlord is within reach; waiting for one to come back"
                self._notify(Notice("info", text))
                self._world.later(REMINDER_SECONDS, tell)

        self._world.later(QUIET_SECONDS, tell)

    def on_connected(self, overlord: object) -> None:
        self._changes += 1
        if self._told:
            self._told = False
            self._notify(Notice("info", f"connected again, to the overlord at {overlord}"))
