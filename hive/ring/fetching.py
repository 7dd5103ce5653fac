"""How a drone or client gets blobs from the hive, waiting out a change of supervisor."""

from collections.abc import Collection

from hive.ring.uplink import Uplink
from hive.wire.world import AfterTransfer, Blobs, TransferFailure, World

RETRY_SECONDS = 0.5


def fetch(
    world: World,
    uplink: Uplink,
    blobs: Blobs,
    digests: Collection[str],
    tries: int,
    then: AfterTransfer,
) -> None:
    """Gives up after `tries` failures, but never while the spoke is without a supervisor."""

    def fetched(trouble: TransferFailure | None) -> None:
        if trouble is None or (tries <= 1 and uplink.overlord):
            then(trouble)
        else:
            world.later(
                RETRY_SECONDS, lambda: fetch(world, uplink, blobs, digests, tries - 1, then)
            )

    if not digests or blobs.has(digests):
        then(None)
    else:
        blobs.fetch(digests, [uplink.address] if uplink.address else [], fetched)
