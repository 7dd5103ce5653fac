"""A runner's own copy of the bundle. Tasks work in it, and it is put back as it was after each."""

import os
import select
import stat
import time
from collections.abc import Iterator
from contextlib import suppress

from .drone_pipes import low_descriptors_taken, move_descriptor

# inotify: modify, attrib, close after writing, moves, create, delete, and the folder's own end.
_ANY_CHANGE = 0x2 | 0x4 | 0x8 | 0xC0 | 0x100 | 0x200 | 0xC00

_BLOCK_BYTES = 4096

_FileStatus = tuple[int, ...]


def copy(source: str, target: str) -> None:
    """Copies a file or a tree, which its owner can then write to."""
    import shutil

    if os.path.isdir(source):
        os.makedirs(target)
        for name in os.listdir(source):
            copy(os.path.join(source, name), os.path.join(target, name))
    else:
        shutil.copy2(source, target)
        os.chmod(target, os.stat(target).st_mode | stat.S_IWUSR)


def remove(path: str) -> None:
    """Removes what it can of a file or a tree, even one that was made read-only."""
    with suppress(OSError, RecursionError):
        if not stat.S_ISDIR(os.lstat(path).st_mode):
            os.unlink(path)
            return
        os.chmod(path, stat.S_IRWXU)
        for name in os.listdir(path):
            remove(os.path.join(path, name))
        os.rmdir(path)


class _ChangeWatch:
    """Tells in one system call that nothing has changed. Without inotify it never can."""

    def __init__(self, wanted: bool) -> None:
        self._working = False
        if not wanted:
            return
        with suppress(ImportError, AttributeError, OSError):
            with low_descriptors_taken():
                import ctypes

            self._libc = ctypes.CDLL(None)
            fd = self._libc.inotify_init1(os.O_NONBLOCK)
            if fd < 0:  # A user may have only 128 instances by default.
                return
            self._fd = move_descriptor(fd)
            self._poller = select.poll()
            self._poller.register(self._fd, select.POLLIN)
            self._working = True

    def watch(self, folder: str) -> None:
        if self._working:
            added = self._libc.inotify_add_watch(self._fd, os.fsencode(folder), _ANY_CHANGE)
            self._working = added >= 0

    def may_have_changed(self) -> bool:
        return not self._working or bool(self._poller.poll(0))

    def reset(self) -> None:
        with suppress(OSError):
            while self._working and os.read(self._fd, 65536):
                pass


class Workspace:
    """A folder that tasks work in, with a record of what it held before they did."""

    def __init__(self, root: str, bundle: str, cwd: str, watched: bool) -> None:
        self.root = root
        self.folder = os.path.normpath(os.path.join(root, cwd))
        self._bundle = bundle
        self._watch = _ChangeWatch(watched)
        self._changed = False
        self._placed: dict[str, _FileStatus] = {}
        self._record_contents()
        self.shipped = self._files()
        """Each file's size and time, which a copy keeps, by its path inside the bundle."""

    def place(self, relative_path: str, source: str) -> str:
        """Copies an item's input file to that path from `folder`, and returns where it is.

        `clean` removes it. It counts as written only if the task changes it. Raises ValueError if
        the path leads out of the workspace.
        """
        import shutil

        path = os.path.normpath(os.path.join(self.folder, relative_path))
        if not path.startswith(self.root + os.sep):
            raise ValueError(f"{relative_path} is outside the task's folder")
        self._changed = True
        os.makedirs(os.path.dirname(path), exist_ok=True)
        remove(path)
        shutil.copyfile(source, path)
        # A time in the past, so that a write in this very tick of the clock still shows.
        os.utime(path, (int(time.time()) - 1,) * 2)
        self._placed[path] = _file_status(os.lstat(path))
        return path

    def changed(self) -> bool:
        if not self._changed and self._watch.may_have_changed():
            self._watch.reset()
            self._changed = dict(_scan(self.root)) != self._contents
        return self._changed

    def may_have_changed(self) -> bool:
        """Since `files_written` was last called."""
        return self._watch.may_have_changed()

    def files_written(self) -> dict[str, int]:
        """The files that tasks have made or altered, with their sizes on disk. They stay."""
        self._watch.reset()
        written = {}
        for path, status in _scan(self.root):
            if stat.S_ISDIR(status[0]):
                self._watch.watch(path)
            elif status not in (self._contents.get(path), self._placed.get(path)):
                written[path] = max(status[2], _BLOCK_BYTES)
        return written

    def clean(self) -> list[str]:
        """Undoes every change, and returns the files that had been made or altered.

        Raises OSError if the files cannot be put back as they were.
        """
        if not self.changed():
            return []
        found = dict(_scan(self.root))
        changed = [path for path, status in found.items() if self._contents.get(path) != status]
        placed, self._placed = self._placed, {}
        for path in changed:
            remove(path)
        for path in self._contents:
            source = self._bundle + path[len(self.root) :]
            if not os.path.lexists(path) and os.path.exists(source):
                copy(source, path)
        self._record_contents()
        if self._files() != self.shipped:
            raise OSError(f"{self._bundle} has changed since this runner started")
        files = (path for path in changed if not stat.S_ISDIR(found[path][0]))
        return [path for path in files if placed.get(path) != found[path]]

    def _files(self) -> dict[str, _FileStatus]:
        start = len(self.root) + 1
        return {path[start:]: status[2:] for path, status in self._contents.items() if status[2:]}

    def _record_contents(self) -> None:
        os.makedirs(self.folder, exist_ok=True)
        self._contents = dict(_scan(self.root))
        for path, status in self._contents.items():
            if stat.S_ISDIR(status[0]):
                self._watch.watch(path)
        self._watch.reset()
        self._changed = False


def _scan(root: str) -> Iterator[tuple[str, _FileStatus]]:
    """Everything under `root`, each folder before its contents."""
    paths = [root]
    while paths:
        path = paths.pop()
        with suppress(OSError):
            status = os.lstat(path)
            if stat.S_ISDIR(status.st_mode):
                yield path, (status.st_mode, status.st_ino)
                paths += (f"{path}/{name}" for name in os.listdir(path) if name != "__pycache__")
            else:
                yield path, _file_status(status)


def _file_status(status: os.stat_result) -> _FileStatus:
    return status.st_mode, status.st_ino, status.st_size, status.st_mtime_ns
