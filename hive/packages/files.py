"""Finds the files of an installed package."""

import csv
import hashlib
import os
import stat
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from hive.system.paths import is_within

SITE, PREFIX = "site", "prefix"
"""The two places that a package has files in: site-packages, and the environment's own folder."""


class InstalledFile(NamedTuple):
    """A file on this machine, and its name below SITE or PREFIX."""

    name: str
    path: str
    status: os.stat_result


def is_metadata(name: str) -> bool:
    return name.endswith((".dist-info", ".egg-info"))


def listed_files(metadata: Path) -> list[str]:
    """What the package says it has installed, as POSIX paths from site-packages."""
    if not is_metadata(metadata.name):  # it is the module itself
        return list(_walk(str(metadata.parent), metadata.name))
    with (
        suppress(FileNotFoundError, NotADirectoryError, csv.Error),
        open(metadata / "RECORD", encoding="utf-8", errors="surrogateescape", newline="") as record,
    ):
        paths = (row[0] for row in csv.reader(record) if row)
        if listed := [path.replace("\\", "/") for path in paths if "__pycache__" not in path]:
            return listed
    # System packages have no RECORD.
    try:
        tops = (metadata / "top_level.txt").read_text("utf-8").split()
    except (FileNotFoundError, NotADirectoryError):
        tops = [metadata.name.rpartition(".")[0].partition("-")[0].lower()]
    site = metadata.parent
    modules = [file.name for file in site.iterdir() if file.name.partition(".")[0] in tops]
    return [name for top in modules if top != metadata.name for name in _walk(str(site), top)]


def installed_files(metadata: Path) -> list[InstalledFile]:
    """Includes what has been added to its folders since, and leaves out what has been deleted."""
    site = str(metadata.parent)
    names = set(listed_files(metadata))
    inits = (name.partition("/") for name in list(names))
    for folder in (metadata.name, *(top for top, _, rest in inits if rest == "__init__.py")):
        names.update(_walk(site, folder))
    files = []
    for name in sorted(name for name in names if not os.path.isabs(name)):
        inside = name
        while inside.startswith("../"):
            inside = inside[3:]
        with suppress(FileNotFoundError, NotADirectoryError):
            status = os.stat(path := f"{site}/{name}")
            if stat.S_ISREG(status.st_mode):
                place = SITE if inside == name else PREFIX
                files.append(InstalledFile(f"{place}/{inside}", path, status))
    return files


def fingerprint(files: list[InstalledFile]) -> str:
    """Changes when a file is written, added or removed. Of them all, it reads only the RECORD."""
    summary = hashlib.sha256()
    for name, path, status in files:
        summary.update(os.fsencode(f"{name}\0{status.st_size} {status.st_mtime_ns}\0"))
        if name.endswith(".dist-info/RECORD"):
            summary.update(Path(path).read_bytes())
    return summary.hexdigest()[:32]


def _walk(site: str, name: str, above: tuple[str, ...] = ()) -> Iterator[str]:
    """It follows links, as Debian's packages have some to their data, but not in a circle."""
    if not os.path.isdir(path := f"{site}/{name}"):
        yield name
        return
    is_plain = above and not os.path.islink(path)
    real = os.path.join(above[-1], os.path.basename(name)) if is_plain else os.path.realpath(path)
    if not os.access(path, os.R_OK) or any(is_within(ancestor, real) for ancestor in above):
        return
    with os.scandir(path) as entries:
        for entry in entries:
            if entry.is_file(follow_symlinks=False):
                yield f"{name}/{entry.name}"
            elif entry.name != "__pycache__":
                yield from _walk(site, f"{name}/{entry.name}", (*above, real))
