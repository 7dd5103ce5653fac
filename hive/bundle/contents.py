"""The table of what goes into a bundle, and where.

A *place* is the absolute path at which a file would sit if the bundle were laid over the user's
machine. Most files keep their real path, so relative paths between them keep working. The folders
that all places share are cut off at the end.
"""

import os
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from hive.bundle import archive
from hive.bundle.snapshot import FileSnapshot
from hive.errors import InputError
from hive.limits import GIB

_NEVER_SHIPPED = frozenset(
    {"__pycache__", ".git", ".hg", ".svn", ".DS_Store", ".ipynb_checkpoints", ".tox", ".nox"}
    | {".mypy_cache", ".pytest_cache", ".ruff_cache", archive.MANIFEST}
)
_SIZE_ADVICE = "Name only what the tasks need, or keep the data on the drones and use --cwd."


class PlacedPath(NamedTuple):
    """A file or folder of the user's, and its place."""

    source: Path
    place: Path

    @classmethod
    def at(cls, path: Path) -> "PlacedPath":
        return cls(path, path)

    @property
    def parent(self) -> "PlacedPath":
        return PlacedPath(self.source.parent, self.place.parent)

    def child(self, name: str) -> "PlacedPath":
        return PlacedPath(self.source / name, Path(os.path.normpath(self.place / name)))


class BundleContents:
    """The files and folders chosen so far, checked against the limits as they are added."""

    def __init__(self, snapshot: FileSnapshot, blob_folder: Path) -> None:
        self._blob_folder = blob_folder.resolve()
        self.snapshot = snapshot
        self.files: dict[Path, Path] = {}
        """The source of the file at each place."""
        self._folders: dict[Path, Path] = {}
        self._bytes = 0

    def add_file(self, file: PlacedPath) -> None:
        if (other := self.files.get(file.place)) is not None:
            if other != file.source and not other.samefile(file.source):
                raise _clash(file.place, other, file.source)
            return
        self.snapshot.watch(file.source)
        self.files[file.place] = file.source
        self._bytes += file.source.stat().st_size
        self._check_limits(file.source)

    def add_folder(self, folder: PlacedPath) -> list[PlacedPath]:
        """Adds all that is in it, and returns the files."""
        files = []
        for placed, is_folder in self.walk(folder):
            if is_folder:
                self._folders[placed.place] = placed.source
                self._check_limits(placed.source)
            else:
                self.add_file(placed)
                files.append(placed)
        return files

    def walk(
        self, folder: PlacedPath, above: tuple[Path, ...] = ()
    ) -> Iterator[tuple[PlacedPath, bool]]:
        """The folder and what it holds, each with whether it is a folder. Links are followed."""
        real = folder.source.resolve()
        if real == self._blob_folder or any(ancestor.is_relative_to(real) for ancestor in above):
            return
        self.snapshot.watch(folder.source)
        yield folder, True
        for name in sorted(set(os.listdir(folder.source)) - _NEVER_SHIPPED):
            child = folder.child(name)
            try:
                mode = child.source.stat().st_mode
            except OSError:
                if child.source.is_symlink():
                    continue
                raise
            if stat.S_ISREG(mode):
                yield child, False
            elif stat.S_ISDIR(mode) and not _is_environment(child.source):
                yield from self.walk(child, (*above, real))

    def top(self, *places: Path) -> Path:
        """The deepest folder that holds every place, and these too."""
        folders = (place for place in places if place not in self.files)
        parents = {place.parent for place in self.files}
        return Path(os.path.commonpath([*folders, *parents, *self._folders]))

    def entries(self, top: Path, *folders: Path) -> dict[str, Path | None]:
        """The source of each name in the archive; None for a folder."""
        sources = {**self._folders, **self.files}
        if reserved := sources.get(top / archive.MANIFEST):
            raise InputError(f"{reserved} has a name that Hive keeps for itself. Rename it.")
        for place, source in sources.items():
            if len(place.parts) - len(top.parts) > archive.MAX_DEPTH:
                raise InputError(
                    f"{source} is over {archive.MAX_DEPTH} folders deep. {_SIZE_ADVICE}"
                )
        parents = {place.parent: source for place, source in sources.items()}
        for parent, source in (*self._folders.items(), *parents.items()):
            for above in (parent, *parent.parents):
                if above in self.files:
                    raise _clash(above, self.files[above], source)
        places = (place for place in (*sources, *folders) if place != top)
        return {place.relative_to(top).as_posix(): self.files.get(place) for place in places}

    def _check_limits(self, latest: Path) -> None:
        if self._bytes > archive.MAX_BYTES:
            limit = f"{archive.MAX_BYTES / GIB:g} GiB"
        elif len(self.files) + len(self._folders) > archive.MAX_ENTRIES:
            limit = f"{archive.MAX_ENTRIES:,} files"
        else:
            return
        raise InputError(f"With {latest}, the job would ship more than {limit}. {_SIZE_ADVICE}")


def _is_environment(folder: Path) -> bool:
    return os.path.exists(folder / "pyvenv.cfg") or os.path.exists(folder / "conda-meta")


def _clash(place: Path, first: Path, second: Path) -> InputError:
    return InputError(
        f"{first} and {second} would both ship as {place.name}. "
        "Rename one, or start the job from a folder that holds both."
    )
