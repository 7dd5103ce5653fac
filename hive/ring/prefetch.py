"""Fetches blobs whose upload is about to begin. What this misses is fetched when it is needed."""

from collections.abc import Callable, Sequence

from hive.wire.tasks import Address
from hive.wire.world import Blobs, TransferFailure, World

FIRST_PAUSE = 0.01
LAST_PAUSE = 0.25
"""The pause before each try doubles, from the first until it is over the last."""


def prefetch(
    world: World,
    blobs: Blobs,
    digests: Sequence[str],
    source: Callable[[], Address | None],
    pause: float = FIRST_PAUSE,
) -> None:
    """`source` gives the node to ask, or None if the blobs are no longer wanted."""

    def fetch() -> None:
        if address := source():
            blobs.fetch(digests, [address], fetched)

    def fetched(failure: TransferFailure | None) -> None:
        if failure and failure.kind == "lost" and pause < LAST_PAUSE:
            prefetch(world, blobs, failure.digests, source, 2 * pause)

    world.later(pause, fetch)
