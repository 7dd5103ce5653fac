"""Builds the bundle of a script or a command: chooses all that it needs, and stores that."""

import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from hive.bundle.choosing.contents import BundleContents, PlacedPath
from hive.bundle.choosing.selection import Selection
from hive.bundle.client_python import ClientPython, python_for_command, running_python
from hive.bundle.main_script import as_unicode, main_script
from hive.bundle.project import checked_project, find_project
from hive.bundle.scanning.command_words import read_commands
from hive.bundle.scanning.header import ScriptHeader, combined
from hive.bundle.snapshot import FileSnapshot
from hive.bundle.storage.pack import pack
from hive.errors import InputError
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
    with unreadable_as_input_error():
        project = chosen_project(options)
        client = python_for_command(project) if from_command_line else running_python()
        main, whole = main_script(Path(script)), asks_for_project(options, project)
        # As released, tasks work in the script's folder unless something needs the current one.
        for work_here in (whole or top not in ("", os.getcwd()), True):
            contents = BundleContents(FileSnapshot(), blob_folder)
            beside = Path(main.place).parent
            chosen = Selection(contents, options, client, project, beside, work_here, withheld)
            if whole:
                chosen.add_project()
            if work_here:
                chosen.make_room_for(top)
            _add_main(chosen, script, main)
            change_paths(tuple(args), chosen.add_argument)
            chosen.complete()
            if not chosen.named.used_working or chosen.working.place == os.getcwd():
                break
        return store(chosen, main, blob_folder)


def build_for_command(
    commands: Sequence[Sequence[str]],
    options: Options,
    blob_folder: Path,
    *,
    script: Path | None = None,
    module: str = "",
    leave_out: Collection[Path] = (),
    withheld: Collection[Path] = (),
) -> Bundle:
    """For the command form. `script` or `module` is what the command gives to `python`, if any.

    `commands` has the words of the command, and of each one in its shell code. `leave_out` has the
    files that travel with their items, and `withheld` is as for `build`. Tasks start in the
    bundle's copy of the current folder.
    """
    with unreadable_as_input_error():
        project, main = chosen_project(options), main_script(script) if script else None
        contents = BundleContents(FileSnapshot(), blob_folder)
        beside = Path(main.place).parent if main else Path.cwd()
        client = python_for_command(project)
        chosen = Selection(contents, options, client, project, beside, True, withheld)
        chosen.leave_to_items(leave_out)
        # With --cwd, tasks would not be in the project's copy.
        by_default = project and not {"project", "cwd"} & options.keys()
        if by_default or asks_for_project(options, project):
            chosen.add_project()
        if script and main:
            _add_main(chosen, script, main)
        if module:
            chosen.add_main_module(module)
        chosen.add_command(read_commands(commands), typed=True)
        chosen.complete()
        return store(chosen, main, blob_folder)


def _add_main(chosen: Selection, script: Path, main: PlacedPath) -> None:
    chosen.contents.snapshot.watch(str(Path(script).absolute()))
    chosen.contents.add_file(PlacedPath.at(main.source))  # under its real name too, if that differs
    chosen.walker.add_script(main)


def chosen_project(options: Options) -> Path | None:
    chosen = options.get("project")
    return checked_project(chosen) if isinstance(chosen, str) else find_project(Path.cwd())


def asks_for_project(options: Options, project: Path | None) -> bool:
    if options.get("project") and not project:
        raise InputError(
            f"{Path.cwd()} is in no project: no folder from there up has a pyproject.toml, a "
            "requirements file or .git. Give the project's folder instead."
        )
    return bool(options.get("project"))


def store(chosen: Selection, main: PlacedPath | None, blob_folder: Path) -> Bundle:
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
def unreadable_as_input_error() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        what = error.filename or "the current folder"
        raise InputError(f"Cannot read {what}, so it cannot ship: {error.strerror}.") from error
