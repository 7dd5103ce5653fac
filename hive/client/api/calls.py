"""Futures for single tasks. CallJobs with the same code and options share one open-ended job."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

from msgspec.structs import replace

from hive import limits
from hive.bundle.build import Bundle
from hive.client.api.future import TaskFuture, start
from hive.client.api.output import ProgramOutput
from hive.client.core.outcomes import Update
from hive.client.session.job import Delivery, RemoteJob
from hive.client.session.receiver import Receiver, value_of
from hive.client.session.session import Session
from hive.errors import HiveError
from hive.wire.messages import Progress
from hive.wire.records import Item
from hive.wire.tasks import Outcome, Spec, root_index
from tasksupport import TaskError
from tasksupport._options import Options

KEEP_SECONDS = 600.0
"""A program has had its results, so its finished jobs stay only long enough to be looked at."""
JOB_TASKS = 1_000_000
JOB_BYTES = limits.GIB
"""A job that has grown this far is closed and another opened, so that the old one can expire."""
OPEN_JOBS = 64
"""Each set of options has a job. A program that keeps varying them gets its oldest ones sealed."""

TranslateError = Callable[[TaskError], BaseException]


class CallJob:
    """One job of calls, and the futures that wait on it."""

    def __init__(
        self,
        session: Session,
        spec: Spec,
        options: Options,
        post: Callable[[tuple["CallJob", Delivery | None]], None],
        translate: TranslateError,
    ) -> None:
        self.futures: dict[int, TaskFuture] = {}
        self.sealed = False
        self._session = session
        self._post = post
        self._translate = translate
        self._error: HiveError | None = None
        self._result_bytes = 0
        self._output = ProgramOutput(bool(options.get("quiet")))
        self._on_cancel = self._withdraw  # bound once, for all the futures
        self.job = RemoteJob(session, lambda event: post((self, event)), spec)
        self._receiver = Receiver(self.job, options.get("out_dir"), self._output.notice)

    @property
    def full(self) -> bool:
        job = self.job
        return self.sealed or job.count >= JOB_TASKS or job.size + self._result_bytes >= JOB_BYTES

    def submit(self, item: Item) -> TaskFuture:
        """Adds a task. The caller keeps other threads out."""
        index = self.job.count
        try:
            # The future is in place before its task can possibly end.
            future = self.futures[index] = TaskFuture(index, self._on_cancel)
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
        return future

    def seal(self) -> None:
        with suppress(HiveError):
            self.job.seal()
        self.sealed = True
        self._post((self, None))

    def abort(self, error: HiveError, cancel: bool = False) -> None:
        """Ends every future with `error`; or, with `cancel`, only those that are running."""
        self._error, self.sealed = error, True
        self.job.cancel()
        while self.futures:
            with suppress(KeyError, InvalidStateError):
                future = self.futures.popitem()[1]
                if not (cancel and future.cancel()):
                    future.set_exception(error)
        self._post((self, None))

    def on_event(self, event: Delivery) -> None:
        if isinstance(event, Progress):
            for running in event.tasks:
                if future := self.futures.get(root_index(running.task)):
                    start(future)
            return
        for update in self._receiver.take(event):
            if isinstance(update, Update):
                for output in update.report.output:
                    self._output.output(output)
                for outcome in update.outcomes:
                    self._settle(outcome)
        self._receiver.check_not_cancelled()

    def _withdraw(self, index: int) -> None:
        if self.futures.pop(index, None):
            with suppress(HiveError):
                self.job.cancel_task(index)
            if self.sealed:
                self._post((self, None))

    def _settle(self, outcome: Outcome) -> None:
        index = int.from_bytes(outcome.id)
        if (future := self.futures.get(index)) is None:
            return
        value, failure = None, None
        try:
            value = value_of(self._session, outcome)
        except TaskError as error:
            failure = self._translate(error.with_traceback(None))
        except BaseException as error:  # loading a value runs the user's code
            failure = error
        self._result_bytes += len(outcome.value)
        if outcome.blobs:
            self._result_bytes += self._session.blobs.store.size(outcome.blobs)
        self.futures.pop(index, None)
        try:  # noqa: SIM105 (suppress is slow)
            future.set_result(value) if failure is None else future.set_exception(failure)
        except InvalidStateError:  # it has just been cancelled
            pass


class CallJobs:
    """The open jobs of one client, and the thread on which their futures are completed."""

    def __init__(self, session: Session, translate: TranslateError) -> None:
        self._session = session
        self._translate = translate
        self._closed = False
        self._lock = threading.RLock()
        self._open: OrderedDict[object, tuple[Bundle, CallJob]] = OrderedDict()
        self._jobs: set[CallJob] = set()
        self._latest: CallJob | None = None
        self._events: SimpleQueue[tuple[CallJob, Delivery | None] | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._deliver, name="hive-results", daemon=True)
        self._thread.start()

    @property
    def in_callback(self) -> bool:
        return threading.current_thread() is self._thread

    def submit(
        self,
        key: object,
        describe: Callable[[], tuple[Bundle, Spec]],
        options: Options,
        item: Item,
        unchanged: bool = False,
    ) -> "Future[Any]":
        """CallJobs with equal keys share a job while its files stay the same.

        `unchanged` promises that no file has been written since the previous call.
        """
        with self._lock:
            if self._closed:
                raise HiveError("this client has been closed")
            bundle, calls = self._open.get(key, (None, None))
            current = bundle and ((unchanged and calls is self._latest) or bundle.is_current())
            if not current or calls is None or calls.full:
                calls = self._start(key, *describe(), options)
            self._latest = calls
            future = calls.submit(item)
        if calls.job.crowded:
            try:
                calls.job.wait_for_room()
            except BaseException:
                future.cancel()
                raise
        return future

    def pending(self) -> list[TaskFuture]:
        with self._lock:
            return [f for calls in self._jobs.copy() for f in calls.futures.copy().values()]

    def close(self) -> None:
        """Cancels what has not finished, and closes the session."""
        if self._session.inherited:
            return
        with self._lock:
            self._closed = True
        try:
            closed = HiveError("the client was closed before the task had finished")
            for calls in self._jobs.copy():
                if calls.futures:
                    calls.abort(closed, cancel=True)
                elif not calls.sealed:
                    calls.seal()
                calls.job.release()
        finally:
            self._session.close()
            self._events.put(None)
        if not self.in_callback:
            self._thread.join()

    def _start(self, key: object, bundle: Bundle, spec: Spec, options: Options) -> CallJob:
        spec = replace(spec, keep=KEEP_SECONDS)
        calls = CallJob(self._session, spec, options, self._events.put, self._translate)
        self._jobs.add(calls)
        calls.job.watch()
        if old := self._open.pop(key, None):
            old[1].seal()
        self._open[key] = bundle, calls
        if len(self._open) > OPEN_JOBS:
            self._open.popitem(last=False)[1][1].seal()
        return calls

    def _deliver(self) -> None:
        while (posted := self._events.get()) is not None:
            calls, event = posted
            try:
                if event is not None:
                    calls.on_event(event)
            except HiveError as error:
                calls.abort(error)
            except BaseException as error:  # such as sys.exit() in a done-callback
                calls.abort(HiveError(f"results could not be delivered after {error!r}"))
            if calls.sealed and not calls.futures and calls in self._jobs:
                calls.job.release()
                self._jobs.discard(calls)
