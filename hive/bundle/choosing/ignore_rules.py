"""Decides which files stay behind when Hive ships a folder that the user did not give to --dep."""

import os
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from hashlib import sha256
from typing import TYPE_CHECKING, NamedTuple, TypeVar, cast

from hive.bundle.choosing.contents import name_under
from hive.bundle.choosing.memo import BuildMemo
from hive.bundle.project import holds_everything
from hive.bundle.snapshot import FileSnapshot
from hive.system.paths import is_within

if TYPE_CHECKING:
    from pathspec import Pattern

T = TypeVar("T")

GIT, HIVE = ".gitignore", ".hiveignore"
RESULTS = "hive-out/"
_SECRETS = re.compile(r"\.env(rc|[.-].*)?")


class _IgnoreFile(NamedTuple):
    """The text of one ignore file, and the folder that its patterns start from."""

    folder: str
    name: str
    text: str


class _Line(NamedTuple):
    """One line of an ignore file.

    pathspec lets a pattern match all that is under a matching folder. That folder has been judged
    already, and perhaps brought back by another file, so `name` and `depth` rule such matches out.
    """

    ignores: bool
    folders_only: bool
    name: "Pattern"
    path: "Pattern | None"
    depth: int | None


class IgnoreRules:
    """The ignore files of some names, with the rule that hidden files and `hive-out` stay.

    As in Git, the nearest file with a matching pattern decides. Any `.hiveignore` outranks every
    `.gitignore`, and only it can bring a hidden file back.
    """

    def __init__(
        self,
        names: Sequence[str],
        project: str | None,
        snapshot: FileSnapshot,
        memo: BuildMemo | None,
        hidden_files: bool = False,
    ) -> None:
        """`hidden_files` lets those ship, as a folder of data may need them, but not folders."""
        self._names = names
        self._hidden_files = hidden_files
        self._project = project
        self._snapshot = snapshot
        self._memo = memo
        self._files: dict[str, list[_IgnoreFile]] = {}

    def keep(self, folder: str, names: list[str]) -> list[str]:
        """A filter for `BundleContents.walk`."""
        files = self._files_for(folder)

        def find_ignored() -> list[str]:
            return [name for name in names if self._is_ignored(files, folder, name)]

        ignored = set(self._remembered(f"in {folder}", files, names, find_ignored))
        return [name for name in names if name not in ignored and not leads_home(folder, name)]

    def excludes(self, path: str) -> bool:
        """Whether an ignore file matches the file or folder, or a folder above it."""
        folder, name = os.path.split(path)
        name += "/" * os.path.isdir(path)
        while name.strip("/"):
            files = self._files_for(folder)
            judge = partial(_first_verdict, files, folder, name)
            if self._remembered(f"at {folder}/{name}", files, [], judge):
                return True
            if folder == self._project:
                break
            folder, name = os.path.dirname(folder), os.path.basename(folder) + "/"
        return False

    def _remembered(
        self, question: str, files: list[_IgnoreFile], names: list[str], work_out: Callable[[], T]
    ) -> T:
        if not (files and self._memo):
            return work_out()
        stamp = sha256(ascii((files, names)).encode()).hexdigest()[:32]
        key = f"{self._names} {self._hidden_files} {question}"
        return cast("T", self._memo.get(key, stamp, work_out))

    def _is_ignored(self, files: list[_IgnoreFile], folder: str, name: str) -> bool:
        if not self._stays_by_default(name):
            return bool(_first_verdict(files, folder, name))
        own = [file for file in files if file.name == HIVE]
        return is_secret(name) or _first_verdict(own, folder, name) is not False

    def _stays_by_default(self, name: str) -> bool:
        if self._hidden_files and not name.endswith("/"):
            return is_secret(name)
        return name.startswith(".") or name == RESULTS

    def _files_for(self, folder: str) -> list[_IgnoreFile]:
        """Those that apply in the folder, the one that decides first."""
        if folder not in self._files:
            own = [file for name in self._names if (file := self._read(folder, name))]
            found = own + self._inherited(folder)
            self._files[folder] = sorted(found, key=lambda file: file.name != HIVE)
        return self._files[folder]

    def _inherited(self, folder: str) -> list[_IgnoreFile]:
        parent = os.path.dirname(folder)
        if self._project and folder != self._project and is_within(folder, self._project):
            return self._files_for(parent)  # a repository inside the project is part of it
        if os.path.exists(os.path.join(folder, ".git")) or holds_everything(folder):
            return []
        if folder == self._project and self.excludes(folder):
            return []  # rules that ignore the whole project are not meant for what is in it
        files = self._files_for(parent)
        return [file for file in files if file.name == HIVE or not holds_everything(file.folder)]

    def _read(self, folder: str, name: str) -> _IgnoreFile | None:
        path = os.path.join(folder, name)
        if not os.path.isfile(path):
            return None
        self._snapshot.watch(path)
        with open(path, "rb") as file:
            content = file.read()
        return _IgnoreFile(folder, name, _decoded(content))


def is_secret(name: str) -> bool:
    """Whether a file of this name ships only when the user names it."""
    return bool(_SECRETS.fullmatch(name))


def _decoded(content: bytes) -> str:
    """PowerShell's `>` writes UTF-16, and old editors on Windows a code page."""
    if content[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return content.decode("utf-16", "replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        # The file names may be in that code page too, so each line is there in both readings.
        lines = content.splitlines()
        return "".join(f"{os.fsdecode(b)}\n{b.decode('cp1252', 'replace')}\n" for b in lines)


def leads_home(folder: str, name: str) -> bool:
    """Whether it is a link to the home folder, or to another that holds far too much."""
    if not name.endswith("/"):
        return False
    path = os.path.join(folder, name[:-1])
    return os.path.islink(path) and holds_everything(path)


def _first_verdict(files: list[_IgnoreFile], folder: str, name: str) -> bool | None:
    for file in files:
        path = name_under(file.folder, os.path.join(folder, name))
        if (verdict := _verdict(file.text, path)) is not None:
            return verdict
    return None


def _verdict(text: str, path: str) -> bool | None:
    """What the last line that matches the path says, if any does. A folder's path ends in `/`."""
    is_folder, path = path.endswith("/"), path.rstrip("/")
    name, depth = path.rpartition("/")[2], path.count("/")
    for line in reversed(_parsed(text)):
        if (
            line.name.match_file(name)
            and (is_folder or not line.folders_only)
            and line.depth in (None, depth)
            and (line.path is None or line.path.match_file(path))
        ):
            return line.ignores
    return None


@lru_cache(maxsize=256)
def _parsed(text: str) -> list[_Line]:
    from pathspec import GitIgnoreSpec  # slow to import, and not needed while nothing changes

    lines = []
    for line in re.split("[\r\n]+", text):
        pattern = re.sub(r"(?<!\\) +$", "", line).removeprefix("!")
        body = pattern.removesuffix("/")
        if line.startswith("#") or not body.strip("/"):
            continue
        with suppress(ValueError, re.error):  # Git too takes a bad pattern to match nothing
            last, whole = "/" + body.rpartition("/")[2], "/" + body.removeprefix("/")
            name, path = GitIgnoreSpec.from_lines([last, whole]).patterns
            anchored = "/" in body
            fixed = anchored and "**" not in body.split("/")
            depth = whole.count("/") - 1 if fixed else None
            ignores, folders_only = not line.startswith("!"), pattern.endswith("/")
            lines.append(_Line(ignores, folders_only, name, path if anchored else None, depth))
    return lines
