"""What every kind of node runs on: an event loop, discovery and blob transfers."""

import re
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass

import trio

from hive.blobs.store import BlobStore
from hive.blobs.transfer import Transfers, Upstream
from hive.net import tls
from hive.net.credentials import credentials_of
from hive.net.discovery import Discovery, WhereIsOverlord
from hive.net.key import Key
from hive.net.loop import Loop
from hive.settings import Network
from hive.wire import versions
from hive.wire.tasks import Address
from hive.wire.world import Action, Link, Loss


@dataclass
class NodeRuntime:
    """The running parts that a node's core does its I/O through."""

    nursery: trio.Nursery
    loop: Loop
    transfers: Transfers
    discovery: Discovery
    credentials: tls.Credentials
    network: Network

    async def discover(self, answer: WhereIsOverlord | None = None) -> None:
        await self.nursery.start(self.discovery.run, answer)

    def serve(self, sock: socket.socket, on_accept: Callable[[Link], None]) -> None:
        async def handle(channel: tls.Channel, purpose: tls.Purpose) -> None:
            if purpose == "blobs":
                await self.transfers.serve(channel)
            else:
                await self.loop.accept(channel, on_accept)

        self.transfers.on_listening(sock.getsockname()[1])
        self.nursery.start_soon(tls.serve, sock, self.credentials, handle)

    def has_heard_a_hive(self, failures: dict[Address, Loss]) -> bool:
        return bool(failures or self.discovery.other_versions or self.discovery.other_keys)

    def why_alone(self, failures: dict[Address, Loss], brief: bool = False) -> str:
        """What to check when no overlord has been reached."""
        reasons = [
            self.loop.explanations.get(address, f"{address} does not answer")
            for address in failures
        ]
        if reasons:
            return "; ".join(reasons)
        if self.network.connect:
            return f"{', '.join(map(str, self.network.connect))} does not answer"
        if others := self.discovery.other_versions:
            return versions.mismatch(f"the hive at {min(others)}", others[min(others)])
        if hosts := ", ".join(sorted(self.discovery.other_keys)):
            return (
                f"the hive at {hosts} has another key: "
                "run `hive key` there, and `hive key --set KEY` here"
            )
        if self.discovery.denied:
            return f"cannot broadcast; {self.discovery.denied}"
        if brief:
            return "no other answered; `hive doctor` tells why"
        return (
            f"nothing answered a broadcast on UDP port {self.network.discovery_port}. "
            "Check that `hive overlord` is running and that no firewall is in the way, "
            "or name an overlord with --connect HOST:PORT; `hive doctor` tells more"
        )


@asynccontextmanager
async def open_runtime(
    key: Key,
    network: Network,
    store: BlobStore,
    upstream: Upstream = tuple,
    on_damage: Callable[[str], None] = lambda digest: None,
    on_no_room: Action = lambda: None,
) -> AsyncIterator[NodeRuntime]:
    """The last three arguments are those of `Transfers`."""
    credentials = credentials_of(key)
    discovery = Discovery(key, network)
    async with trio.open_nursery() as nursery:
        loop = Loop(nursery, credentials, network.bind, discovery.probe)
        transfers = Transfers(nursery, store, credentials, network, upstream, on_damage, on_no_room)
        yield NodeRuntime(nursery, loop, transfers, discovery, credentials, network)
        nursery.cancel_scope.cancel()


def host_label(host: str | None = None) -> str:
    """The first part of the names of that machine's nodes, or of this one's."""
    host = socket.gethostname() if host is None else host
    return re.sub(r"[^a-z0-9-]", "", host.split(".")[0].lower())[:24] or "node"
