"""Keeps a window of a job's root tasks in its queue. The rest stay in the journal, as records."""

import pickle
from collections import deque
from collections.abc import Callable, Iterator

from msgspec.structs import replace

from hive.overlord.core.context import OverlordContext
from hive.overlord.core.home.prefetching import Prefetching
from hive.overlord.core.replication.job_state import JobState
from hive.overlord.core.scheduling.job_queue import JobQueue
from hive.overlord.core.scheduling.lender import Lender
from hive.wire.codec import unpack
from hive.wire.ranges import Ranges
from hive.wire.records import Item, Items, Record
from hive.wire.tasks import Task, root_id, root_index

WINDOW_TASKS = 4096
WINDOW_BYTES = 8 * 1024 * 1024
"""Enough to keep every drone's prefetch full between two reads of the journal."""
WHOLE_WINDOWS = 4
SMALLEST_WINDOW = 16
"""Up to four jobs have a whole window each. More than that share as much between them."""
FIRST_WINDOW = 512
"""The window until some of the job's tasks are lent, so that a job that only waits costs little."""
CACHED_RECORDS = 1024
"""Items records kept in memory as they arrive, which saves reading them back."""
_PICKLE_PROTOCOL = 5


class Backlog:
    """The root tasks that have not ended and are not in the queue yet."""

    def __init__(
        self,
        context: OverlordContext,
        state: JobState,
        queue: JobQueue,
        lender: Lender,
        prefetching: Prefetching,
        with_checkpoints: Callable[[], set[int]],
    ) -> None:
        self._with_checkpoints = with_checkpoints
        self._prefetching = prefetching
        self._context = context
        self._state = state
        self._queue = queue
        self._lender = lender
        self._waiting = Ranges(
            gap for span in state.known.spans() for gap in state.done.missing(*span)
        )
        self._seen = Ranges(state.known.spans())
        self._cached: deque[tuple[Items, Record]] = deque()
        self._cached_weight = 0
        self._window = WINDOW_TASKS
        self._reading = False
        self._closed = False

    def close(self) -> None:
        self._closed = True

    def __len__(self) -> int:
        return len(self._waiting)

    def add(self, record: Record) -> None:
        head = record.head
        assert isinstance(head, Items)
        new = self._seen.missing(head.start, head.stop)
        self._seen.add(head.start, head.stop)
        for span in new:
            self._waiting.add(*span)
        if new and len(self._cached) < CACHED_RECORDS and self._cached_weight < WINDOW_BYTES:
            self._cache(record)

    def add_again(self, index: int) -> None:
        """The task's outcome no longer counts."""
        if index in self._seen:
            self._waiting.add(index, index + 1)

    def refill(self) -> None:
        window = max(
            SMALLEST_WINDOW,
            self._window * WHOLE_WINDOWS // max(WHOLE_WINDOWS, len(self._lender.queues)),
        )
        if not self._queue.served:
            window = min(window, FIRST_WINDOW)
        while self._waiting and not self._queue.paused and self._queue.queued_roots < window:
            first = self._waiting.first()
            if not self._cached:
                self._read(first)
                return
            head, record = self._cached[0]
            if not head.start <= first < head.stop:
                self._cached.popleft()
                self._cached_weight -= record.weight
                continue
            stop = min(head.stop, first + window // 2)
            self._queue.add_roots(self._tasks(head, record, first, stop))
            self._waiting.remove(first, stop)
            self._lender.wake(self._queue)
        if not self._waiting:
            self._cached.clear()
            self._cached_weight = 0

    def _tasks(self, head: Items, record: Record, start: int, stop: int) -> Iterator[Task]:
        done = self._state.done
        spans = [gap for span in self._waiting.within(start, stop) for gap in done.missing(*span)]
        indexes = [index for span in spans for index in range(*span)]
        if head.first is None:
            items: tuple[Item, ...] = unpack(record.body, tuple[Item, ...])
            self._window = min(WINDOW_TASKS, WINDOW_BYTES * len(items) // record.weight)
            tasks = (
                Task(root_id(index), item.args, item.blobs)
                for index in indexes
                for item in items[index - head.start : index - head.start + 1]
            )
        else:
            base, step = head.first - head.start * head.step, head.step
            tasks = (
                Task(root_id(index), pickle.dumps((base + index * step,), _PICKLE_PROTOCOL))
                for index in indexes
            )
        if self._prefetching.expected:
            tasks = (self._prefetching.mark(task) for task in tasks)
        if generations := self._state.generations:
            tasks = (
                _in_generation(task, generations.get(root_index(task.id), 0)) for task in tasks
            )
        restorable = self._with_checkpoints()
        if not (self._state.with_subtasks or self._queue.subtasks_by_root or restorable):
            return tasks
        return (
            replace(task, resumed=True)
            if index in self._state.with_subtasks
            or index in restorable
            or task.id in self._queue.subtasks_by_root
            else task
            for index, task in zip(indexes, tasks, strict=False)
        )

    def _cache(self, record: Record) -> None:
        assert isinstance(record.head, Items)
        self._cached.append((record.head, record))
        self._cached_weight += record.weight

    def _read(self, first: int) -> None:
        def on_read(records: list[Record]) -> None:
            self._reading = False
            if not self._closed:
                self._cached.clear()
                self._cached_weight = 0
                for record in records:
                    self._cache(record)
                self.refill()

        if not self._reading:
            self._reading = True
            self._context.journal.items(self._queue.job, first, first + WINDOW_TASKS, on_read)


def _in_generation(task: Task, generation: int) -> Task:
    return replace(task, generation=generation, attempt=1 + generation) if generation else task
