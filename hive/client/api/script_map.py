"""`Client.map`: one job whose items are read, and whose results are handed over, as needed."""

from collections.abc import Generator, Iterable, Iterator
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

from msgspec.structs import replace

from hive import limits
from hive.bundle.argument_files import ArgumentFiles
from hive.client.api.call_jobs import KEEP_SECONDS
from hive.client.api.output import ProgramOutput
from hive.client.api.program_saver import ProgramSaver
from hive.client.core.outcomes import Update
from hive.client.session.files.destination import chosen_destination
from hive.client.session.job import Delivery, RemoteJob
from hive.client.session.receiver import Receiver, value_of
from hive.client.session.reorder_buffer import ReorderBuffer
from hive.client.session.session import Session
from hive.errors import HiveError
from hive.system.signals import next_of
from hive.wire.codec import pack, unpack
from hive.wire.records import Item
from hive.wire.tasks import Outcome, Spec
from tasksupport import TaskError
from tasksupport._options import Options
from tasksupport._values import dump

FIRST_WINDOW = 2048
"""Small, so that a program that takes only the first few results starts few tasks."""
WINDOW = 32768
"""Tasks that may be unfinished at once. The window widens by one with each result."""
WINDOW_BYTES = 2 * limits.GIB
"""Roughly what the items of those tasks may weigh."""
AHEAD = 1_000_000
"""How far the job may run past a slow task whose result the caller is waiting for."""
_SMALL_BYTES = 1024
"""A result under this size waits for its turn as an object, which is quicker than packing it."""


class ScriptMap:
    """Feeds items to a job, and yields their results in order."""

    def __init__(
        self,
        session: Session,
        spec: Spec,
        items: Iterable[object],
        options: Options,
        files: ArgumentFiles,
    ) -> None:
        self._files = files
        self._session = session
        self._spec = replace(spec, keep=KEEP_SECONDS)
        self._items: range | Iterator[object] | None = iter(items)
        # A range travels as its ends, which must leave room to spare in 64 bits.
        if isinstance(items, range) and max(map(abs, (items.start, items.stop))) < 2**61:
            self._items = items if abs(items.step) < 2**61 else self._items
        self._destination = chosen_destination(options)
        self._events: SimpleQueue[Delivery] = SimpleQueue()
        self._output = ProgramOutput(bool(options.get("quiet")))
        self._job: RemoteJob | None = None
        self._small: dict[int, Outcome] = {}
        self._packed = ReorderBuffer()
        self._received = 0
        self._taken = 0
        self._closed = False
        self._items_error: Exception | None = None
        self._unpin = session.blobs.pin(self, (spec.bundle, *spec.blobs))

    @property
    def ready(self) -> bool:
        """Whether the next result can be had without any wait."""
        outcome = self._small.get(self._taken)
        return outcome is not None and not (outcome.blobs or self._closed)

    def results(self) -> Generator[Any, None, None]:
        small_outcomes, session = self._small, self._session
        try:
            job = self._job = RemoteJob(session, self._events.put, self._spec)
            notify = self._output.notice
            saver = ProgramSaver(job, self._destination, notify, folder_per_item=True)
            receiver = Receiver(job, saver, notify)
            job.watch()
            if self._closed:  # from another thread, while the job was being opened
                job.cancel()
                job.release()
            while self._items is not None or self._taken < job.count:
                if self._closed:
                    raise HiveError("the map was closed before it had finished")
                if outcome := small_outcomes.pop(self._taken, None) or self._pop_packed():
                    self._taken += 1
                    try:
                        value = value_of(session, outcome)
                    except TaskError as error:
                        error.add_note(f"It was given item {self._taken - 1} of the map, from 0.")
                        raise
                    yield value
                elif not (self._events.empty() and self._send_more(job)):
                    session.check()
                    self._receive(receiver, next_of(self._events))
            saver.finish()
            if self._items_error:
                raise self._items_error
        finally:
            self.close()
            self._packed.close()

    def close(self) -> None:
        """Cancels the tasks that have not ended. Any thread may call it."""
        if self._closed or self._session.inherited:
            return
        self._closed = True
        if job := self._job:
            if self._received < job.count:
                job.cancel()
            else:
                # Sealed only now, because a sealed job can expire while the caller is reading it.
                with suppress(HiveError):
                    job.seal()
            job.release()
        self._unpin()
        self._events.put(HiveError("the map was closed before it had finished"))

    def _send_more(self, job: RemoteJob) -> bool:
        """Sends items if a good part of the window is free. Returns whether it did."""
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
                item = Item(*dump((self._files.attach(next(items)),), values))
            except Exception as error:
                # As with the built-in map, the results before it come first.
                self._items_error = None if isinstance(error, StopIteration) else error
                self._items = None
                return
            job.add(item)
            if job.size > most or not self._events.empty():  # the next item may be slow to come
                return

    def _receive(self, receiver: Receiver, event: Delivery) -> None:
        small_outcomes = self._small
        for update in receiver.take(event):
            if isinstance(update, Update):
                self._output.show(update.report)
                self._received += len(update.outcomes)
                for outcome in update.outcomes:
                    index = int.from_bytes(outcome.id)
                    small = len(outcome.value) < _SMALL_BYTES and not outcome.failure
                    if small and len(small_outcomes) < WINDOW:
                        small_outcomes[index] = outcome
                    else:
                        self._packed.put(index, pack(outcome))
        receiver.check_not_cancelled()

    def _pop_packed(self) -> Outcome | None:
        packed = self._packed.pop(self._taken)
        return None if packed is None else unpack(packed, Outcome)
