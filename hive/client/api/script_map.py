"""`Client.map`: one job whose items are read, and whose results are handed over, as needed."""

from collections.abc import Generator, Iterable, Iterator
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

from msgspec.structs import replace

from hive import limits
from hive.client.api.calls import KEEP_SECONDS
from hive.client.api.echo import Echo
from hive.client.core.outcomes import Update
from hive.client.session.job import Delivery, RemoteJob
from hive.client.session.receiver import Receiver, value_of
from hive.client.session.reorder_buffer import ReorderBuffer
from hive.client.session.session import Session
from hive.errors import HiveError
from hive.wire.codec import pack, unpack
from hive.wire.records import Item
from hive.wire.tasks import Outcome, Spec
from tasksupport import TaskError
from tasksupport._options import Options
from tasksupport._values import dump

FIRST_WINDOW = 2048
WINDOW = 32768
"""Tasks that may be unfinished at once. The window widens by one with each result."""
WINDOW_BYTES = 2 * limits.GIB
"""Roughly what the items of those tasks may weigh."""
AHEAD = 1_000_000
"""How far the job may run past a slow task whose result the caller is waiting for."""
_SMALL_BYTES = 1024


class Mapping:
    def __init__(
        self,
        session: Session,
        spec: Spec,
        items: Iterable[object],
        options: Options,
        running: set["Mapping"],
    ) -> None:
        self._session = session
        self._spec = replace(spec, keep=KEEP_SECONDS)
        self._items: range | Iterator[object] | None = iter(items)
        if isinstance(items, range) and max(map(abs, (items.start, items.stop))) < 2**61:
            self._items = items if abs(items.step) < 2**61 else self._items
        self._options = options
        self._running = running
        self._events: SimpleQueue[Delivery] = SimpleQueue()
        self._echo = Echo(bool(options.get("quiet")))
        self._job: RemoteJob | None = None
        self._near: dict[int, Outcome] = {}
        self._far = ReorderBuffer()
        self._received = 0
        self._taken = 0
        self._closed = False
        self._unreadable: Exception | None = None
        self._unpin = session.blobs.pin(self, (spec.bundle, *spec.blobs))

    @property
    def ready(self) -> bool:
        """Whether the next result can be had without any wait."""
        outcome = self._near.get(self._taken)
        return outcome is not None and not outcome.blobs

    def results(self) -> Generator[Any, None, None]:
        near, session = self._near, self._session
        try:
            job = self._job = RemoteJob(session, self._events.put, self._spec)
            self._running.add(self)
            receiver = Receiver(job, self._options.get("out_dir"), self._echo.notice)
            job.watch()
            if self._closed:  # from another thread, while the job was being opened
                job.cancel()
                job.release()
            while self._items is not None or self._taken < job.count:
                if self._closed:
                    raise HiveError("the map was closed before it had finished")
                if outcome := near.pop(self._taken, None) or self._unshelve():
                    self._taken += 1
                    try:
                        value = value_of(session, outcome)
                    except TaskError as error:
                        error.add_note(f"It was given item {self._taken - 1} of the map, from 0.")
                        raise
                    yield value
                elif not (self._events.empty() and self._send_more(job)):
                    session.check()
                    self._receive(receiver, self._events.get())
            if self._unreadable:
                raise self._unreadable
        finally:
            self.close()
            self._far.close()

    def close(self) -> None:
        """Any thread may call it."""
        if self._closed or self._session.inherited:
            return
        self._closed = True
        if job := self._job:
            if self._received < job.count:
                job.cancel()
            else:
                # No sooner: a sealed job can expire, and the caller may be slow to read it.
                with suppress(HiveError):
                    job.seal()
            job.release()
        self._unpin()
        self._running.discard(self)
        self._events.put(HiveError("the map was closed before it had finished"))

    def _send_more(self, job: RemoteJob) -> bool:
        items, unfinished = self._items, job.count - self._received
        window = min(WINDOW, FIRST_WINDOW + self._received)
        if job.size:
            window = min(window, 2 + WINDOW_BYTES * job.count // job.size)
        room = min(window - unfinished, self._taken + AHEAD - job.count)
        if items is None or room <= 0 or (room < window // 4 and unfinished):
            return False
        if isinstance(items, range):
            job.add_range(items[:room])
            self._items = items[room:] or None
        else:
            self._read(job, items, room)
        return True

    def _read(self, job: RemoteJob, items: Iterator[object], room: int) -> None:
        values, most = self._session.values, job.size + WINDOW_BYTES // 16
        for _ in range(room):
            try:
                item = Item(*dump((next(items),), values))
            except Exception as error:
                # As with the built-in map, the results before it come first.
                self._unreadable = None if isinstance(error, StopIteration) else error
                self._items = None
                return
            job.add(item)
            if job.size > most or not self._events.empty():  # the next item may be slow to come
                return

    def _receive(self, receiver: Receiver, event: Delivery) -> None:
        near = self._near
        for news in receiver.take(event):
            if isinstance(news, Update):
                for output in news.report.output:
                    self._echo.output(output)
                self._received += len(news.outcomes)
                for outcome in news.outcomes:
                    index = int.from_bytes(outcome.id)
                    small = len(outcome.value) < _SMALL_BYTES and not outcome.failure
                    if small and len(near) < WINDOW:
                        near[index] = outcome
                    else:
                        self._far.put(index, pack(outcome))
        receiver.check_not_cancelled()

    def _unshelve(self) -> Outcome | None:
        packed = self._far.pop(self._taken)
        return None if packed is None else unpack(packed, Outcome)
