"""Arguments that stand for a blob: shared values and shipped files.

Every task gets a shared value of its own, so that one task's changes never reach another. That is
cheap for arrays, whose memory is mapped copy-on-write, and for values that cannot change, which
stay loaded. Anything else is unpickled for each task.

A shared blob holds a pickle, its large buffers, a pickled list of where those are, and that list's
position in eight bytes.
"""

import os
import pickle
from collections.abc import Callable
from functools import lru_cache
from typing import Any

from tasksupport._blobs import BlobFolder, BlobWriter, Bytes
from tasksupport._pickling import ATOMS, INLINE_BYTES, PROTOCOL, Pickler, Reference, loading

_ALIGNMENT = 64
"""Buffers start on a cache line, as NumPy's vector instructions prefer."""
_WARM_BYTES = 128 * 1024 * 1024
"""The largest immutable value that stays loaded between tasks. A runner keeps four."""


class Shared(Reference):
    """Pass it as an argument, at any depth, and the task receives the value."""

    __slots__ = ("__weakref__", "_warm", "blobs", "digest")

    def __init__(self, digest: str, blobs: tuple[str, ...] = (), warm: bool = False) -> None:
        self.digest = digest
        self.blobs = (digest, *blobs)
        self._warm = warm

    def _reduce(self, pickler: Pickler) -> tuple[Any, ...]:
        pickler.refer(self.blobs)
        return _shared, (self.digest, self._warm)

    def __repr__(self) -> str:
        return f"<shared value {self.digest[:12]}>"


class File(Reference):
    """Loads as the path of a copy in a runner, and as its name anywhere else."""

    __slots__ = ("digest", "name")

    def __init__(self, name: str, digest: str) -> None:
        self.name = name
        self.digest = digest

    def _reduce(self, pickler: Pickler) -> tuple[Any, ...]:
        pickler.refer((self.digest,))
        return _file, (self.name, self.digest)


class ItemWithFiles(Reference):
    """A command's item, with the files and folders that the command names once it is filled in."""

    __slots__ = ("_blobs", "_fields")

    def __init__(
        self,
        item: object,
        files: tuple[tuple[str, str, int], ...],
        folders: tuple[str, ...],
        own_file: str,
        own_content: bytes | None = None,
    ) -> None:
        """See `LoadedAttachments` in hive/runner/store.py."""
        in_blobs = (file for file in files if own_content is None or file[0] != own_file)
        self._blobs = tuple(digest for _, digest, _ in in_blobs)
        self._fields = item, files, folders, own_file, own_content

    def _reduce(self, pickler: Pickler) -> tuple[Any, ...]:
        pickler.refer(self._blobs)
        return _item_with_files, self._fields


NamedFile = tuple[str, str, int]
"""A path from the task's folder, its blob or nothing for a folder, and its permissions."""


class WithFiles(Reference):
    """A value that names files. In a runner, loading it puts them into the task's folder."""

    __slots__ = ("_files", "_value")

    def __init__(self, value: object, files: tuple[NamedFile, ...]) -> None:
        self._value = value
        self._files = files

    def _reduce(self, pickler: Pickler) -> tuple[Any, ...]:
        pickler.refer(tuple(digest for _, digest, _ in self._files if digest))
        return _with_files, (self._value, self._files)


class _BufferWriter(BlobWriter):
    """Also accepts the buffers that a pickler writes for large arrays."""

    def write(self, data: Bytes | pickle.PickleBuffer) -> None:
        super().write(data.raw() if isinstance(data, pickle.PickleBuffer) else data)


def share(
    value: object, store: BlobFolder, make_pickler: Callable[..., Pickler] = Pickler
) -> Shared:
    buffers: list[pickle.PickleBuffer] = []

    def stays_in_pickle(buffer: pickle.PickleBuffer) -> bool:
        small = buffer.raw().nbytes <= INLINE_BYTES
        if not small:
            buffers.append(buffer)
        return small

    with _BufferWriter(store) as writer:
        pickler = make_pickler(writer, PROTOCOL, buffer_callback=stays_in_pickle)
        pickler.write_value(value)
        spans = []
        for buffer in buffers:
            writer.write(bytes(-writer.size % _ALIGNMENT))
            start = writer.size
            writer.write(buffer.raw())
            spans.append((start, writer.size))
        writer.write(pickle.dumps(spans, PROTOCOL) + writer.size.to_bytes(8))
        warm = writer.size <= _WARM_BYTES and _cannot_change(value)
        return Shared(writer.commit(), tuple(pickler.blobs), warm)


def _cannot_change(value: Any) -> bool:
    unchecked, seen = [value], set()
    while unchecked:
        value = unchecked.pop()
        if type(value) in (tuple, frozenset):
            if id(value) not in seen:
                seen.add(id(value))
                unchecked += value
        elif type(value) not in ATOMS:
            return False
    return True


def _file(name: str, digest: str) -> str:
    return loading.get().place(name, digest)


def _item_with_files(item: object, *attachments: object) -> object:
    return loading.get().attach(item, *attachments)


def _with_files(value: object, files: tuple[NamedFile, ...]) -> object:
    loading.get().lay_out(files)
    return value


def _shared(digest: str, warm: bool) -> Any:
    return (_read_once if warm else _read)(loading.get(), digest)


def _read(store: BlobFolder, digest: str) -> Any:
    import mmap

    with store.open(digest) as file:
        file.seek(-8, os.SEEK_END)
        file.seek(int.from_bytes(file.read(8)))
        spans = pickle.load(file)
        memory = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY) if spans else b"")
        file.seek(0)
        return pickle.load(file, buffers=[memory[start:end] for start, end in spans])


_read_once = lru_cache(maxsize=4)(_read)
