"""Answers other nodes' requests for blobs. docs/protocol-transport.md describes them."""

import os
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, suppress

import trio

from hive.blobs.connection import BlobConnection, Request, Status, Verb
from hive.blobs.local import LocalBlobs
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
        self, local: LocalBlobs, obtain: Obtain, on_push: Callable[[str], None], timeout: float
    ) -> None:
        self._local = local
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
                    await connection.reply_with_text(Status.NO_ROOM, str(error))
                except HiveError as error:
                    await connection.reply_with_text(Status.ERROR, str(error))

    async def _answer(self, connection: BlobConnection, request: Request) -> None:
        if request.verb is Verb.GET:
            return await self._give(connection, request)
        if request.verb is Verb.PUT:
            await self._take(connection, request)
            self._on_push(request.digest)
            return await connection.reply(Status.HERE)
        async with connection.keeping_alive(request):
            if request.verb is Verb.OBTAIN:
                found = await self._obtain(request.digest)
            else:
                found = await self._local.is_sound(request.digest, suspect=True)
        if isinstance(found, Address):
            await connection.reply_with_text(Status.ELSEWHERE, str(found))
        else:
            await connection.reply(Status.HERE if found else Status.MISSING)

    async def _give(self, connection: BlobConnection, request: Request) -> None:
        """Sends a file without hashing it first, since the receiver hashes it anyway."""
        store, digest = self._local.store, request.digest
        async with AsyncExitStack() as held:
            async with connection.keeping_alive(request):
                await held.enter_async_context(self._slots)
            store.touch(digest)
            if (file := store.open(digest)) is None:
                self._local.report_missing(digest)
                return await connection.reply(Status.MISSING)
            with file:
                size = os.fstat(file.fileno()).st_size
                await connection.reply(Status.CONTENT, size)
                try:
                    await connection.send_content(file, Meter(size))
                except DamagedBlob as error:
                    await self._local.is_sound(digest, suspect=True)
                    # The content has been promised, so no reply can follow.
                    raise connection.broken(str(error)) from None

    async def _take(self, connection: BlobConnection, request: Request) -> None:
        async with AsyncExitStack() as held:
            async with connection.keeping_alive(request):
                await held.enter_async_context(self._local.receiving(request.digest))
                with suppress(HiveError):  # a file that cannot be opened can still be replaced
                    if await self._local.is_sound(request.digest):
                        return
                await held.enter_async_context(self._slots)
                draft = await held.enter_async_context(self._local.draft(request.size))
            await connection.reply(Status.SEND)
            meter = held.enter_context(self._local.incoming.measuring(request.digest, request.size))
            await connection.receive_content(draft, meter)
            async with connection.keeping_alive(request):
                await trio.to_thread.run_sync(draft.publish, request.digest)
