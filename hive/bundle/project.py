"""Finds the user's project."""

import os
import re
import tempfile
from pathlib import Path

from hive.errors import InputError

_MARKERS = re.compile(r"pyproject\.toml|\.git|requirements([-_.].*)?\.(txt|in)")


def find_project(start: Path) -> Path | None:
    """The nearest folder, from `start` upwards, with a pyproject.toml, requirements or `.git`."""
    for folder in (start, *start.parents):
        if holds_everything(folder):
            return None
        try:
            names = os.listdir(folder)
        except OSError:
            continue
        if any(map(_MARKERS.fullmatch, names)):
            return folder
    return None


def checked_project(folder: str) -> Path:
    """The folder that the user gave as the project."""
    if not os.path.isdir(folder):
        raise InputError(f"The project {folder} is not a folder. Check its path.")
    if holds_everything(project := Path(folder).resolve()):
        raise InputError(
            f"{project} holds far more than a project, so Hive does not ship it. "
            "Give a folder inside it, or name what the tasks need with --dep."
        )
    return project


def holds_everything(folder: str | Path) -> bool:
    """Whether it is the home folder, the one for temporary files, or above one of them."""
    real = os.path.join(os.path.realpath(folder), "")
    wide = (os.path.expanduser("~"), tempfile.gettempdir())
    return any(os.path.join(os.path.realpath(each), "").startswith(real) for each in wide)
