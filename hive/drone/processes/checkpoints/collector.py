"""Takes the checkpoints of one runner's tasks from its folder, and reports them as its events."""

import os
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import TypeVar

import trio

from hive.blobs.store import BlobStore
from hive.drone.processes.checkpoints.restart_files import RestartFiles
from hive.runner.checkpoints.slots import SlotReader
from hive.runner.frames import CheckpointsEnded, RunnerReport, WatchFiles, WatchSlots
from hive.runner.protocol import CheckpointPassed, Event, UserNotice
from tasksupport._blobs import BlobFolder, TooLarge, signature

INTERVAL_SECONDS = 1.0
"""One task's checkpoints are taken this often at most."""
REST_FACTOR = 20
"""After looking or copying, the drone rests for this many times the processor time that it took."""
SHORTEST_POLL_SECONDS = 0.025
LONGEST_POLL_SECONDS = 0.25
CONFIRM_SECONDS = 0.1
"""Time to hear that a task has died, which would also have closed a half-written file."""
UNSETTLED_SECONDS = 60.0
"""The user is told of files that have changed this long ago, and have yet to be collected."""
_ABOUT_CHECKPOINTS = WatchSlots, WatchFiles, CheckpointsEnded

T = TypeVar("T")


class _TrustedFolder(BlobFolder):
    """The drone's blobs. It need not hash again what it has just written itself."""

    def __init__(self, store: BlobStore) -> None:
        super().__init__(store.folder)
        self._store = store

    def on_written(self, digest: str) -> None:
        self._store.note_written(digest, signature(os.stat(self.locate(digest))))


class CheckpointCollector:
    """Polls for the checkpoints of a runner's tasks. It is idle until one of them has any."""

    def __init__(
        self,
        store: BlobStore,
        folder: Callable[[], os.PathLike[str]],
        pids: Callable[[], Collection[int]],
        read_reports: Callable[[], None],
        report: Callable[[Event], None],
    ) -> None:
        self.files: RestartFiles | None = None
        """Those of the task that is running, if it has `--checkpoint` and has made no call."""
        self._store = store
        self._folder = folder
        self._pids = pids
        self._read_reports = read_reports
        self._report = report
        self._slots: dict[int, SlotReader] = {}
        self._passed: dict[int, int] = {}
        self._news = trio.Event()
        self._looking = trio.Lock()
        self._suspended: tuple[float, float | None] = 0.0, None
        """For how long the runner has been suspended before, and since when it is now."""

    def on_suspended(self, suspended: bool) -> None:
        now, stopped_at = time.monotonic(), self._clock()
        self._suspended = now - stopped_at, now if suspended else None

    def _clock(self) -> float:
        """Stands still with the task, whose files would otherwise seem to have settled."""
        before, since = self._suspended
        return (since or time.monotonic()) - before

    def take_from(self, reports: list[RunnerReport]) -> list[RunnerReport]:
        """Returns the other reports."""
        others = [report for report in reports if type(report) not in _ABOUT_CHECKPOINTS]
        for report in reports if len(others) < len(reports) else ():
            if type(report) is WatchFiles:
                self.files = RestartFiles(report, self._pids, self._clock)
            elif type(report) is WatchSlots:
                self.files = None
                self._slots[report.serial] = SlotReader(os.fspath(self._folder()), report.serial)
            elif type(report) is CheckpointsEnded:
                self.files = None
                self._slots.pop(report.serial, None)
                self._passed.pop(report.serial, None)
            self._news.set()
        return others

    @property
    def watches_slots(self) -> bool:
        return bool(self._slots)

    def before_output(self) -> None:
        """Call while the output is unread. A task makes no checkpoint until it has been read."""
        for serial, slots in self._slots.items():
            if (count := slots.newest_count()) != self._passed.get(serial, 0):
                self._passed[serial] = count
                self._report(CheckpointPassed(serial, count))

    async def run(self) -> None:
        while True:
            await self._news.wait()
            self._news = trio.Event()
            while self.files or self._slots:
                if self.files:
                    await self._follow(self.files)
                else:
                    await trio.sleep(SHORTEST_POLL_SECONDS)
                    await trio.sleep(await self.take_values())

    async def take_values(self) -> float:
        """Takes what tasks have given to `checkpoint`, and returns how long to rest."""
        rest = LONGEST_POLL_SECONDS
        for serial, slots in list(self._slots.items()):
            if slots.has_news():
                rest = max(rest, await self._take(serial, slots))
        return rest

    async def look(self, files: RestartFiles) -> bool:
        """Whether the files have settled."""
        async with self._looking:
            return await trio.to_thread.run_sync(files.look, True)

    async def take_files(self, files: RestartFiles) -> None:
        """As the last look saw them, which must have been while their writers could not run."""
        async with self._looking:
            if files.has_news():
                await self._take(files.serial, files)

    async def _follow(self, files: RestartFiles) -> None:
        due, up_to_date_at, is_stuck = 0.0, self._clock(), False
        while self.files is files:
            async with self._looking:
                is_settled, seconds = await trio.to_thread.run_sync(_timed, files.look)
                now = self._clock()
                if is_settled and files.has_news() and now >= due:
                    rest = await self._take(files.serial, files, CONFIRM_SECONDS)
                    due = now if files.has_news() and rest <= INTERVAL_SECONDS else now + rest
            if not files.has_news() or now < due:
                up_to_date_at, is_stuck = now, False
            elif now - up_to_date_at > UNSETTLED_SECONDS and not is_stuck:
                is_stuck = True
                self._report(UserNotice(files.serial, _why_unsettled(files), "warning"))
            is_slow = is_stuck or self._suspended[1]
            quiet = LONGEST_POLL_SECONDS if is_slow else (now - files.settling.active_at) / 8
            pause = min(LONGEST_POLL_SECONDS, max(SHORTEST_POLL_SECONDS, quiet))
            await trio.sleep(max(pause, REST_FACTOR * seconds))

    async def _take(
        self, serial: int, source: SlotReader | RestartFiles, confirm: float = 0.0
    ) -> float:
        """Returns how long to rest."""
        store, made = _TrustedFolder(self._store), None
        try:
            made, seconds = await trio.to_thread.run_sync(
                _timed, lambda: source.take(store, trio.from_thread.check_cancelled)
            )
            await trio.sleep(confirm if made else 0)
            self._read_reports()
            if made and source in (self.files, self._slots.get(serial)):
                source.on_taken(made)
                self._report(made)
                made = None
        except (OSError, TooLarge) as error:
            why = getattr(error, "strerror", None) or error
            text = f"a task's checkpoint cannot be kept: {why}"
            self._report(UserNotice(serial, text, "warning"))
            return UNSETTLED_SECONDS
        finally:
            if made and made.blob:
                with suppress(OSError):
                    os.unlink(store.locate(made.blob))
        return max(INTERVAL_SECONDS, REST_FACTOR * seconds)


def _timed(action: Callable[[], T]) -> tuple[T, float]:
    began = time.thread_time()
    return action(), time.thread_time() - began


def _why_unsettled(files: RestartFiles) -> str:
    start = f"--checkpoint has collected nothing new from a task for {UNSETTLED_SECONDS:g} s"
    if files.open_names:
        name = files.open_names[0]
        return (
            f"{start}, as it keeps {name} open. A file that only grows is collected once the "
            "restart files have been written twice. Leave any other out, or close it between writes"
        )
    return f"{start}, as its files never stop changing. Have it write them less often"
