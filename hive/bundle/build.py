"""Packs a script, a command's project, or the caller's own modules, with all that they need."""

import os
import sys
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import CodeType
from typing import NamedTuple

from hive.bundle.choosing.contents import BundleContents, PlacedPath, name_under
from hive.bundle.choosing.search_path import is_users_own, place_module
from hive.bundle.choosing.selection import Selection
from hive.bundle.client_python import ClientPython, python_for_command, running_python
from hive.bundle.loaded import NEVER_IMPORTED, LocalModules
from hive.bundle.main_script import as_unicode, main_script
from hive.bundle.project import checked_project, find_project, holds_everything
from hive.bundle.scanning import scan
from hive.bundle.scanning.command_words import read_shell, read_words
from hive.bundle.scanning.header import ScriptHeader, combined
from hive.bundle.scanning.scope import HERE
from hive.bundle.snapshot import FileSnapshot
from hive.bundle.storage.pack import pack
from hive.errors import InputError
from hive.system.paths import is_absolute, is_within
from tasksupport._options import Options
from tasksupport._paths import change_paths


class Bundle(NamedTuple):
    """A bundle that has been stored as blobs, and what a job must know to run it."""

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
    top: Path
    """The folder of this machine that the bundle's own top stands for."""
    working: Path
    """The one that the tasks' folder stands for."""
    notices: tuple[str, ...]
    """For the user: what is large, and what is named but stays behind."""
    headers: Sequence[ScriptHeader]
    """The PEP 723 headers that `python` and `packages` come from."""

    @property
    def blobs(self) -> tuple[str, ...]:
        return self.digest, *self.parts

    def is_current(self) -> bool:
        """Whether building again from the same folder would give the same bundle.

        It reads no file. A bundle for functions also goes stale when a new local module loads.
        """
        return self.snapshot.is_current()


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


def build(
    script: Path,
    options: Options,
    blob_folder: Path,
    *,
    args: Sequence[object] = (),
    withheld: Collection[Path] = (),
    top: str = "",
    from_command_line: bool = False,
) -> Bundle:
    """For the script form. The `withheld` files ship only if they are imported, or are deps.

    `top` is a folder that the bundle must have room for, as items name files under it.
    """
    with _unreadable_as_input_error():
        project = chosen_project(options)
        client = python_for_command(project) if from_command_line else running_python()
        main, whole = main_script(Path(script)), _asks_for_project(options, project)
        # As released, tasks work in the script's folder unless something needs the current one.
        for work_here in (whole or top not in ("", os.getcwd()), True):
            contents = BundleContents(FileSnapshot(), blob_folder)
            beside = Path(main.place).parent
            chosen = Selection(contents, options, client, project, beside, work_here, withheld)
            if whole:
                chosen.add_project()
            chosen.room.update([top] if work_here and top else [])
            _add_main(chosen, script, main)
            change_paths(tuple(args), chosen.add_argument)
            chosen.complete()
            if not chosen.named.used_working or chosen.working.place == os.getcwd():
                break
        return _store(chosen, main, blob_folder)


def build_for_command(
    words: Sequence[str],
    options: Options,
    blob_folder: Path,
    *,
    shell: bool = False,
    commands: Sequence[Sequence[str]] = (),
    script: Path | None = None,
    module: str = "",
    leave_out: Collection[Path] = (),
    withheld: Collection[Path] = (),
) -> Bundle:
    """For the command form. `script` or `module` is what the command gives to `python`, if any.

    `commands` has the words of further commands, such as those in a shell's code. `leave_out` has
    the files that travel with their items, and `withheld` is as for `build`. Tasks start in the
    bundle's copy of the current folder.
    """
    with _unreadable_as_input_error():
        project, main = chosen_project(options), main_script(script) if script else None
        contents = BundleContents(FileSnapshot(), blob_folder)
        beside = Path(main.place).parent if main else Path.cwd()
        client = python_for_command(project)
        chosen = Selection(contents, options, client, project, beside, True, withheld)
        chosen.leave_to_items(leave_out)
        # With --cwd, tasks would not be in the project's copy.
        by_default = project and not {"project", "cwd"} & options.keys()
        if by_default or _asks_for_project(options, project):
            chosen.add_project()
        if script and main:
            _add_main(chosen, script, main)
        if module:
            chosen.add_main_module(module)
        names = read_shell(" ".join(words)) if shell else read_words(words)
        for command in commands:
            read_words(command, names)
        chosen.add_command(names, typed=True)
        chosen.complete()
        return _store(chosen, main, blob_folder)


def build_for_functions(
    options: Options, blob_folder: Path, needs: CallNeeds | None = None
) -> Bundle:
    """Ships each module as this process imported it, even if its file has been edited since."""
    needs, loaded = needs or CallNeeds(), LocalModules()
    snapshot = FileSnapshot(also=lambda: needs.are_all_known() and loaded.are_all_known())
    contents = BundleContents(snapshot, blob_folder)
    with _unreadable_as_input_error():
        for file in loaded.files.values():
            contents.snapshot.watch(str(file))
        loaded.find_edited()
        project = chosen_project(options)
        chosen = Selection(contents, options, running_python(), project, None, True)
        chosen.origins = dict.fromkeys(needs.origins)
        chosen.room.update(filter(None, [needs.top]))
        chosen.skips_appended = True
        if _asks_for_project(options, project):
            chosen.add_project()
        _add_loaded(chosen, loaded)
        _add_program(chosen, loaded.files.get("__main__"), needs)
        chosen.complete()
        return _store(chosen, None, blob_folder)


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


def _add_main(chosen: Selection, script: Path, main: PlacedPath) -> None:
    chosen.contents.snapshot.watch(str(Path(script).absolute()))
    chosen.contents.add_file(PlacedPath.at(main.source))  # under its real name too, if that differs
    chosen.walker.add_script(main)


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


def chosen_project(options: Options) -> Path | None:
    chosen = options.get("project")
    return checked_project(chosen) if isinstance(chosen, str) else find_project(Path.cwd())


def _asks_for_project(options: Options, project: Path | None) -> bool:
    if options.get("project") and not project:
        raise InputError(
            f"{Path.cwd()} is in no project: no folder from there up has a pyproject.toml, a "
            "requirements file or .git. Give the project's folder instead."
        )
    return bool(options.get("project"))


def _store(chosen: Selection, main: PlacedPath | None, blob_folder: Path) -> Bundle:
    top, manifest = chosen.layout()
    script = chosen.contents.name_of(top, main.place) if main else ""
    if main and script != as_unicode(script):
        raise InputError(
            f"The path of {as_unicode(main.source)} is not valid UTF-8. "
            "Rename its folder, or start the job from inside it."
        )
    files, manifest["folders"] = chosen.contents.entries(top, chosen.working.place)
    packed = pack(files, manifest, blob_folder)
    python, packages = combined(chosen.walker.headers)
    return Bundle(
        digest=packed.digest,
        script=script,
        python=python,
        packages=packages,
        snapshot=chosen.contents.snapshot,
        parts=packed.parts,
        imports=frozenset(chosen.walker.imports),
        project=Path(chosen.project) if chosen.project else None,
        files={Path(file.source): packed.hashes[file.name] for file in files},
        client_python=chosen.client,
        top=Path(top),
        working=Path(chosen.working.place),
        notices=tuple(chosen.allowance.notices),
        headers=chosen.walker.headers,
    )


@contextmanager
def _unreadable_as_input_error() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        what = error.filename or "the current folder"
        raise InputError(f"Cannot read {what}, so it cannot ship: {error.strerror}.") from error
