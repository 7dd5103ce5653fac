"""Heartbeats: the one place that decides a link has been silent for too long."""

from hive.wire.messages import Heartbeat
from hive.wire.world import Link, Loss, World

BEATS = 12
"""Heartbeats per dead-after. Nodes notice the same silence within one beat of each other."""


def claim_seconds(dead_after: float) -> float:
    """How long work waits for the drones that have it to turn up at another overlord."""
    return max(0.6, 1.5 * dead_after / BEATS)


class HeartbeatMonitor:
    """Sends heartbeats on a node's links, and closes each link that stays silent."""

    def __init__(self, world: World, dead_after: float) -> None:
        self.dead_after = dead_after
        self._world = world
        self._links: dict[Link, float] = {}  # to the dead-after of the node at the other end
        self._beat = Heartbeat(dead_after)
        self._due: float | None = None

    def watch(self, link: Link) -> Link:
        self._links[link] = self.dead_after
        link.send(self._beat)
        if self._due is None:
            self._schedule()
        return link

    def on_heartbeat(self, link: Link, beat: Heartbeat) -> None:
        changed = link in self._links and self._links[link] != beat.dead_after
        if changed and beat.dead_after >= 0.1:
            sooner = beat.dead_after < min(self._links.values())
            self._links[link] = beat.dead_after
            if sooner:
                self._schedule()

    def _schedule(self) -> None:
        interval = min(self.dead_after, *self._links.values()) / BEATS
        # Nodes whose clocks agree beat together, so that each wakes once for many heartbeats.
        pause = 1.1 * interval - (self._world.wall() + 0.1 * interval) % interval
        due = self._due = self._world.now() + pause
        self._world.later(pause, lambda: self._tick(due))

    def _tick(self, due: float) -> None:
        if due != self._due:
            return
        now = self._world.now()
        beat = self.dead_after / BEATS
        self._links = {link: after for link, after in self._links.items() if not link.closed}
        for link in self._links:
            link.send(self._beat)
            if now - due > beat:
                # This process was suspended, so what the others said meanwhile is still unread.
                link.heard = max(link.heard, now - self.dead_after + 3 * beat)
            left = link.heard + self.dead_after - now
            if left < beat:
                self._close_if_silent_after(left, link)
        self._due = None
        if self._links:
            self._schedule()

    def _close_if_silent_after(self, seconds: float, link: Link) -> None:
        heard = link.heard

        def close_if_silent() -> None:
            if not link.closed and link.heard == heard:
                link.close()
                link.listener.on_loss(link, Loss.SILENT)

        self._world.later(max(0.0, seconds), close_if_silent)
