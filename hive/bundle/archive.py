"""The stored form of a bundle: an uncompressed tar of plain files and folders, manifest first."""

import hashlib
import io
import json
import os
import stat
import tarfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import BinaryIO

from hive.errors import HiveError, InputError
from hive.limits import GIB, MIB

VERSION = 1
MANIFEST = ".hive-bundle.json"
MAX_BYTES = 2 * GIB
MAX_ENTRIES = 50_000
"""Each runner copies every file, so a bundle of many more would take minutes to start."""
MAX_DEPTH = 100
"""Copying and removing a tree recurse, and must stay within Python's recursion limit."""
NAME_ENCODING = "utf-8"


def write(
    entries: Mapping[str, Path | None], path: Sequence[str], cwd: str, blob_folder: Path
) -> str:
    """Stores the entries (None is a folder) as a blob, and returns its digest."""
    manifest = json.dumps({"version": VERSION, "path": list(path), "cwd": cwd}).encode()
    draft = blob_folder / f".bundle-{os.urandom(8).hex()}"
    try:
        blob_folder.mkdir(parents=True, exist_ok=True)
        try:
            with open(draft, "w+b") as file:
                _pack(file, manifest, entries)
                file.seek(0)
                digest = hashlib.file_digest(file, "sha256").hexdigest()
            draft.replace(blob_folder / digest)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise HiveError(
            f"Cannot pack the script into {blob_folder}: {error.strerror or error}. "
            "Check that there is room, and that nothing is rewriting the files to ship."
        ) from error
    return digest


def _pack(file: BinaryIO, manifest: bytes, entries: Mapping[str, Path | None]) -> None:
    # A new TarInfo has no owner and no time, which is what keeps equal content equal bytes.
    with tarfile.TarFile(
        fileobj=file, mode="w", format=tarfile.GNU_FORMAT, encoding=NAME_ENCODING, copybufsize=MIB
    ) as tar:
        member = tarfile.TarInfo(MANIFEST)
        member.size = len(manifest)
        tar.addfile(member, io.BytesIO(manifest))
        for name, source in sorted(entries.items()):
            member = tarfile.TarInfo(name)
            if source is None:
                member.type, member.mode = tarfile.DIRTYPE, 0o755
                tar.addfile(member)
                continue
            with open_source(source) as content:
                found = os.fstat(content.fileno())
                member.size = found.st_size
                member.mode = 0o755 if found.st_mode & stat.S_IXUSR else 0o644
                tar.addfile(member, content)


def open_source(source: Path) -> BinaryIO:
    try:
        return open(source, "rb")
    except OSError as error:
        raise InputError(f"Cannot read {source}, so it cannot ship: {error.strerror}.") from error
