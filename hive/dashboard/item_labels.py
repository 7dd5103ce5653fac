"""Labels the tasks of one job that have ended, from the job's own records."""

from bisect import bisect_right, insort
from functools import lru_cache

from hive.display.labels import numbered, task_label
from hive.limits import MIB
from hive.wire.codec import unpack
from hive.wire.records import Item, Items, Open, Record
from hive.wire.tasks import ID_PART_BYTES, Spec, root_index

ITEM_BYTES = 4 * MIB
"""The items kept for one job. Tasks beyond them are labelled by their number."""
LABELS = 4096
"""More than one page shows."""


class ItemLabels:
    """Keeps a job's first items, and reads one only when its label is wanted."""

    def __init__(self) -> None:
        self._spec: Spec | None = None
        self._records: list[tuple[Items, tuple[Item, ...]]] = []
        self._bytes = 0
        self._read = lru_cache(LABELS)(task_label)

    def on_record(self, record: Record) -> None:
        head = record.head
        if isinstance(head, Open):
            self._spec = head.spec
        elif isinstance(head, Items) and self._bytes < ITEM_BYTES:
            self._bytes += record.weight
            items: tuple[Item, ...] = (
                () if head.first is not None else unpack(record.body, tuple[Item, ...])
            )
            insort(self._records, (head, items), key=lambda pair: pair[0].start)

    def label(self, task: bytes) -> str:
        """A subtask's arguments are not stored, so it goes by those of its root task."""
        index, spec = root_index(task), self._spec
        place = bisect_right(self._records, index, key=lambda pair: pair[0].start) - 1
        if spec is None or place < 0 or index >= self._records[place][0].stop:
            return numbered(task)
        head, items = self._records[place]
        if head.first is None:
            root, args = task[:ID_PART_BYTES], items[index - head.start].args
            label = self._read(root, args, spec.title, "", spec.calls_functions)
        else:
            label = str(head.first + (index - head.start) * head.step)
        return label if len(task) == ID_PART_BYTES else f"a subtask of {label}"
