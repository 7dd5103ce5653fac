"""How a drone or client gets blobs from the hive, waiting out a change of supervisor."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from hive.ring.uplink import Uplink
from hive.wire.tasks import Address
from hive.wire.world import AfterTransfer, Blobs, TransferFailure, World

RETRY_SECONDS = 0.5
TRIES_WHEN_LOST = 3
"""A blob that no overlord has seldom turns up later, so fewer tries are spent on it."""


class Fetcher:
    """Asks the supervisor first, and other nodes if that has no room or no sound copy."""

    def __init__(self, world: World, uplink: Uplink, blobs: Blobs, tries: int) -> None:
        """It gives up after `tries` failures, but never while the spoke has no supervisor."""
        self._world = world
        self._uplink = uplink
        self._blobs = blobs
        self._tries = tries

    def fetch(
        self, digests: Collection[str], then: AfterTransfer, others: Sequence[Address] = ()
    ) -> None:
        """`others` are drones that may have the blobs too."""
        if not digests or self._blobs.has(digests):
            then(None)
        else:
            self._try(digests, then, others, 1)

    def _try(
        self, digests: Collection[str], then: AfterTransfer, others: Sequence[Address], number: int
    ) -> None:
        uplink = self._uplink

        def after_supervisor(failure: TransferFailure | None) -> None:
            sources = [*others, *uplink.neighbours] if failure and failure.kind != "no room" else []
            if failure and sources:
                self._blobs.fetch(failure.digests, sources, lambda last: end(_both(failure, last)))
            else:
                end(failure)

        def end(failure: TransferFailure | None) -> None:
            tries = self._tries if failure and failure.kind == "unreachable" else TRIES_WHEN_LOST
            if failure is None or (number >= tries and uplink.overlord):
                then(failure)
            else:
                following = number + 1 if uplink.overlord else 1
                self._world.later(
                    RETRY_SECONDS, lambda: self._try(digests, then, others, following)
                )

        self._blobs.fetch(digests, [uplink.address] if uplink.address else [], after_supervisor)


def _both(first: TransferFailure, last: TransferFailure | None) -> TransferFailure | None:
    """The supervisor's answer says why, since a firewall may well keep us from the others."""
    return last if last is None or last.kind == "no room" else replace(first, digests=last.digests)
