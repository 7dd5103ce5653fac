"""The keeper's side of a chain: it answers the members' reports."""

import trio

from hive.blobs.chains import REPORT_SECONDS, Chains, Report
from hive.blobs.connection import BlobConnection, Request, Status
from hive.blobs.local import LocalBlobs
from hive.errors import ProtocolError
from hive.wire.tasks import Address


class ChainKeeper:
    """Holds back the answer to a regular report, so that it can tell of a new source at once."""

    def __init__(self, local: LocalBlobs) -> None:
        self._local = local
        self._chains = Chains()
        self._changed = trio.Event()

    async def answer(self, connection: BlobConnection, request: Request) -> None:
        chains, digest = self._chains, request.digest
        report = Report.__members__.get(request.text)
        if report is None or not request.port:
            raise ProtocolError("a report needs a known kind and a port")
        arrival = self._local.arrivals.get(digest)
        if not (size := arrival.size if arrival else self._local.store.size([digest])):
            return await connection.reply(Status.MISSING)
        node, changes = Address(connection.channel.host, request.port), chains.changes
        regular = chains.on_report(digest, size, node, request.number, report, trio.current_time())
        if chains.changes != changes:
            self._changed.set()
            self._changed = trio.Event()
        with trio.move_on_after(min(REPORT_SECONDS, request.timeout / 2)):
            while regular and not chains.has_new_source(digest, node):
                await self._changed.wait()
        await connection.reply(Status.ELSEWHERE, text=str(chains.assign_source(digest, node) or ""))
