"""Ships the existing files and folders that arguments and code name, within limits."""

import glob
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from fnmatch import fnmatchcase
from itertools import islice
from typing import NamedTuple

from hive.bundle.choosing.contents import BundleContents, PlacedPath
from hive.bundle.choosing.data_allowance import MAX_BYTES, DataAllowance, Entries, as_dep, shown
from hive.bundle.choosing.ignore_rules import IgnoreRules, is_secret
from hive.bundle.client_python import is_environment
from hive.bundle.project import holds_everything
from hive.bundle.scanning.path_references import PathReferences, Use
from hive.bundle.scanning.scope import HERE, UNKNOWN
from hive.limits import MIB
from hive.system.paths import (
    HAS_BACKSLASHES,
    USUALLY_IGNORES_CASE,
    is_absolute,
    is_within,
    portable,
)

MAX_GUESSED_BYTES = 256 * MIB
"""For a folder or a pattern in code, which may not be meant as a path at all."""
_MAX_WATCHED = 64
"""Names of files that do not exist yet. A pool looks at each of them again for every call."""
_FILE_NAME = re.compile(r"[\w./ -]+\.[A-Za-z]\w{0,7}")
_PLAIN = "\2"
"""Texts that sort before this start with HERE or UNKNOWN."""
_STEM = re.compile(r"[^\W_]{2}|\.[^\W_]")


class ShippingRules(NamedTuple):
    """What stays behind, by how a folder comes to ship."""

    project: IgnoreRules
    """For a project, and for any folder that holds the code or the current folder."""
    package: IgnoreRules
    named: IgnoreRules


class DataFiles:
    """Resolves names against the user's disk. What is too large is left out, with a notice."""

    def __init__(
        self,
        contents: BundleContents,
        working: PlacedPath | None,
        project: str | None,
        rules: ShippingRules,
        allowance: DataAllowance,
    ) -> None:
        """`working` is None when tasks run in a folder of the drone's."""
        self.used_working = False
        """Something has shipped for a path that is relative to the current folder."""
        self.shipped_project = ""
        """Where set, code cannot bring in what that project's ignore files exclude."""
        self.new_programs: list[PlacedPath] = []
        """Files that were named one by one, and may name others. The caller empties it."""
        self._contents = contents
        self._allowance = allowance
        self._working = working
        self._project = project
        self._rules = rules
        self._watches_left = _MAX_WATCHED
        self._listings: dict[str, frozenset[str]] = {}
        self._done: set[tuple[object, ...]] = set()
        self._bases: dict[PlacedPath, None] = {}
        """Folders that are named but do not ship whole. A bare name may mean a file in them."""
        self._tried: dict[Use, set[str]] = defaultdict(set)
        self._tails: set[str] = set()
        self.ignored: set[str] = set()
        """Files that code names, and that an ignore file keeps from shipping."""

    def add_argument(self, text: str, folder: PlacedPath | None = None) -> bool:
        """A path that the user typed, which ships even if it is ignored. Says if it exists."""
        start, text = folder or self._working, portable(text)
        if not start or not text or "\0" in text:
            return False
        before = len(self._contents.files)
        path = start.child(text)
        exists = os.path.exists(os.path.join(start.source, text))
        if exists:
            self._add_path(path, typed=True)
        elif glob.has_magic(text):
            self._add_pattern(start, text, Use.LIST, typed=True)
        self._make_parent(path, start)
        self.used_working |= len(self._contents.files) > before or exists
        return exists

    def add_value(self, text: str, folder: PlacedPath | None = None) -> None:
        """A path that the running program holds. It counts as one in its code would."""
        if start := folder or self._working:
            self._add(start, portable(text), Use.MENTION, False)

    def add_references(self, paths: PathReferences, folder: PlacedPath) -> None:
        """`folder` is that of the file whose code names them."""
        for name, texts in paths.items():
            if (use := Use(name)) is Use.COMMAND:
                continue
            if HAS_BACKSLASHES:
                texts = list(map(portable, texts))
            for text in [text for text in texts if text < _PLAIN]:
                if text[0] == HERE:
                    self._add(folder, f".{text[1:]}", use, True)
                elif text.startswith(f"{UNKNOWN}/"):
                    self._add_tail(text[2:], use, folder)
            if self._working:
                self._add_relative(texts, use, self._working, folder)

    def _add_relative(
        self, texts: list[str], use: Use, working: PlacedPath, folder: PlacedPath
    ) -> None:
        """Most strings are no paths, and a large project has very many, so this must be quick."""
        new = set(texts) - self._tried[use]
        self._tried[use] |= new
        for text in sorted(new):
            if not text.startswith((HERE, f"{UNKNOWN}/")):
                self.used_working |= self._add(working, text, use, False)
        if use in (Use.MENTION, Use.READ):
            # The code may join it to its own folder in some way that is not understood.
            self._tails.update(text for text in new if text >= _PLAIN and UNKNOWN not in text)
            beside = self._listing(folder.source)
            for text in [text for text in texts if text.partition("/")[0] in beside]:
                self._add(folder, text, Use.MENTION, False, watch=False)

    def add_package_data(self, package: PlacedPath) -> None:
        entries = self._contents.walk(package, self._rules.package.keep)
        self._allowance.add(package.source, entries, MAX_GUESSED_BYTES)

    def finish(self) -> None:
        """Looks for the names whose folder was unknown in the folders that other code names."""
        for base in list(self._bases):
            for text in sorted(self._tails):
                self._add(base, text, Use.MENTION, False, watch=False)
        self._tell_ignored()

    def note_wildcards(self, words: list[str]) -> None:
        """For a shell script, in which a pattern that matches nothing is no error."""
        for word in words if self._working and self.shipped_project else ():
            if "*" in word and _STEM.search(word) and not is_absolute(word):
                paths = map(os.path.abspath, islice(glob.iglob(word), _MAX_WATCHED))
                self.ignored.update(filter(self._is_excluded, paths))

    def _tell_ignored(self) -> None:
        """Code may do without a file and give another answer, so no failure would show it."""
        known = {*self._contents.files.values(), *self._allowance.left_out} if self.ignored else ()
        paths = (path for path in sorted(self.ignored) if path not in known)
        left = [p for p in paths if os.path.isfile(p) and not self._rules.named.excludes(p)]
        if left:
            name, more = shown(left[0]), f" (as do {len(left) - 1:,} more)" * (len(left) > 1)
            self._allowance.tell(
                f"The code names {name}, which is ignored and so stays here{more}. If the tasks "
                f"read it: {as_dep(left[0])}. If not, list it in .hiveignore."
            )

    def _add_tail(self, text: str, use: Use, folder: PlacedPath) -> None:
        if use not in (Use.MENTION, Use.READ, Use.LIST) or not text.strip(f"{UNKNOWN}/*"):
            return
        text = re.sub(r"\*+", UNKNOWN, text) if use is Use.LIST else text
        self._tails.add(text)
        if UNKNOWN not in text.partition("/")[0]:
            project = PlacedPath.at(self._project) if self._project else None
            for start in filter(None, (self._working, folder, project)):
                if self._add(start, text, Use.MENTION, False, watch=False):
                    self.used_working |= start is self._working

    def _add(self, start: PlacedPath, text: str, use: Use, sure: bool, watch: bool = True) -> bool:
        """`sure` says that the text is a path. Returns whether anything has that name."""
        first = text.partition("/")[0]
        is_pattern = UNKNOWN in text or use is Use.LIST or "*." in text
        in_any_case = USUALLY_IGNORES_CASE and use is Use.READ  # then only the disk can tell
        if not (is_pattern or in_any_case or first in self._listing(start.source)):
            if watch and self._watches_left and use is Use.READ:
                self._watch_for(start, text)
            return False
        if (key := (start, text, use)) in self._done or is_absolute(text):
            return False
        self._done.add(key)
        if use in (Use.WRITE, Use.FOLDER):
            return self._make_folder(start, text)
        if is_pattern:
            pattern = text if use is Use.LIST or "*." in text else glob.escape(text)
            use = Use.READ if sure and use is Use.MENTION else use
            return self._add_pattern(start, pattern.replace(UNKNOWN, "*"), use, typed=False)
        path = start.child(text)
        if not os.path.exists(path.source):
            self._watch_for(start, text)
        elif not self._is_wide(path, start):
            if use is not Use.APPEND and self._is_excluded(path.source):
                self.ignored.add(path.source)
            self._add_path(path, typed=False)
            self._make_parent(path, start)
            return True
        return self._make_parent(path, start)

    def _watch_for(self, start: PlacedPath, text: str) -> None:
        if self._watches_left and _FILE_NAME.fullmatch(text):
            self._watches_left -= 1
            self._contents.snapshot.watch(start.child(text).source)

    def _make_folder(self, start: PlacedPath, text: str) -> bool:
        """The folder that code writes to is there if it is here, but without its files."""
        path = start.child(text.partition(UNKNOWN)[0] + UNKNOWN * (UNKNOWN in text))
        folder = path if os.path.isdir(path.source) else path.parent
        if self._is_wide(folder, start) or not self._add_empty(folder):
            return False
        self._bases[folder] = None
        return True

    def _make_parent(self, path: PlacedPath, start: PlacedPath) -> bool:
        return not self._is_wide(path.parent, start) and self._add_empty(path.parent)

    def _add_empty(self, folder: PlacedPath) -> bool:
        if not os.path.isdir(folder.source) or folder.place in self._contents.files:
            return False
        self._contents.add_entries([(folder, True)])
        return True

    def _add_path(self, path: PlacedPath, typed: bool) -> None:
        if (path, typed) in self._done or (not typed and self._is_excluded(path.source)):
            return
        self._done.add((path, typed))
        if os.path.isdir(path.source):
            self._add_folder(path, typed)
        elif is_secret(path.name) and not typed:
            self._allowance.tell(
                f"{shown(path.source)} stays here, as it may hold secrets. "
                f"To ship it: {as_dep(path.source)}"
            )
        elif os.path.isfile(path.source):
            added = self._allowance.add(path.source, [(path, False)], MAX_BYTES, one_file=True)
            self.new_programs += [path] if added and path.place in self._contents.files else []

    def _add_folder(self, folder: PlacedPath, typed: bool) -> None:
        if holds_everything(folder.source):
            self._note_home(folder.source)
        elif not is_environment(folder.source):
            entries = self._contents.walk(folder, self._rules_for(folder, typed).keep)
            most = MAX_BYTES if typed else MAX_GUESSED_BYTES
            if not self._allowance.add(folder.source, entries, most):
                self._bases[folder] = None

    def _add_pattern(self, start: PlacedPath, pattern: str, use: Use, typed: bool) -> bool:
        parts = [part for part in pattern.split("/") if part]
        fixed = next((at for at, p in enumerate(parts) if glob.has_magic(p)), len(parts) - 1)
        folder, parts = start.child("/".join(parts[:fixed]) or "."), parts[fixed:]
        wide = self._is_wide(folder, start)
        if not os.path.isdir(folder.source) or (wide and not _is_specific(parts, use)):
            return False
        takes_all = wide and not _STEM.search(re.sub(r"\[.*?\]", "", "/".join(parts)))
        if holds_everything(folder.source) and (takes_all or "**" in parts):
            self._note_home(folder.source)
            return False
        rules = self._rules.project if takes_all else self._rules.named
        matches = self._matches(folder, parts, rules, whole_folders=not takes_all)
        if self.shipped_project and not typed:
            matches = self._unless_ignored(matches, use is Use.LIST and not takes_all)
        before = len(self._contents.files)
        name = os.path.join(folder.source, *parts)
        most = MAX_BYTES if typed else MAX_GUESSED_BYTES
        if not self._allowance.add(name, matches, most, advised=folder.source):
            self._bases[folder] = None
        elif not (wide or self._is_excluded(folder.source)):
            return self._add_empty(folder)
        return len(self._contents.files) > before

    def _matches(
        self, folder: PlacedPath, parts: list[str], rules: IgnoreRules, whole_folders: bool
    ) -> Iterator[tuple[PlacedPath, bool]]:
        if not os.access(folder.source, os.R_OK | os.X_OK):
            return
        if parts[0] == "**":
            for inner, is_folder in self._contents.walk(folder, rules.keep):
                if is_folder:
                    yield from self._matches(inner, parts[1:] or ["*"], rules, False)
            return
        # Listing a folder of data finds its hidden files. Those around the code are settings.
        hides = parts[0][0] != "." and (
            is_within(os.getcwd(), folder.source) or holds_everything(folder.source)
        )
        for name in rules.keep(folder.source, self._contents.listing(folder.source)):
            if (hides and name[0] == ".") or not fnmatchcase(name.rstrip("/"), parts[0]):
                continue
            match = folder.child(name)
            if not name.endswith("/"):
                yield from [] if parts[1:] else [(match, False)]
            elif is_environment(match.source):
                continue
            elif parts[1:]:
                yield from self._matches(match, parts[1:], rules, whole_folders)
            else:
                yield from (
                    self._contents.walk(match, rules.keep) if whole_folders else [(match, True)]
                )

    def _unless_ignored(self, matches: Entries, tell: bool) -> Iterator[tuple[PlacedPath, bool]]:
        for path, is_folder in matches:
            if path.place in self._contents.files or not self._is_excluded(path.source):
                yield path, is_folder
            elif tell and not is_folder and path.source not in self._allowance.left_out:
                tell = False
                self._allowance.tell(
                    f"The code lists files such as {shown(path.source)}, which are ignored and "
                    f"so stay here. To ship them: {as_dep(path.parent.source)}"
                )

    def _note_home(self, folder: str) -> None:
        self._allowance.tell(
            f"{folder} holds far more than a job needs, so it stays here. "
            "Name the files that the tasks read with --dep."
        )

    def _rules_for(self, folder: PlacedPath, typed: bool) -> IgnoreRules:
        if self._working and is_within(self._working.source, folder.source):
            return self._rules.project
        in_project = self.shipped_project and is_within(folder.source, self.shipped_project)
        return self._rules.package if in_project and not typed else self._rules.named

    def _is_excluded(self, path: str) -> bool:
        in_project = self.shipped_project and is_within(path, self.shipped_project)
        return (self._rules.package if in_project else self._rules.named).excludes(path)

    def _is_wide(self, path: PlacedPath, start: PlacedPath) -> bool:
        """Whether it is only the start of other paths, as `Path(__file__).parent` is."""
        inner = (start.source, os.getcwd()) if start not in self._bases else (os.getcwd(),)
        return any(is_within(each, path.source) for each in inner)

    def _listing(self, folder: str) -> frozenset[str]:
        if folder not in self._listings:
            self._listings[folder] = frozenset()
            with suppress(OSError):
                self._listings[folder] = frozenset([*os.listdir(folder), ".", ".."])
        return self._listings[folder]


def _is_specific(parts: list[str], use: Use) -> bool:
    """Whether a text with unknown pieces says enough to pick files out of a whole project."""
    stem, suffix = os.path.splitext(parts[0])
    has_suffix = bool(_FILE_NAME.fullmatch(f"x{suffix}"))
    if use is Use.LIST or (use is not Use.MENTION and has_suffix):
        return True
    return bool(_STEM.search(stem)) and (has_suffix or len(parts) > 1 or use is Use.READ)
