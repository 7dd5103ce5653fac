"""Blob connections to other nodes, kept open for a moment so that a run of blobs shares one."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import NamedTuple, TypeVar
from weakref import WeakValueDictionary

import trio

from hive import settings
from hive.blobs.connection import BlobConnection, Verb
from hive.net.tls import ChannelError, Credentials, connect
from hive.wire.tasks import Address
from hive.wire.world import Loss

SLOTS_PER_NODE = 8
"""For requests of one verb to one node, so that a silent node holds up no other."""
IDLE_SECONDS = 2.0
"""Long enough to span the gap between the blobs of a running job."""
IDLE_CONNECTIONS = 32
"""Bounds the descriptors that idle connections hold."""

T = TypeVar("T")
Work = Callable[[BlobConnection], Awaitable[T]]


class NotConnected(ChannelError):
    """No connection could be made."""


class _Queue:
    """The requests of one verb to one node, and how many of them have timed out."""

    def __init__(self) -> None:
        self.slots = trio.Semaphore(SLOTS_PER_NODE)
        self.timeouts = 0


class QueuePlace(NamedTuple):
    """A place in a queue, with the queue's count of timeouts at the time of joining."""

    address: Address
    queue: _Queue
    timeouts: int


class ConnectionPool:
    """Runs each request on an idle connection to its node, or else on a new one."""

    def __init__(
        self, nursery: trio.Nursery, credentials: Credentials, network: settings.Network
    ) -> None:
        self._nursery = nursery
        self._credentials = credentials
        self._network = network
        self._idle: dict[BlobConnection, tuple[Address, float]] = {}
        self._closing = False
        self._queues: WeakValueDictionary[tuple[Address, Verb], _Queue] = WeakValueDictionary()

    async def run(self, address: Address, verb: Verb, work: Work[T]) -> T:
        async with self.turn(self.join_queue(address, verb)):
            return await self.request(address, work)

    def join_queue(self, address: Address, verb: Verb) -> QueuePlace:
        queue = self._queues.setdefault((address, verb), _Queue())
        return QueuePlace(address, queue, queue.timeouts)

    @asynccontextmanager
    async def turn(self, place: QueuePlace) -> AsyncIterator[None]:
        """Waits for one of the queue's slots, and holds it during the block."""
        address, queue, timeouts = place
        async with queue.slots:
            if queue.timeouts > timeouts:  # or a long queue would wait out one timeout each
                raise ChannelError(Loss.SILENT, f"{address} does not answer")
            try:
                yield
            except ChannelError as error:
                queue.timeouts += error.loss is Loss.SILENT
                raise

    async def request(
        self, address: Address, work: Work[T], connect_within: float | None = None
    ) -> T:
        """`work` may run twice: the node at the end of an idle connection may have restarted."""
        for connection, (node, _) in self._idle.items():
            if node == address:
                del self._idle[connection]
                try:
                    return await self._use(address, connection, work)
                except ChannelError as error:
                    if error.loss is not Loss.CLOSED:
                        raise
                break
        return await self._use(address, await self._open(address, connect_within), work)

    async def _open(self, address: Address, within: float | None) -> BlobConnection:
        network = self._network
        with trio.move_on_after(network.dead_after):
            try:
                channel = await connect(address, self._credentials, "blobs", network.bind, within)
            except ChannelError as error:
                raise NotConnected(error.loss, str(error)) from None
            return BlobConnection(channel, network.dead_after)
        raise NotConnected(Loss.SILENT, f"{address} does not answer")

    async def _use(self, address: Address, connection: BlobConnection, work: Work[T]) -> T:
        try:
            result = await work(connection)
        except BaseException:
            connection.channel.close()
            raise
        self._idle[connection] = address, trio.current_time() + IDLE_SECONDS
        if len(self._idle) > IDLE_CONNECTIONS:
            self._close_oldest()
        if not self._closing:
            self._closing = True
            self._nursery.start_soon(self._close_idle)
        return result

    async def _close_idle(self) -> None:
        try:
            while self._idle:
                _, deadline = next(iter(self._idle.values()))
                if deadline <= trio.current_time():
                    self._close_oldest()
                else:
                    await trio.sleep_until(deadline)
        finally:
            self._closing = False
            while self._idle:
                self._close_oldest()

    def _close_oldest(self) -> None:
        connection = next(iter(self._idle))
        del self._idle[connection]
        connection.channel.close()
