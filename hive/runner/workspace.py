"""A runner's own copy of the bundle. Tasks work in it, and it is put back as it was after each."""

import errno
import os
import stat
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from ..system.files import changed_ns, is_folder, patiently, remove_tree
from ..system.folder_watch import new_watch
from ..system.paths import USUALLY_IGNORES_CASE, check_names

BYTECODE = "__pycache__"
_CLOCK_TICK_NS = 20_000_000
"""Two writes that are closer than this may leave a file with the same time."""

_FileStatus = tuple[int, ...]


def copy(source: str, target: str) -> None:
    """Copies a file or a tree, which its owner can then write to."""
    import shutil

    if os.path.isdir(source):
        os.makedirs(target)
        for name in os.listdir(source):
            copy(os.path.join(source, name), os.path.join(target, name))
    else:
        status = os.stat(source)
        shutil.copyfile(source, target)
        os.utime(target, ns=(status.st_atime_ns, status.st_mtime_ns))
        os.chmod(target, status.st_mode | stat.S_IWUSR)


def relative_name(path: str | os.PathLike[str], folder: str | os.PathLike[str]) -> str:
    """With slashes on every system."""
    return os.path.relpath(path, folder).replace(os.sep, "/")


def _refuse_other_spelling(path: str, source: str, shown: str) -> None:
    """Raises OSError if `path` leads to a different file, whose name differs in case."""
    import filecmp

    folder, name = os.path.split(path)
    if name not in os.listdir(folder) and not filecmp.cmp(path, source, shallow=False):
        reason = "this disk ignores case, and the task has another file of that name"
        raise FileExistsError(errno.EEXIST, reason, shown)


def is_as_placed(status: os.stat_result) -> bool:
    """Tells an unchanged input from a written file, in the folder of a runner that has died."""
    return status.st_mtime_ns % 10**9 == _mark_of_placed(status)


def _mark_of_placed(status: os.stat_result) -> int:
    """A part of a second that depends on the inode, since gzip and `cp -p` pass a time on."""
    return status.st_ino % 9_999_991 * 100 + 100


class Change(NamedTuple):
    """A file that a task may have written or has deleted, or an empty folder that it has made."""

    name: str
    """As the user would write it, from the folder that the task started in."""
    path: str
    status: os.stat_result | None
    """None if it was deleted. For a link to a file in the workspace, that file's."""
    original_mode: int | None
    """The mode of the file that the task was given at this path, if it was given one."""


class Workspace:
    """A folder that tasks work in, with a record of what it held before they did.

    Where the folder can be watched, the cost is that of the paths that were touched.
    """

    def __init__(self, root: str, bundle: str, cwd: str, watched: bool) -> None:
        self.root = root
        self.folder = os.path.normpath(os.path.join(root, cwd))
        self.bundle = bundle
        self._watch = new_watch(watched)
        self._placed: dict[str, _FileStatus] = {}
        self._placed_folders: set[str] = set()
        self._differences: dict[str, os.stat_result | None] = {}
        """What was last seen at each path that is not as `_contents` has it."""
        self._looked_at = 0
        self.looks = 0
        """Rises whenever the folder is looked at, because it may have changed."""
        self._recent: set[str] = set()
        """The paths that may have changed since `recent_changes` or `clean`."""
        os.makedirs(self.folder, exist_ok=True)
        self._contents = {path: _summary(status) for path, status in self._scan(root)}
        start = len(root) + 1
        self.shipped = {path[start:]: kept[2:] for path, kept in self._contents.items() if kept[2:]}
        """Each file's size and time, which a copy keeps, by its path inside the bundle."""

    def place(self, relative_path: str, source: str, mode: int | None = None) -> str:
        """Copies an item's input file to that path from `folder`, and returns where it is.

        `clean` removes it. It counts as written only if the task changes it. Raises ValueError if
        the path leads out of the workspace.
        """
        import shutil

        check_names(relative_path)
        path = os.path.normpath(os.path.join(self.folder, relative_path))
        if not path.startswith(self.root + os.sep):
            raise ValueError(f"{relative_path} is outside the task's folder")
        if USUALLY_IGNORES_CASE and os.path.isfile(path):
            _refuse_other_spelling(path, source, relative_path)
        os.makedirs(os.path.dirname(path), exist_ok=True)
        remove_tree(path)
        shutil.copyfile(source, path)
        if mode is not None:
            os.chmod(path, mode & 0o777 | stat.S_IRUSR)
        # A time in the past, so that a write in this very tick of the clock still shows.
        placed_at = (int(time.time()) - 2) * 10**9 + _mark_of_placed(os.lstat(path))
        os.utime(path, ns=(placed_at, placed_at))
        self._placed[path] = _summary(os.lstat(path))
        return path

    def has_placed(self, relative_path: str) -> bool:
        return os.path.normpath(os.path.join(self.folder, relative_path)) in self._placed

    def unplace(self, relative_path: str) -> None:
        """Removes a file that was placed, unless it has been changed or hides a shipped one."""
        path = os.path.normpath(os.path.join(self.folder, relative_path))
        with suppress(KeyError, OSError):
            if self._placed[path] == _summary(os.lstat(path)) and path not in self._contents:
                os.unlink(path)
                del self._placed[path]

    def place_folder(self, relative_path: str) -> None:
        """Makes a folder that the user has too. `clean` removes it, and it is no change."""
        check_names(relative_path)
        path = os.path.normpath(os.path.join(self.folder, relative_path))
        if path.startswith(self.root + os.sep) and not os.path.isdir(path):
            os.makedirs(path)
            self._placed_folders.add(path)

    def is_untouched(self) -> bool:
        """Whether it is known that nothing has happened since the last of its `looks`."""
        return not self._watch.may_have_changed()

    def changed(self) -> bool:
        if self._watch.may_have_changed():
            self._recent |= self._look()
        return bool(self._differences or self._placed)

    def changes(self) -> list[Change]:
        """All that tasks have done since the last `clean`."""
        if not self.changed():
            return []
        return self._as_changes(self._differences.keys() | self._placed.keys())

    def recent_changes(self) -> dict[str, Change | None]:
        """By path, what may have happened since the last call. None is for nothing worth telling.

        This is for a pool's worker, whose folder is never cleaned.
        """
        if not (self._recent or self._watch.may_have_changed()):
            return {}
        changes = self.unsent()
        paths, self._recent = self._recent, set()
        return dict.fromkeys(paths) | {change.path: change for change in changes}

    def unsent(self) -> list[Change]:
        """The changes since the last `recent_changes` or `clean`."""
        self.changed()
        return self._as_changes(self._recent & self._differences.keys())

    def clean(self) -> list[str]:
        """Undoes every change, and returns the files that had been made or altered.

        Raises OSError if the files cannot be put back as they were.
        """
        if not self.changed():
            return []
        found, self._differences = self._differences, {}
        placed, self._placed = self._placed, {}
        self._placed_folders.clear()
        paths = sorted(found.keys() | placed.keys())  # each folder before what it holds
        for path in paths:
            patiently(partial(_remove_whole, path))
        for path in sorted(self._contents_at(paths)):
            self._restore(path)
        if self.changed():
            raise OSError(f"{self.root} cannot be cleaned, or something still writes to it")
        self._recent.clear()
        return [
            path
            for path, status in found.items()
            if status and not stat.S_ISDIR(status.st_mode)
            if path not in placed or placed[path] != _summary(status)
        ]

    def _restore(self, path: str) -> None:
        before = self._contents[path]
        if before[2:]:
            copy(self.bundle + path[len(self.root) :], path)
        else:
            os.mkdir(path)
            self._watch.watch(path)
        self._contents[path] = _summary(os.lstat(path))
        if self._contents[path][2:] != before[2:]:
            raise OSError(f"{self.bundle} has changed since this runner started")

    def _look(self) -> set[str]:
        """Brings `_differences` up to date, and returns the paths that may have changed anew."""
        settled, self._looked_at = self._looked_at - _CLOCK_TICK_NS, time.time_ns()
        self.looks += 1
        touched = self._watch.take()
        tops = _outermost({self.root} if touched is None else touched)
        found = {path: status for top in tops for path, status in self._scan(top)}
        paths = {*tops, *found, *self._contents_at(tops)}
        if folders := [top for top in tops if self._was_folder(top)]:
            paths.update(_inside(self._differences, folders))
        anew = set()
        for path in paths:
            status, is_known = found.get(path), path in self._differences
            before = self._differences.pop(path, None)
            if self._contents.get(path) != (status and _summary(status)):
                self._differences[path] = status
                if is_known and _has_stayed(before, status, settled):
                    continue
            anew.add(path)
        return anew

    def _was_folder(self, path: str) -> bool:
        seen = self._differences.get(path)
        return stat.S_ISDIR(seen.st_mode if seen else self._contents.get(path, (0,))[0])

    def _contents_at(self, paths: Iterable[str]) -> set[str]:
        """What the workspace began with at these paths, or inside them."""
        known = {path for path in paths if path in self._contents}
        folders = [path for path in known if not self._contents[path][2:]]
        return known.union(_inside(self._contents, folders)) if folders else known

    def _as_changes(self, paths: set[str]) -> list[Change]:
        changes = []
        for path in paths:
            status = self._differences.get(path)
            given = self._placed.get(path) or self._contents.get(path, ())
            if status and _summary(status) == given:
                continue
            mode = stat.S_IMODE(given[0]) if given[2:] else None
            if status is None and mode is None:
                continue
            if status and stat.S_ISDIR(status.st_mode) and not self._is_new_and_empty(path):
                continue
            if status and stat.S_ISLNK(status.st_mode):
                status = self._status_of_target(path) or status
            changes.append(Change(relative_name(path, self.folder), path, status, mode))
        return changes

    def _is_new_and_empty(self, folder: str) -> bool:
        if folder in self._placed_folders or folder in self._contents:
            return False
        if any(path.startswith(folder + os.sep) for path in self._placed):
            return False
        with suppress(OSError), os.scandir(folder) as entries:
            return next(entries, None) is None
        return False

    def _status_of_target(self, link: str) -> os.stat_result | None:
        target = os.path.realpath(link)
        inside = target.startswith(os.path.realpath(self.root) + os.sep)
        return os.stat(target) if inside and os.path.isfile(target) else None

    def _scan(self, top: str) -> Iterator[tuple[str, os.stat_result]]:
        """Everything at or under `top`. It has each folder watched before it lists it."""
        paths = [] if top.endswith(os.sep + BYTECODE) else [top]
        while paths:
            path = paths.pop()
            with suppress(OSError):
                status = os.lstat(path)
                yield path, status
                if not is_folder(status):
                    self._watch.watch_file(path, status)
                else:
                    if ~status.st_mode & (stat.S_IRUSR | stat.S_IXUSR):
                        os.chmod(path, status.st_mode | stat.S_IRUSR | stat.S_IXUSR)
                    self._watch.watch(path)
                    paths += (path + os.sep + name for name in os.listdir(path) if name != BYTECODE)


def _remove_whole(path: str) -> None:
    remove_tree(path)
    if os.path.lexists(path):  # as on Windows while it is open
        raise PermissionError(f"{path} cannot be removed")


def _outermost(paths: set[str]) -> set[str]:
    """Leaves out those inside another, which a task may also have replaced by a link."""

    def is_inside_another(path: str) -> bool:
        while path := path.rpartition(os.sep)[0]:
            if path in paths:
                return True
        return False

    return {path for path in paths if not is_inside_another(path)}


def _has_stayed(before: os.stat_result | None, now: os.stat_result | None, settled: int) -> bool:
    if before is None or now is None:
        return before is now
    return _summary(before) == _summary(now) and changed_ns(before) == changed_ns(now) < settled


def _inside(paths: Iterable[str], folders: Iterable[str]) -> list[str]:
    starts = tuple(folder + os.sep for folder in folders)
    return [path for path in paths if path.startswith(starts)]


def _summary(status: os.stat_result) -> _FileStatus:
    """What changes when a file is written, or a folder replaced. Only a file's has four parts."""
    if stat.S_ISDIR(status.st_mode):
        return status.st_mode, status.st_ino
    return status.st_mode, status.st_ino, status.st_size, status.st_mtime_ns
