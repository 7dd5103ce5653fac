"""Fetches blobs from other nodes, and pushes them to other nodes.

Nothing here can wait in a circle. A blob's `receiving` lock is held only while asking for what the
other side has on its disk, or has begun to receive; and an arrival that stops growing fails. OBTAIN
and BEGIN, which wait on a third node, hold no lock and have their own queues.
"""

import os
from collections.abc import Awaitable, Callable, Collection, Sequence
from functools import partial
from weakref import WeakValueDictionary

import trio

from hive import settings
from hive.blobs.connection import BlobConnection, Status, Verb
from hive.blobs.download import Downloads
from hive.blobs.expected import ExpectedBlobs
from hive.blobs.local import LARGE_BYTES, LocalBlobs
from hive.blobs.meters import Meters
from hive.blobs.pool import ConnectionPool
from hive.blobs.problems import Problems
from hive.blobs.server import BlobServer
from hive.blobs.store import BlobStore, DamagedBlob, NoRoom
from hive.errors import HiveError
from hive.net.tls import Channel, ChannelError, Credentials
from hive.wire.tasks import Address
from hive.wire.world import Action, AfterTransfer, Loss, TransferFailure

_CONNECTIONS_PER_LIST = 4
"""More would only lengthen the queue on the link."""
_BLOBS_PER_CONNECTION = 8
"""A second connection costs a handshake, which fewer blobs than this would not repay."""
_SLOW_BLOB_SECONDS = 0.05
"""Unless they take longer than this."""

Upstream = Callable[[], Sequence[Address]]
"""Gives the nodes to ask for a blob that another node wants and this one lacks."""
_Move = Callable[[str, Address], Awaitable[bool]]
"""Moves one blob from or to a node. Returns False if there is no sound copy to move."""
_OnSent = Callable[[str, bool], None]
"""Is told of a blob that needs the link no more, and whether the target has yet to store it."""


class Transfers:
    """Implements `hive.wire.world.Blobs`."""

    def __init__(
        self,
        nursery: trio.Nursery,
        store: BlobStore,
        credentials: Credentials,
        network: settings.Network,
        upstream: Upstream = tuple,
        on_damage: Callable[[str], None] = lambda digest: None,
        on_no_room: Action = lambda: None,
    ) -> None:
        """`on_damage` is told of each damaged file, and of each missing blob that is asked for.

        `on_no_room` is called whenever this node cannot store a blob.
        """
        self.expected = ExpectedBlobs()
        self._nursery = nursery
        self._store = store
        self._upstream = upstream
        self._local = LocalBlobs(store, on_damage, on_no_room)
        self.incoming, self.outgoing = self._local.incoming, Meters()
        self._pool = ConnectionPool(nursery, credentials, network)
        self._downloads = Downloads(nursery, self._local, self._pool)
        self._pushing: WeakValueDictionary[tuple[str, Address], trio.Lock] = WeakValueDictionary()
        self._server = BlobServer(
            nursery, self._local, self._obtain, self.expected.on_push, network.dead_after
        )

    def has(self, digests: Collection[str]) -> bool:
        if found := self._store.has(digests):
            self.expected.on_asked_for(digests)
        return found

    def size(self, digests: Collection[str]) -> int:
        return self._store.size(digests)

    def progress(self, digests: Collection[str]) -> tuple[int, int]:
        meters = self.incoming.of(digests) + self.outgoing.of(digests)
        return sum(meter.done for meter in meters), sum(meter.size for meter in meters)

    def fetch(
        self, digests: Collection[str], sources: Sequence[Address], then: AfterTransfer
    ) -> None:
        wanted, nodes = list(dict.fromkeys(digests)), list(dict.fromkeys(sources))

        async def run() -> None:
            with self.expected.fetching(wanted):
                failure = await self._fetch(wanted, nodes)
                await trio.lowlevel.checkpoint_if_cancelled()
                if failure is None:
                    self.expected.on_asked_for(wanted)
                then(failure)

        self._nursery.start_soon(run)

    def push(
        self,
        digests: Collection[str],
        target: Address,
        then: AfterTransfer,
        on_sent: Action | None = None,
    ) -> None:
        unsent = dict.fromkeys(digests)

        def sent(digest: str, being_stored: bool) -> None:
            unsent.pop(digest, None)
            if on_sent and being_stored and not unsent:
                on_sent()

        async def run() -> None:
            problems = Problems()
            left = await _move_all(list(unsent), target, partial(self._push_one, sent), problems)
            await trio.lowlevel.checkpoint_if_cancelled()
            lost = "it has no sound copy, and neither has this machine"
            then(problems.failure(f"cannot send blob {{}} to {target}", left, lost))

        self._nursery.start_soon(run)

    def on_listening(self, port: int) -> None:
        """From now on, this node offers to pass on the large blobs that it fetches."""
        self._downloads.port = port

    async def serve(self, channel: Channel) -> None:
        await self._server.serve(channel)

    # Fetching

    async def _fetch(self, digests: list[str], sources: list[Address]) -> TransferFailure | None:
        problems = Problems()
        missing = await self._check(digests, problems)
        # Every source is asked for its own copy before any is asked to obtain one.
        for move in (self._downloads.get, self._get_from_upstream):
            for source in sources:
                await _move_all(problems.may_fit(missing), source, move, problems)
                missing = [digest for digest in missing if not self._store.touch(digest)]
        if not missing:
            return None
        asked = [f"{source} has no sound copy" for source in sources]
        lost = "; ".join(asked) or "there is no sound copy here, and no node to ask"
        return problems.failure("cannot fetch blob {}", missing, lost)

    async def _check(self, digests: list[str], problems: Problems) -> list[str]:
        """Returns those of which there is no sound copy here."""
        missing = []
        for digest in digests:
            try:
                if await self._local.is_sound(digest):
                    continue
            except HiveError as error:
                problems.add(digest, error)
            missing.append(digest)
        return missing

    async def _get_from_upstream(self, digest: str, source: Address) -> bool:
        # If the copy that has begun to arrive there comes to nothing, OBTAIN waits for another.
        for verb in (Verb.BEGIN, Verb.OBTAIN):
            found = await self._pool.run(source, verb, partial(_ask_to_obtain, verb, digest))
            if not found:
                return False
            if await self._downloads.get(digest, found if isinstance(found, Address) else source):
                return True
        raise HiveError("it had a copy, which has just gone")

    async def _obtain(self, digest: str) -> bool | Address:
        """Serves OBTAIN. It asks nobody else to obtain, so a request cannot loop."""
        problems = Problems()
        async with self._local.receiving(digest):  # it may be arriving at this moment
            if not await self._check([digest], problems):
                return True
        for source in self._upstream():
            try:
                if await self._downloads.get(digest, source):
                    return True
            except NoRoom:
                return source
            except HiveError as error:
                problems.add(digest, error, source)
        if reasons := problems.reasons(digest):
            raise HiveError(f"it has no copy, and cannot look further ({reasons})")
        return False

    # Pushing

    async def _push_one(self, on_sent: _OnSent, digest: str, target: Address) -> bool:
        place = self._pool.join_queue(target, Verb.PUT)
        # Jobs that share a blob take turns, so that its progress is counted once.
        async with self._pushing.setdefault((digest, target), trio.Lock()), self._pool.turn(place):
            if await self._pool.request(target, partial(self._upload, digest, on_sent)):
                return True
        # A node may pass on a value that it never had, which the target's upstream can supply.
        obtain = partial(_ask_to_obtain, Verb.OBTAIN, digest)
        found = await self._pool.run(target, Verb.OBTAIN, obtain)
        if isinstance(found, Address):
            raise NoRoom(f"its disk is full, so it cannot take blob {digest:.12} from {found}")
        return found

    async def _upload(self, digest: str, on_sent: _OnSent, connection: BlobConnection) -> bool:
        """Sends the file without hashing it first, since the target hashes it anyway."""
        self._store.touch(digest)
        if (file := self._store.open(digest)) is None:
            return False
        size = os.fstat(file.fileno()).st_size
        with file, self.outgoing.measuring(digest, size) as meter:
            text = ""
            if size >= LARGE_BYTES and connection.channel.is_local:
                voucher = await self._local.vouch_for(digest)
                text = voucher.text() if voucher else ""
            reply = await connection.ask(Verb.PUT, digest, size, text=text, meter=meter)
            if reply.status is Status.SEND:
                meter.done = 0
                try:
                    await connection.send_content(file, meter)
                except DamagedBlob as error:
                    await self._local.is_sound(digest, suspect=True)
                    raise connection.broken(str(error)) from None
            on_sent(digest, reply.status is Status.SEND)
            if reply.status is Status.SEND:
                reply = await connection.next_reply()
        if reply.status is Status.DAMAGED:
            if await self._local.is_sound(digest, suspect=True):
                raise DamagedBlob(f"blob {digest:.12} was damaged on the way")
            return False
        reply.expect(Status.HERE)
        return True


async def _move_all(
    digests: Sequence[str], node: Address, move: _Move, problems: Problems
) -> list[str]:
    """Returns those that did not move. One blob's failure does not stop the others.

    The list is spread over several connections, so that waits for the disk or a chain overlap.
    """
    rest = iter(digests)
    moved = set()
    all_begun = trio.Event()

    async def work() -> None:
        for digest in rest:
            if error := problems.down.get(node):
                problems.add(digest, error, node)
                continue
            try:
                if await move(digest, node):
                    moved.add(digest)
            except HiveError as failure:
                problems.add(digest, failure, node)
                # A connection may close because of one blob, but other losses are the node's.
                if isinstance(failure, ChannelError) and failure.loss is not Loss.CLOSED:
                    problems.down[node] = failure
        all_begun.set()

    async def help_if_slow() -> None:
        with trio.move_on_after(_SLOW_BLOB_SECONDS):
            await all_begun.wait()
        await work()

    if len(digests) == 1:
        await work()
    elif digests:
        async with trio.open_nursery() as nursery:
            for number in range(min(_CONNECTIONS_PER_LIST, len(digests))):
                at_once = number <= len(digests) // _BLOBS_PER_CONNECTION
                nursery.start_soon(work if at_once else help_if_slow)
    return [digest for digest in digests if digest not in moved]


async def _ask_to_obtain(verb: Verb, digest: str, connection: BlobConnection) -> bool | Address:
    reply = await connection.ask(verb, digest)
    if reply.status is Status.ELSEWHERE and (address := connection.address_in(reply)):
        return address
    if reply.status is Status.MISSING:
        return False
    if not (verb is Verb.BEGIN and reply.status is Status.ARRIVING):
        reply.expect(Status.HERE)
    return True
