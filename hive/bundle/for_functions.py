"""Builds the bundle of a pool: the running program's own modules, and what its calls use."""

import os
import sys
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from types import CodeType
from typing import NamedTuple

from hive.bundle.build import (
    Bundle,
    asks_for_project,
    chosen_project,
    store,
    unreadable_as_input_error,
)
from hive.bundle.choosing.contents import BundleContents, PlacedPath, name_under
from hive.bundle.choosing.search_path import is_users_own, place_module
from hive.bundle.choosing.selection import Selection
from hive.bundle.client_python import running_python
from hive.bundle.loaded import NEVER_IMPORTED, LocalModules
from hive.bundle.project import find_project, holds_everything
from hive.bundle.scanning import scan
from hive.bundle.scanning.scope import HERE
from hive.bundle.snapshot import FileSnapshot
from hive.system.paths import is_absolute, is_within
from tasksupport._options import Options


class CallNeeds(NamedTuple):
    """What the calls of a pool have turned out to use, beyond the program's modules."""

    functions: Collection[CodeType] = ()
    """The code that travels by value."""
    paths: Collection[str] = ()
    origins: Sequence[str] = ()
    """From `origin_folders`. Empty if the workers are on this machine, and so see its files."""
    top: str = ""
    """A folder that the bundle must have room for."""
    are_all_known: Callable[[], bool] = lambda: True


def build_for_functions(
    options: Options, blob_folder: Path, needs: CallNeeds | None = None
) -> Bundle:
    """Ships each module as this process imported it, even if its file has been edited since."""
    needs, loaded = needs or CallNeeds(), LocalModules()
    snapshot = FileSnapshot(also=lambda: needs.are_all_known() and loaded.are_all_known())
    contents = BundleContents(snapshot, blob_folder)
    with unreadable_as_input_error():
        for file in loaded.files.values():
            contents.snapshot.watch(str(file))
        loaded.find_edited()
        project = chosen_project(options)
        chosen = Selection(contents, options, running_python(), project, None, True)
        chosen.serve_pool(needs.origins)
        chosen.make_room_for(needs.top)
        if asks_for_project(options, project):
            chosen.add_project()
        _add_loaded(chosen, loaded)
        _add_program(chosen, loaded.files.get("__main__"), needs)
        chosen.complete()
        return store(chosen, None, blob_folder)


def origin_folders(options: Options) -> list[str]:
    """The folders under which an absolute path in the running program means a shipped file."""
    main = getattr(sys.modules["__main__"], "__file__", None)
    beside = os.path.dirname(os.path.abspath(main)) if isinstance(main, str) else os.getcwd()
    home = os.path.expanduser("~")
    folders = [
        str(find_project(Path(beside)) or beside),
        str(chosen_project(options) or os.getcwd()),
    ]
    own = (f for f in dict.fromkeys(folders) if is_users_own(os.path.join(f, "")))
    return [f for f in own if os.path.isdir(f) and (f == home or not holds_everything(f))]


def _add_loaded(chosen: Selection, loaded: LocalModules) -> None:
    for name, file in sorted(loaded.files.items()):
        placed = name not in NEVER_IMPORTED and place_module(name, str(file), chosen.working.place)
        if placed:
            root, module = placed
            if file in loaded.edited:
                chosen.contents.add_made(module, loaded.edited[file])
            chosen.add_root(root)
            chosen.walker.add_module(module)
            chosen.walker.add_own(name.partition(".")[0])
            if module.name.startswith("__init__.") and file.parent.is_dir():
                chosen.walker.add_package(module.parent)


def _add_program(chosen: Selection, main: Path | None, needs: CallNeeds) -> None:
    """The program's functions travel by value. It also names files that no call uses."""
    walker, folder = chosen.walker, chosen.working
    if main and main.is_file():
        file = PlacedPath.at(main)
        found, folder = walker.references_of(file), file.parent
        imports = [name for name in found.imports if name.partition(".")[0] != "hive"]
        walker.add_references(found._replace(imports=imports, paths={}), folder)
        chosen.do_not_follow(file)
    for code in needs.functions:
        own = os.path.abspath(code.co_filename)
        in_file = os.path.isfile(own) and own in chosen.contents.files
        found = scan.in_function(code)
        if not (needs.origins or in_file):
            paths = {use: [t for t in texts if t[0] != HERE] for use, texts in found.paths.items()}
            found = found._replace(paths=paths)
        walker.add_references(found, PlacedPath.at(own).parent if in_file else folder)
    for path in map(os.path.normpath, needs.paths):
        if not is_absolute(path):
            chosen.named.add_value(path)
        elif origin := next((each for each in needs.origins if is_within(path, each)), None):
            chosen.named.add_value(name_under(origin, path), PlacedPath.at(origin))
