"""Reads a bundle of format 1: an uncompressed tar of plain files and folders, manifest first."""

import io
import json
import shutil
import tarfile
from pathlib import Path

from hive.bundle.storage.archive import (
    MANIFEST,
    MAX_BYTES,
    MAX_ENTRIES,
    check_manifest,
    checked_name,
)
from hive.limits import MIB

_HEADER_BYTES = MIB
"""Far more than any real name or manifest takes."""


def extract_tar(archive: Path, folder: Path) -> None:
    """Raises ValueError for an archive that is damaged or unsafe."""
    try:
        with _BoundedReader(io.FileIO(archive)) as file:
            _extract(file, folder)
    except (tarfile.TarError, IndexError) as error:
        raise ValueError(error) from error


class _BoundedReader(io.BufferedReader):
    """tarfile reads a long name into memory, whatever size its header claims.

    From Python 3.14 it does so in pieces, so the bound is on the sum of the reads.
    """

    allowance = _HEADER_BYTES

    def read(self, size: int | None = -1, /) -> bytes:
        if size is None or not 0 <= size <= self.allowance:
            raise ValueError("it has an oversized header")
        self.allowance -= size
        return super().read(size)


def _extract(file: _BoundedReader, folder: Path) -> None:
    with tarfile.TarFile(fileobj=file, encoding="utf-8") as tar:
        first = tar.next()
        if first is None or first.name != MANIFEST or first.type != tarfile.REGTYPE:
            raise ValueError("it does not start with a manifest")
        _copy(file, tar, first, folder / MANIFEST, room=_HEADER_BYTES)
        check_manifest(json.loads((folder / MANIFEST).read_bytes()), 1)
        room = MAX_BYTES
        # One more than was counted when packing, for the working folder.
        for _ in range(MAX_ENTRIES + 2):
            if (member := tar.next()) is None:
                file.seek(tar.offset)
                if file.read(2 * tarfile.BLOCKSIZE) != bytes(2 * tarfile.BLOCKSIZE):
                    raise ValueError("it is damaged or cut short")
                return
            target = folder / checked_name(member.name)
            if member.isdir():
                target.mkdir(parents=True, exist_ok=True)
                file.allowance = _HEADER_BYTES
            else:
                room -= _copy(file, tar, member, target, room)
    raise ValueError(f"it holds more than {MAX_ENTRIES:,} files")


def _copy(
    file: _BoundedReader, tar: tarfile.TarFile, member: tarfile.TarInfo, target: Path, room: int
) -> int:
    plain = member.type == tarfile.REGTYPE and not member.issparse()
    if not plain or (content := tar.extractfile(member)) is None:
        raise ValueError(f"{member.name!r} is not a plain file")
    if not 0 <= member.size <= room:
        raise ValueError(f"{member.name!r} is too large")
    target.parent.mkdir(parents=True, exist_ok=True)
    file.allowance = member.size + _HEADER_BYTES
    with content, open(target, "xb") as copy:
        shutil.copyfileobj(content, copy, MIB)
    file.allowance = _HEADER_BYTES
    target.chmod(0o555 if member.mode & 0o100 else 0o444)
    return member.size
