"""The journal's thread: when to commit, and what to do when the disk is full."""

import math
import shutil
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from hive.journal.folder import Contents, Folder
from hive.journal.ledger import Append, BufferedView
from hive.journal.tables import is_lack_of_room
from hive.limits import MIB

COMMIT_SECONDS = 0.1
CLOCK_SECONDS = 300.0
RETRY_SECONDS = 0.5
TIDY_SECONDS = 1.0
"""Forgotten jobs wait this long for company before their space is given back."""
_COMMIT_BYTES = 2 * MIB
"""Keeps the write-ahead log small enough to be moved into the room that the ballast leaves."""
_COMMIT_BYTES_WHEN_FULL = MIB // 4

Request = Append | Callable[[BufferedView], None]


class JournalWriter:
    """`submit` and `stop` are for other threads. The callbacks run on this one."""

    def __init__(
        self,
        folder: Folder,
        contents: Contents,
        on_commit: Callable[[list[Append]], None],
        on_full: Callable[[str | None], None],
    ) -> None:
        self._folder = folder
        self._tables = contents.tables
        self._ledger = BufferedView(contents.tables, contents.position)
        self._on_commit = on_commit
        self._on_full = on_full
        self._inbox: deque[Request] = deque()
        self._bell = threading.Event()
        self._stopping = False
        self._commit_is_planned = False
        self._urgent = False
        self._full = False
        self._stuck = False
        """Even without the ballast, the last write failed."""
        now = time.monotonic()
        self._born = now - contents.clock
        self._next_commit = self._next_retry = self._next_tidy = now
        self._next_clock = now + CLOCK_SECONDS

    def submit(self, request: Request) -> None:
        self._inbox.append(request)
        # Waking this thread for every append would have it fight the event loop for the GIL.
        if not (self._commit_is_planned and isinstance(request, Append) and not request.urgent):
            self._bell.set()

    def stop(self) -> None:
        self._stopping = True
        self._bell.set()

    def work(self) -> None:
        if not (self._folder.reserve.take() and self._folder.ballast.take()):
            self._declare_full("there is no room for its reserve")
        while not self._stopping:
            self._commit_is_planned = False
            self._bell.clear()
            self._take_requests()
            self._write_what_is_due()
            if not self._stopping:
                self._bell.wait(self._pause())
        self._take_requests()
        self._finish()

    def _take_requests(self) -> None:
        for _ in range(len(self._inbox)):
            request = self._inbox.popleft()
            if isinstance(request, Append):
                self._ledger.append(request)
                self._urgent |= request.urgent
            else:
                request(self._ledger)

    def _write_what_is_due(self) -> None:
        now = time.monotonic()
        retrying = self._full and now >= self._next_retry
        if retrying:
            self._next_retry = now + RETRY_SECONDS
            self._stuck = False
        self._attempt(self._make_room)
        if self._ledger.waiting and (self._urgent or now >= self._next_commit):
            self._next_commit = now + COMMIT_SECONDS
            self._attempt(self._commit)
        if now >= self._next_tidy and not self._full:
            self._attempt(self._tidy)
        if now >= self._next_clock:
            self._next_clock = now + CLOCK_SECONDS
            self._attempt(self._save_clock)
        if retrying and not self._stuck:
            self._look_for_room()

    def _pause(self) -> float:
        now = time.monotonic()
        due = self._next_retry if self._full else min(self._next_tidy, self._next_clock)
        if not self._stuck and (self._ledger.waiting or now < self._next_commit):
            due = now if self._urgent else min(due, self._next_commit)
            self._commit_is_planned = True
        return max(0, due - now)

    def _finish(self) -> None:
        self._stuck = False
        while self._ledger.waiting and not self._stuck:
            self._attempt(self._make_room)
            self._attempt(self._commit)
        self._attempt(self._save_clock)

    def _commit(self) -> None:
        if self._full:
            self._tables.checkpoint()  # or the log would grow into all the room that is left
        if self._ledger.forgets:
            self._ledger.commit_forgets(self._clock())
            self._next_tidy = min(self._next_tidy, time.monotonic() + TIDY_SECONDS)
        if self._ledger.appends:
            most = _COMMIT_BYTES_WHEN_FULL if self._full else _COMMIT_BYTES
            self._on_commit(self._ledger.commit_appends(most, self._clock()))
        self._urgent = self._ledger.waiting

    def _tidy(self) -> None:
        if not self._tables.tidy():
            self._tables.checkpoint()
            self._next_tidy = math.inf

    def _make_room(self) -> None:
        """On a full disk, forgets and tidies in one go, before appends can take the room."""
        if not (self._full and (self._ledger.forgets or self._next_tidy < math.inf)):
            return
        self._folder.reserve.release()
        self._next_tidy = time.monotonic()
        if self._ledger.forgets:
            self._ledger.commit_forgets(self._clock())
        while self._tables.tidy():
            with suppress(sqlite3.OperationalError):  # the main file may have to shrink first
                self._tables.checkpoint()
        self._next_tidy = math.inf
        self._folder.reserve.take()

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
        self._folder.ballast.release()
        self._on_full(
            f"the disk that holds {self._folder.path} is full ({cause}): "
            "free some space there, or delete finished jobs with `hive forget`"
        )

    def _look_for_room(self) -> None:
        """Asks for twice the ballast, so that the verdict does not flip with every write."""
        folder = self._folder
        roomy = shutil.disk_usage(folder.path).free >= 2 * folder.ballast.size
        if folder.reserve.take() and roomy and folder.ballast.take():
            self._full = False
            self._on_full(None)

    def _clock(self) -> float:
        """Seconds for which this journal has been open, over all its lives."""
        return time.monotonic() - self._born
