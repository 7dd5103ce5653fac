"""The table of what goes into a bundle, and where.

A *place* is the absolute path at which a file would sit if the bundle were laid over the user's
machine. Most files keep their real path, so relative paths between them keep working. The folders
that all places share are cut off at the end.

Paths are strings here, since `pathlib` would take most of the time for a project of many files.
"""

import os
import stat
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from hive.bundle.client_python import is_environment
from hive.bundle.snapshot import FileSnapshot
from hive.bundle.storage import archive
from hive.bundle.storage.archive import ArchiveFile
from hive.errors import InputError
from hive.limits import GIB
from hive.sizes import size_text
from hive.system.paths import USUALLY_IGNORES_CASE, is_within, portable, portable_mode

_NEVER_SHIPPED = frozenset(
    {"__pycache__", ".git", ".hg", ".svn", ".DS_Store", ".ipynb_checkpoints", ".tox", ".nox"}
    | {".mypy_cache", ".pytest_cache", ".ruff_cache", archive.MANIFEST}
)
_NAMED_LARGEST = 3


class PlacedPath(NamedTuple):
    """A file or folder of the user's, and its place. Both are absolute."""

    source: str
    place: str

    @classmethod
    def at(cls, path: str | Path) -> "PlacedPath":
        return cls(str(path), str(path))

    @property
    def parent(self) -> "PlacedPath":
        return PlacedPath(os.path.dirname(self.source), os.path.dirname(self.place))

    @property
    def name(self) -> str:
        return os.path.basename(self.source)

    def child(self, name: str) -> "PlacedPath":
        """`name` may be any relative path. As for the system, `..` leaves a link's target."""
        before, dots, after = portable(name).rpartition("..")
        if dots and before[-1:] in ("", "/") and after[:1] in ("", "/"):
            source = os.path.realpath(os.path.join(self.source, before + dots)) + after
        else:
            source = os.path.join(self.source, name)
        return PlacedPath(
            os.path.normpath(source), os.path.normpath(os.path.join(self.place, name))
        )


Filter = Callable[[str, list[str]], Iterable[str]]
"""Given a folder and the names in it, those of folders ending in `/`, returns the ones to keep."""


class BundleContents:
    """The files and folders chosen so far."""

    def __init__(self, snapshot: FileSnapshot, blob_folder: Path) -> None:
        self._blob_folder = os.path.realpath(blob_folder)
        self.snapshot = snapshot
        self.files: dict[str, str] = {}
        """The source of the file at each place."""
        self.made: dict[str, bytes] = {}
        """By place, content that ships instead of whatever its source holds."""
        self.bytes = 0
        self.advice = "Name only what the tasks need, or keep the data on the drones and use --cwd."
        """What to do about a bundle that is too large."""
        self._folders: dict[str, str] = {}
        self._statuses: dict[str, os.stat_result] = {}
        self._spelled: Callable[[str], str] = str

    def add_file(self, file: PlacedPath) -> None:
        if (other := self.files.get(file.place)) is not None:
            if other != file.source and not os.path.samefile(other, file.source):
                raise _clash(file.place, other, file.source)
            return
        status = self.snapshot.watch(file.source) or os.stat(file.source)
        self.files[file.place], self._statuses[file.place] = file.source, status
        self.bytes += status.st_size
        self._check_count()

    def add_made(self, file: PlacedPath, content: bytes) -> None:
        """Adds a file with this content. Its source need not exist."""
        self.files[file.place], self.made[file.place] = file.source, content
        self._statuses.pop(file.place, None)
        self.bytes += len(content)

    def add_entries(self, entries: Iterable[tuple[PlacedPath, bool]]) -> list[PlacedPath]:
        """Adds what `walk` has found, and returns the files."""
        files = []
        for placed, is_folder in entries:
            if is_folder:
                self._folders[placed.place] = placed.source
                self._check_count()
            else:
                self.add_file(placed)
                files.append(placed)
        return files

    def walk(
        self, folder: PlacedPath, keep: Filter | None = None, above: tuple[str, ...] = ()
    ) -> Iterator[tuple[PlacedPath, bool]]:
        """The folder and what it holds, each with whether it is a folder. Links are followed."""
        real = os.path.realpath(folder.source)
        if real == self._blob_folder or any(is_within(ancestor, real) for ancestor in above):
            return
        yield folder, True
        source, place = os.path.join(folder.source, ""), os.path.join(folder.place, "")
        names = self.listing(folder.source)
        for name in keep(folder.source, names) if keep else names:
            if not name.endswith("/"):
                yield PlacedPath(source + name, place + name), False
            elif not is_environment(source + name):
                inner = PlacedPath(source + name[:-1], place + name[:-1])
                yield from self.walk(inner, keep, (*above, real))

    def listing(self, folder: str) -> list[str]:
        """The names of its plain files, and with a `/` those of its folders."""
        self.snapshot.watch(folder)
        names = []
        with os.scandir(folder) as entries:
            for entry in entries:
                try:
                    if entry.name not in _NEVER_SHIPPED and (entry.is_file() or entry.is_dir()):
                        names.append(entry.name + "/" * entry.is_dir())
                except OSError:
                    if not entry.is_symlink():
                        raise
        return sorted(names)

    def top(self, *places: str) -> str:
        """The deepest folder that holds every place, and these too."""
        folders = (place for place in places if place not in self.files)
        top = shared_folder({*folders, *self._parents(), *self._folders})
        if USUALLY_IGNORES_CASE:
            from hive.bundle.choosing.spellings import Spellings

            every = (*places, *self.files, *self._folders)
            self._spelled = Spellings(top, (name_under(top, place) for place in every)).of
        return top

    def name_of(self, top: str, place: str) -> str:
        """Its name in the bundle. Call `top` first."""
        return self._spelled(name_under(top, place))

    def filled_folders(self) -> set[str]:
        """The places of all the folders that have a file somewhere under them."""
        return _with_ancestors(self._parents())

    def entries(self, top: str, working: str) -> tuple[list[ArchiveFile], list[str]]:
        """The files, and the names of the empty folders. Raises InputError past a limit."""
        if self.bytes > archive.MAX_BYTES:
            raise InputError(
                f"The job would ship more than {archive.MAX_BYTES / GIB:g} GiB. "
                f"The largest: {self.largest()}. {self.advice}"
            )
        if reserved := self.files.get(os.path.join(top, archive.MANIFEST)):
            raise InputError(f"{reserved} has a name that Hive keeps for itself. Rename it.")
        folders = {working, *self._folders}
        filled = _with_ancestors({*self._parents(), *map(os.path.dirname, folders)})
        for place in self.files.keys() & (filled | folders):
            inside = (s for p, s in (self.files | self._folders).items() if is_within(p, place))
            others = (source for source in inside if source != self.files[place])
            raise _clash(place, self.files[place], next(others, place))
        named = {self.name_of(top, place): place for place in sorted(self.files)}
        files = [self._archived(place, name) for name, place in named.items()]
        empty = sorted({self.name_of(top, place) for place in folders - filled} - {"."})
        for name in (*(file.name for file in files), *empty):
            if name.count("/") >= archive.MAX_DEPTH:
                deep = os.path.join(top, name)
                raise InputError(f"{deep} is over {archive.MAX_DEPTH} folders deep. {self.advice}")
        return files, empty

    def by_age(self, top: str) -> list[list[str]]:
        """The names of the files, the oldest first, with those of one time in one list."""
        names: dict[int, list[str]] = {}
        for place, status in sorted(self._statuses.items()):
            names.setdefault(status.st_mtime_ns, []).append(self.name_of(top, place))
        return [names[time] for time in sorted(names)]

    def largest(self, by_count: bool = False) -> str:
        """Names the files or folders, as seen from the current one, that weigh the most."""
        here = os.getcwd()
        weights = Counter[str]()
        first: dict[str, str] = {}
        for place, status in self._statuses.items():
            source = self.files[place]
            path = name_under(here, source) if is_within(source, here) else source
            group = path.partition("/")[0] or os.path.dirname(path)
            weights[group] += 1 if by_count else status.st_size
            first[group] = os.path.commonpath([first.get(group, path), path])
        most = weights.most_common(_NAMED_LARGEST)
        return ", ".join(
            f"{first[group]} ({f'{weight:,} files' if by_count else size_text(weight)})"
            for group, weight in most
            if weight * 20 >= most[0][1]
        )

    def _archived(self, place: str, name: str) -> ArchiveFile:
        if (status := self._statuses.get(place)) is None:
            content = self.made[place]
            runs = content.startswith(b"#!")
            return ArchiveFile(name, self.files[place], len(content), runs, None, content)
        runs = bool(portable_mode(self.files[place], status) & stat.S_IXUSR)
        return ArchiveFile(name, self.files[place], status.st_size, runs, status)

    def _parents(self) -> set[str]:
        return set(map(os.path.dirname, self.files))

    def _check_count(self) -> None:
        if len(self.files) + len(self._folders) > archive.MAX_ENTRIES:
            raise InputError(
                f"The job would ship more than {archive.MAX_ENTRIES:,} files and folders. "
                f"The largest so far: {self.largest(by_count=True)}. {self.advice}"
            )


def shared_folder(paths: Collection[str]) -> str:
    """The deepest one that holds them all. Raises InputError if Windows has them on two drives."""
    try:
        return os.path.commonpath(list(paths))
    except ValueError:
        by_drive = {os.path.splitdrive(path)[0].lower(): path for path in sorted(paths)}
        first, second, *_ = by_drive.values()
        raise InputError(
            f"The job would ship files from two drives: {first} and {second}. Copy them to one, "
            "and start the job from a folder on that drive."
        ) from None


def name_under(top: str, place: str) -> str:
    """The POSIX path from `top` to a place that is within it."""
    return place[len(top) :].lstrip(os.sep).replace(os.sep, "/") or "."


def _with_ancestors(folders: Iterable[str]) -> set[str]:
    found: set[str] = set()
    for folder in folders:
        while folder not in found:
            found.add(folder)
            folder = os.path.dirname(folder)
    return found


def _clash(place: str, first: str, second: str) -> InputError:
    return InputError(
        f"{first} and {second} would both ship as {os.path.basename(place)}. "
        "Rename one, or start the job from a folder that holds both."
    )
