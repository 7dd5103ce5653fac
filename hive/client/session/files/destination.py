"""Where on this machine a job's files go. No name from a drone leads anywhere else."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from hive.bundle.project import find_project
from hive.errors import InputError
from hive.system.paths import folded
from tasksupport._options import Options


class Destination(NamedTuple):
    """What the user chose with `--out-dir` and `--in-place`, as absolute paths."""

    out_dir: str | None = None
    """None for hive-out/JOB."""
    start: str | None = None
    """For `--in-place`, the folder that the job was started from."""
    allowed: frozenset[str] = frozenset()
    """The folders inside which files may be put in place."""

    def in_place(self, name: str) -> Path:
        """The path of a file that a task wrote. Raises InputError if it may not go there."""
        assert self.start is not None
        try:
            path = Path(os.path.realpath(os.path.join(self.start, name)))
        except ValueError:
            raise InputError("no file can have that name") from None
        folder = next((each for each in path.parents if str(each) in self.allowed), None)
        if folder is None:
            raise InputError("it would be outside the project and the folders of the inputs")
        if ".git" in map(folded, path.relative_to(folder).parts):
            raise InputError("tasks do not write to .git")
        return path


def chosen_destination(options: Options, inputs: Iterable[Path] = ()) -> Destination:
    """`inputs` are the files of `--files`, beside which tasks may write."""
    out_dir = os.path.abspath(options["out_dir"]) if options.get("out_dir") else None
    if not options.get("in_place"):
        return Destination(out_dir)
    here, project = Path.cwd(), options.get("project")
    if not isinstance(project, str):
        project = find_project(here) or here
    folders = {here, project, *{path.parent for path in inputs}}
    return Destination(out_dir, str(here), frozenset(map(os.path.realpath, folders)))
