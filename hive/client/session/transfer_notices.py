"""Tells the user of an upload or a download that takes more than a few seconds."""

from collections.abc import Callable

from hive.blobs.meters import Meters
from hive.sizes import size_text
from hive.wire.records import Notice
from hive.wire.world import World

LOOK_SECONDS = 0.5
QUIET_SECONDS = 3.0
"""A transfer that is quicker goes unmentioned. The pause between notices then doubles."""
LONGEST_PAUSE_SECONDS = 30.0


class TransferNotices:
    """Watches one direction. Blobs that follow each other closely count as one transfer."""

    def __init__(
        self, world: World, meters: Meters, doing: str, notify: Callable[[Notice], None]
    ) -> None:
        """`doing` starts each notice."""
        self._world = world
        self._meters = meters
        self._doing = doing
        self._notify = notify
        self._watching = False
        self._bytes_before = 0
        self._pause = QUIET_SECONDS
        self._told_at = 0.0
        self._said, self._said_at = "", 0.0
        meters.on_begin = self._on_begin

    def tell(self, doing: str, done: int, total: int, more_may_follow: bool = False) -> None:
        """A caller that knows what is being moved can speak first, which puts off our notice."""
        now = self._told_at = self._world.now()
        whole = "at least " * more_may_follow + size_text(total)
        text = f"{doing}: {size_text(done)} of {whole}"
        if text != self._said or now - self._said_at >= LONGEST_PAUSE_SECONDS:
            self._said, self._said_at = text, now
            self._notify(Notice("info", text))

    def fraction_moved(self, digest: str) -> float:
        """Of a blob that is under way, and otherwise 0."""
        return max((each.done / max(1, each.size) for each in self._meters.of([digest])), default=0)

    def _on_begin(self) -> None:
        if not self._watching:
            self._watching, self._bytes_before = True, self._meters.total()
            self._told_at, self._pause = self._world.now(), QUIET_SECONDS
            self._world.later(LOOK_SECONDS, self._look)

    def _look(self) -> None:
        if (left := self._meters.left()) is None:
            self._watching = False
            return
        if self._world.now() - self._told_at >= self._pause:
            done = self._meters.total() - self._bytes_before
            self.tell(self._doing, done, done + left, more_may_follow=True)
            self._pause = min(2 * self._pause, LONGEST_PAUSE_SECONDS)
        self._world.later(LOOK_SECONDS, self._look)
