"""One task's use of its job's tuple space, whether a hive or this process keeps the tuples."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from math import inf
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol

from tasksupport._pickling import dump, load, store_as_blob
from tasksupport._space.fields import check_classes, describe_pattern, describe_tuple, show
from tasksupport._space.fout_names import FoutNamer
from tasksupport._space.table import Description, Row, weight_of

if TYPE_CHECKING:
    from tasksupport._task import RunningTask

BLOCK_BYTES = 8 * 1024**2
"""What one block's fouts may weigh. They are one record, which must fit a frame."""
_BLOCK_INLINE_BYTES = BLOCK_BYTES // 4
_SMALL_BYTES = 256
"""Once a block's fouts weigh that much, each further value above this size becomes a blob."""
_POLL_CPU_SECONDS = 0.001
"""A task is polling if it works less than this between questions that do not wait."""
_POLLING_SECONDS = 0.25
"""After polling for this long, and again as often, it gives way to other tasks."""

Verb = Literal["read", "take", "scan", "sync"]


class Deadlock(RuntimeError):
    """Every task of the job waits, so the tuple that this one waits for can never come."""

    __module__ = "tasksupport.space"


class SpaceReply(NamedTuple):
    """The answer to a question. A wait that has timed out has no values."""

    request: int
    """Names the block, if a tuple was taken."""
    values: list[bytes]
    deadlock: str = ""


class SpacePort(Protocol):
    """Whoever keeps the tuples, as one task reaches them."""

    def add(self, block: int, row: Row) -> None:
        """The row has a name in place of its id. With `block` 0 the tuple is the task's own."""

    def ask(
        self, verb: Verb, pattern: Description, text: str, timeout: float | None
    ) -> SpaceReply: ...

    def end_block(self, block: int, erase: bool, nested: bool) -> None: ...

    def flush(self) -> None:
        """Returns once no later checkpoint can be stored without the changes so far."""

    def give_way(self) -> None:
        """Lets other tasks run, perhaps until `go_on`, though this one goes on polling."""

    def go_on(self) -> None: ...


class OpenBlock:
    """A `fin` block that has begun."""

    def __init__(self, space: "TaskSpace", request: int) -> None:
        self.space = space
        self.request = request
        self.namer = FoutNamer()
        self.weight = 0


_entered: ContextVar[tuple[OpenBlock, ...]] = ContextVar("entered", default=())
"""The blocks that this thread or coroutine has entered, outermost first. Some may have ended."""


class TaskSpace:
    """Names the task's tuples, and knows which block each belongs to."""

    def __init__(self, task: "RunningTask", port: SpacePort) -> None:
        self.blocks: set[OpenBlock] = set()
        self.namer = FoutNamer()
        """Gives the same names to the same fouts when the task runs again."""
        self._task = task
        self._port = port
        self._lock = threading.RLock()
        self._polling_since = self._cpu_after_poll = -inf
        self._has_given_way = False
        self._most_scanned = 0

    def add(self, fields: tuple[object, ...]) -> None:
        description = describe_tuple(fields)
        value, blobs = dump(fields, self._task.host.store)
        with self._lock:  # or another thread could end the block meanwhile
            self._add(fields, description, value, blobs)
        self._stop_polling()

    def _add(
        self,
        fields: tuple[object, ...],
        description: Description,
        value: bytes,
        blobs: tuple[str, ...],
    ) -> None:
        block, store = self._innermost(), self._task.host.store
        name = (block or self).namer.name(fields, value)
        if block and block.weight > _BLOCK_INLINE_BYTES and len(value) > _SMALL_BYTES:
            value, blobs = store_as_blob((value, blobs), store)
        row = name, description, value, blobs
        if block:
            if block.weight + weight_of(row) > BLOCK_BYTES:
                raise RuntimeError(
                    f"The fouts of one fin block may weigh {BLOCK_BYTES // 1024**2} MiB, which is "
                    "about 100,000 small tuples. Have the block add a few tuples that each stand "
                    "for many, and let other blocks split those."
                )
            block.weight += weight_of(row)
        self._port.add(block.request if block else 0, row)

    def read(self, pattern: tuple[object, ...], timeout: float | None) -> tuple[Any, ...]:
        return self._load(pattern, self._find("read", pattern, timeout).values[0])

    def scan(self, pattern: tuple[object, ...]) -> list[tuple[Any, ...]]:
        with self._polling():
            values = self._port.ask("scan", describe_pattern(pattern), "", 0).values
            found = [self._load(pattern, value) for value in values]
        if len(found) > self._most_scanned:
            self._most_scanned = len(found)
            self._stop_polling()
        return found

    def take(
        self, pattern: tuple[object, ...], timeout: float | None
    ) -> tuple[OpenBlock, tuple[Any, ...]]:
        reply = self._find("take", pattern, timeout)
        try:
            fields = self._load(pattern, reply.values[0])
        except BaseException:
            self._port.end_block(reply.request, False, False)
            raise
        block = OpenBlock(self, reply.request)
        self.blocks.add(block)
        _entered.set((*(each for each in _entered.get() if each in each.space.blocks), block))
        return block, fields

    def end(self, block: OpenBlock, erase: bool) -> None:
        with self._lock:
            self.blocks.discard(block)
        self._port.end_block(block.request, erase, self._innermost() is not None)

    def before_checkpoint(self) -> None:
        if self._innermost():
            raise RuntimeError(
                "A checkpoint cannot be made inside a fin block, whose tuple would go back and "
                "be taken again. Make it after the block."
            )
        self._port.flush()

    def restore(self, state: bytes) -> None:
        self.namer = FoutNamer(state)

    def put_all_back(self) -> None:
        for block in list(self.blocks):
            self.end(block, erase=False)

    def _innermost(self) -> OpenBlock | None:
        return next((block for block in reversed(_entered.get()) if block in self.blocks), None)

    def _find(self, verb: Verb, pattern: tuple[object, ...], timeout: float | None) -> SpaceReply:
        with self._polling() if timeout == 0 else nullcontext():
            reply = self._port.ask(verb, describe_pattern(pattern), show(pattern), timeout)
        if reply.values:
            self._stop_polling()
            return reply
        error = (
            Deadlock(reply.deadlock)
            if reply.deadlock
            else TimeoutError(f"No tuple matched {show(pattern)} within {timeout:g} s.")
        )
        if any(block.weight for block in self.blocks):
            error.add_note("The fouts of this task's open fin blocks appear only when those end.")
        if self._task.attempt > 1:
            error.add_note("This task has run before, and does not get back what it erased then.")
        raise error

    @contextmanager
    def _polling(self) -> Iterator[None]:
        """A task that only asks again and again must let the tasks run that it is waiting for."""
        if time.thread_time() - self._cpu_after_poll > _POLL_CPU_SECONDS:
            self._stop_polling()
            self._polling_since = time.monotonic()
        elif time.monotonic() - self._polling_since > _POLLING_SECONDS:
            self._port.give_way()
            self._polling_since, self._has_given_way = time.monotonic(), True
        yield
        self._cpu_after_poll = time.thread_time()

    def _stop_polling(self) -> None:
        self._cpu_after_poll = -inf
        if self._has_given_way:
            self._has_given_way = False
            self._port.go_on()

    def _load(self, pattern: tuple[object, ...], value: bytes) -> tuple[Any, ...]:
        fields: tuple[Any, ...] = load(value, self._task.host.store)
        check_classes(pattern, fields)
        return fields
