"""Stores a bundle's files as blobs, divided so that an edit changes only one small blob."""

import io
import json
import os
from collections.abc import Sequence
from hashlib import sha256
from pathlib import Path
from typing import Any, NamedTuple
from zlib import crc32

from hive.bundle.storage.archive import VERSION, ArchiveFile, open_source
from hive.bundle.storage.part_cache import PartCache, StoredPart
from hive.errors import HiveError, InputError
from hive.limits import KIB, MIB
from tasksupport._blobs import BlobFolder, BlobWriter, signature

INLINE_BYTES = 128 * KIB
"""A bundle of up to this size is a single blob, since each further one costs a round trip."""
PART_BYTES = 512 * KIB
"""Files that come to more than this are divided between two parts."""
MAX_SPLITS = 5
"""So there are at most 32 parts of code, and 32 of other files."""
OWN_BLOB_BYTES = MIB
MAX_LARGE = 64
"""The largest files are blobs of their own. Every loan names all blobs, so they must be few."""
_HEADER_BYTES = 64
"""About what a file's name and size add to a part."""


class PackedBundle(NamedTuple):
    """The blobs of a bundle."""

    digest: str
    parts: tuple[str, ...]
    hashes: dict[str, str]
    """The SHA-256 of each file, by its name."""


def pack(files: Sequence[ArchiveFile], manifest: dict[str, Any], blob_folder: Path) -> PackedBundle:
    """`manifest` has all the fields but those that name blobs. `files` is sorted."""
    try:
        return _pack(files, manifest, BlobFolder(blob_folder))
    except OSError as error:
        raise HiveError(
            f"Cannot pack the files to ship into {blob_folder}: {error.strerror or error}. "
            "Check that there is room."
        ) from error


def _pack(
    files: Sequence[ArchiveFile], manifest: dict[str, Any], store: BlobFolder
) -> PackedBundle:
    inline = files if _weight(files) <= INLINE_BYTES else []
    large, groups = ([], []) if inline else divide(files)
    cache, hashes = PartCache(), dict[str, str]()

    def stored(group: Sequence[ArchiveFile], headers: bool) -> str:
        key = cache.key(group, headers)
        if (part := cache.take(key, store)) is None:
            part, unchanged = _write(b"", group, headers, store)
            if unchanged:
                cache.keep(key, part, store)
        hashes.update(zip((file.name for file in group), part.hashes, strict=True))
        return part.digest

    parts = [stored(group, True) for group in groups]
    own = [(file.name, stored([file], False), file.executable) for file in large]
    cache.sweep()
    first_line = json.dumps({"version": VERSION, **manifest, "parts": parts, "large": own}) + "\n"
    main, _ = _write(first_line.encode(), inline, True, store)
    hashes.update(zip((file.name for file in inline), main.hashes, strict=True))
    others = dict.fromkeys([*parts, *(digest for _, digest, _ in own)])
    return PackedBundle(main.digest, tuple(others), hashes)


def divide(files: Sequence[ArchiveFile]) -> tuple[list[ArchiveFile], list[list[ArchiveFile]]]:
    """The files that are blobs of their own, and the others by part.

    A file's part follows from its name, so adding or removing a file moves few others, if any.
    Code is edited most, and so is kept apart from data.
    """
    large = sorted((file for file in files if file.size >= OWN_BLOB_BYTES), key=lambda f: -f.size)
    del large[MAX_LARGE:]
    apart = {file.name for file in large}
    code = [file for file in files if file.name.endswith(".py") and file.name not in apart]
    data = [file for file in files if not file.name.endswith(".py") and file.name not in apart]
    return large, [*_split(code, 0), *_split(data, 0)]


def _split(files: list[ArchiveFile], depth: int) -> list[list[ArchiveFile]]:
    if depth == MAX_SPLITS or len(files) < 2 or _weight(files) <= PART_BYTES:
        return [files] if files else []
    halves: tuple[list[ArchiveFile], list[ArchiveFile]] = [], []
    for file in files:
        halves[crc32(file.name.encode(errors="surrogatepass")) >> depth & 1].append(file)
    return [*_split(halves[0], depth + 1), *_split(halves[1], depth + 1)]


def _weight(files: Sequence[ArchiveFile]) -> int:
    return sum(file.size for file in files) + _HEADER_BYTES * len(files)


def _write(
    start: bytes, files: Sequence[ArchiveFile], headers: bool, store: BlobFolder
) -> tuple[StoredPart, bool]:
    """Also says whether every file still looked as it did when it was chosen."""
    hashes, unchanged = [], True
    with BlobWriter(store) as blob:
        blob.write(start)
        for file in files:
            with open_source(file.source) if file.status else io.BytesIO(file.content) as content:
                size = os.fstat(content.fileno()).st_size if file.status else file.size
                if headers:
                    blob.write(json.dumps([file.name, size, file.executable]).encode() + b"\n")
                summary = sha256()
                while size:
                    if not (chunk := content.read(min(size, MIB))):
                        raise InputError(
                            f"{file.source} shrank while Hive was reading it. "
                            "Wait until it has been written, or list it in .hiveignore."
                        )
                    size -= len(chunk)
                    blob.write(chunk)
                    if headers:
                        summary.update(chunk)
                hashes.append(summary.hexdigest())
                if file.status:
                    unchanged &= signature(os.fstat(content.fileno())) == signature(file.status)
        digest = blob.commit()
    return StoredPart(digest, hashes if headers else [digest]), unchanged
