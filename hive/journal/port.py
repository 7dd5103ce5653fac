"""What an overlord's core asks of its disk. Requests take effect in the order they were made."""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple, Protocol

from hive.wire.checkpoints import Checkpoint
from hive.wire.records import Numbers, Record
from hive.wire.world import Action


class Page(NamedTuple):
    """Some of a job's records, in the order in which they were stored."""

    records: list[Record]
    cursor: int
    """Where the next page starts."""
    last: bool


class Recovered(NamedTuple):
    """One job, as found on disk at start-up."""

    job: str
    records: Sequence[Record]
    """In the order they were appended. Bodies are left out."""
    idle: float
    """Seconds for which the overlord has run, over all its lives, since the last append."""
    checkpoints: Sequence[Checkpoint] = ()


class Journal(Protocol):
    """Where an overlord stores its records. No call blocks: each answers through `then`."""

    def append(self, job: str, records: Sequence[Record], then: Action, urgent: bool) -> None:
        """Calls `then` once the records would survive a power cut.

        Unless `urgent`, the commit may wait a moment for more records. While the disk is full the
        records wait in memory, where reads still see them.
        """

    def read(self, job: str, cursor: int, skip: Numbers, then: Callable[[Page], None]) -> None:
        """About one batch of records, in append order, from `cursor` on (0 is the start)."""

    def items(self, job: str, start: int, stop: int, then: Callable[[list[Record]], None]) -> None:
        """The Items records that overlap `start` to `stop`, lowest first, up to about a batch."""

    def subtasks(
        self, job: str, ids: Sequence[bytes], then: Callable[[list[Record]], None]
    ) -> None:
        """The Results records that name any of these subtasks, in append order."""

    def blobs(self, job: str, after: str, then: Callable[[list[str]], None]) -> None:
        """Some of the blobs that the job's stored records name: the next in order after `after`."""

    def put_checkpoint(self, job: str, checkpoint: Checkpoint, then: Action) -> None:
        """Replaces the task's checkpoint, and calls `then` once that would survive a power cut.

        The old one's blob is released after that. If another comes first, `then` is not called.
        """

    def drop_checkpoint(self, job: str, task: bytes) -> None: ...

    def release(self, digests: Collection[str]) -> None:
        """Has these blobs deleted, unless a record or a checkpoint refers to them."""

    def drop(self, job: str) -> None:
        """Deletes the job's records and checkpoints. It may be appended to again."""

    def forget(self, job: str, then: Action) -> None:
        """Deletes them, and remembers that it was forgotten. Calls `then` once that is on disk."""
