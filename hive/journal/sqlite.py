"""The journal on SQLite, as the event loop sees it. The writer's thread does all the disk work."""

import sqlite3
import threading
from collections import deque
from collections.abc import Callable, Collection, Sequence
from functools import partial
from pathlib import Path
from typing import TypeVar

import trio

from hive.errors import HiveError
from hive.journal.buffered_view import Append, BufferedView
from hive.journal.folder import JournalFolder, LoadedJournal
from hive.journal.port import Page
from hive.journal.tables import is_damage
from hive.journal.writer import JournalWriter
from hive.wire.checkpoints import Checkpoint
from hive.wire.records import Numbers, Record
from hive.wire.world import Action

T = TypeVar("T")
OnFull = Callable[[str | None], None]
"""Told why when the disk fills, and None when there is room again."""
OnDeleted = Callable[[set[str]], None]
"""Told which blobs some jobs or checkpoints referred to, once their deletion is on disk."""


class SqliteJournal:
    """Implements `hive.journal.port.Journal`.

    Appends are answered in their order, and reads in theirs. A read waits for no commit.
    """

    @classmethod
    def open(cls, folder: Path | str, durable: bool = True) -> "SqliteJournal":
        try:
            locked = JournalFolder(Path(folder), durable)
            try:
                return cls(locked, locked.load())
            except BaseException:
                locked.owner.release()
                raise
        except (OSError, sqlite3.Error) as error:
            raise HiveError(
                f"cannot open the journal in {folder}: {getattr(error, 'strerror', error)}. "
                "Check the folder's permissions and free space, or choose another --data-dir"
            ) from error

    def __init__(self, folder: JournalFolder, loaded: LoadedJournal) -> None:
        self.notice = folder.notice
        """What the user should be told about how the journal was found."""
        self.recovered = loaded.recovered
        self.forgotten = loaded.forgotten
        self._on_full: OnFull
        self._on_deleted: OnDeleted
        self._folder = folder
        self._tables = loaded.tables
        self._writer = JournalWriter(
            folder,
            loaded,
            on_commit=lambda appends: self._post(partial(self._committed, appends)),
            on_full=lambda reason: self._post(lambda: self._on_full(reason)),
            on_deleted=lambda digests: self._post(lambda: self._on_deleted(digests)),
        )
        self._answers: deque[Action] = deque()
        self._answered = trio.Event()
        self._ended = trio.Event()
        self._wake_is_due = False
        self._token: trio.lowlevel.TrioToken | None = None
        self._failure: BaseException | None = None

    async def run(
        self,
        on_full: OnFull,
        on_deleted: OnDeleted,
        task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
    ) -> None:
        """When cancelled, commits what is queued, without calling back, and closes the journal."""
        self._on_full, self._on_deleted = on_full, on_deleted
        self._token = trio.lowlevel.current_trio_token()
        threading.Thread(target=self._work, name="journal", daemon=True).start()
        try:
            task_status.started()
            while not self._ended.is_set():
                await self._answered.wait()
                self._answered = trio.Event()
                self._wake_is_due = False
                for _ in range(len(self._answers)):
                    self._answers.popleft()()
        finally:
            self._writer.stop()
            with trio.CancelScope(shield=True):
                await self._ended.wait()
            if self._failure:
                raise self._failure

    def close(self) -> None:
        """For a journal that is never run."""
        self._tables.close()
        self._folder.owner.release()

    def append(self, job: str, records: Sequence[Record], then: Action, urgent: bool) -> None:
        self._writer.submit(Append(job, tuple(records), then, urgent))

    def read(self, job: str, cursor: int, skip: Numbers, then: Callable[[Page], None]) -> None:
        self._ask(partial(BufferedView.read, job=job, cursor=cursor, skip=dict(skip)), then)

    def items(self, job: str, start: int, stop: int, then: Callable[[list[Record]], None]) -> None:
        self._ask(partial(BufferedView.items, job=job, start=start, stop=stop), then)

    def subtasks(
        self, job: str, ids: Sequence[bytes], then: Callable[[list[Record]], None]
    ) -> None:
        self._ask(partial(BufferedView.subtasks, job=job, ids=tuple(ids)), then)

    def blobs(self, job: str, after: str, then: Callable[[list[str]], None]) -> None:
        self._ask(partial(BufferedView.next_blobs, job=job, after=after), then)

    def put_checkpoint(self, job: str, checkpoint: Checkpoint, then: Action) -> None:
        stored = partial(self._post, then)
        self._writer.submit(
            lambda view: view.put_checkpoint(job, checkpoint.task, checkpoint, stored)
        )

    def drop_checkpoint(self, job: str, task: bytes) -> None:
        self._writer.submit(lambda view: view.put_checkpoint(job, task, None, None))

    def release(self, digests: Collection[str]) -> None:
        self._on_deleted(set(digests))

    def drop(self, job: str) -> None:
        self._writer.submit(partial(BufferedView.drop, job=job))

    def forget(self, job: str, then: Action) -> None:
        self._writer.submit(partial(BufferedView.forget, job=job, then=partial(self._post, then)))

    async def referenced_blobs(self) -> set[str]:
        """The blobs that any record appended so far refers to, bundles included."""
        sending, receiving = trio.open_memory_channel[set[str]](1)
        self._ask(BufferedView.blobs, sending.send_nowait)
        return await receiving.receive()

    def _ask(self, query: Callable[[BufferedView], T], then: Callable[[T], None]) -> None:
        self._writer.submit(lambda view: self._post(partial(then, query(view))))

    def _committed(self, appends: list[Append]) -> None:
        for append in appends:
            append.then()

    def _wake(self) -> None:
        self._answered.set()

    def _end(self) -> None:
        self._ended.set()
        self._wake()

    # On the writer's thread

    def _post(self, answer: Action) -> None:
        assert self._token
        self._answers.append(answer)
        if not self._wake_is_due:
            self._wake_is_due = True
            self._token.run_sync_soon(self._wake)

    def _work(self) -> None:
        assert self._token
        try:
            self._writer.work()
        except Exception as error:
            self._failure = self._explain(error)
        finally:
            self.close()
            self._token.run_sync_soon(self._end)

    def _explain(self, error: Exception) -> Exception:
        if is_damage(error):
            return self._folder.mark_damaged(error)
        if isinstance(error, OSError | sqlite3.OperationalError):
            return HiveError(
                f"cannot use the journal {self._folder.file}: {error}. "
                "Check its disk, then start the overlord again"
            )
        return error
