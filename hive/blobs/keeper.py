"""The keeper's side of a chain: it answers the members' reports."""

import trio

from hive.blobs.chains import REPORT_SECONDS, Chains, MemberReport, MemberState
from hive.blobs.connection import BlobConnection, BlobRequest, Status
from hive.blobs.local import LocalBlobs
from hive.errors import ProtocolError
from hive.wire.tasks import Address


class ChainKeeper:
    """Holds back the answer to a regular report, so that it can tell of a new source at once."""

    def __init__(self, local: LocalBlobs) -> None:
        self._local = local
        self._chains = Chains()
        self._changed = trio.Event()

    async def answer(self, connection: BlobConnection, request: BlobRequest) -> None:
        chains, digest, report = self._chains, request.digest, _report_in(request)
        arrival = self._local.arrivals.get(digest)
        if not (size := arrival.size if arrival else self._local.store.size([digest])):
            return await connection.reply(Status.MISSING)
        node, changes = Address(connection.channel.host, request.port), chains.changes
        regular = chains.on_report(digest, size, node, report, trio.current_time())
        if chains.changes != changes:
            self._changed.set()
            self._changed = trio.Event()
        with trio.move_on_after(min(REPORT_SECONDS, request.timeout / 2)):
            while regular and not chains.has_new_source(digest, node):
                await self._changed.wait()
        await connection.reply(Status.ELSEWHERE, text=str(chains.assign_source(digest, node) or ""))


def _report_in(request: BlobRequest) -> MemberReport:
    state, _, received = request.text.partition(" ")
    if not (request.port and state in MemberState.__members__ and received.isdecimal()):
        raise ProtocolError("a report needs a port, a known state and a count of bytes")
    return MemberReport(MemberState[state], request.number, int(received))
