"""A flat folder of files, each named by the SHA-256 of its content.

Other processes add to it too: they write under a name that starts with a dot, and then rename.
A name proves nothing, since a disk, a power cut or a person can change the file. A blob counts as
being here only once this process has hashed it, and only until the file next changes.
"""

import hashlib
import math
import os
import re
import shutil
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from enum import Enum, auto
from functools import lru_cache
from io import FileIO
from pathlib import Path

from hive import limits
from hive.blobs.checked import CheckedBlobs
from hive.errors import HiveError, is_disk_full
from hive.system import files
from tasksupport._blobs import (
    Signature,
    is_marked_as_hashed,
    mark_as_hashed,
    put_in_place,
    signature,
)

STALE_DRAFT_SECONDS = 3600.0
"""A draft that nobody has written to for this long was left by a process that died."""
CLOCK_JUMP_SECONDS = 60.0
"""A smaller step of the time of day does not matter beside the ages that a sweep compares."""
TOUCH_SECONDS = 240.0
"""A use updates a file's time this often at most, as other processes must then hash it again."""
JOURNAL_ROOM_BYTES = 4 * limits.MIB
"""On an overlord, a blob must leave this much free for the journal, or its own size if less."""
_FLUSH_BYTES = 8 * limits.MIB
_DIGEST = re.compile(r"[0-9a-f]{64}")


class DamagedBlob(HiveError):
    """Its content does not match its name."""


class NoRoom(HiveError):
    """A store cannot take a blob: its disk is full, or cannot be written to."""


class Condition(Enum):
    """What a check found."""

    SOUND = auto()
    MISSING = auto()
    DAMAGED = auto()
    """The file has been deleted, so from now on the blob is missing."""


class BlobStore:
    """Safe to use from several threads. Whatever reads or writes content blocks until done."""

    def __init__(
        self,
        folder: Path,
        capacity_bytes: int | None,
        durable: bool,
        checked: CheckedBlobs | None = None,
    ) -> None:
        """Stores of one process that have the same folder can share what they have `checked`."""
        self.folder = Path(folder)
        self.checked = checked or CheckedBlobs()
        self._capacity = capacity_bytes
        self._durable = durable
        self._drafts: set[Draft] = set()
        self._skew = time.time() - time.monotonic()
        self._jumped_at = -math.inf
        with _explained(self.folder):
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)

    def path(self, digest: str) -> Path:
        return _path_in(self.folder, digest)

    def has(self, digests: Collection[str]) -> bool:
        """Whether all are here and unchanged since they were hashed. It counts as a use."""
        return all(map(self.touch, digests))

    def size(self, digests: Collection[str]) -> int:
        """The bytes of those that have a file here, checked or not."""
        size = 0
        for digest in digests:
            with suppress(OSError):
                size += self.path(digest).stat().st_size
        return size

    def digests(self) -> set[str]:
        """Of all the files here, checked or not."""
        return {name for name, _ in self._files() if _DIGEST.fullmatch(name)}

    def touch(self, digest: str) -> bool:
        """Marks the blob as just used, and returns whether it is here and checked."""
        path = self.path(digest)
        with self.checked.lock:
            try:
                status = path.stat()
            except OSError:
                return False
            self.checked.note_use(digest)
            trusted = self.checked.trusts(digest, signature(status))
            if time.time() - status.st_mtime > TOUCH_SECONDS:
                with suppress(OSError):
                    if trusted or is_marked_as_hashed(status):
                        mark_as_hashed(path)
                    else:
                        os.utime(path)
                    self.checked.carry_over(digest, signature(status), signature(path.stat()))
            return trusted

    def note_written(self, digest: str, seen: Signature) -> None:
        """Trusts a file that a writer on this machine has just hashed."""
        self.checked.add(digest, seen)

    def check(self, digest: str) -> Condition:
        """Hashes the file whether or not it was trusted, and deletes it if it is damaged.

        Raises HiveError if it cannot be opened, which says nothing about its content.
        """
        path = self.path(digest)
        self.touch(digest)
        while True:
            if (file := self.open(digest)) is None:
                return Condition.MISSING
            with file:
                before = signature(os.fstat(file.fileno()))
                sound = _digest_of(file) == digest
            with self.checked.lock:
                try:
                    if signature(path.stat()) != before:
                        continue  # it was written to or replaced meanwhile
                except OSError:
                    continue
                if sound:
                    self.checked.add(digest, before)
                    return Condition.SOUND
                self.checked.add(digest, (0, 0, 0, 0))  # in case it cannot be deleted
                doomed = self._move_aside(digest)
            _delete(doomed)
            return Condition.DAMAGED

    def open(self, digest: str) -> FileIO | None:
        """The blob's file, checked or not. Once it is open, no sweep can take it away."""
        try:
            return FileIO(self.path(digest), opener=files.open_shared)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise HiveError(f"cannot read {self.path(digest)}: {error.strerror}") from None

    def draft(self, size: int) -> "Draft":
        """Refuses at once if `size` bytes cannot fit beside the drafts that are under way."""
        if size > limits.BLOB_BYTES:
            raise NoRoom(
                f"a blob is larger than the {limits.BLOB_BYTES:,} bytes that Hive can carry: "
                "split it, or put it where the drones can read it"
            )
        with _explained(self.folder):
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # people clear caches
            disk = shutil.disk_usage(self.folder)
        needed = size + (min(size, JOURNAL_ROOM_BYTES) if self._durable else 0)
        with self.checked.lock:
            self._drafts = {draft for draft in self._drafts if draft.unwritten > 0}
            free = disk.free - sum(draft.unwritten for draft in self._drafts)
            if disk.total and needed > max(0, free):  # some file systems report no size
                raise NoRoom(
                    f"the disk is full: {self.folder} has room for {max(0, free):,} bytes "
                    f"and {needed:,} are needed. Free some space there"
                )
            draft = Draft(self.folder, size, self._durable, self.checked)
            self._drafts.add(draft)
        return draft

    def sweep(self, keep: Collection[str], min_age: float, make_room: bool = False) -> None:
        """Deletes the least recently used blobs until the rest fit, and abandoned drafts.

        With `make_room`, a bounded store keeps only `keep` and what is younger than `min_age`.
        """
        now, steady = time.time(), time.monotonic()
        if self._since_clock_jumped() < min_age:
            return  # files that were written a moment before the jump would look old
        blobs = []
        for name, status in self._files():
            if _DIGEST.fullmatch(name):
                used = self.checked.last_use(name) - steady + now
                blobs.append((max(status.st_mtime, used), status.st_size, name))
            elif name.startswith(".") and now - status.st_mtime > STALE_DRAFT_SECONDS:
                _delete(self.folder / name)
        if self._capacity is None:
            return
        capacity = 0 if make_room else self._capacity
        excess = sum(size for _, size, _ in blobs) - capacity
        for used, size, name in sorted(blobs):
            if excess <= 0 < capacity or used > now - min_age:
                break
            if name not in keep and self._delete_unused(name, steady - min_age, now - min_age):
                excess -= size

    def delete(
        self, digests: Collection[str], unused_since: float, written_before: float = math.inf
    ) -> None:
        """Deletes those that this process has not used since then, on the monotonic clock."""
        for digest in digests:
            self._delete_unused(digest, unused_since, written_before)

    def delete_own(self, digest: str) -> None:
        """Deletes a blob that nobody else can have made or need, however recently it was used."""
        self._delete_unused(digest, math.inf, math.inf)

    def _delete_unused(self, digest: str, steady: float, wall: float) -> bool:
        """Looks at the times afresh, as the blob may have been used since it was chosen."""
        with self.checked.lock:
            try:
                modified = self.path(digest).lstat().st_mtime
            except OSError:
                return False
            if modified > wall or self.checked.last_use(digest) >= steady:
                return False
            doomed = self._move_aside(digest)
        _delete(doomed)
        return True

    def _move_aside(self, digest: str) -> Path:
        """Renaming is quick enough to do under the lock, whereas deleting gigabytes is not."""
        aside = self.folder / f".{os.urandom(12).hex()}"
        try:
            self.path(digest).rename(aside)
        except OSError:  # a full disk may have no room for the new name
            _delete(self.path(digest))
        return aside

    def _since_clock_jumped(self) -> float:
        """Seconds since the time of day was last seen to leap forward."""
        steady = time.monotonic()
        before, self._skew = self._skew, time.time() - steady
        if self._skew - before > CLOCK_JUMP_SECONDS:
            self._jumped_at = steady
        return steady - self._jumped_at

    def _files(self) -> Iterator[tuple[str, os.stat_result]]:
        with suppress(FileNotFoundError), os.scandir(self.folder) as entries:
            for entry in entries:
                with suppress(OSError):
                    yield entry.name, entry.stat(follow_symlinks=False)


class Draft:
    """A blob being written. Leaving its `with` block before publishing leaves no trace."""

    def __init__(self, folder: Path, size: int, durable: bool, checked: CheckedBlobs) -> None:
        self.unwritten = size
        self._folder = folder
        self._durable = durable
        self._checked = checked
        self._path = folder / f".{os.urandom(12).hex()}"
        self._hash = hashlib.sha256()
        self._copied = False
        self._length = self._flushed = 0
        self._changed_by_others = False
        with _explained(folder):
            self._file = FileIO(self._path, "x")
        self._as_left = self._signature()

    def __enter__(self) -> "Draft":
        return self

    def __exit__(self, *_: object) -> None:
        self.discard()

    def write(self, data: memoryview) -> None:
        self._hash.update(data)
        count = len(data)
        self._look_for_changes()
        with _explained(self._folder):
            while data:
                data = data[self._file.write(data) :]
        self._on_appended(count)

    def copy(self, file: FileIO, offset: int, most: int) -> int:
        """Appends some of a file that is known to be the blob, unhashed. Returns how much."""
        self._copied = True
        self._look_for_changes()
        source, target = file.fileno(), self._file.fileno()
        if (count := files.copy_within_kernel(source, target, most, offset)) is None:
            try:
                data = files.read_at(source, most, offset)
            except OSError:
                return 0
            with _explained(self._folder):
                count = self._file.write(data)
        self._on_appended(count)
        return count

    def _signature(self) -> Signature:
        with _explained(self._folder):
            return signature(os.fstat(self._file.fileno()))

    def _look_for_changes(self) -> None:
        """A long transfer leaves time for something else to write to what is already hashed."""
        self._changed_by_others |= self._signature() != self._as_left

    def _is_sound(self, digest: str) -> bool:
        self._look_for_changes()
        if self._changed_by_others:
            with self.open_to_read() as file:
                return _digest_of(file) == digest
        return self._copied or self._hash.hexdigest() == digest

    def _on_appended(self, count: int) -> None:
        self._as_left = self._signature()
        self.unwritten -= count
        self._length += count
        if self._durable and (fresh := self._length - self._flushed) >= _FLUSH_BYTES:
            files.start_writing(self._file.fileno(), self._flushed, fresh)
            self._flushed = self._length

    def open_to_read(self) -> FileIO:
        with _explained(self._folder):
            return FileIO(self._path, opener=files.open_shared)

    def publish(self, digest: str) -> None:
        if not self._is_sound(digest):
            raise DamagedBlob(f"blob {digest:.12} arrived damaged")
        path = self._folder / digest
        with _explained(self._folder):
            if self._durable:
                os.fsync(self._file.fileno())
            self._file.close()  # on NFS, this is where a failed write shows
            put_in_place(self._path, path)
            seen = signature(path.stat())
            if self._durable:
                files.sync_folder(self._folder)
        self._checked.add(digest, seen)

    def discard(self) -> None:
        self.unwritten = 0
        with suppress(OSError):
            self._file.close()
        _delete(self._path)


@lru_cache(maxsize=1024)  # a job's bundle is looked for each time that a task arrives
def _path_in(folder: Path, digest: str) -> Path:
    if not _DIGEST.fullmatch(digest):
        raise ValueError(f"{digest!r} is not a SHA-256 digest")
    return folder / digest


def _digest_of(file: FileIO) -> str | None:
    """None if the disk cannot give the content back."""
    try:
        return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


def _delete(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


@contextmanager
def _explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if is_disk_full(error):
            raise NoRoom(f"the disk is full: free some space for {folder}") from error
        raise NoRoom(
            f"cannot write to {folder}: {error.strerror}. Set HIVE_HOME to a folder that can be"
            " written to"
        ) from error
