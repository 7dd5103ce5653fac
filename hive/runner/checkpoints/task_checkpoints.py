"""One task's checkpoints in its runner: restoring the last, and leaving new ones for the drone."""

import io
import os
import sys
import time
from _thread import RLock
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

from tasksupport._errors import Fault

from ...system.files import CLOCK_TICK_NS
from ..collecting import matches
from ..drone_pipes import DronePipes
from ..frames import CheckpointsEnded, WatchFiles, WatchSlots
from ..protocol import UserNotice
from ..shipped_code import ShippedCode
from ..store import RunnerStore
from ..task import RunnerTask
from . import layout
from .files import CheckpointFiles
from .layout import FileNote
from .slots import SlotReader, SlotWriter, stop_mark

TIME_SHARE = 0.05
BURST_SECONDS = 1.0
"""Copying files and listing subtasks may take this share of a task's time, after a first burst.
Beyond that, calls are passed over."""
_SMALL_BYTES = 64 * 1024
_OUTPUT_SECONDS = 1.0
"""A call is passed over if the task's output is held up for longer, as without an overlord."""
_UNDER_CWD = "--checkpoint does nothing under --cwd, where a task's files stay as it left them"


class TaskCheckpoints:
    """Made only for a task that has a checkpoint, has patterns for one, or asks for one."""

    def __init__(
        self, task: RunnerTask, pipes: DronePipes, code: ShippedCode, store: RunnerStore
    ) -> None:
        self._task = task
        self._pipes = pipes
        self._store = store
        self._workspace = code.workspace(task.workspace_level)
        self._runner_folder = os.path.dirname(code.root)
        self._files = CheckpointFiles(self._workspace.folder)
        self._slots: SlotWriter | None = None
        self._lock = RLock()
        self._looks_without_files = -1
        """`Workspace.looks` when the task was last seen to have written nothing."""
        self._credit, self._credited_at = BURST_SECONDS, time.monotonic()

    def begin(self) -> None:
        """Call once the task's inputs are in place, since a checkpoint may replace them."""
        run, workspace = self._task.run, self._workspace
        began = time.time_ns() - CLOCK_TICK_NS
        restored = self._restore(*run.checkpoint) if run.checkpoint else {}
        if run.checkpoint_files and not os.path.samefile(".", workspace.folder):
            self._warn(_UNDER_CWD)
        elif run.checkpoint_files and self._task.last_checkpoint is None:
            folders = workspace.folder, workspace.root, workspace.bundle
            serial, patterns = self._task.serial, run.checkpoint_files
            times = {name: os.stat(name).st_mtime_ns for name in restored}
            watch = WatchFiles(
                serial, patterns, run.output, *folders, began, times, _logs(restored)
            )
            self._pipes.report(watch)

    def _restore(self, data: bytes, blob: str | None) -> dict[str, FileNote]:
        """Returns its files."""
        task, workspace = self._task, self._workspace
        with self._as_disk_trouble(), self._store.open(blob) if blob else io.BytesIO(data) as file:
            count, value, notes = layout.unpack(file, workspace.folder, workspace.root)
        if value:
            task.on_restored(value, count, notes.unread_subtasks or {})
            task.restorable_fouts = notes.fouts
            self._files.on_restored(notes.files or {})
        if notes.left:
            more = notes.left_count - len(notes.left)
            names = ", ".join(notes.left) + (f" and {more:,} more" if more else "")
            advice = (
                "A checkpoint holds at most 1 GiB of files in the task's own folder, and no "
                "compressed file that is open"
                if value
                else "To keep a file, add it to --checkpoint"
            )
            self._warn(
                f"a task went on from a checkpoint that lacks {names}, so what it had written "
                f"there before is lost. {advice}"
            )
        if not value and (logs := _logs(notes.files or {})):
            self._warn(
                f"a task went on with {', '.join(logs)} as copied just after its restart files, "
                "so lines from around that time may be repeated, cut short or missing there"
            )
        return notes.files or {}

    def save(self, value: bytes, shared: tuple[str, ...]) -> None:
        if self._pipes.forked():
            raise RuntimeError("Only a task's own process can checkpoint, not one that it forked.")
        task, workspace = self._task, self._workspace
        with self._lock:
            unread = task.unread_subtasks()
            namer = task.space.namer if task.space and task.space.namer.calls else None
            is_plain = workspace.looks == self._looks_without_files and workspace.is_untouched()
            is_plain = is_plain and not (unread or namer or shared or self._store.input_folders)
            if not (is_plain or self._has_time()):
                task.checkpoint_count += 1
                return
            unread = dict(unread) if unread else None
            count = task.checkpoint_count = task.checkpoint_count + 1
            if not self._await_output():
                return
            if is_plain and self._slots and len(value) < _SMALL_BYTES:
                try:
                    self._slots.write_whole(count, layout.body_of_value(value))
                except OSError as error:
                    self._store.failure = error
                    raise
            else:
                fouts = namer.state(namer.calls) if namer else b""
                self._save_with_files(count, value, layout.Notes(shared, unread, fouts=fouts))

    def _save_with_files(self, count: int, value: bytes, notes: layout.Notes) -> None:
        began, value_seconds, is_first = time.thread_time(), 0.0, self._slots is None

        def fill(write: layout.Write) -> bytes:
            nonlocal value_seconds
            before = time.thread_time()
            layout.write_value(write, value)
            value_seconds = time.thread_time() - before
            files, left = self._files.write(write, changes)
            layout.end_files(write)
            left = list(filter(self._comes_back, [*left, *elsewhere]))
            return notes._replace(files=files).leaving_out(left).packed()

        try:
            self._files.flush(self._workspace.unsent())
        except RuntimeError:  # A signal handler has interrupted a write to that very file.
            return
        changes = self._workspace.unsent()  # In a pool's worker, not those of earlier calls.
        copies = self._store.changes_to_copies(self._task.first_input_folder)
        elsewhere = [change.name for change in copies]
        self._looks_without_files = -1 if changes else self._workspace.looks
        # Another thread or process is changing a file. The last checkpoint stands.
        with self._as_disk_trouble(), suppress(layout.FileChanged, FileNotFoundError):
            self._slots = self._slots or SlotWriter(self._runner_folder, self._task.serial)
            if is_first:
                self._warn_of_replaced_logs()
                self._pipes.report(WatchSlots(self._task.serial))
            self._slots.write_parts(count, fill)
        self._credit -= time.thread_time() - began - value_seconds

    def _comes_back(self, name: str) -> bool:
        patterns = self._task.run.output
        return patterns is None or any(matches(pattern, name) for pattern in patterns)

    def _has_time(self) -> bool:
        now = time.monotonic()
        self._credit = min(BURST_SECONDS, self._credit + (now - self._credited_at) * TIME_SHARE)
        self._credited_at = now
        return self._credit > 0 or self._is_evicted()

    def _await_output(self) -> bool:
        """The drone can then tell which output came before this checkpoint."""
        for stream in sys.stdout, sys.stderr:
            try:  # noqa: SIM105 (suppress costs more than the flush)
                stream.flush()
            except Exception:
                pass
        return self._pipes.await_output_read(_OUTPUT_SECONDS)

    def end(self, fault: Fault | None) -> None:
        """Call before the task's files are cleaned up. An evicted task's must stay."""
        if self._pipes.forked():
            return
        if self._is_evicted():
            self._exit(fault)
        serial = self._task.serial
        self._pipes.report(CheckpointsEnded(serial))
        self._warn_of_replaced_logs()
        if self._slots and fault:  # It may be tried again.
            with suppress(OSError):
                if made := SlotReader(self._runner_folder, serial).take(self._store, lambda: None):
                    self._pipes.report(made)
        if self._slots:
            self._slots.remove()

    def _exit(self, fault: Fault | None) -> NoReturn:
        """Exit code 1 tells the drone that the task may have broken off while writing its files."""
        self._await_output()
        os._exit(1 if fault and fault[0] != "exit" else 0)

    def _is_evicted(self) -> bool:
        return os.path.exists(stop_mark(self._runner_folder))

    def _warn_of_replaced_logs(self) -> None:
        for name in self._files.replaced_logs():
            self._warn(
                f"a task went on from a checkpoint and then wrote {name} afresh, so the part "
                "from before is lost. To add to it, open it with mode 'a'"
            )

    def _warn(self, text: str) -> None:
        self._pipes.report(UserNotice(self._task.serial, text, "warning"))

    @contextmanager
    def _as_disk_trouble(self) -> Iterator[None]:
        """So that the task goes to another drone, instead of failing."""
        try:
            yield
        except OSError as error:
            self._store.failure = error
            raise


def _logs(files: dict[str, FileNote]) -> tuple[str, ...]:
    return tuple(name for name, note in files.items() if note.is_log)
