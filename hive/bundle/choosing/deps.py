"""Decides where each --dep goes in a bundle, and what it makes importable."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from hive.bundle.choosing.contents import BundleContents, PlacedPath
from hive.errors import InputError

ZIP_SUFFIXES = (".zip", ".whl", ".egg", ".pyz")
MODULE_SUFFIXES = (".py", ".pyc", ".so", ".pyd")


def place_deps(deps: Sequence[Path], beside: Path, work_here: bool) -> tuple[list[PlacedPath], str]:
    """Each dependency's place, and that of the working folder: the current one, or `beside`."""
    here = Path.cwd()
    kept = [(_checked(dep), _own_place(dep, (here, beside))) for dep in deps]
    under_here = any(place and place.is_relative_to(here) for _, place in kept)
    working = here if under_here or work_here else beside
    return [
        PlacedPath(str(source), str(place or working / source.name)) for source, place in kept
    ], str(working)


class AddedDependency(NamedTuple):
    """What one --dep adds to sys.path, and the modules in it."""

    searched: list[PlacedPath]
    """Entries of sys.path from which imports may bring in more files."""
    importable: list[PlacedPath]
    """Entries of sys.path that only serve what has shipped."""
    modules: list[PlacedPath]


def add_dep(contents: BundleContents, dep: PlacedPath) -> AddedDependency:
    if os.path.isdir(dep.source):
        files = contents.add_entries(contents.walk(dep))
        modules = [file for file in files if file.source.endswith(MODULE_SUFFIXES)]
        if dep.child("__init__.py") in modules:
            return AddedDependency([dep.parent], [], modules)
        if not modules:
            return AddedDependency([], [], [])
        # Nothing tells a folder of modules from a namespace package, so it serves as both.
        return AddedDependency(
            [dep], [] if Path.cwd().is_relative_to(dep.place) else [dep.parent], modules
        )
    contents.add_file(dep)
    if dep.source.endswith(MODULE_SUFFIXES):
        return AddedDependency([dep.parent], [], [dep])
    return AddedDependency([], [dep] if dep.source.lower().endswith(ZIP_SUFFIXES) else [], [])


def _checked(dep: Path) -> Path:
    if not os.path.exists(dep):
        module = Path(f"{dep}.py")
        hint = f"Did you mean {module}?" if os.path.exists(module) else "Check its path."
        raise InputError(f"The dependency {dep} does not exist. {hint}")
    if not (os.path.isfile(dep) or os.path.isdir(dep)):
        raise InputError(f"The dependency {dep} is a pipe or a device. Save it to a file first.")
    return Path(dep).resolve() if Path(dep).name == ".." else _absolute(Path(dep))


def _absolute(dep: Path) -> Path:
    return dep.parent.resolve() / dep.name if ".." in dep.parts else dep.absolute()


def _own_place(dep: Path, folders: tuple[Path, ...]) -> Path | None:
    """Its own path, if that is under one of `folders` as typed or through links."""
    typed = Path(os.path.abspath(dep))
    for path in (typed, typed.parent.resolve() / typed.name):
        if any(path.is_relative_to(folder) for folder in folders):
            return path
        if path.is_dir() and any(folder.is_relative_to(path) for folder in folders):
            return path
    return None
