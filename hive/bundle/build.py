"""Packs a script, or the caller's own modules, with all that they need."""

import hashlib
import os
import sys
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from hive.bundle import archive, references
from hive.bundle.client_python import ClientPython, python_for_command, running_python
from hive.bundle.contents import BundleContents, PlacedPath
from hive.bundle.deps import ZIP_SUFFIXES, add_dep, place_deps
from hive.bundle.header import combined, read_header
from hive.bundle.loaded import NEVER_IMPORTED, LocalModules, local_path
from hive.bundle.project import checked_project, find_project
from hive.bundle.snapshot import FileSnapshot
from hive.bundle.walker import MAX_SCANNED_BYTES, DependencyWalker, as_text, read_source
from hive.errors import InputError
from tasksupport._options import Options


class Bundle(NamedTuple):
    """A bundle that has been stored as a blob, and what a job must know to run it."""

    digest: str
    script: str
    """A POSIX path inside the bundle, or empty in a bundle for functions."""
    python: str
    packages: tuple[str, ...]
    snapshot: FileSnapshot
    parts: tuple[str, ...]
    """Further blobs, which hold the files. They go into `Spec.blobs`."""
    imports: frozenset[str]
    """Top-level names that the code imports, and that neither ship nor come with Python."""
    project: Path | None
    """The folder of the user's project, whether or not all of it ships."""
    files: Mapping[Path, str]
    """The SHA-256 of each shipped file, by its absolute path on this machine."""
    client_python: ClientPython

    @property
    def blobs(self) -> tuple[str, ...]:
        return self.digest, *self.parts

    def is_current(self) -> bool:
        """Whether building again from the same folder would give the same bundle.

        It reads no file. A bundle for functions also goes stale when a new local module loads.
        """
        return self.snapshot.is_current()


def build(
    script: Path,
    options: Options,
    blob_folder: Path,
    *,
    args: Sequence[object] = (),
    leave_out: Collection[Path] = (),
    from_command_line: bool = False,
) -> Bundle:
    """For the script form. `leave_out` has the files that travel with their items."""
    deps, project = options.get("deps", []), _project(options)
    contents = BundleContents(FileSnapshot(), blob_folder)
    with _unreadable_as_input_error():
        contents.snapshot.watch(Path(script).absolute())
        main = _main_script(Path(script))
        contents.add_file(PlacedPath.at(main.source))  # under its real name too, where that differs
        walker, roots, working = _start(contents, deps, main.place.parent, [main.parent])
        walker.add_script(main)
        walker.follow()
    path = _in_use(contents, roots)
    top = contents.top(working, *path)
    name = main.place.relative_to(top).as_posix()
    if name != _as_unicode(name):
        raise InputError(
            f"The path of {_as_unicode(str(script))} is not valid UTF-8. "
            "Rename its folder, or start the job from inside it."
        )
    digest = _write(contents, top, path, working, blob_folder)
    python, packages = combined(walker.headers)
    client = python_for_command(project) if from_command_line else running_python()
    found = _found(contents, walker, project, client)
    return Bundle(digest, name, python, packages, contents.snapshot, *found)


def build_for_command(
    words: Sequence[str],
    options: Options,
    blob_folder: Path,
    *,
    shell: bool = False,
    script: Path | None = None,
    module: str = "",
    leave_out: Collection[Path] = (),
) -> Bundle:
    """For the command form. `script` or `module` is what the command gives to `python`, if any.

    `leave_out` has the files that travel with their items. Tasks start in the bundle's copy of
    the current folder, which is on their sys.path when there is a `module`.
    """
    project, here, name = _project(options), Path.cwd(), ""
    contents = BundleContents(FileSnapshot(), blob_folder)
    with _unreadable_as_input_error():
        main = _main_script(script) if script else None
        roots = [main.parent if main else PlacedPath.at(here)]
        if project and options.get("project", True):
            roots.append(PlacedPath.at(project / "src"))
            for file, is_folder in contents.walk(PlacedPath.at(project)):
                parts = file.place.relative_to(project).parts
                if not is_folder and not any(p.startswith(".") or p == "hive-out" for p in parts):
                    contents.add_file(file)
        for word in " ".join(words).split() if shell else words:
            if not os.path.isabs(word) and os.path.isfile(word):
                contents.add_file(PlacedPath.at(here).child(word))
        walker, roots, _ = _start(contents, options.get("deps", []), here, roots)
        if main:
            walker.add_script(main)
        if module:
            walker.add_import(module)
        walker.follow()
    path = _in_use(contents, roots)
    top = contents.top(here, *path)
    if main:
        name = main.place.relative_to(top).as_posix()
    digest = _write(contents, top, path, here, blob_folder)
    found = _found(contents, walker, project, python_for_command(project))
    python, packages = combined(walker.headers)
    return Bundle(digest, name, python, packages, contents.snapshot, *found)


def _project(options: Options) -> Path | None:
    chosen = options.get("project")
    return checked_project(chosen) if isinstance(chosen, str) else find_project(Path.cwd())


def _found(
    contents: BundleContents, walker: DependencyWalker, project: Path | None, client: ClientPython
) -> tuple[tuple[str, ...], frozenset[str], Path | None, dict[Path, str], ClientPython]:
    hashes = {}
    for file in filter(Path.exists, contents.files.values()):
        with archive.open_source(file) as opened:
            hashes[file] = hashlib.sha256(opened.read()).hexdigest()
    return (), frozenset(walker.imports), project, hashes, client


def build_for_functions(options: Options, blob_folder: Path) -> Bundle:
    """Ships each module as this process imported it, even if its file has been edited since."""
    deps = options.get("deps", [])
    loaded = LocalModules()
    contents = BundleContents(FileSnapshot(also=loaded.are_all_known), blob_folder)
    with _unreadable_as_input_error(), ExitStack() as cleanup:
        for file in loaded.files.values():
            contents.snapshot.watch(file)
        loaded.find_edited()
        originals = _write_originals(loaded.edited, cleanup)
        here = Path.cwd()
        modules = [_place_module(name, file, here) for name, file in sorted(loaded.files.items())]
        roots = [*map(PlacedPath.at, local_path()), *(root for root, _ in filter(None, modules))]
        walker, roots, working = _start(contents, deps, here, roots)
        for _, module in filter(None, modules):
            if module.source in originals:
                original = PlacedPath(originals[module.source], module.place)
                walker.add_imports_of(original)
                module = module if module.source.exists() else original
            walker.add_module(module)
        # Functions of the main script travel by value, but they may import its siblings.
        if main := loaded.files.get("__main__"):
            walker.add_imports_of(PlacedPath.at(main))
        walker.follow()
        path = _in_use(contents, roots)
        top = contents.top(working, *path)
        digest = _write(contents, top, path, working, blob_folder, originals)
    found = _found(contents, walker, _project(options), running_python())
    return Bundle(digest, "", "", (), contents.snapshot, *found)


def _write_originals(edited: dict[Path, bytes], cleanup: ExitStack) -> dict[Path, Path]:
    """Returns a temporary file with the imported source of each edited one."""
    originals = {}
    for file, source in edited.items():
        originals[file] = Path(cleanup.enter_context(TemporaryDirectory()), file.name)
        originals[file].write_bytes(source)
    return originals


def _start(
    contents: BundleContents, deps: Sequence[Path], beside: Path, roots: list[PlacedPath]
) -> tuple[DependencyWalker, list[PlacedPath], Path]:
    """Ships the dependencies. Returns a walker over them, sys.path and the working folder."""
    placed_deps, working = place_deps(deps, beside)
    added = [add_dep(contents, dep) for dep in placed_deps]
    searched = list(dict.fromkeys([*roots, *(root for dep in added for root in dep.searched)]))
    path = [*searched, *(root for dep in added for root in dep.importable)]
    walker = DependencyWalker(contents, searched, PlacedPath(Path.cwd(), working))
    for dep in added:
        for module in dep.modules:
            if module in placed_deps and module.source.suffix == ".py":
                walker.add_script(module)
            else:
                walker.add_module(module)
    return walker, path, working


def _in_use(contents: BundleContents, roots: list[PlacedPath]) -> list[Path]:
    """The places of the sys.path entries from which something ships."""
    folders = {place.parent for place in contents.files}
    filled = {*contents.files, *folders, *(above for f in folders for above in f.parents)}
    return list(dict.fromkeys(root.place for root in roots if root.place in filled))


def _write(
    contents: BundleContents,
    top: Path,
    path: list[Path],
    working: Path,
    blob_folder: Path,
    originals: dict[Path, Path] | None = None,
) -> str:
    entries = contents.entries(top, working)
    if originals:
        entries = {name: file and originals.get(file, file) for name, file in entries.items()}
    cwd, *names = (place.relative_to(top).as_posix() for place in (working, *path))
    return archive.write(entries, names, cwd, blob_folder)


def _place_module(name: str, file: Path, here: Path) -> tuple[PlacedPath, PlacedPath] | None:
    """The sys.path entry under which `file` imports as `name`, and where the file goes."""
    if name in NEVER_IMPORTED:
        return None
    if file.suffix.lower() in ZIP_SUFFIXES:
        return PlacedPath.at(file), PlacedPath.at(file)
    stem, _, suffix = file.name.partition(".")
    parts = (*name.split("."), stem) if stem == "__init__" else tuple(name.split("."))
    if (*file.parent.parts, stem)[-len(parts) :] == parts:
        return PlacedPath.at(file.parents[len(parts) - 1]), PlacedPath.at(file)
    if not all(part.isidentifier() for part in parts):
        return None
    root = here / ".hive-modules"  # it was loaded from a file that has some other name
    return PlacedPath.at(root), PlacedPath(
        file, root.joinpath(*parts[:-1], f"{parts[-1]}.{suffix}")
    )


def _main_script(script: Path) -> PlacedPath:
    if script.is_dir():
        raise InputError(f"{script} is a folder. Name the Python script in it that should run.")
    if not script.exists():
        raise InputError(f"The script {script} does not exist. {_guess_at(script)}")
    if not script.is_file():
        raise InputError(f"The script {script} is a pipe or a device. Save it to a file first.")
    _check_syntax(script)
    real = script.resolve()  # as Python does, to find the folder that holds its siblings
    return PlacedPath(real, real.with_name(_as_unicode(real.name)))


def _guess_at(missing: Path) -> str:
    if os.path.isfile(f"{missing}.py"):
        return f"Did you mean {missing}.py?"
    if ".py " in missing.name:
        return "Give its arguments separately."
    return "Check its path."


def _check_syntax(script: Path) -> None:
    source = read_source(script)
    if len(source) == MAX_SCANNED_BYTES:
        return
    try:
        references.parse(source, str(script))
    except SyntaxError as error:
        import traceback

        from packaging.specifiers import SpecifierSet

        wanted = SpecifierSet(read_header(as_text(source), script).python)
        if wanted.contains(".".join(map(str, sys.version_info[:3]))):
            shown = "".join(traceback.format_exception_only(error)).rstrip()
            raise InputError(f"{script} is not valid Python:\n{shown}") from None


def _as_unicode(name: str) -> str:
    """The script's name travels as text, which cannot carry bytes that are not UTF-8."""
    return os.fsencode(name).decode(errors="replace")


@contextmanager
def _unreadable_as_input_error() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        what = error.filename or "the current folder"
        raise InputError(f"Cannot read {what}, so it cannot ship: {error.strerror}.") from error
