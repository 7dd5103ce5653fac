"""Links between overlords that cannot reach each other, carried by one that can reach both."""

from collections.abc import Callable

from hive.wire.messages import Message, Tunnel
from hive.wire.world import Link, Listener, Loss, World


class TunnelLink(Link):
    """A link whose messages travel, numbered, inside Tunnel messages on the link `via`."""

    def __init__(self, tunnels: "Tunnels", via: Link, target: str, name: str) -> None:
        super().__init__("", tunnels.listener, tunnels.world.now())
        self.via = via
        self.target = target
        self.received = 0
        self._tunnels = tunnels
        self._name = name
        self._sent = 0
        tunnels.open[name] = self

    def send(self, message: Message | None) -> None:
        if not self.closed:
            self.via.send(Tunnel(self._tunnels.name, self.target, self._name, self._sent, message))
            self._sent += 1

    def close(self) -> None:
        self.send(None)
        self.closed = True
        self._tunnels.open.pop(self._name, None)

    def fail(self) -> None:
        self.close()
        self.listener.on_loss(self, Loss.CLOSED)


class Tunnels:
    """The tunnels that end at this overlord, and the forwarding of those that pass through."""

    def __init__(
        self, world: World, name: str, listener: Listener, accept: Callable[[Link], None]
    ) -> None:
        self.world = world
        self.name = name
        self.listener = listener
        self.open: dict[str, TunnelLink] = {}
        self._accept = accept

    def open_to(self, via: Link, target: str) -> Link:
        """Its name begins with ours, so a late answer is not taken for a tunnel being opened."""
        return TunnelLink(self, via, target, f"{self.name}/{self.world.random.randbytes(8).hex()}")

    def on_tunnel(self, via: Link, carried: Tunnel, onward: Link | None) -> None:
        """`onward` is our direct link to the target, if we have one."""
        if onward is not None:
            onward.send(carried)
            return
        link = self.open.get(carried.tunnel)
        if link is None and carried.message is not None:
            was_ours = carried.tunnel.startswith(f"{self.name}/")
            if carried.target != self.name or carried.number != 0 or was_ours:
                via.send(Tunnel(carried.target, carried.source, carried.tunnel, 1, None))
                return
            link = TunnelLink(self, via, carried.source, carried.tunnel)
            self._accept(link)
        if link is None:
            return
        if carried.message is None or carried.number != link.received:
            link.fail()
        else:
            link.received += 1
            link.heard = self.world.now()
            link.listener.on_message(link, carried.message)

    def on_loss(self, via: Link) -> None:
        for link in list(self.open.values()):
            if link.via is via and not link.closed:
                link.fail()
