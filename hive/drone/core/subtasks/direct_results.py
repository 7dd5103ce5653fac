"""Takes a subtask's result straight to the drone where its parent waits.

This only saves time. The result also goes to the job's home, which relays it, so nothing is
lost when the other drone is behind a firewall or has gone.
"""

from collections.abc import Callable

from hive.ring.heartbeat import HeartbeatMonitor
from hive.wire.messages import Heartbeat, Message, TaskResult
from hive.wire.tasks import Address
from hive.wire.world import Link, Loss, World

LINKS = 16
"""Open at once. A result for any further drone goes only through the home."""
REST_SECONDS = 10.0
"""A link is closed after this long, and an address that failed is left alone for as long."""


class DirectResults:
    """Both ends of the short-lived links between drones."""

    def __init__(
        self, world: World, heartbeats: HeartbeatMonitor, deliver: Callable[[TaskResult], None]
    ) -> None:
        self._world = world
        self._heartbeats = heartbeats
        self._deliver = deliver
        self._links: dict[Address, Link] = {}

    def send(self, address: Address, result: TaskResult) -> None:
        link = self._links.get(address)
        if link is None and len(self._links) < LINKS:
            link = self._links[address] = self._heartbeats.watch(self._world.dial(address, self))
            self._world.later(REST_SECONDS, lambda: self._links.pop(address).close())
        if link and not link.closed:
            link.send(result)

    def on_accept(self, link: Link) -> None:
        link.hand_to(self)
        self._heartbeats.watch(link)

    def on_message(self, link: Link, message: Message) -> None:
        if isinstance(message, Heartbeat):
            self._heartbeats.on_heartbeat(link, message)
        elif isinstance(message, TaskResult):
            self._deliver(message)
        else:
            link.close()  # the other side has taken this drone's port for an overlord's

    def on_loss(self, link: Link, loss: Loss) -> None:
        pass
