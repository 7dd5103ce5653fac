"""What is inside a checkpoint: a value, files, and notes about them.

A checkpoint is a random salt, its count, and its body. The salt makes its blob one that nothing
else can need, so a node may delete it as soon as there is a newer one. The body is:

1. The length of the pickled value, and the value.
2. For each file a `_FILE` header, its name and its content. An empty header ends them.
3. The pickled `Notes`, unless they are all defaults.

Only the first two parts decide whether the task has advanced.
"""

import os
import pickle
import stat
import struct
from binascii import crc32
from collections.abc import Callable, Iterator
from typing import IO, NamedTuple

from tasksupport._blobs import BlobFolder, BlobWriter, Bytes

from ...system.files import open_shared, remove_tree
from ..protocol import CheckpointMade

INLINE_BYTES = 4096
"""A checkpoint up to this size needs no blob. Holders keep those in memory too."""
_LEFT_NAMES = 5
"""Of the files that a checkpoint leaves out, this many are named."""
CHUNK_BYTES = 1024 * 1024
_SALT_BYTES = 16
_NUMBER = struct.Struct("<Q")
_FILE = struct.Struct("<IIQ")
"""The length of the name, the mode with the kind of file, and the size. Mode 0 is a deletion."""
_END_OF_FILES = bytes(_FILE.size)

Write = Callable[[Bytes], object]


class FileChanged(Exception):
    """A file has become shorter while it was being copied."""


class FileNote(NamedTuple):
    """What is known about a file in a checkpoint, besides its content."""

    modified: int
    size: int
    checksum: int
    is_log: bool = False
    """It was open, or has so far only been added to."""


class Notes(NamedTuple):
    """The last part of a checkpoint."""

    shared: tuple[str, ...] = ()
    """The blobs that its value refers to."""
    unread_subtasks: dict[bytes, bytes] | None = None
    """As `SubtaskNamer.unread`."""
    files: dict[str, FileNote] | None = None
    left: tuple[str, ...] = ()
    """Some of the files that the task had written, and that the checkpoint does not hold."""
    left_count: int = 0
    fouts: bytes = b""
    """As `FoutNamer.state`."""

    def leaving_out(self, names: list[str]) -> "Notes":
        return self._replace(left=tuple(names[:_LEFT_NAMES]), left_count=len(names))

    def packed(self) -> bytes:
        files = {name: tuple(note) for name, note in (self.files or {}).items()}
        return pickle.dumps(tuple(self._replace(files=files)), 5)  # type: ignore[arg-type]

    @classmethod
    def unpacked(cls, data: bytes) -> "Notes":
        notes = cls(*pickle.loads(data)) if data else cls()
        return notes._replace(files={n: FileNote(*each) for n, each in (notes.files or {}).items()})


def body_of_value(value: bytes) -> bytes:
    """The whole body of a checkpoint that has no files and no notes."""
    return b"".join((_NUMBER.pack(len(value)), value, _END_OF_FILES))


def write_value(write: Write, value: bytes) -> None:
    """Begins a body. The value is empty in a checkpoint of files alone."""
    write(_NUMBER.pack(len(value)))
    write(value)


def write_file(
    write: Write, name: str, path: str, status: os.stat_result | None, before: FileNote | None
) -> FileNote | None:
    """Adds a file, an empty folder, a link, or with no `status` a deletion."""
    encoded = name.replace(os.sep, "/").encode(errors="surrogatepass")
    if status is None or not stat.S_ISREG(status.st_mode):
        mode = status.st_mode if status else 0
        target = os.fsencode(os.readlink(path)) if stat.S_ISLNK(mode) else b""
        write(_FILE.pack(len(encoded), mode, len(target)) + encoded + target)
        return None
    size, checksum, has_grown = status.st_size, 0, False
    known = before.size if before and before.size <= size else 0
    with open(path, "rb", buffering=0, opener=open_shared) as file:
        write(_FILE.pack(len(encoded), status.st_mode, size) + encoded)
        for part, length in enumerate((known, size - known)):
            for chunk in chunks(file, length):
                write(chunk)
                checksum = crc32(chunk, checksum)
            if part == 0 and known and before and checksum == before.checksum:
                has_grown = before.is_log or size > known
    return FileNote(status.st_mtime_ns, size, checksum, has_grown)


def end_files(write: Write) -> None:
    write(_END_OF_FILES)


def chunks(file: IO[bytes], size: int) -> Iterator[bytes]:
    while size:
        if not (chunk := file.read(min(size, CHUNK_BYTES))):
            raise FileChanged
        size -= len(chunk)
        yield chunk


class CheckpointPacker:
    """Makes a checkpoint for the drone to send. Leaving its block before `finish` discards it."""

    def __init__(self, store: BlobFolder, count: int) -> None:
        import hashlib

        self._store = store
        self._count = count
        self._content = hashlib.sha256()
        self._data = os.urandom(_SALT_BYTES) + _NUMBER.pack(count)
        self._blob: BlobWriter | None = None

    def __enter__(self) -> "CheckpointPacker":
        return self

    def __exit__(self, *_: object) -> None:
        if self._blob:
            self._blob.discard()

    def write(self, data: Bytes) -> None:
        self._content.update(data)
        self._add(data)

    def finish(self, serial: int, notes: bytes) -> CheckpointMade:
        self._add(notes)
        data, blob = (b"", self._blob.commit()) if self._blob else (self._data, None)
        content, shared = self._content.digest()[:16], Notes.unpacked(notes).shared
        return CheckpointMade(serial, self._count, content, data, blob, shared)

    def _add(self, data: Bytes) -> None:
        if self._blob is None and len(self._data) + len(data) <= INLINE_BYTES:
            self._data += data
            return
        if self._blob is None:
            self._blob = BlobWriter(self._store)
            self._blob.write(self._data)
        self._blob.write(data)


class Unpacked(NamedTuple):
    """A checkpoint whose files have been put in place."""

    calls: int
    value: bytes
    notes: Notes


def unpack(source: IO[bytes], folder: str, root: str) -> Unpacked:
    """The names of the files start at `folder`, and must stay inside `root`."""
    source.read(_SALT_BYTES)
    (count,), (size,) = _NUMBER.unpack(source.read(8)), _NUMBER.unpack(source.read(8))
    value, paths = source.read(size), {}
    while (header := source.read(_FILE.size)) != _END_OF_FILES:
        length, mode, size = _FILE.unpack(header)
        name = source.read(length).decode(errors="surrogatepass").replace("/", os.sep)
        path = paths[name] = os.path.normpath(os.path.join(folder, name))
        if not path.startswith(root + os.sep):
            raise OSError(f"a checkpoint's file {name} is outside the task's folder")
        _put_in_place(path, mode, chunks(source, size))
    notes = Notes.unpacked(source.read())
    for name, note in (notes.files or {}).items():  # Programs restart from their newest file.
        os.utime(paths[name.replace("/", os.sep)], ns=(note.modified, note.modified))
    return Unpacked(count, value, notes)


def _put_in_place(path: str, mode: int, content: Iterator[bytes]) -> None:
    if stat.S_ISDIR(mode):
        os.makedirs(path, exist_ok=True)
        return
    remove_tree(path)
    if mode:
        os.makedirs(os.path.dirname(path), exist_ok=True)
    if stat.S_ISLNK(mode):
        os.symlink(os.fsdecode(b"".join(content)), path)
    elif mode:
        with open(path, "wb") as file:
            file.writelines(content)
        os.chmod(path, stat.S_IMODE(mode))
