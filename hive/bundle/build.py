"""Packs a script, or the caller's own modules, with all that they need."""

import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from hive.bundle import archive, references
from hive.bundle.contents import Contents, Spot
from hive.bundle.deps import ZIP_SUFFIXES, add_dep, place_deps
from hive.bundle.header import combined, read_header
from hive.bundle.loaded import LocalModules, local_path
from hive.bundle.stamp import FileSnapshot
from hive.bundle.trail import MAX_SCANNED_BYTES, DependencyWalker, as_text, read_source
from hive.errors import InputError


class Bundle(NamedTuple):
    digest: str
    script: str
    """A POSIX path inside the bundle, or empty in a bundle for functions."""
    python: str
    packages: tuple[str, ...]
    stamp: FileSnapshot

    def is_current(self) -> bool:
        """Whether building again from the same folder would give the same bundle.

        It reads no file. A bundle for functions also goes stale when a new local module loads.
        """
        return self.stamp.holds()


def build(script: Path, deps: Sequence[Path], blob_folder: Path) -> Bundle:
    contents = Contents(FileSnapshot(), blob_folder)
    with _unreadable_as_input_error():
        contents.stamp.watch(Path(script).absolute())
        main = _main_script(Path(script))
        contents.add_file(Spot.at(main.source))  # under its real name too, where that differs
        trail, roots, working = _start(contents, deps, main.place.parent, [main.parent])
        trail.add_script(main)
        trail.follow()
    path = _in_use(contents, roots)
    top = contents.top(working, *path)
    name = main.place.relative_to(top).as_posix()
    if name != _as_unicode(name):
        raise InputError(
            f"The path of {_as_unicode(str(script))} is not valid UTF-8. "
            "Rename its folder, or start the job from inside it."
        )
    digest = _write(contents, top, path, working, blob_folder)
    python, packages = combined(trail.headers)
    return Bundle(digest, name, python, packages, contents.stamp)


def build_for_functions(deps: Sequence[Path], blob_folder: Path) -> Bundle:
    loaded = LocalModules()
    contents = Contents(FileSnapshot(also=loaded.are_all_known), blob_folder)
    with _unreadable_as_input_error():
        here = Path.cwd()
        modules = [_module_spot(name, file, here) for name, file in sorted(loaded.files.items())]
        roots = [*map(Spot.at, local_path()), *(root for root, _ in filter(None, modules))]
        trail, roots, working = _start(contents, deps, here, roots)
        for _, module in filter(None, modules):
            trail.add_module(module)
        # Functions of the main script travel by value, but they may import its siblings.
        if main := loaded.files.get("__main__"):
            contents.stamp.watch(main)
            trail.add_imports_of(Spot.at(main))
        trail.follow()
    path = _in_use(contents, roots)
    top = contents.top(working, *path)
    digest = _write(contents, top, path, working, blob_folder)
    return Bundle(digest, "", "", (), contents.stamp)


def _start(
    contents: Contents, deps: Sequence[Path], beside: Path, roots: list[Spot]
) -> tuple[DependencyWalker, list[Spot], Path]:
    """Ships the dependencies. Returns the trail from them, sys.path and the working folder."""
    spots, working = place_deps(deps, beside)
    added = [add_dep(contents, spot) for spot in spots]
    searched = list(dict.fromkeys([*roots, *(root for dep in added for root in dep.searched)]))
    path = [*searched, *(root for dep in added for root in dep.importable)]
    trail = DependencyWalker(contents, searched, Spot(Path.cwd(), working))
    for dep in added:
        for module in dep.modules:
            if module in spots and module.source.suffix == ".py":
                trail.add_script(module)
            else:
                trail.add_module(module)
    return trail, path, working


def _in_use(contents: Contents, roots: list[Spot]) -> list[Path]:
    """The places of the sys.path entries from which something ships."""
    folders = {place.parent for place in contents.files}
    filled = {*contents.files, *folders, *(above for f in folders for above in f.parents)}
    return list(dict.fromkeys(root.place for root in roots if root.place in filled))


def _write(
    contents: Contents, top: Path, path: list[Path], working: Path, blob_folder: Path
) -> str:
    cwd, *names = (place.relative_to(top).as_posix() for place in (working, *path))
    return archive.write(contents.entries(top, working), names, cwd, blob_folder)


def _module_spot(name: str, file: Path, here: Path) -> tuple[Spot, Spot] | None:
    """The sys.path entry under which `file` imports as `name`, and the file's spot."""
    if name in ("__main__", "__mp_main__", "sitecustomize", "usercustomize"):
        return None
    if file.suffix.lower() in ZIP_SUFFIXES:
        return Spot.at(file), Spot.at(file)
    stem, _, suffix = file.name.partition(".")
    parts = (*name.split("."), stem) if stem == "__init__" else tuple(name.split("."))
    if (*file.parent.parts, stem)[-len(parts) :] == parts:
        return Spot.at(file.parents[len(parts) - 1]), Spot.at(file)
    if not all(part.isidentifier() for part in parts):
        return None
    root = here / ".hive-modules"  # it was loaded from a file that has some other name
    return Spot.at(root), Spot(file, root.joinpath(*parts[:-1], f"{parts[-1]}.{suffix}"))


def _main_script(script: Path) -> Spot:
    if script.is_dir():
        raise InputError(f"{script} is a folder. Name the Python script in it that should run.")
    if not script.exists():
        raise InputError(f"The script {script} does not exist. {_guess_at(script)}")
    if not script.is_file():
        raise InputError(f"The script {script} is a pipe or a device. Save it to a file first.")
    _check_syntax(script)
    real = script.resolve()  # as Python does, to find the folder that holds its siblings
    return Spot(real, real.with_name(_as_unicode(real.name)))


def _guess_at(missing: Path) -> str:
    if os.path.isfile(f"{missing}.py"):
        return f"Did you mean {missing}.py?"
    if re.fullmatch(r"python[0-9.]*", missing.name):
        return f"Leave out {missing.name}, and name the script itself."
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
