"""Collects what went wrong during one fetch or push, and decides what kind of failure it is."""

from collections.abc import Sequence

from hive.blobs.store import NoRoom
from hive.errors import HiveError
from hive.wire.tasks import Address
from hive.wire.world import TransferFailure


class Problems:
    """A blob is lost only if nothing at all went wrong in looking for it."""

    def __init__(self) -> None:
        self.down: dict[Address, HiveError] = {}
        """Nodes that are not worth asking about the remaining blobs."""
        self._no_room: dict[str, str] = {}
        self._others: dict[str, dict[Address | None, str]] = {}

    def add(self, digest: str, error: HiveError, node: Address | None = None) -> None:
        if isinstance(error, NoRoom):
            self._no_room[digest] = str(error)
        else:
            self._others.setdefault(digest, {}).setdefault(node, str(error))

    def may_fit(self, digests: Sequence[str]) -> list[str]:
        return [digest for digest in digests if digest not in self._no_room]

    def reasons(self, digest: str) -> str:
        return "; ".join(
            text if node is None or str(node) in text else f"{node}: {text}"
            for node, text in self._others.get(digest, {}).items()
        )

    def failure(self, what: str, missing: Sequence[str], why_lost: str) -> TransferFailure | None:
        """`what` starts the text. The blob that decided the kind takes the place of its `{}`."""
        digests = tuple(missing)
        for digest in missing:
            if reason := self._no_room.get(digest):
                return TransferFailure(f"{what.format(digest[:12])}: {reason}", "no room", digests)
        for digest in missing:
            if reason := self.reasons(digest):
                text = f"{what.format(digest[:12])}: {reason}"
                return TransferFailure(text, "unreachable", digests)
        if missing:
            return TransferFailure(f"{what.format(missing[0][:12])}: {why_lost}", "lost", digests)
        return None
