"""The journal's thread: when to commit, and what to do when the disk is full."""

import math
import shutil
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from hive.journal.buffered_view import Append, BufferedView
from hive.journal.folder import JournalFolder, LoadedJournal
from hive.journal.owner import RENEW_SECONDS
from hive.journal.tables import is_lack_of_room
from hive.limits import MIB

COMMIT_SECONDS = 0.1
"""Appends that are not urgent share a commit this often, since each commit waits for the disk."""
CLOCK_SECONDS = 300.0
"""How often an idle journal saves its clock. A crash delays expiry by at most this long."""
RETRY_SECONDS = 0.5
"""How often a full disk is tried again."""
RECLAIM_SECONDS = 1.0
"""The wait before a forgotten job's rows are deleted, so that one pass serves several jobs."""
_COMMIT_BYTES = 2 * MIB
"""Keeps the write-ahead log small enough to be checkpointed into the released reserve."""
_COMMIT_BYTES_WHEN_FULL = MIB // 4
"""Small commits use up the last of the room instead of failing early."""

WriterRequest = Append | Callable[[BufferedView], None]


class JournalWriter:
    """Does all the journal's reading and writing, on the thread that calls `work`.

    `submit` and `stop` are for other threads. The callbacks run on this one.
    """

    def __init__(
        self,
        folder: JournalFolder,
        loaded: LoadedJournal,
        on_commit: Callable[[list[Append]], None],
        on_full: Callable[[str | None], None],
        on_deleted: Callable[[set[str]], None],
    ) -> None:
        self._folder = folder
        self._tables = loaded.tables
        self._view = BufferedView(loaded.tables, loaded.position)
        self._on_commit = on_commit
        self._on_full = on_full
        self._on_deleted = on_deleted
        self._inbox: deque[WriterRequest] = deque()
        self._wakeup = threading.Event()
        self._stopping = False
        self._commit_is_planned = False
        self._urgent = False
        self._full = False
        self._stuck = False
        """The last write failed although the reserve had been released."""
        now = time.monotonic()
        self._clock_origin = now - loaded.clock
        self._next_commit = self._next_retry = self._next_reclaim = now
        self._next_clock = now + CLOCK_SECONDS

    def submit(self, request: WriterRequest) -> None:
        self._inbox.append(request)
        # Waking this thread for every append would have it fight the event loop for the GIL.
        if not (self._commit_is_planned and isinstance(request, Append) and not request.urgent):
            self._wakeup.set()

    def stop(self) -> None:
        self._stopping = True
        self._wakeup.set()

    def work(self) -> None:
        if not (self._folder.forget_reserve.take() and self._folder.jobs_reserve.take()):
            self._declare_full("there is no room for its reserve")
        while not self._stopping:
            self._commit_is_planned = False
            self._wakeup.clear()
            self._folder.owner.renew()
            self._take_requests()
            self._write_what_is_due()
            if not self._stopping:
                self._wakeup.wait(min(self._pause(), RENEW_SECONDS))
        self._take_requests()
        self._finish()

    def _take_requests(self) -> None:
        for _ in range(len(self._inbox)):
            request = self._inbox.popleft()
            if isinstance(request, Append):
                self._view.append(request)
                self._urgent |= request.urgent
            else:
                request(self._view)

    def _write_what_is_due(self) -> None:
        now = time.monotonic()
        retrying = self._full and now >= self._next_retry
        if retrying:
            self._next_retry = now + RETRY_SECONDS
            self._stuck = False
        self._attempt(self._make_room)
        if self._view.waiting and (self._urgent or now >= self._next_commit):
            self._next_commit = now + COMMIT_SECONDS
            self._attempt(self._commit)
        if now >= self._next_reclaim and not self._full:
            self._attempt(self._reclaim_space)
        if now >= self._next_clock:
            self._next_clock = now + CLOCK_SECONDS
            self._attempt(self._save_clock)
        if retrying and not self._stuck:
            self._look_for_room()

    def _pause(self) -> float:
        now = time.monotonic()
        due = self._next_retry if self._full else min(self._next_reclaim, self._next_clock)
        if not self._stuck and (self._view.waiting or now < self._next_commit):
            due = now if self._urgent else min(due, self._next_commit)
            self._commit_is_planned = True
        return max(0, due - now)

    def _finish(self) -> None:
        self._stuck = False
        while self._view.waiting and not self._stuck:
            self._attempt(self._make_room)
            self._attempt(self._commit)
        self._attempt(self._save_clock)

    def _commit(self) -> None:
        if self._full:
            self._tables.checkpoint()  # or the log would grow into all the room that is left
        if self._view.deletions:
            self._on_deleted(self._view.commit_deletions(self._clock()))
            self._next_reclaim = min(self._next_reclaim, time.monotonic() + RECLAIM_SECONDS)
        if self._view.appends:
            most = _COMMIT_BYTES_WHEN_FULL if self._full else _COMMIT_BYTES
            self._on_commit(self._view.commit_appends(most, self._clock()))
        if self._view.checkpoints and (released := self._view.commit_checkpoints()):
            self._on_deleted(released)
        self._urgent = self._view.waiting

    def _reclaim_space(self) -> None:
        if not self._tables.reclaim_space():
            self._tables.checkpoint()
            self._next_reclaim = math.inf

    def _make_room(self) -> None:
        """On a full disk, deletes forgotten jobs at once, before appends can take the room."""
        if not (self._full and (self._view.deletions or self._next_reclaim < math.inf)):
            return
        self._folder.forget_reserve.release()
        self._next_reclaim = time.monotonic()
        if self._view.deletions:
            self._on_deleted(self._view.commit_deletions(self._clock()))
        while self._tables.reclaim_space():
            with suppress(sqlite3.OperationalError):  # the main file may have to shrink first
                self._tables.checkpoint()
        self._next_reclaim = math.inf
        self._folder.forget_reserve.take()

    def _save_clock(self) -> None:
        self._tables.save_clock(self._clock())

    def _attempt(self, write: Callable[[], None]) -> None:
        if self._stuck:
            return
        try:
            write()
        except sqlite3.Error as error:
            if not is_lack_of_room(error):
                raise
            self._stuck = self._full
            if not self._full:
                self._declare_full(str(error))

    def _declare_full(self, cause: str) -> None:
        self._full = True
        self._next_retry = time.monotonic() + RETRY_SECONDS
        self._folder.jobs_reserve.release()
        self._on_full(
            f"the disk that holds {self._folder.path} is full ({cause}): "
            "free some space there, or delete finished jobs with `hive forget`"
        )

    def _look_for_room(self) -> None:
        """Asks for twice the reserve, so that one write cannot make the disk full again."""
        folder = self._folder
        disk = shutil.disk_usage(folder.path)
        roomy = not disk.total or disk.free >= 2 * folder.jobs_reserve.size  # some report no size
        if folder.forget_reserve.take() and roomy and folder.jobs_reserve.take():
            self._full = False
            self._on_full(None)

    def _clock(self) -> float:
        """Seconds for which this journal has been open, added up over restarts."""
        return time.monotonic() - self._clock_origin
