"""Brings one blob in from one node: directly, through a chain, or as a copy of its file."""

from functools import partial
from typing import NamedTuple

import trio

from hive.blobs.arrival import ArrivingBlob
from hive.blobs.chains import UNREACHABLE_SECONDS, MarkedNodes
from hive.blobs.connection import BlobConnection, Reply, Status, Verb
from hive.blobs.local import LocalBlobs
from hive.blobs.member import CONNECT_SECONDS, ChainMember, read_rest
from hive.blobs.pool import ConnectionPool, NotConnected
from hive.blobs.store import DamagedBlob, NoRoom
from hive.errors import HiveError
from hive.net.channel import ChannelError
from hive.wire.tasks import Address


class _Directions(NamedTuple):
    """A source's answer about a large blob, and what follows from it."""

    reply: Reply
    joins: bool = False
    """Whether to join a chain."""
    keeper: Address | None = None
    """That of the chain through which the source itself gets the blob."""


class Downloads:
    """Tries the quickest route, and if that fails asks the source for the plain content."""

    def __init__(self, nursery: trio.Nursery, local: LocalBlobs, pool: ConnectionPool) -> None:
        self.port = 0
        """Where this node listens. One that does not listen joins no chain."""
        self._nursery = nursery
        self._local = local
        self._pool = pool
        self._unreachable_keepers = MarkedNodes(UNREACHABLE_SECONDS)

    async def get(self, digest: str, source: Address) -> bool:
        """Returns False if `source` has no sound copy."""
        place = self._pool.join_queue(source, Verb.GET)
        async with self._local.receiving(digest):
            if self._local.store.touch(digest):
                return True
            async with self._pool.turn(place):
                return await self._get(digest, source)

    async def _get(self, digest: str, source: Address) -> bool:
        found = await self._pool.request(source, partial(self._ask, Verb.FIND, digest))
        if isinstance(found, bool):
            return found
        if found.reply.status is Status.FILE:
            if await self._local.copy_in(digest, found.reply.text):
                return True
        elif await self._read(digest, source, found):
            return True
        return await self._pool.request(source, partial(self._ask, Verb.GET, digest)) is True

    async def _read(self, digest: str, source: Address, route: _Directions) -> bool:
        """Returns False if it is worth asking `source` for its own copy instead."""
        try:
            async with self._local.arriving(digest, route.reply.size) as arrival:
                if route.joins:
                    await self._receive(arrival, source, route.keeper)
                else:
                    await self._pool.request(source, partial(read_rest, arrival))
                await arrival.publish()
        except NoRoom:
            raise
        except HiveError as error:  # damage too, which any member of the chain may have done
            # A source that had the whole blob has nothing to add, if it cannot be heard.
            if isinstance(error, ChannelError) and route.reply.status is Status.CHAIN:
                raise
            return False
        return True

    async def _receive(
        self, arrival: ArrivingBlob, source: Address, keeper: Address | None
    ) -> None:
        if keeper and not self._unreachable_keepers.has(keeper, trio.current_time()):
            try:
                return await self._join(arrival, keeper, CONNECT_SECONDS)
            except NotConnected:
                self._unreachable_keepers.add(keeper, trio.current_time())
            except NoRoom:
                raise
            except HiveError:
                pass
        await self._join(arrival, source, None)

    async def _join(
        self, arrival: ArrivingBlob, keeper: Address, connect_within: float | None
    ) -> None:
        arrival.keeper = keeper
        member = ChainMember(self._pool, self._local.incoming, arrival, keeper, self.port)
        await member.receive(self._nursery, connect_within)

    async def _ask(self, verb: Verb, digest: str, connection: BlobConnection) -> bool | _Directions:
        """Returns whether the blob is now here, or else how to get it."""
        reply, channel = await connection.ask(verb, digest, port=self.port), connection.channel
        if reply.status is Status.MISSING:
            return False
        if verb is Verb.FIND and reply.status is Status.FILE and channel.is_local:
            return _Directions(reply)
        if verb is Verb.FIND and reply.status in (Status.CHAIN, Status.ARRIVING):
            keeper = connection.address_in(reply)
            if keeper and (keeper.host, keeper.port) == (channel.own_host, self.port):
                keeper = None
            return _Directions(reply, bool(self.port) and not channel.is_local, keeper)
        reply.expect(Status.CONTENT)
        try:
            async with self._local.arriving(digest, reply.size) as arrival:
                await connection.receive_content(arrival)
                await arrival.publish()
        except DamagedBlob:
            if (await connection.ask(Verb.CHECK, digest)).status is Status.MISSING:
                return False
            raise  # its copy is sound, so the damage happened on the way
        return True
