"""Moves blobs between this node's store and other nodes'.

Nothing here can wait in a circle. A blob's turn is held only around GET and PUT, which the other
side answers from its own disk; OBTAIN, which waits on a third node, holds no turn and has slots of
its own; and the slots for serving are held only while bytes move.
"""

from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial
from weakref import WeakValueDictionary

import trio

from hive import settings
from hive.blobs.exchange import Exchange, Request, Status, Verb, open_blob
from hive.blobs.peers import SLOTS_PER_PEER, Peers
from hive.blobs.store import BlobStore, DamagedBlob, Draft
from hive.errors import HiveError, ProtocolError
from hive.net.tls import Channel, ChannelError, Credentials
from hive.wire.tasks import Address
from hive.wire.world import AfterTransfer

SERVING_SLOTS = 16
REQUEST_SECONDS = 60.0
_BLOBS_WORTH_A_CHANNEL = 8

Upstream = Callable[[], Sequence[Address]]
"""Gives the nodes to ask for a blob that another node wants and this one lacks."""


class Transfers:
    def __init__(
        self,
        nursery: trio.Nursery,
        store: BlobStore,
        credentials: Credentials,
        network: settings.Network,
        upstream: Upstream = tuple,
    ) -> None:
        self._upstream = upstream
        self._nursery = nursery
        self._store = store
        self._peers = Peers(nursery, credentials, network)
        self._patience = network.dead_after
        self._turns: WeakValueDictionary[str, trio.Lock] = WeakValueDictionary()
        self._serving = trio.Semaphore(SERVING_SLOTS)

    def has(self, digests: Collection[str]) -> bool:
        return self._store.has(digests)

    def size(self, digests: Collection[str]) -> int:
        return self._store.size(digests)

    def fetch(
        self, digests: Collection[str], sources: Sequence[Address], then: AfterTransfer
    ) -> None:
        self._start(partial(self._fetch, list(digests), list(sources), onward=True), then)

    def push(self, digests: Collection[str], target: Address, then: AfterTransfer) -> None:
        self._start(partial(self._push, list(digests), target), then)

    async def serve(self, channel: Channel) -> None:
        """Answers one node's requests until it hangs up or breaks the protocol."""
        exchange = Exchange(channel, self._patience)
        with suppress(ChannelError, ProtocolError):
            while True:
                request = await exchange.next_request(REQUEST_SECONDS)
                try:
                    await self._answer(exchange, request)
                except ChannelError:
                    raise
                except DamagedBlob:
                    await exchange.reply(Status.DAMAGED)
                except HiveError as error:
                    await exchange.refuse(str(error))

    def _start(self, work: Callable[[], Awaitable[str | None]], then: AfterTransfer) -> None:
        async def run() -> None:
            verdict = await work()
            await trio.lowlevel.checkpoint_if_cancelled()
            then(verdict)

        self._nursery.start_soon(run)

    # Asking

    async def _fetch(
        self, digests: Sequence[str], sources: Sequence[Address], onward: bool
    ) -> str | None:
        missing = [digest for digest in dict.fromkeys(digests) if not self._store.touch(digest)]
        reasons = []
        for source in dict.fromkeys(sources):
            if not missing:
                break
            try:
                await _each(missing, partial(self._fetch_one, source=source, onward=onward))
            except HiveError as error:
                reasons.append(f"from {source}: {error}")
            else:
                reasons.append(f"{source} has no sound copy")
            missing = [digest for digest in missing if not self._store.has([digest])]
        if not missing:
            return None
        return f"cannot fetch blob {missing[0]:.12}: {'; '.join(reasons) or 'no node to ask'}"

    async def _fetch_one(self, digest: str, source: Address, onward: bool) -> None:
        if await self._get(digest, source) or not onward:
            return
        status, _ = await self._peers.talk(
            source, Verb.OBTAIN, lambda exchange: exchange.ask(Verb.OBTAIN, digest)
        )
        if status is Status.HERE:
            await self._get(digest, source)

    async def _get(self, digest: str, source: Address) -> bool:
        ticket = self._peers.line_up(source, Verb.GET)
        async with self._turn(digest):
            return self._store.touch(digest) or await self._peers.talk_in(
                ticket, partial(self._download, digest)
            )

    async def _download(self, digest: str, exchange: Exchange) -> bool:
        status, size = await exchange.ask(Verb.GET, digest)
        if status is Status.MISSING:
            return False
        _expect(status, Status.CONTENT)
        try:
            async with self._draft(size) as draft:
                await exchange.receive_content(draft, size)
                await trio.to_thread.run_sync(draft.publish, digest)
        except DamagedBlob:
            await exchange.ask(Verb.CHECK, digest)
            return False
        return True

    async def _push(self, digests: Sequence[str], target: Address) -> str | None:
        async def push_one(digest: str) -> None:
            await self._peers.talk(target, Verb.PUT, partial(self._upload, digest))

        try:
            await _each(list(dict.fromkeys(digests)), push_one)
        except HiveError as error:
            return f"cannot send data to {target}: {error}"
        return None

    async def _upload(self, digest: str, exchange: Exchange) -> None:
        blob = open_blob(self._store, digest)
        if blob is None:
            await exchange.ask(Verb.TOUCH, digest)
            return
        file, size = blob
        with file:
            status, _ = await exchange.ask(Verb.PUT, digest, size)
            if status is Status.SEND:
                await exchange.send_content(file, size)
                status, _ = await exchange.next_reply()
        if status is Status.DAMAGED:
            await trio.to_thread.run_sync(self._store.drop_if_damaged, digest)
            raise DamagedBlob("the copy on this machine was damaged")
        _expect(status, Status.HERE)

    # Answering

    async def _answer(self, exchange: Exchange, request: Request) -> None:
        if request.verb is Verb.GET:
            return await self._give(exchange, request)
        if request.verb is Verb.PUT:
            await self._take(exchange, request)
        elif request.verb is Verb.OBTAIN:
            async with exchange.keeping_alive(request):
                await self._fetch([request.digest], self._upstream(), onward=False)
        elif request.verb is Verb.CHECK:
            async with exchange.keeping_alive(request):
                await trio.to_thread.run_sync(self._store.drop_if_damaged, request.digest)
        await exchange.reply(Status.HERE if self._store.touch(request.digest) else Status.MISSING)

    async def _give(self, exchange: Exchange, request: Request) -> None:
        async with AsyncExitStack() as held:
            async with exchange.keeping_alive(request):
                await held.enter_async_context(self._serving)
            blob = open_blob(self._store, request.digest)
            if blob is None:
                return await exchange.reply(Status.MISSING)
            file, size = blob
            with file:
                await exchange.reply(Status.CONTENT, size)
                await exchange.send_content(file, size)

    async def _take(self, exchange: Exchange, request: Request) -> None:
        async with AsyncExitStack() as held:
            async with exchange.keeping_alive(request):
                await held.enter_async_context(self._turn(request.digest))
                if self._store.touch(request.digest):
                    return
                await held.enter_async_context(self._serving)
                draft = await held.enter_async_context(self._draft(request.size))
            await exchange.reply(Status.SEND)
            await exchange.receive_content(draft, request.size)
            async with exchange.keeping_alive(request):
                await trio.to_thread.run_sync(draft.publish, request.digest)

    def _turn(self, digest: str) -> trio.Lock:
        """One transfer at a time brings a blob in; those that waited then find it here."""
        return self._turns.setdefault(digest, trio.Lock())

    @asynccontextmanager
    async def _draft(self, size: int) -> AsyncIterator[Draft]:
        draft = self._store.draft(size)
        try:
            yield draft
        except BaseException:
            with trio.CancelScope(shield=True):  # deleting gigabytes takes a while
                await trio.to_thread.run_sync(draft.discard)
            raise


async def _each(digests: Sequence[str], move: Callable[[str], Awaitable[None]]) -> None:
    """Spreads a long list over several channels, so that the waits for the disk overlap."""
    rest = iter(digests)
    failures: list[HiveError] = []

    async def work() -> None:
        try:
            while not failures and (digest := next(rest, None)):
                await move(digest)
        except HiveError as error:
            failures.append(error)

    async with trio.open_nursery() as nursery:
        for _ in range(min(SLOTS_PER_PEER, 1 + len(digests) // _BLOBS_WORTH_A_CHANNEL)):
            nursery.start_soon(work)
    if failures:
        raise failures[0]


def _expect(status: Status, expected: Status) -> None:
    if status is not expected:
        raise ProtocolError(f"it replied {status.name} where {expected.name} was due")
