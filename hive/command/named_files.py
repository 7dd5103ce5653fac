"""Finds the files and folders that a command names once an item is filled in.

They travel with that item, unless the job's bundle has them.
"""

import glob
import hashlib
import os
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from hive.bundle.choosing.contents import BundleContents, PlacedPath
from hive.bundle.choosing.ignore_rules import RESULTS, is_secret, leads_home
from hive.bundle.paths import name_from_here
from hive.bundle.project import holds_everything
from hive.bundle.scanning.command_words import BUILD_TOOLS
from hive.bundle.snapshot import FileSnapshot
from hive.command.placeholders import literal
from hive.command.shell import ShellWord
from hive.command.template import CommandTemplate, read_command
from hive.errors import InputError
from hive.limits import GIB, KIB, MIB
from hive.runner.command.errors import CommandError
from hive.runner.command.plan import Placeholder, Word, fill_word
from hive.system.paths import HAS_BACKSLASHES, is_absolute, portable, portable_mode
from tasksupport._paths import change_paths
from tasksupport._values import BlobFolder, ItemWithFiles, TooLarge

MAX_ITEM_FILES = 10_000
"""Each adds a blob's name to the messages that carry the task."""
MAX_FOLDER_BYTES = 2 * GIB
"""A word may match a large folder by chance, as `--split {}` may match `train`."""
_SMALL_FILE_BYTES = 48 * KIB
_ALL_SMALL_BYTES = 64 * MIB
"""A small file of `--files` goes inside its item, since a blob costs more than most programs do."""
_REMEMBERED_FILES = 4096
_REMEMBERED_FOLDERS = 64
_SEPARATORS = re.compile(r"""\A-[A-Za-z](?=[^A-Za-z]|\Z)|[\s=,:@'"()]""")
"""Around a path inside a word, as in --in=PATH, -iPATH and open('PATH')."""
_NAMES_A_PATH = re.compile(r"-[CfI]|--(\w*file|directory)")
"""Options of build tools whose value is an input."""


class NamedFiles:
    """The paths in one command. With `--cwd` they are the drone's own, and `travel` is False."""

    def __init__(
        self,
        template: CommandTemplate,
        own_files: Collection[Path],
        project: Path | None,
        travel: bool,
    ):
        """`own_files` are the items of `--files`."""
        words = _possible_paths(template)
        self._code = list(template.code_in_items()) if travel else []
        self._fixed = [word for word in words if travel and literal(word.word)]
        self._varying = [word for word in words if travel and literal(word.word) is None]
        self._items_in_folder = Counter(os.path.dirname(name_from_here(f)) for f in own_files)
        self._small_bytes = min(_SMALL_FILE_BYTES, _ALL_SMALL_BYTES // max(1, len(own_files)))
        self._here = os.getcwd()
        self._project = os.path.normcase(os.path.join(project, "")) if project else ""
        self.withheld: Collection[Path] = ()
        """Files that must not travel, by their absolute paths."""
        self._shipped: Collection[Path] = ()

    def fixed_files(self) -> list[str]:
        """The files that it reads whatever the item, as paths from the current folder."""
        paths = (path for word in self._fixed if not word.written for path in _paths(word, "", 0))
        return list(dict.fromkeys(filter(self._can_travel, paths)))

    def fixed_folders(self) -> tuple[str, ...]:
        """The folders that exist here and that it may write into whatever the item."""
        starts = (word.word[0] for word in self._varying if isinstance(word.word[0], str))
        paths = [path for word in self._fixed for path in _paths(word, "", 0)]
        paths += (os.path.dirname(portable(start)) for start in starts if not is_absolute(start))
        return tuple(sorted(set(filter(None, map(_existing_folder, paths)))))

    def paths_above(self, items: Iterable[object]) -> set[Path]:
        """What it names outside the current folder. The bundle must have room for those."""
        paths = [path for word in self._fixed for path in _paths(word, "", 0)]
        paths += (fill_word(word.word[:1], "", 0) + "x" for word in self._varying if _climbs(word))
        for number, item in enumerate(items if self._varying else (), 1):
            if ".." in str(item):
                words = self._words_for(item, number)
                paths += (path for word in words for path in _paths(word, item, number))
        heights = {os.path.normpath(path).split(os.sep).count("..") for path in paths}
        return {Path(os.path.abspath("../" * height + "x")) for height in heights if height}

    def may_name_any(self, numbers: range) -> bool:
        """False if no number can lead to a file or folder, so that a range can travel as one."""
        for word in self._varying:
            parts = (
                "[-0-9]*" if isinstance(part, Placeholder) else part
                for part in word.pattern or _escaped(word.word)
            )
            start = re.match(r".*?\[-0-9\]\*[^/]*", "".join(parts), re.DOTALL)
            if start and _is_ours(start[0], self._project) and next(glob.iglob(start[0]), None):
                return bool(numbers)
        return False

    def send_with(
        self, shipped: Collection[Path], store: BlobFolder, notify: Callable[[str], None]
    ) -> None:
        """Call this before `attach`. `shipped` are the files of the bundle."""
        self._shipped, self._store = shipped, store
        self._digest = lru_cache(_REMEMBERED_FILES)(lambda path, stamp: store.add(path))
        self._notify = notify
        self._listed = lru_cache(_REMEMBERED_FOLDERS)(self._list_contents)

    def attach(self, item: object, number: int) -> object:
        """The item, together with what it names if that is anything."""
        own_file = ""
        if isinstance(item, Path):
            item, own_file = item.as_posix(), name_from_here(item)
        elif HAS_BACKSLASHES:
            item = change_paths(item, _portable_if_found, in_place=False)
        files = {own_file} if own_file else set()
        folders = set()
        for word in self._words_for(item, number):
            for path in _paths(word, own_file or item, number, self._project):
                if self._can_travel(path) and not word.written:
                    files.add(path)
                elif folder := _existing_folder(path):
                    is_read = folder == path and self._is_read(word, path)
                    inner_files, inner_folders = self._contents(path) if is_read else ((), [folder])
                    files.update(inner_files)
                    folders.update(inner_folders)
        if not (files or folders):
            return item
        sent = (path for path in sorted(files) if path == own_file or not self._is_shipped(path))
        folders -= set(map(os.path.dirname, files))
        content = self._read_if_small(own_file) if own_file else None
        stored = tuple(self._stored(path, content if path == own_file else None) for path in sent)
        return ItemWithFiles(item, stored, tuple(sorted(folders)), own_file, content)

    def files_of(self, item: object, number: int) -> list[str]:
        """The existing files that the command names for this item, other than as its output."""
        item = item.as_posix() if isinstance(item, Path) else item
        read = (word for word in self._words_for(item, number) if not word.written)
        return [
            path
            for word in read
            for path in _paths(word, item, number, self._project)
            if os.path.isfile(path)
        ]

    def _words_for(self, item: object, number: int) -> Iterator[ShellWord]:
        """Those that depend on the item. An item that is itself a command adds its own."""
        yield from self._varying
        for word in self._code:
            with suppress(CommandError, InputError):  # the item's task will fail, and say why
                code = fill_word(word, item, number)
                yield from _possible_paths(read_command(["bash", "-c", code], False, None))

    def _can_travel(self, path: str) -> bool:
        is_withheld = self.withheld and Path(os.path.abspath(path)) in self.withheld
        return os.path.isfile(path) and not is_withheld

    def _is_shipped(self, path: str) -> bool:
        return Path(os.path.normpath(os.path.join(self._here, path))) in self._shipped

    def _is_read(self, word: ShellWord, folder: str) -> bool:
        """A folder that holds this one, or several items, is taken for the place of the output."""
        holds_all = set(folder.split("/")) == {".."} or self._items_in_folder[folder] > 1
        return not holds_all and not word.written

    def _contents(self, top: str) -> tuple[list[str], list[str]]:
        """Its files and folders as they are now, since items may come long after one another."""
        if not self._listed(top)[2].is_current():
            self._listed.cache_clear()
        return self._listed(top)[:2]

    def _list_contents(self, top: str) -> tuple[list[str], list[str], FileSnapshot]:
        """A folder that is too large has none, so that it is plainly missing."""
        if not self._can_list(top):
            return [], [], FileSnapshot()
        if holds_everything(top):
            self._notify(f"the folder {top} stays here, as it holds far more than a job needs")
            return [], [], FileSnapshot()
        files: list[str] = []
        folders, size, seen = [], 0, BundleContents(FileSnapshot(), Path(self._store.path))
        for placed, is_folder in seen.walk(PlacedPath.at(top), self._keep):
            path = portable(placed.source)
            if is_folder:
                folders.append(path)
            elif self._can_travel(path) and not self._is_shipped(path):
                files.append(path)
                size += os.path.getsize(path)
            if len(files) > MAX_ITEM_FILES or size > MAX_FOLDER_BYTES:
                self._notify(
                    f"the folder {top} stays here, as it has over {MAX_ITEM_FILES:,} files or "
                    f"{MAX_FOLDER_BYTES // GIB} GiB. If the command reads it, name the files "
                    "that it needs, or keep it on the drones and use --cwd"
                )
                return [], [], FileSnapshot()
        return files, folders, seen.snapshot

    def _keep(self, folder: str, names: list[str]) -> Iterator[str]:
        for name in names:
            stays = name == RESULTS or is_secret(name.rstrip("/")) or leads_home(folder, name)
            if not stays and (name[-1] != "/" or self._can_list(f"{folder}/{name[:-1]}")):
                yield name

    def _can_list(self, folder: str) -> bool:
        if not (readable := os.access(folder, os.R_OK | os.X_OK)):
            self._notify(f"the folder {folder} stays here, as you have no permission to read it")
        return readable

    def _read_if_small(self, path: str) -> bytes | None:
        with suppress(OSError), open(path, "rb") as file:  # `_stored` reports it
            if len(content := file.read(self._small_bytes + 1)) <= self._small_bytes:
                return content
        return None

    def _stored(self, path: str, content: bytes | None) -> tuple[str, str, int]:
        """With `content`, it needs no blob."""
        try:
            if content is not None:
                digest = hashlib.sha256(content).hexdigest()
            else:
                digest = self._digest(path, FileSnapshot().stamp(path) or object())
                if not os.path.exists(self._store.locate(digest)):
                    digest = self._store.add(path)  # it was deleted to make room
            return path, digest, portable_mode(path, os.stat(path))
        except (OSError, TooLarge) as error:
            reason = getattr(error, "strerror", None) or error
            raise InputError(f"cannot ship {path}: {reason}") from None


def _possible_paths(template: CommandTemplate) -> list[ShellWord]:
    return list(dict.fromkeys(path for word in _words_of(template) for path in _paths_in(word)))


def _words_of(template: CommandTemplate) -> Iterator[ShellWord]:
    """A target of `make` counts as written: a fresh copy of it would pass for up to date."""
    for command in template.commands:
        builds, before = False, ""
        for word in command:
            text = "".join(part for part in word.word if isinstance(part, str))
            is_target = builds and "=" not in text and not _NAMES_A_PATH.fullmatch(before)
            varies = literal(word.word) is None
            yield word._replace(written=True) if is_target and varies else word
            builds, before = builds or (not varies and os.path.basename(text) in BUILD_TOOLS), text


def _paths_in(whole: ShellWord) -> Iterator[ShellWord]:
    """The word, and each piece of it that could be a path."""
    if whole.word:
        yield whole
    piece: list[str | Placeholder] = []
    for part in (*whole.word, " "):
        first, *later = _SEPARATORS.split(part) if isinstance(part, str) else [part]
        piece += [first] if first else []
        for text in later:
            if piece and tuple(piece) != whole.word:
                yield ShellWord(tuple(piece), None, whole.written)
            piece = [text] if text else []


def _paths(word: ShellWord, item: object, number: int, project: str = "") -> list[str]:
    """The paths that the word may stand for, from here. An absolute one must be in `project`."""
    paths = []
    with suppress(CommandError):  # the item's task will fail, and say why
        paths.append(fill_word(word.word, item, number))
        if word.pattern:
            escaped = (
                part if isinstance(part, str) else glob.escape(part.text(item, number))
                for part in word.pattern
            )
            pattern = "".join(escaped)
            paths += glob.glob(pattern) if _is_ours(pattern, project) else []
    ours = (path for path in paths if _is_ours(path, project))
    return [name_from_here(p) if is_absolute(p) else portable(os.path.normpath(p)) for p in ours]


def _portable_if_found(text: str) -> str | None:
    """So that `{/}` and the like work on an item that is a Windows path."""
    is_path = text.find("\\") > 0 and text.strip(".\\") and os.path.exists(text)
    return portable(text) if is_path else text


def _is_ours(path: str, project: str) -> bool:
    if is_absolute(path):
        return bool(project) and os.path.normcase(os.path.normpath(path)).startswith(project)
    return bool(path)


def _existing_folder(path: str) -> str:
    """The deepest folder on the way to `path`, or itself, that exists. Empty for the current."""
    while path not in ("", ".") and not os.path.isdir(path):
        path = os.path.dirname(path)
    return "" if path == "." else path


def _climbs(word: ShellWord) -> bool:
    return isinstance(word.word[0], str) and portable(word.word[0]).startswith("../")


def _escaped(word: Word) -> Word:
    return tuple(glob.escape(part) if isinstance(part, str) else part for part in word)
