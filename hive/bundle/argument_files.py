"""Sends the files that one task's arguments name along with that task."""

import os
import stat
from collections.abc import Callable, Collection, Sequence
from functools import cached_property, lru_cache
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

from hive.bundle.choosing.data_allowance import MAX_BYTES
from hive.bundle.choosing.ignore_rules import HIVE, IgnoreRules, is_secret
from hive.bundle.client_python import is_environment
from hive.bundle.paths import name_from_here
from hive.bundle.project import holds_everything
from hive.bundle.snapshot import FileSnapshot
from hive.errors import InputError
from hive.sizes import size_text
from hive.system.paths import is_absolute, is_within, portable, portable_mode, why_forbidden
from tasksupport._blobs import BlobFolder
from tasksupport._paths import change_paths
from tasksupport._shared import NamedFile, WithFiles

if TYPE_CHECKING:
    from hive.bundle.build import Bundle

MAX_FOLDER_ENTRIES = 256
"""Each file adds a blob's name to the messages that carry the task."""
MAX_TASK_FILES = 10_000
_MAX_FOR_BUNDLE = 64
"""Each means a new bundle, and so new runners."""
_REMEMBERED_FILES = 4096


class ArgumentFiles:
    """One for each job or pool. Any thread may use it."""

    def __init__(
        self,
        store: BlobFolder,
        warn: Callable[[str], None],
        relative: bool,
        origins: Sequence[str] = (),
    ) -> None:
        """It looks at relative paths if `relative`, and at absolute ones under `origins`."""
        self.for_bundle: dict[str, None] = {}
        """Folders that are too full to go with a task."""
        self.top = os.getcwd()
        """A folder that holds all the files. The bundle's top must be it, or above it."""
        self._is_final = False
        """The bundle will not be built again, so those two can no longer change."""
        self._shipped: Collection[Path] = ()
        self.store = store
        self._warn = warn
        self._relative = relative
        self._origins = origins
        self._warned: set[str] = set()
        self._absolute_bytes = 0
        self._digest = lru_cache(_REMEMBERED_FILES)(self._store_file)

    @property
    def version(self) -> tuple[str, int]:
        """When it changes, the bundle must be built again."""
        return self.top, len(self.for_bundle)

    def settle(self, sample: object) -> None:
        """Makes room for what a map's first item names, before its only bundle is built."""
        for text in self.paths_in(sample):
            self._has_room_for(os.path.abspath(text))
        self._is_final = True

    def use_with(self, bundle: "Bundle") -> None:
        """What that has at the same path need not go with a task."""
        self._shipped = bundle.files if bundle.working == Path.cwd() else ()
        if self._is_final and bundle.working == Path.cwd():
            self.top = str(bundle.top)

    def paths_in(self, value: object) -> list[str]:
        """The existing files and folders that it names, as it names them."""
        found: dict[str, None] = {}

        def note(text: str) -> str | None:
            if is_absolute(text):
                wanted = any(is_within(os.path.normpath(text), top) for top in self._origins)
            else:
                wanted = self._relative
            try:
                if not (wanted and os.access(text, os.R_OK) and not _is_alias(text)):
                    return None
            except ValueError:
                return None
            found[text] = None
            return text

        change_paths(value, note)
        return list(found)

    def attach(self, value: object) -> object:
        """The value; or if it names files, what loads as it once they are in the task's folder."""
        files = () if type(value) is int else self.files_for(value)
        return WithFiles(value, files) if files else value

    def files_for(self, value: object) -> tuple[NamedFile, ...]:
        files: list[NamedFile] = []
        for text in self.paths_in(value):
            path = os.path.abspath(text)
            if is_within(os.getcwd(), path) or holds_everything(path):
                continue
            if self._rules.excludes(path):
                files += [(name_from_here(path), "", 0)] * os.path.isdir(path)
            elif text in self.for_bundle:
                continue
            elif len(entries := self._entries(path)) > MAX_FOLDER_ENTRIES:
                self._add_to_bundle(text, entries)
            elif not (is_absolute(text) or self._has_room_for(path)):
                self._warn_once("..", f"{text} is outside the job's folder. Ship it")
            elif len(files) > MAX_TASK_FILES:
                self._warn_once(
                    "", f"A task names over {MAX_TASK_FILES:,} files. Ship their folder"
                )
            else:
                files += self._stored(text, entries)
        return tuple(files)

    @cached_property
    def _rules(self) -> IgnoreRules:
        return IgnoreRules((HIVE,), None, FileSnapshot(), None, hidden_files=True)

    def _entries(self, path: str) -> list[str]:
        """It and what it holds, or at least more than a task may take."""
        entries = [path]
        for folder in entries:  # The list grows.
            if len(entries) > MAX_FOLDER_ENTRIES:
                break
            if os.path.isdir(folder) and os.access(folder, os.R_OK) and not is_environment(folder):
                with os.scandir(folder) as inner:
                    wanted = (e.path for e in inner if not self._stays(e))
                    entries += sorted(islice(wanted, MAX_FOLDER_ENTRIES + 1))
        return entries

    def _stays(self, entry: os.DirEntry[str]) -> bool:
        clutter = entry.is_dir() and (entry.name[0] == "." or entry.name == "__pycache__")
        return clutter or is_secret(entry.name) or self._rules.excludes(entry.path)

    def _stored(self, text: str, entries: list[str]) -> list[NamedFile]:
        snapshot = FileSnapshot()
        found = {path: status for path in entries if (status := snapshot.watch(path))}
        folders = [path for path, status in found.items() if stat.S_ISDIR(status.st_mode)]
        files = {
            path: status
            for path, status in found.items()
            if stat.S_ISREG(status.st_mode) and Path(path) not in self._shipped
        }
        if sum(status.st_size for status in files.values()) > MAX_BYTES:
            self._warn_once(
                text, f"{text} stays here, as it is over {size_text(MAX_BYTES)}. Ship it"
            )
            return []
        # Drones that share the disk have no use for these, and a whole job's may be far too much.
        if is_absolute(text) and self._absolute_bytes > MAX_BYTES:
            self._warn_once(
                "/",
                f"Calls have named {size_text(MAX_BYTES)} of files by absolute paths, and no more "
                "are sent. Unless the drones have them, use relative paths, or ship them",
            )
            return []
        stored = [(name_from_here(folder), "", 0) for folder in folders]
        for path, status in files.items():
            key = path, snapshot.stamp(path) or object(), is_absolute(text) * status.st_size
            if not os.path.exists(self.store.locate(digest := self._digest(*key))):
                digest = self._store_file(*key)  # it was deleted to make room
            stored.append((name_from_here(path), digest, portable_mode(path, status)))
        return stored

    def _store_file(self, path: str, stamp: object, absolute_bytes: int) -> str:
        """`stamp` is there to keep the versions of a file apart in the cache."""
        self._absolute_bytes += absolute_bytes
        try:
            return self.store.add(path)
        except OSError as error:
            raise InputError(f"Cannot ship {path}, which a task names: {error.strerror}.") from None

    def _has_room_for(self, path: str) -> bool:
        same_drive = os.path.splitdrive(path)[0].lower() == os.path.splitdrive(self.top)[0].lower()
        if same_drive and not (self._is_final or is_within(path, self.top)):
            self.top = os.path.commonpath([self.top, path])
        return is_within(path, self.top)

    def _add_to_bundle(self, text: str, entries: list[str]) -> None:
        if not self._is_final and len(self.for_bundle) < _MAX_FOR_BUNDLE:
            self.for_bundle[text] = None
        elif not any(Path(entry) in self._shipped for entry in entries):
            self._warn_once("full", f"{text} holds over {MAX_FOLDER_ENTRIES} files. Ship it")

    def _warn_once(self, about: str, start: str) -> None:
        if about not in self._warned and len(self._warned) < 5:
            self._warned.add(about)
            self._warn(f"{start} with --dep, or deps=[...] in Python, if the tasks need that.")


def _is_alias(text: str) -> bool:
    """Windows finds `nul` in every folder, and takes `data.` and `...` for other names."""
    return bool(why_forbidden(portable(text).rpartition("/")[2]))
