"""Fetches blobs whose upload is about to begin. What this misses is fetched when it is needed."""

from collections.abc import Callable, Sequence

from hive.wire.tasks import Address
from hive.wire.world import Blobs, TransferFailure, World

DRONE_PAUSE = 0.01
HOLDER_PAUSE = 0.15
"""Before the first try. A holder waits for the drone to join the chain ahead of it."""
LAST_PAUSE = 0.25
"""The pause doubles after each try that finds nothing, until it is over this."""


def prefetch(
    world: World,
    blobs: Blobs,
    digests: Sequence[str],
    source: Callable[[], Address | None],
    pause: float,
) -> None:
    """`source` gives the node to ask, or None if the blobs are no longer wanted."""

    def fetch() -> None:
        if address := source():
            blobs.fetch(digests, [address], fetched)

    def fetched(failure: TransferFailure | None) -> None:
        if failure and failure.kind == "lost" and pause < LAST_PAUSE:
            prefetch(world, blobs, failure.digests, source, 2 * pause)

    world.later(pause, fetch)
