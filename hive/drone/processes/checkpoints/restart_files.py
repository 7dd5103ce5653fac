"""Finds the files that match a task's `--checkpoint`, and packs them once they have settled."""

import glob
import os
import stat
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress

from hive.drone.processes.checkpoints.open_logs import HEAD_BYTES, OpenLogs
from hive.drone.processes.checkpoints.settling import FileState, Settling
from hive.runner.checkpoints import layout
from hive.runner.checkpoints.layout import CheckpointPacker, FileChanged, Notes
from hive.runner.collecting import matches
from hive.runner.frames import WatchFiles
from hive.runner.protocol import CheckpointMade
from hive.runner.workspace import BYTECODE, is_as_placed
from hive.system.files import changed_ns, open_shared
from hive.system.open_files import being_written
from tasksupport._blobs import BlobFolder, Bytes


class RestartFiles:
    """The restart files of one task. Its methods read the disk, so call them in a thread."""

    def __init__(
        self, watch: WatchFiles, pids: Callable[[], Collection[int]], clock: Callable[[], float]
    ) -> None:
        self.serial = watch.serial
        restored = {name: at for name, at in watch.restored.items() if name not in watch.logs}
        self.settling = Settling(clock(), restored)
        self._logs = OpenLogs(watch.logs, self._read_head)
        self._clock = clock
        self.open_names: list[str] = []
        self._watch = watch
        self._pids = pids
        self._found: dict[str, os.stat_result] = {}
        self._taken: object = {}
        self._packed: object = {}

    def has_news(self) -> bool:
        return bool(self.settling.files) and self.settling.files != self._taken

    def on_taken(self, made: CheckpointMade) -> None:
        self._taken = self._packed

    def look(self, thoroughly: bool = False) -> bool:
        """Returns whether the files have settled. Unchanged ones are otherwise taken as closed."""
        self._found = self._matching()
        states = _states(self._found)
        paths = {self._path(name): name for name in states}
        is_news = self._without_logs(states) != self._taken
        written = being_written(paths, self._pids()) if paths and (is_news or thoroughly) else ()
        open_names = {paths[path] for path in written}
        self._logs.observe(states, open_names)
        self.open_names = sorted(open_names - self._logs.names)
        now = self._clock()
        self.settling.observe(now, self._without_logs(states), bool(self.open_names))
        return self.settling.is_settled(now)

    def take(self, store: BlobFolder, on_chunk: Callable[[], None]) -> CheckpointMade | None:
        """The files as the last look saw them, or None if they have changed since."""

        def write(data: Bytes) -> None:
            on_chunk()
            packer.write(data)

        found, notes = self._found, {}
        with suppress(FileChanged, FileNotFoundError), CheckpointPacker(store, 0) as packer:
            layout.write_value(write, b"")
            for name, status in sorted(found.items()):
                if note := layout.write_file(write, name, self._path(name), status, None):
                    notes[name] = note._replace(is_log=name in self._logs.names)
            layout.end_files(write)
            packed = self._without_logs(_states(found))
            if self._without_logs(_states(self._matching())) == packed:
                self._packed = packed
                all_notes = Notes(files=notes).leaving_out(self._others())
                return packer.finish(self.serial, all_notes.packed())
        return None

    def _without_logs(self, states: dict[str, FileState]) -> dict[str, FileState]:
        return {name: state for name, state in states.items() if name not in self._logs.names}

    def _read_head(self, name: str) -> bytes:
        with suppress(OSError), open(self._path(name), "rb", opener=open_shared) as file:
            return file.read(HEAD_BYTES)
        return b""

    def _matching(self) -> dict[str, os.stat_result]:
        folder = self._watch.folder
        tops = {
            self._path(name)
            for pattern in self._watch.patterns
            for name in (
                pattern,
                *glob.glob(pattern, root_dir=folder, recursive=True, include_hidden=True),
            )
        }
        return dict(self._written(top for top in tops if self._is_inside(top)))

    def _others(self) -> list[str]:
        """What else the task has written, of the files that would come back."""
        wanted = self._watch.output
        return sorted(
            name
            for name, _ in self._written([self._watch.root])
            if not any(matches(pattern, name) for pattern in self._watch.patterns)
            if wanted is None or any(matches(pattern, name) for pattern in wanted)
        )

    def _written(self, tops: Iterable[str]) -> Iterator[tuple[str, os.stat_result]]:
        """The files and links, at or under these paths, that the task has made or changed."""
        paths = list(tops)
        while paths:
            path = paths.pop()
            with suppress(OSError):
                status = os.lstat(path)
                if stat.S_ISLNK(status.st_mode) and os.path.isabs(os.readlink(path)):
                    status = os.stat(path) if os.path.isfile(path) else status
                if stat.S_ISDIR(status.st_mode):
                    paths += (os.path.join(path, n) for n in os.listdir(path) if n != BYTECODE)
                elif self._is_the_tasks(path, status):
                    yield os.path.relpath(path, self._watch.folder).replace(os.sep, "/"), status

    def _is_the_tasks(self, path: str, status: os.stat_result) -> bool:
        watch = self._watch
        if not (stat.S_ISREG(status.st_mode) or stat.S_ISLNK(status.st_mode)):
            return False
        if changed_ns(status) < watch.began or is_as_placed(status):
            return False
        with suppress(OSError):
            shipped = os.stat(watch.bundle + path[len(watch.root) :])
            return (shipped.st_size, shipped.st_mtime_ns) != (status.st_size, status.st_mtime_ns)
        return True

    def _path(self, name: str) -> str:
        return os.path.normpath(os.path.join(self._watch.folder, name))

    def _is_inside(self, path: str) -> bool:
        return (path + os.sep).startswith(self._watch.root + os.sep)


def _states(found: dict[str, os.stat_result]) -> dict[str, FileState]:
    return {
        name: FileState(status.st_mtime_ns, status.st_ctime_ns, status.st_size, status.st_ino)
        for name, status in found.items()
    }
