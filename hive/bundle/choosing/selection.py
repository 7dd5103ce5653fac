"""Gathers all that one job ships: code, data, the project, and the metadata of its packages."""

import os
import sys
from collections.abc import Collection, Iterable
from functools import partial
from pathlib import Path
from typing import Any

from hive.bundle.choosing import editables
from hive.bundle.choosing.contents import BundleContents, PlacedPath, name_under
from hive.bundle.choosing.data_allowance import DataAllowance
from hive.bundle.choosing.data_files import DataFiles, ShippingRules
from hive.bundle.choosing.deps import add_dep, place_deps
from hive.bundle.choosing.ignore_rules import GIT, HIVE, IgnoreRules
from hive.bundle.choosing.memo import BuildMemo
from hive.bundle.choosing.search_path import SearchPath, is_users_own, place_module
from hive.bundle.choosing.walker import DependencyWalker
from hive.bundle.client_python import ClientPython, is_environment
from hive.bundle.scanning import scan
from hive.bundle.scanning.command_words import (
    BUILD_TOOLS,
    MAKEFILES,
    CommandNames,
    is_shell_code,
    paths_in_word,
    read_shell,
    starts_python,
)
from hive.bundle.scanning.path_references import Use
from hive.bundle.scanning.scope import HERE, UNKNOWN
from hive.bundle.storage.archive import EXTRAS
from hive.limits import MIB
from hive.sizes import size_text
from hive.system.paths import HAS_BACKSLASHES, is_absolute, is_within
from tasksupport._options import Options

LARGE_PROJECT_BYTES = 100 * MIB
"""Past this, the user is told what is large."""
_PROJECT_ADVICE = "List what the tasks do not need in .hiveignore, or give --no-project."
_INSTALLERS_FILES = ("RECORD", "direct_url.json", "INSTALLER", "REQUESTED", "uv_cache.json")
"""They describe the installation on this machine."""


class Selection:
    """Is given a job's starting points, and follows them to all that they need."""

    def __init__(
        self,
        contents: BundleContents,
        options: Options,
        client: ClientPython,
        project: Path | None,
        beside: Path | None,
        work_here: bool,
        withheld: Collection[Path] = (),
    ) -> None:
        """`beside` goes first on sys.path. Tasks work there, but for `work_here` or a dep."""
        self.contents = contents
        self.client = client
        self.project = str(project) if project else None
        self._origins: dict[str, None] = {}
        """The folders under which an absolute path means the shipped file."""
        self._skips_appended = False
        self._memo = memo = BuildMemo(os.getcwd())
        self._room: set[str] = set()
        """Folders that must be inside the bundle, since files will be put there for a task."""
        placed_deps, working = place_deps(options.get("deps", []), beside or Path.cwd(), work_here)
        self.working = PlacedPath(os.getcwd(), working)
        added = [add_dep(contents, dep) for dep in placed_deps]
        self._beside = [PlacedPath.at(beside)] if beside else []
        of_deps = [root for dep in added for root in dep.searched]
        self._roots = [*self._beside, *of_deps, *(root for dep in added for root in dep.importable)]
        """The entries of sys.path that count as soon as anything under them ships."""
        # A project that is not installed still imports as it would be.
        last = [project / "src", *[project] * ("project" in options)] if project else []
        first = [*self._beside, *of_deps] if beside else []  # a running program has its own order
        self._search = SearchPath(client, first, [*of_deps, *map(PlacedPath.at, last)])
        self.walker = DependencyWalker(contents, self._search, self.working, memo)
        self._rules = ShippingRules(
            IgnoreRules((GIT, HIVE), self.project, contents.snapshot, memo),
            IgnoreRules((GIT, HIVE), self.project, contents.snapshot, memo, hidden_files=True),
            IgnoreRules((HIVE,), self.project, contents.snapshot, memo, hidden_files=True),
        )
        relative_to = None if "cwd" in options else self.working
        self.allowance = DataAllowance(contents, withheld)
        self.named = DataFiles(contents, relative_to, self.project, self._rules, self.allowance)
        self._installs = editables.editable_installs(client)
        self._metadata: set[str] = set()
        self._programs: dict[str, str] = {}
        self._project_modules: list[PlacedPath] = []
        self._runs_a_tool = False
        self._compares_times = False
        self._followed: set[PlacedPath] = set()
        for dep, placed, found in zip(options.get("deps", []), placed_deps, added, strict=True):
            # It has its base name, and this adds the path that works here.
            if ".." in dep.parts and not (dep.is_absolute() or found.modules or found.importable):
                add_dep(contents, placed._replace(place=self.working.child(str(dep)).place))
        for module in (module for dep in added for module in dep.modules):
            if module in placed_deps and module.source.endswith(".py"):
                self.walker.add_script(module)
            else:
                self.walker.add_module(module)

    def serve_pool(self, origins: Iterable[str]) -> None:
        """Files that code appends to stay, since each change would give the pool a new bundle."""
        self._origins = dict.fromkeys(origins)
        self._skips_appended = True

    def make_room_for(self, folder: str) -> None:
        if folder:
            self._room.add(folder)

    def leave_to_items(self, files: Collection[Path]) -> None:
        """They travel with their items, and so ship only if they are named one by one."""
        paths = {os.path.abspath(file) for file in files}
        self.allowance.left_out |= paths
        self._room.update(map(os.path.dirname, paths))

    def add_project(self) -> None:
        assert self.project is not None
        contents, before = self.contents, self.contents.bytes
        contents.advice, self.named.shipped_project = _PROJECT_ADVICE, self.project
        entries = contents.walk(PlacedPath.at(self.project), self._rules.project.keep)
        files = contents.add_entries(
            e for e in entries if e[0].source not in self.allowance.left_out
        )
        self._project_modules = [file for file in files if file.source.endswith(".py")]
        if (size := contents.bytes - before) > LARGE_PROJECT_BYTES:
            self.allowance.tell(
                f"The project takes {size_text(size)}, and every process on a drone gets a copy. "
                f"The largest: {contents.largest()}. {_PROJECT_ADVICE}"
            )

    def add_root(self, root: PlacedPath) -> None:
        self.walker.used_roots[root] = None

    def do_not_follow(self, file: PlacedPath) -> None:
        """Even if something names this program, what it names in turn does not ship."""
        self._followed.add(file)

    def add_argument(self, word: str) -> str:
        """Returns the word, so that `change_paths` can be given this method."""
        for text in paths_in_word(word):
            if not is_absolute(text):
                self.named.add_argument(text)
            elif self.project and is_within(path := os.path.normpath(text), self.project):
                self._add_absolute(path, self.project)
        return word

    def _add_absolute(self, path: str, origin: str) -> None:
        self._origins[origin] = None
        if path != origin and not any(map(is_environment, Path(path).parents)):
            self.named.add_argument(name_under(origin, path), PlacedPath.at(origin))

    def add_command(self, names: CommandNames, typed: bool) -> None:
        """A command in a file or a string counts as code does, and not as what the user typed."""
        paths = {Use.WRITE.value: list(filter(None, names.written))}
        if typed:
            for word in names.words:
                self.add_argument(word)
        else:
            texts = (text for word in names.words for text in paths_in_word(word))
            paths[Use.MENTION.value] = [text.replace("*", UNKNOWN) for text in texts]
        self.named.add_references(paths, self.working)
        for module in filter(None, names.modules):
            self.add_main_module(module)
        for code in names.code:
            found = scan.in_file("-c", os.fsencode(code))
            self.walker.add_references(found, self.working, (self.working,))
        words = (*names.words, *names.modules)
        self._compares_times |= not BUILD_TOOLS.isdisjoint(map(os.path.basename, words))
        for program in names.programs:
            self._add_program(program, typed)

    def add_main_module(self, module: str) -> None:
        """As `python -m` finds it."""
        known = set(self.walker.imports)
        for name in (module, f"{module}.__main__"):
            self.walker.add_import(name, (self.working,))
        top = module.partition(".")[0]
        self._runs_a_tool |= top in self.walker.imports - known or top in ("unittest", "doctest")

    def complete(self) -> None:
        """Follows all references, until they lead to nothing new."""
        walker, named, count = self.walker, self.named, None
        while count != (count := (len(self.contents.files), walker.queued)):
            walker.follow()
            self._add_found_by_finders()
            self._add_metadata()
            while walker.new_packages:
                if not is_within((package := walker.new_packages.pop()).source, self._shipped()):
                    named.add_package_data(package)
            self._add_named_in_code()
            while named.new_programs:
                self._follow_program(named.new_programs.pop())
            if self._runs_a_tool or walker.computes_imports:
                self._follow_whole_project()
        named.finish()
        self._memo.save()

    def layout(self) -> tuple[str, dict[str, Any]]:
        """The place of the bundle's top, and the manifest's fields that do not list contents."""
        search, filled = self._search, {*self.contents.filled_folders(), *self.contents.files}
        shipped = (root for root in (*search.early, *search.late) if self._is_in_project(root))
        used = {*self._roots, *self.walker.used_roots, *shipped}
        extras = PlacedPath.at(os.path.join(self.working.place, EXTRAS))
        ordered = [*search.early, *self._roots, extras, *search.late, *self.walker.used_roots]
        roots = (root for root in ordered if root in used or root == extras)
        path = list(dict.fromkeys(root.place for root in roots if root.place in filled))
        top = self.contents.top(self.working.place, *path, *self._origins, *self._room)
        name_of = partial(self.contents.name_of, top)
        fields: dict[str, Any] = {
            "path": [name_of(place) for place in path],
            "cwd": name_of(self.working.place),
        }
        # A new process finds what the environment gave this one, but not a script's siblings.
        inherited = set(map(str, self.client.path)) - {os.path.abspath(p) for p in sys.path[:1]}
        inherited.update(filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep)))
        own = {root.place for root in (*self._roots, *search.early)} - inherited
        extra = {
            "exported": [name_of(place) for place in path if place not in own],
            "programs": self._programs,
            "by_age": self.contents.by_age(top) if self._compares_times else [],
            "origins": [(o, name_of(o), os.stat(o).st_ino) for o in self._origins],
            "backslashes": HAS_BACKSLASHES,
        }
        return top, fields | {name: value for name, value in extra.items() if value}

    def _shipped(self) -> str:
        return self.named.shipped_project or HERE

    def _is_in_project(self, root: PlacedPath) -> bool:
        """A project's `src` that is itself a package is not meant for sys.path."""
        return is_within(root.source, self._shipped()) and not os.path.isfile(
            f"{root.source}/__init__.py"
        )

    def _add_named_in_code(self) -> None:
        while self.walker.new_paths:
            paths, folder = self.walker.new_paths.pop()
            if self._skips_appended:
                paths = {use: texts for use, texts in paths.items() if use != Use.APPEND}
            self.named.add_references(paths, folder)
            lines = paths.get(Use.COMMAND, [])
            own = [text for text in lines if text.startswith(HERE)]
            self.named.add_references({Use.MENTION.value: own}, folder)
            for line in lines:
                if HERE not in line:
                    self.add_command(read_shell(line.replace(UNKNOWN, "$_")), typed=False)

    def _add_program(self, name: str, typed: bool) -> None:
        """A console script of the user's own package, a tool from their environment, or `make`."""
        for install in self._installs:
            if name in editables.entry_points(install.metadata)[0]:
                self.walker.distributions.add(install.name)
                return
        script = self.client.executable.parent / os.path.basename(name)
        if name == "make" and typed:
            self.named.add_argument(next(filter(os.path.isfile, MAKEFILES), ""))
        elif typed and is_environment(script.parent.parent) and starts_python(str(script)):
            found = scan.in_file(str(script), scan.read_source(str(script)))
            for module in found.imports:
                self.walker.add_import(module)
            self._runs_a_tool = True

    def _follow_program(self, file: PlacedPath) -> None:
        """A file that is named may be run, and then needs what it imports or names in turn."""
        if file in self._followed:
            return
        self._followed.add(file)
        if file.source.endswith(".py") or starts_python(file.source):
            self.walker.add_program(file)
        elif is_shell_code(file.source):
            code = os.fsdecode(scan.read_source(file.source))
            before = set(self.named.ignored)
            self.add_command(names := read_shell(code), typed=False)
            if file.name in MAKEFILES:  # make builds what is missing, or says that it cannot
                self.named.ignored = before
            else:
                self.named.note_wildcards(names.words)

    def _follow_whole_project(self) -> None:
        """A tool such as pytest, or an import by a computed name, may reach any module."""
        for module in self._project_modules:
            if module.source in self.walker.visited:
                continue
            folders = name_under(self._shipped(), module.source).split("/")[:-1]
            if self._runs_a_tool or not {"tests", "test", "docs", "doc"}.intersection(folders):
                self.walker.add_module(module, (module.parent,))
        self._project_modules = []

    def _add_found_by_finders(self) -> None:
        walker = self.walker
        names, walker.unresolved = walker.unresolved, set()
        if not (names and any(install.has_finder() for install in self._installs)):
            return
        for name, (file, *folders) in editables.locate(self.client, names).items():
            placed = is_users_own(file) and place_module(name, file, self.working.place)
            if placed:
                root, module = placed
                self.add_root(root)
                walker.add_module(module)
                for folder in filter(os.path.isdir, folders):
                    walker.add_package(PlacedPath(folder, module.parent.place))
                walker.add_own(name.partition(".")[0])

    def _add_metadata(self) -> None:
        """Of the user's own distributions whose code ships, or whose version code asks for."""
        asked = set(map(editables.normalised, self.walker.distributions))
        extras = os.path.join(self.working.place, EXTRAS)
        for install in self._installs:
            if install.metadata not in self._metadata and (
                install.name in asked
                or install.source == self.named.shipped_project
                or any(is_within(file, install.source) for file in self.walker.visited)
            ):
                place = os.path.join(extras, os.path.basename(install.metadata))
                self._add_distribution(PlacedPath(install.metadata, place))
        for root in list(self.walker.used_roots):
            for name in os.listdir(root.source) if os.path.isdir(root.source) else ():
                folder = root.child(name)
                if (
                    not name.endswith((".egg-info", ".dist-info"))
                    or folder.source in self._metadata
                ):
                    continue
                if os.path.isdir(folder.source) and (
                    editables.normalised(name) in asked
                    or editables.top_level_names(folder.source) & self.walker.own
                ):
                    self._add_distribution(folder)

    def _add_distribution(self, metadata: PlacedPath) -> None:
        self._metadata.add(metadata.source)
        entries = self.contents.walk(metadata)
        self.contents.add_entries(e for e in entries if e[0].name not in _INSTALLERS_FILES)
        scripts, modules = editables.entry_points(metadata.source)
        self._programs = scripts | self._programs
        for module in modules:
            self.walker.add_import(module)
