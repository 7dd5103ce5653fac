"""A receiver's side of a chain: it reads from the source that the keeper names."""

from contextlib import suppress
from functools import partial

import trio

from hive.blobs.arrival import ArrivingBlob
from hive.blobs.chains import REPORT_SECONDS, MemberState
from hive.blobs.connection import BlobConnection, Status, Verb
from hive.blobs.meters import Meters
from hive.blobs.pool import ConnectionPool, NotConnected
from hive.blobs.store import NoRoom
from hive.errors import HiveError
from hive.wire.tasks import Address

CONNECT_SECONDS = 1.2
"""To reach a node that a firewall may hide. It allows for one lost packet."""


class ChainMember:
    """Receives one blob through one keeper's chain. A change of source loses no bytes."""

    def __init__(
        self,
        pool: ConnectionPool,
        incoming: Meters,
        arrival: ArrivingBlob,
        keeper: Address,
        port: int,
    ) -> None:
        """`port` is where this node listens."""
        self._pool = pool
        self._incoming = incoming
        self._arrival = arrival
        self._keeper = keeper
        self._port = port
        self._source = keeper
        self._reading = trio.CancelScope()
        """Cancelled to make the reader start again, from the current source."""
        self._state = MemberState.RECEIVING
        self._has_news = trio.Event()
        self._keeper_error: HiveError | None = None

    async def receive(self, nursery: trio.Nursery, connect_within: float | None) -> None:
        """Raises HiveError if the keeper fails. The last report is sent later, in `nursery`."""
        self._source = await self._report(MemberState.RECEIVING, connect_within)
        nursery.start_soon(self._keep_reporting)
        try:
            while self._arrival.offset < self._arrival.size:
                if self._keeper_error:
                    raise self._keeper_error
                with trio.CancelScope() as self._reading:
                    await self._read()
        finally:
            whole = self._arrival.offset == self._arrival.size
            self._tell(MemberState.DONE if whole else MemberState.GAVE_UP)

    async def _read(self) -> None:
        source = self._source
        within = None if source == self._keeper else CONNECT_SECONDS
        try:
            await self._pool.request(source, partial(read_rest, self._arrival), within)
        except HiveError as error:
            if isinstance(error, NoRoom) or source == self._keeper:
                raise
            if source == self._source and not self._keeper_error:
                unreachable = isinstance(error, NotConnected)
                self._tell(
                    MemberState.SOURCE_UNREACHABLE if unreachable else MemberState.SOURCE_FAILED
                )
                await trio.sleep_forever()

    def _tell(self, state: MemberState) -> None:
        self._state = state
        self._has_news.set()

    async def _keep_reporting(self) -> None:
        """The keeper sets the pace, by holding back its answer until it has news or time is up."""
        with trio.move_on_after(REPORT_SECONDS):
            await self._has_news.wait()
        while (state := self._state) not in (MemberState.DONE, MemberState.GAVE_UP):
            try:
                source = await self._report(state)
            except HiveError as error:
                self._keeper_error = error
                if self._state is not MemberState.RECEIVING:  # or else the source may still deliver
                    self._reading.cancel()
                return
            if self._state in (MemberState.DONE, MemberState.GAVE_UP):
                continue
            if source != self._source or state is not MemberState.RECEIVING:
                self._source, self._state = source, MemberState.RECEIVING
                self._reading.cancel()
        with suppress(HiveError):
            await self._report(state)

    async def _report(self, state: MemberState, connect_within: float | None = None) -> Address:
        async def ask(connection: BlobConnection) -> Address:
            arrival = self._arrival
            reply = await connection.ask(
                Verb.REPORT,
                arrival.digest,
                arrival.offset,
                self._port,
                f"{state.name} {self._incoming.total()}",
            )
            if reply.status is Status.MISSING:
                raise HiveError("it had a copy, which has just gone")
            reply.expect(Status.ELSEWHERE)
            return connection.address_in(reply) or self._keeper

        return await self._pool.request(self._keeper, ask, connect_within)


async def read_rest(arrival: ArrivingBlob, connection: BlobConnection) -> None:
    reply = await connection.ask(Verb.READ, arrival.digest, arrival.offset)
    if reply.status is Status.MISSING or reply.size != arrival.size:
        raise HiveError("it had a copy, which has just gone")
    reply.expect(Status.CONTENT)
    await connection.receive_content(arrival)
