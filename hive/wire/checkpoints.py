"""A task's checkpoint, as it travels and is stored.

It is not a record, since records last as long as their job. Each task has one at most, which the
next one replaces. A task can correctly go on from any checkpoint, so when two attempts have each
made one, it does not matter which is kept.
"""

from hive.wire.tasks import Count, Digest, EarlierOutput, Structure, TaskId


class CheckpointVersion(Structure, frozen=True, order=True):
    """Of two checkpoints of one task, the one with the higher version is kept."""

    round: Count
    generation: Count
    number: Count
    """One more than that of the checkpoint before it."""
    content: bytes
    """A hash of its value and files, which tells whether the task has advanced."""


class Checkpoint(Structure, frozen=True):
    """What a task needs to go on. Only runners look inside its `data` or its `blob`."""

    task: TaskId
    version: CheckpointVersion
    attempt: Count
    """The one that made it."""
    data: bytes = b""
    blob: Digest | None = None
    """Has the content if that is too large for `data`. Nothing else has the same digest."""
    shared: tuple[Digest, ...] = ()
    """Other blobs that its value refers to."""
    forgiven: tuple[str, ...] = ()
    """Drones whose loss does not count against the task, since it has advanced on or after them."""
    output: tuple[EarlierOutput, ...] = ()
    """What the task had printed by then."""

    @property
    def blobs(self) -> tuple[str, ...]:
        return (self.blob, *self.shared) if self.blob else self.shared

    @property
    def weight(self) -> int:
        names = len(self.blobs) + len(self.forgiven) + len(self.output)
        return 100 + len(self.task) + len(self.data) + 70 * names
