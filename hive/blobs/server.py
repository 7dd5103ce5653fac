"""Answers other nodes' requests for blobs. docs/protocol-transport.md describes them."""

import os
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, suppress

import trio

from hive.blobs.arrival import ArrivingBlob
from hive.blobs.connection import BlobConnection, BlobRequest, Status, Verb
from hive.blobs.content import CHUNK_SECONDS
from hive.blobs.keeper import ChainKeeper
from hive.blobs.local import LARGE_BYTES, LocalBlobs
from hive.blobs.meters import Meter
from hive.blobs.store import DamagedBlob, NoRoom
from hive.errors import HiveError, ProtocolError
from hive.net.tls import Channel, ChannelError
from hive.wire.tasks import Address

SERVING_SLOTS = 16
"""Each blob on the move takes a thread or two, and their buffers."""
IDLE_SECONDS = 60.0
"""An asker closes an idle connection far sooner, so this only clears up after a dead one."""

Obtain = Callable[[str], Awaitable[bool | Address]]
"""Fetches a blob from upstream. Returns whether it is here, or where it is if it does not fit.

Raises HiveError if it may be on a node that could not be asked.
"""


class BlobServer:
    """Never says that a blob is here before its file has been checked."""

    def __init__(
        self,
        nursery: trio.Nursery,
        local: LocalBlobs,
        obtain: Obtain,
        on_push: Callable[[str], None],
        timeout: float,
    ) -> None:
        self._nursery = nursery
        self._local = local
        self._keeper = ChainKeeper(local)
        self._obtain = obtain
        self._on_push = on_push
        self._timeout = timeout
        self._slots = trio.Semaphore(SERVING_SLOTS)

    async def serve(self, channel: Channel) -> None:
        """Answers one node's requests until it hangs up or breaks the protocol."""
        connection = BlobConnection(channel, self._timeout)
        with suppress(ChannelError, ProtocolError):
            while True:
                request = await connection.next_request(IDLE_SECONDS)
                try:
                    await self._answer(connection, request)
                except ChannelError:
                    raise
                except DamagedBlob:
                    await connection.reply(Status.DAMAGED)
                except NoRoom as error:
                    await connection.reply(Status.NO_ROOM, text=str(error))
                except HiveError as error:
                    await connection.reply(Status.ERROR, text=str(error))

    async def _answer(self, connection: BlobConnection, request: BlobRequest) -> None:
        match request.verb:
            case Verb.FIND:
                await self._find(connection, request)
            case Verb.GET:
                await self._give_whole(connection, request)
            case Verb.READ:
                await self._give_rest(connection, request)
            case Verb.REPORT:
                await self._keeper.answer(connection, request)
            case Verb.PUT:
                await self._take(connection, request)
                self._on_push(request.digest)
                await connection.reply(Status.HERE)
            case _:
                await self._look_for(connection, request)

    async def _look_for(self, connection: BlobConnection, request: BlobRequest) -> None:
        found: bool | Address | ArrivingBlob
        async with connection.keeping_alive(request):
            if request.verb is Verb.BEGIN:
                found = await self._begin(request.digest)
            elif request.verb is Verb.OBTAIN:
                found = await self._obtain(request.digest)
            else:
                found = await self._local.is_sound(request.digest, suspect=True)
        if isinstance(found, ArrivingBlob):
            await connection.reply(Status.ARRIVING, found.size)
        elif isinstance(found, Address):
            await connection.reply(Status.ELSEWHERE, text=str(found))
        else:
            await connection.reply(Status.HERE if found else Status.MISSING)

    async def _begin(self, digest: str) -> bool | Address | ArrivingBlob:
        """Starts to obtain a blob, and returns as soon as it can be read from here."""
        results: list[bool | Address | HiveError] = []
        waiting = trio.CancelScope()

        async def obtain() -> None:
            try:
                results.append(await self._obtain(digest))
            except HiveError as error:
                results.append(error)
            waiting.cancel()

        if not self._local.large_arrival(digest):
            self._nursery.start_soon(obtain)
        with waiting:
            return await self._local.wait_for_large_arrival(digest)
        if isinstance(results[0], HiveError):
            raise results[0]
        return results[0]

    async def _find(self, connection: BlobConnection, request: BlobRequest) -> None:
        """Tells how best to get a large blob. A small one is simply sent."""
        local, digest = self._local, request.digest
        arrival = local.large_arrival(digest)
        if arrival and arrival.is_copy and connection.channel.is_local:
            async with connection.keeping_alive(request):  # a second copy is quicker than sending
                await arrival.ended.wait()
        elif arrival:
            return await connection.reply(Status.ARRIVING, arrival.size, str(arrival.keeper or ""))
        size = local.store.size([digest])
        if size >= LARGE_BYTES and connection.channel.is_local:
            async with connection.keeping_alive(request):
                voucher = await local.vouch_for(digest)
            if voucher:
                return await connection.reply(Status.FILE, size, voucher.text())
        elif size >= LARGE_BYTES and request.port:
            keeper = local.recent_keeper(digest)
            return await connection.reply(Status.CHAIN, size, str(keeper or ""))
        await self._give_whole(connection, request)

    async def _give_whole(self, connection: BlobConnection, request: BlobRequest) -> None:
        if arrival := self._local.arrivals.get(request.digest):
            async with connection.keeping_alive(request):
                await arrival.ended.wait()
        if not await self._give(connection, request, 0):
            self._local.report_missing(request.digest)
            await connection.reply(Status.MISSING)

    async def _give_rest(self, connection: BlobConnection, request: BlobRequest) -> None:
        if arrival := self._local.arrivals.get(request.digest):
            async with connection.keeping_alive(request):
                await self._catch_up(arrival, request.number)
        if not await self._give(connection, request, request.number):
            await connection.reply(Status.MISSING)

    async def _catch_up(self, arrival: ArrivingBlob, offset: int) -> None:
        """An asker that has been moved down a chain may be ahead of this node."""
        seen, since = arrival.offset, trio.current_time()
        while arrival.offset < offset and not arrival.ended.is_set():
            if arrival.offset > seen:
                seen, since = arrival.offset, trio.current_time()
            elif trio.current_time() - since > self._timeout:
                raise HiveError("its own copy has stopped arriving")
            await trio.sleep(CHUNK_SECONDS)

    async def _give(self, connection: BlobConnection, request: BlobRequest, offset: int) -> bool:
        """Sends a file, if there is one, without hashing it: the receiver hashes it anyway."""
        store, digest = self._local.store, request.digest
        async with AsyncExitStack() as held:
            async with connection.keeping_alive(request):
                await held.enter_async_context(self._slots)
            store.touch(digest)
            arrival = self._local.arrivals.get(digest) if request.verb is Verb.READ else None
            if (file := arrival.open() if arrival else store.open(digest)) is None:
                return False
            with file:
                size = arrival.size if arrival else os.fstat(file.fileno()).st_size
                await connection.reply(Status.CONTENT, size)
                try:
                    await connection.send_content(file, Meter(size, offset), arrival)
                except DamagedBlob as error:
                    await self._local.is_sound(digest, suspect=True)
                    # The content has been promised, so no reply can follow.
                    raise connection.broken(str(error)) from None
        return True

    async def _take(self, connection: BlobConnection, request: BlobRequest) -> None:
        local, digest = self._local, request.digest

        def stored() -> int:
            return sum(meter.done for meter in local.incoming.of([digest]))

        async with AsyncExitStack() as held:
            async with connection.keeping_alive(request, stored):
                await held.enter_async_context(local.receiving(digest))
                with suppress(HiveError):  # a file that cannot be opened can still be replaced
                    if await local.is_sound(digest):
                        return
                await held.enter_async_context(self._slots)
                if connection.channel.is_local and await local.copy_in(digest, request.text):
                    return
                arrival = await held.enter_async_context(local.arriving(digest, request.number))
            await connection.reply(Status.SEND)
            await connection.receive_content(arrival, to_the_end=True)
            async with connection.keeping_alive(request):
                await arrival.publish()
