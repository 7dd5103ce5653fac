"""A folder of files that are named by their content."""

import os
import time
from contextlib import suppress
from io import BufferedReader
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from threading import Thread

BLOB_BYTES = 4 * 1024**3
"""The largest value or file. Each node that handles it may need room for all of it."""
_CHUNK_BYTES = 1024 * 1024
_THREAD_BYTES = 4 * _CHUNK_BYTES
"""A piece of this size is worth hashing in one thread while another writes it."""
_PAUSES = (0.002, 0.02, 0.1, 0.4)
"""Seconds between attempts to rename a draft."""
_HAS_CHANGE_TIME = not hasattr(os.stat_result, "st_file_attributes")
"""On Windows `st_ctime` is not that, and `stat` and `fstat` give different times for it."""

StrPath = str | os.PathLike[str]
Bytes = bytes | bytearray | memoryview
Signature = tuple[int, int, int, int]
"""A file's inode, size, and times of modification and of change. Any write alters it."""


class TooLarge(ValueError):
    """A value or file is over the size limit."""


class BlobFolder:
    """A flat folder, in which each file is named by the lower-case hex SHA-256 of its content."""

    failure: OSError | None = None
    """The last error that this folder's disk gave, which is not the fault of any task."""
    may_use_threads = False
    """Not in a runner, whose task has been given only so many CPUs."""

    def __init__(self, path: StrPath) -> None:
        self.path = os.fspath(path)

    def locate(self, digest: str) -> str:
        return os.path.join(self.path, digest)

    def to_read(self, digest: str) -> str:
        """The path of a blob that is about to be read. A runner makes sure of the file first."""
        return self.locate(digest)

    def open(self, digest: str) -> BufferedReader:
        try:
            return open(self.to_read(digest), "rb")
        except OSError as error:
            self.failure = error
            raise

    def add(self, source: Bytes | StrPath) -> str:
        """Stores some bytes, or a copy of a file, and returns the digest."""
        with BlobWriter(self) as writer:
            if isinstance(source, Bytes):
                writer.write(source)
            else:
                with open(source, "rb") as file:
                    check_size(os.fstat(file.fileno()).st_size)
                    while chunk := file.read(_CHUNK_BYTES):
                        writer.write(chunk)
            return writer.commit()

    def on_written(self, digest: str) -> None:
        """Called when a blob has been stored, so that its owner need not hash it again."""

    def hold(self, owner: object, digests: tuple[str, ...]) -> None:
        """Is told that `owner` needs these blobs for as long as it exists."""

    def place(self, name: str, digest: str) -> str:
        """What a shipped file loads as. A runner's folder makes a copy and gives its path."""
        return name

    def attach(self, item: object, *attachments: object) -> object:
        """What a command's item with files loads as. Only a runner wants more than the item."""
        return item

    def lay_out(self, files: tuple[tuple[str, str, int], ...]) -> None:
        """Is given the files that a task's arguments name. Only a runner has a use for them."""


class BlobWriter:
    """Writes one blob. Leaving the `with` block without a commit discards it."""

    def __init__(self, store: BlobFolder) -> None:
        import hashlib

        self.size = 0
        self._store = store
        self._hash = hashlib.sha256()
        self._partial_path = store.locate(f".{os.urandom(12).hex()}")
        try:
            os.makedirs(store.path, exist_ok=True)
            self._file = open(self._partial_path, "xb")  # noqa: SIM115
        except OSError as error:
            self._store.failure = error
            raise

    def write(self, data: Bytes) -> None:
        view = memoryview(data)
        self.size += view.nbytes
        check_size(self.size)
        hashing = self._start_hashing(view)
        try:
            if view.nbytes <= _CHUNK_BYTES:
                self._file.write(view)
            else:  # on ext4, one huge write has been seen to take seven times as long
                view = view.cast("B")
                for start in range(0, len(view), _CHUNK_BYTES):
                    self._file.write(view[start : start + _CHUNK_BYTES])
        except OSError as error:
            self._store.failure = error
            raise
        finally:
            if hashing:
                hashing.join()

    def _start_hashing(self, data: memoryview) -> "Thread | None":
        if self._store.may_use_threads and data.nbytes >= _THREAD_BYTES:
            from threading import Thread

            thread = Thread(target=self._hash.update, args=(data,), name="hive-hashing")
            with suppress(RuntimeError):  # out of threads, or Python is exiting
                thread.start()
                return thread
        self._hash.update(data)
        return None

    def commit(self) -> str:
        digest = self._hash.hexdigest()
        try:
            self._file.close()
            put_in_place(self._partial_path, self._store.locate(digest))
        except OSError as error:
            self._store.failure = error
            raise
        self._store.on_written(digest)
        return digest

    def discard(self) -> None:
        with suppress(OSError):
            self._file.close()
        with suppress(OSError):
            os.unlink(self._partial_path)

    def __enter__(self) -> "BlobWriter":
        return self

    def __exit__(self, *_: object) -> None:
        self.discard()


def put_in_place(draft: StrPath, path: StrPath) -> None:
    """Gives a hashed draft its blob's name.

    Windows refuses while the blob is already there and open, and then that file serves if it is
    sound. It also refuses for a moment while a virus scanner reads the draft.
    """
    mark_as_hashed(draft)
    for pause in _PAUSES:
        with suppress(PermissionError):
            return os.replace(draft, path)
        with suppress(OSError):
            if _digest_of(path) == os.path.basename(path):
                mark_as_hashed(path)
                return os.unlink(draft)
        time.sleep(pause)
    os.replace(draft, path)


def _digest_of(path: StrPath) -> str:
    import hashlib

    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def mark_as_hashed(path: StrPath) -> None:
    """Sets the file's time to the current whole second, which any later write will undo.

    That is how a runner tells, without hashing it, that a file was written to after its check.
    """
    with suppress(OSError):  # then the runner hashes it
        os.utime(path, (int(time.time()),) * 2)


def is_marked_as_hashed(status: os.stat_result) -> bool:
    return status.st_mtime_ns % 10**9 == 0


def signature(status: os.stat_result) -> Signature:
    changed = status.st_ctime_ns if _HAS_CHANGE_TIME else 0
    return status.st_ino, status.st_size, status.st_mtime_ns, changed


def check_size(size: int) -> None:
    if size > BLOB_BYTES:
        raise TooLarge(
            f"A value or file may be at most {BLOB_BYTES / 1024**3:g} GiB, and this one is larger. "
            "Split it, or put it on storage that the drones can reach and pass its path."
        )
