"""The stored form of a bundle, and its limits. docs/shipping.md describes the format."""

import os
from typing import BinaryIO, NamedTuple

from hive.errors import InputError
from hive.limits import GIB
from hive.system.paths import why_forbidden

VERSION = 2
MANIFEST = ".hive-bundle.json"
"""In an unpacked bundle, the file that holds the manifest."""
EXTRAS = ".hive-modules"
"""The folder for what has no place among the user's files, such as a package's metadata."""
MAX_BYTES = 2 * GIB
MAX_ENTRIES = 50_000
"""Each runner copies every file, so a bundle of many more would take minutes to start."""
MAX_DEPTH = 100
"""Copying and removing a tree recurse, and must stay within Python's recursion limit."""
ELSEWHERE = "Rename it, list it in .hiveignore, or choose other drones with --needs os=linux"
"""Advice for a name that this machine cannot have."""


class ArchiveFile(NamedTuple):
    """A file to store."""

    name: str
    """A POSIX path inside the bundle."""
    source: str
    size: int
    executable: bool
    status: os.stat_result | None
    """How `source` looked when it was chosen. None if `content` ships in its place."""
    content: bytes = b""


def open_source(source: str) -> BinaryIO:
    try:
        return open(source, "rb")
    except OSError as error:
        raise InputError(f"Cannot read {source}, so it cannot ship: {error.strerror}.") from error


def checked_name(name: object) -> str:
    """Raises ValueError unless it is a path that stays inside a bundle."""
    if isinstance(name, str):
        parts = name.split("/")
        if {"", ".", ".."}.isdisjoint(parts) and len(parts) <= MAX_DEPTH:
            if reason := next(filter(None, map(why_forbidden, parts)), ""):
                raise ValueError(f"it has {name!r}, and {reason}. {ELSEWHERE}")
            return name
    raise ValueError(f"{name!r} is not a path inside it")


def check_manifest(manifest: object, expected: int) -> None:
    """Checks the fields that every format has. Raises ValueError."""
    match manifest:
        case {"version": version} if version != expected:
            raise ValueError(
                f"it has format {version!r} and this machine reads formats 1 and {VERSION}; "
                "install the same version of Hive everywhere"
            )
        case {"version": _, "path": [*path], "cwd": cwd}:
            for name in (*path, cwd):
                if name != ".":
                    checked_name(name)
        case _:
            raise ValueError("its manifest is incomplete")
