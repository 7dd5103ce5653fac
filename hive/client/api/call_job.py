"""One job of single tasks, and the futures that wait on it."""

import threading
import time
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import CancelledError, InvalidStateError
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from hive import limits
from hive.client.api.future import TaskFuture, is_pending, mark_cancelled, mark_running
from hive.client.api.output import ProgramOutput
from hive.client.api.program_saver import ProgramSaver
from hive.client.core.outcomes import Update
from hive.client.session.decisions import log
from hive.client.session.files.destination import chosen_destination
from hive.client.session.job import Delivery, RemoteJob
from hive.client.session.receiver import Receiver, value_of
from hive.client.session.session import Session
from hive.errors import HiveError
from hive.wire.messages import Progress
from hive.wire.records import Item, Notice
from hive.wire.tasks import Outcome, Spec, root_index
from tasksupport import TaskError
from tasksupport._options import Options

JOB_TASKS = 1_000_000
JOB_BYTES = limits.GIB
"""A job that has grown this far is closed and another opened, so that the old one can expire."""
HELD_BYTES = limits.GIB
"""`submit` waits while the calls that a limit holds back weigh this much."""
_HELD_OVERHEAD = 1000
"""Roughly the memory of a held call's future and bookkeeping."""
ANSWER_SECONDS = 2.0
"""How long `cancel()` waits to hear whether a task has begun. A working hive is far quicker."""
SERIES_SECONDS = 0.5
SERIES_GAP_SECONDS = 0.05
"""Cancellations that are closer together than the gap wait only at the start of their series.
Otherwise a loop over thousands of futures would take a round trip for each."""


@dataclass(eq=False)
class CallLimit:
    """The jobs that share this object have at most so many tasks on the hive at once."""

    most: int


class Delivering(NamedTuple):
    """How the jobs of one client have their futures completed."""

    thread: threading.Thread
    post: Callable[[tuple["CallJob", Delivery | None]], None]
    """Queues an event for that thread. None only makes it look at the job again."""
    translate: Callable[[BaseException], BaseException]
    """Turns a TaskError, or an error in loading a result, into what the future raises."""


class _HeldCall(NamedTuple):
    """A call that waits in this process for room under its limit."""

    since: int
    item: Item
    weight: int
    unpin: Callable[[], object] | None


class CallJob:
    """Sends tasks as they are submitted, and completes each one's future from its outcome."""

    def __init__(
        self,
        session: Session,
        spec: Spec,
        options: Options,
        limit: CallLimit | None,
        delivering: Delivering,
    ) -> None:
        self.spec = spec
        self.limit = limit
        self.futures: dict[int, TaskFuture] = {}
        """By index, for each task that was sent and has not ended. It may be cancelled already."""
        self.held: OrderedDict[TaskFuture, _HeldCall] = OrderedDict()
        self.sealed = False
        self._session = session
        self._delivering = delivering
        self._held_lock = threading.RLock()
        self._held_bytes = 0
        self._held_blobs: tuple[str, ...] = ()
        self._seal_sent = False
        self._error: HiveError | None = None
        self._aborted: tuple[HiveError, bool] | None = None
        self._result_bytes = 0
        self._withdrawn: set[int] = set()
        self._answers: dict[int, threading.Event] = {}
        """For each `cancel()` that waits to hear whether its task has begun."""
        self._series = 0.0, 0.0
        """When the latest series of cancellations began, and when it last went on."""
        self._warned = False
        self._output = ProgramOutput(bool(options.get("quiet")))
        destination = chosen_destination(options)
        self.job = RemoteJob(session, lambda event: delivering.post((self, event)), spec)
        notify = self._output.notice
        self._saver = ProgramSaver(self.job, destination, notify, folder_per_item=False)
        self._receiver = Receiver(self.job, self._saver, notify)

    @property
    def full(self) -> bool:
        job = self.job
        return self.sealed or job.count >= JOB_TASKS or job.size + self._result_bytes >= JOB_BYTES

    def unfinished(self) -> list[TaskFuture]:
        with self._held_lock:
            return [*self.futures.copy().values(), *self.held]

    # Submitting. The caller of these keeps other threads out.

    def send(self, future: TaskFuture, item: Item) -> None:
        index = future._index = self.job.count
        try:
            # The future is in place before its task can possibly end.
            self.futures[index] = future
            self.job.put(item)
        except HiveError as error:
            self._error = self._error or error
        except BaseException:
            # After Ctrl-C the item may or may not be in the job, so no later index is certain.
            self.futures.pop(index, None)
            self.seal()
            raise
        if self._error:
            self.abort(self._error)

    def hold(self, future: TaskFuture, item: Item) -> None:
        """Keeps the call here until `send_held`."""
        weight, unpin = len(item.args) + _HELD_OVERHEAD, None
        if item.blobs:
            unpin = self._session.blobs.pin(future, item.blobs)
            # Successive calls often name the same shared value, which is on disk only once.
            weight += self._session.blobs.store.size(set(item.blobs) - set(self._held_blobs))
            self._held_blobs = item.blobs
        with self._held_lock:
            if not self.held:
                log.debug("job %s: holding calls back, as max_workers are running", self.job.id)
            self.held[future] = _HeldCall(time.monotonic_ns(), item, weight, unpin)
            self._held_bytes += weight
        if self._error:
            self.abort(self._error)

    def held_since(self) -> float:
        """When the oldest held call was submitted."""
        with self._held_lock:
            return next(iter(self.held.values())).since if self.held else float("inf")

    def send_held(self) -> None:
        """Sends the oldest held call."""
        with self._held_lock:
            if self.held:
                future, call = next(iter(self.held.items()))
                self.send(future, call.item)
                self._drop_held(future)

    def seal(self) -> None:
        """Takes no more calls. The hive hears of that after the held ones."""
        self.sealed = True
        self._send_seal()
        self._delivering.post((self, None))

    def wait_for_room(self) -> None:
        """Unlike the others, this is called with no lock held."""
        self.job.wait_for_room()
        while self._held_bytes > HELD_BYTES and not self._is_delivering():
            time.sleep(0.02)

    # Cancelling, from any thread

    def withdraw(self, future: TaskFuture) -> None:
        """Cancels the future, now or soon, unless its task turns out to have begun."""
        if self._drop_held(future):
            mark_cancelled(future)
        elif is_pending(future) and future._index >= 0:
            self._withdrawn.add(future._index)
            with suppress(HiveError):  # then the job has failed, and so will the future
                self.job.withdraw_task(future._index)

    def withdraw_and_wait(self, future: TaskFuture) -> None:
        """Waits a moment for the hive's answer. A future that is still pending may be cancelled."""
        if self._drop_held(future):
            return
        answer = self._answers.setdefault(future._index, threading.Event())
        try:
            self.withdraw(future)
            if is_pending(future) and self._may_wait():
                answer.wait(ANSWER_SECONDS)
        finally:
            self._answers.pop(future._index, None)
            self._series = self._series[0], time.monotonic()

    def stop(self, future: TaskFuture) -> None:
        """Ends the task even if it is running."""
        self._drop_held(future)
        if self.futures.pop(future._index, None) is not None:
            with suppress(HiveError):
                self.job.stop_task(future._index)
            self._delivering.post((self, None))
        _end_as_cancelled(future)

    def abort(self, error: HiveError, cancel: bool = False) -> None:
        """Ends every future with `error`; or, with `cancel`, only those that are running."""
        # Cancelling the job causes a second abort, which must not change what the futures say.
        error, cancel = self._aborted = self._aborted or (error, cancel)
        self._error, self.sealed = error, True
        self.job.cancel()
        for future in reversed(self.unfinished()):
            self._drop_held(future)
            self.futures.pop(future._index, None)
            if not (cancel and mark_cancelled(future)):
                with suppress(InvalidStateError):
                    future.set_exception(error)
            self._answer(future._index)
        self._delivering.post((self, None))

    def _drop_held(self, future: TaskFuture) -> bool:
        """Returns whether the call was held."""
        with self._held_lock:
            if (call := self.held.pop(future, None)) is None:
                return False
            self._held_bytes -= call.weight
            if not self.held:
                self._delivering.post((self, None))
        if call.unpin:
            call.unpin()
        return True

    def _may_wait(self) -> bool:
        now, (began, latest) = time.monotonic(), self._series
        if now - latest > SERIES_GAP_SECONDS:
            began = now
        self._series = began, now
        return now - began < SERIES_SECONDS and not self._is_delivering()

    def _is_delivering(self) -> bool:
        """Whether this is a done-callback, which would wait in vain for its own thread."""
        return threading.current_thread() is self._delivering.thread or self._session.inherited

    # On the thread that delivers

    def on_event(self, event: Delivery) -> None:
        if isinstance(event, Progress):
            for running in event.tasks:
                if future := self.futures.get(root_index(running.task)):
                    mark_running(future)
                    self._answer(future._index)
        for update in self._receiver.take(event):
            if isinstance(update, Update):
                self._output.show(update.report)
                for outcome in update.outcomes:
                    self._settle(outcome)
        self._receiver.check_not_cancelled()

    def release_if_over(self) -> bool:
        """Leaves the job once it is sealed and has no task left. Returns whether it has."""
        self._send_seal()
        over = self.sealed and not (self.held or self.futures)
        if over:
            self._saver.finish()
            self.job.release()
        return over

    def _send_seal(self) -> None:
        if self.sealed and not (self.held or self._seal_sent):
            self._seal_sent = True
            with suppress(HiveError):
                self.job.seal()

    def _settle(self, outcome: Outcome) -> None:
        index = int.from_bytes(outcome.id)
        if (future := self.futures.get(index)) is None:
            return
        withdrawn = index in self._withdrawn
        if withdrawn and self._settle_withdrawn(future, outcome):
            return
        value, failure = None, None
        try:
            value = value_of(self._session, outcome)
        except TaskError as error:
            failure = self._delivering.translate(error.with_traceback(None))
        except HiveError as error:
            failure = error
        except BaseException as error:  # loading a value runs the user's code
            failure = self._delivering.translate(error)
        self._result_bytes += len(outcome.value)
        if outcome.blobs:
            self._result_bytes += self._session.blobs.store.size(outcome.blobs)
        self.futures.pop(index, None)
        try:
            future.set_result(value) if failure is None else future.set_exception(failure)
        except InvalidStateError:
            if withdrawn:  # it was cancelled this very moment; otherwise it was stopped
                self._warn_that_it_ran()
        if self._answers:
            self._answer(index)

    def _settle_withdrawn(self, future: TaskFuture, outcome: Outcome) -> bool:
        """Returns False if the outcome is to be delivered as any other."""
        index = future._index
        self._withdrawn.discard(index)
        never_began = outcome.failure is not None and outcome.failure.kind == "cancelled"
        if not (never_began or future.cancelled()):
            return False
        self.futures.pop(index, None)
        if not never_began:
            self._warn_that_it_ran()
        # A waiting `cancel()` marks the future itself, so that callbacks run before it returns.
        elif not (is_pending(future) and self._answer(index)):
            _end_as_cancelled(future)
        return True

    def _answer(self, index: int) -> bool:
        """Wakes the `cancel()` that waits for this task, and returns whether there is one."""
        if answer := self._answers.get(index):
            answer.set()
        return answer is not None

    def _warn_that_it_ran(self) -> None:
        if not self._warned:
            self._warned = True
            text = (
                "a call began just as it was cancelled: it ran to its end, and its result is lost"
            )
            self._output.notice(Notice("warning", text))


def _end_as_cancelled(future: TaskFuture) -> None:
    if not mark_cancelled(future):  # a running future cannot take that state
        with suppress(InvalidStateError):
            future.set_exception(CancelledError())
