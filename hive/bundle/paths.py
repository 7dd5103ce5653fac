"""Turns this machine's paths into names for other machines, and their names into paths."""

import os
from pathlib import Path, PureWindowsPath

from hive.errors import InputError
from hive.system.paths import portable, why_forbidden


def name_from_here(path: str | Path) -> str:
    """The POSIX path from the current folder. Raises InputError if Windows has no such path."""
    try:
        return portable(os.path.relpath(path))
    except ValueError:
        raise InputError(
            f"{path} is on another drive than the current folder, so it cannot go with a task. "
            "Start the job from a folder on that drive."
        ) from None


def safe_join(folder: Path, name: str) -> Path:
    """The path for a file called `name` under `folder`. No link on the way leads out of it."""
    parts = [part for part in name.split("/") if part not in ("", ".")]
    if not parts or name.startswith("/") or ".." in PureWindowsPath(name).parts or ".." in parts:
        raise _refusal(folder, name, "give a relative name without `..`")
    if reason := next(filter(None, map(why_forbidden, parts)), ""):
        raise _refusal(folder, name, reason)
    path = Path(folder).joinpath(*parts)
    try:
        inside = Path(os.path.realpath(folder)) in Path(os.path.realpath(path)).parents
    except ValueError:
        raise _refusal(folder, name, "it has a character that no file name can have") from None
    if not inside:
        raise _refusal(folder, name, "a symbolic link there leads out of the folder")
    return path


def _refusal(folder: Path, name: str, reason: str) -> InputError:
    return InputError(f"Cannot put a file named {name!r} in {folder}: {reason}.")
