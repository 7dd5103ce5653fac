"""Turns an archive back into a folder, trusting nothing in it."""

import io
import json
import os
import shutil
import tarfile
from pathlib import Path

from hive.bundle.archive import (
    MANIFEST,
    MAX_BYTES,
    MAX_DEPTH,
    MAX_ENTRIES,
    NAME_ENCODING,
    VERSION,
)
from hive.errors import HiveError
from hive.limits import MIB

_HEADER_BYTES = MIB
"""Far more than any real name or manifest takes."""


def unpack(archive: Path, into: Path) -> None:
    """Makes the folder `into` appear whole or not at all. If it is already there, it stays."""
    draft = into.with_name(f".{into.name}.{os.urandom(8).hex()}")
    try:
        draft.mkdir(parents=True)
        with _BoundedReader(io.FileIO(archive)) as file:
            _extract(file, draft)
        try:
            draft.rename(into)
        except OSError:
            if not (into / MANIFEST).is_file():
                raise
    except (FileExistsError, NotADirectoryError, IsADirectoryError) as error:
        raise HiveError(f"Cannot unpack the bundle into {into}: two names clash.") from error
    except OSError as error:
        raise HiveError(f"Cannot unpack the bundle into {into}: {error}.") from error
    except (tarfile.TarError, ValueError, RecursionError, OverflowError, IndexError) as error:
        raise HiveError(f"Cannot unpack the bundle {archive.name}: {error}.") from error
    finally:
        shutil.rmtree(draft, ignore_errors=True)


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
    with tarfile.TarFile(fileobj=file, encoding=NAME_ENCODING) as tar:
        first = tar.next()
        if first is None or first.name != MANIFEST or first.type != tarfile.REGTYPE:
            raise ValueError("it does not start with a manifest")
        _copy(file, tar, first, folder / MANIFEST, room=_HEADER_BYTES)
        _check_manifest(json.loads((folder / MANIFEST).read_bytes()))
        room = MAX_BYTES
        # One more than was counted when packing, for the working folder.
        for _ in range(MAX_ENTRIES + 2):
            if (member := tar.next()) is None:
                file.seek(tar.offset)
                if file.read(2 * tarfile.BLOCKSIZE) != bytes(2 * tarfile.BLOCKSIZE):
                    raise ValueError("it is damaged or cut short")
                return
            target = folder / _checked(member.name)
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


def _check_manifest(manifest: object) -> None:
    match manifest:
        case {"version": version} if version != VERSION:
            raise ValueError(
                f"it has format {version!r} and this machine reads format {VERSION}; "
                "install the same version of Hive everywhere"
            )
        case {"version": _, "path": [*path], "cwd": cwd}:
            for name in (*path, cwd):
                if name != ".":
                    _checked(name)
        case _:
            raise ValueError("its manifest is incomplete")


def _checked(name: object) -> str:
    if isinstance(name, str):
        parts = name.split("/")
        odd = {"", ".", ".."}.intersection(parts) or (os.name == "nt" and {"\\", ":"} & set(name))
        if not odd and len(parts) <= MAX_DEPTH:
            return name
    raise ValueError(f"{name!r} is not a path inside it")
