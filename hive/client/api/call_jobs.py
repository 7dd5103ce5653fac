"""Futures for single tasks. Calls with the same code and options share one open-ended job."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from queue import Empty, SimpleQueue

from msgspec.structs import replace

from hive.bundle.build import Bundle
from hive.client.api.call_job import CallJob, CallLimit, Delivering
from hive.client.api.future import TaskFuture
from hive.client.session.job import Delivery
from hive.client.session.session import Session
from hive.errors import HiveError
from hive.system.signals import interruptibly
from hive.wire.records import Item
from hive.wire.tasks import Spec
from tasksupport._options import Options

KEEP_SECONDS = 600.0
"""A program has had its results, so its finished jobs stay only long enough to be looked at."""
OPEN_JOBS = 64
"""Each set of options has a job. A program that keeps varying them gets its oldest ones sealed."""
_RECHECK_SECONDS = 0.5
"""While waiting to close, how often to see whether the hive has been lost, which posts no event."""


class CallJobs:
    """The open jobs of one client, and the thread on which their futures are completed.

    It owns the session. `on_closed` is called once, when both have ended.
    """

    def __init__(
        self,
        session: Session,
        translate: Callable[[BaseException], BaseException] = lambda error: error,
        on_closed: Callable[[], None] = lambda: None,
    ) -> None:
        self.session = session
        self.closing = False
        """It takes no more calls."""
        self._on_closed = on_closed
        self._lock = threading.RLock()
        self._open: OrderedDict[object, tuple[Bundle, CallJob]] = OrderedDict()
        self._jobs: set[CallJob] = set()
        self._latest: CallJob | None = None
        self._closed = False
        self._ended = threading.Event()
        self._events: SimpleQueue[tuple[CallJob | None, Delivery | None] | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._deliver, name="hive-results", daemon=True)
        self._delivering = Delivering(self._thread, self._events.put, translate)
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
        limit: CallLimit | None = None,
    ) -> TaskFuture:
        """Calls with equal keys share a job while its files stay the same.

        `unchanged` promises that no file has been written since the previous call.
        """
        with self._lock:
            if self.closing:
                raise HiveError("this client has been closed")
            bundle, job = self._open.get(key, (None, None))
            current = bundle and ((unchanged and job is self._latest) or bundle.is_current())
            if not current or job is None or job.full:
                job = self._job_for(key, *describe(), options, limit)
            self._latest = job
            future = TaskFuture(job)
            held = limit is not None and not self._may_send_at_once(limit)
            if held:
                job.hold(future, item)
            else:
                job.send(future, item)
        if held or job.job.crowded:
            try:
                job.wait_for_room()
            except BaseException:
                job.stop(future)
                raise
        return future

    def pending(self) -> list[TaskFuture]:
        with self._lock:
            return [future for job in self._jobs.copy() for future in job.unfinished()]

    def close_when_idle(self) -> None:
        """Closes once every task has ended. It takes no lock, so a finalizer may call it."""
        self.closing = True
        self._events.put((None, None))

    def wait_until_closed(self) -> None:
        if not (self.in_callback or self.session.inherited):
            # A join that Ctrl-C interrupts can leave a thread marked as ended.
            interruptibly(self._ended.wait)
            self._thread.join()

    def close(self) -> None:
        """Stops the tasks that have not ended, and closes the session."""
        if self.session.inherited:
            return
        with self._lock:
            first, self._closed, self.closing = not self._closed, True, True
        if first:
            try:
                self._leave_jobs()
            finally:
                try:
                    self.session.close()
                finally:
                    self._events.put(None)
        self.wait_until_closed()

    def _leave_jobs(self) -> None:
        closed = HiveError("the client was closed before the task had finished")
        for job in self._jobs.copy():
            if job.unfinished():
                job.abort(closed, cancel=True)
            else:
                job.seal()
            job.job.release()

    def _job_for(
        self, key: object, bundle: Bundle, spec: Spec, options: Options, limit: CallLimit | None
    ) -> CallJob:
        spec = replace(spec, keep=KEEP_SECONDS)
        _, old = self._open.get(key, (None, None))
        if old and not old.full and replace(spec, title=old.spec.title) == old.spec:
            job = old  # what ships is the same after all, so its runners keep what they loaded
        else:
            job = CallJob(self.session, spec, options, limit, self._delivering)
            self._jobs.add(job)
            job.job.watch()
            if old:
                old.seal()
        self._open[key] = bundle, job
        self._open.move_to_end(key)
        if len(self._open) > OPEN_JOBS:
            self._open.popitem(last=False)[1][1].seal()
        return job

    def _sharing(self, limit: CallLimit) -> list[CallJob]:
        return [job for job in self._jobs.copy() if job.limit is limit]

    def _may_send_at_once(self, limit: CallLimit) -> bool:
        jobs = self._sharing(limit)
        return not any(job.held for job in jobs) and _sent(jobs) < limit.most

    # On the thread that delivers

    def _deliver(self) -> None:
        try:
            while (posted := self._next_event()) is not None:
                if job := posted[0]:
                    self._handle(job, posted[1])
                if self.closing and not self._closed and self._is_idle():
                    self.close()
        finally:
            self._on_closed()
            self._ended.set()

    def _next_event(self) -> tuple[CallJob | None, Delivery | None] | None:
        try:
            return self._events.get(timeout=_RECHECK_SECONDS if self.closing else None)
        except Empty:
            return None, None

    def _handle(self, job: CallJob, event: Delivery | None) -> None:
        try:
            if event is not None:
                job.on_event(event)
        except HiveError as error:
            job.abort(error)
        except BaseException as error:  # such as sys.exit() in a done-callback
            job.abort(HiveError(f"results could not be delivered after {error!r}"))
        if job.limit:
            self._send_held(job.limit)
        if job in self._jobs and job.release_if_over():
            self._jobs.discard(job)

    def _send_held(self, limit: CallLimit) -> None:
        with self._lock:
            jobs = self._sharing(limit)
            while not self._closed and any(job.held for job in jobs) and _sent(jobs) < limit.most:
                min(jobs, key=CallJob.held_since).send_held()

    def _is_idle(self) -> bool:
        """A cancelled task may be running, so its end is waited for while the hive can tell it."""
        with self._lock:
            if not any(job.futures or job.held for job in self._jobs):
                return True
        return not self.session.connected and all(future.done() for future in self.pending())


def _sent(jobs: list[CallJob]) -> int:
    return sum(len(job.futures) for job in jobs)
