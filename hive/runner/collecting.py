"""Chooses which of the files that a task wrote go back to its user, and packs them."""

import os
import stat
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

from tasksupport._blobs import BLOB_BYTES, BlobFolder, BlobWriter

from ..system.paths import portable_mode
from .protocol import WrittenFile
from .workspace import Change

TASK_BYTES = 1024**3
"""Of the files of one task, unless `--output` names them. It keeps scratch data off the network."""
TASK_FILES = 10_000
PATH_BYTES = 1024
"""These two keep a task's files within one message."""
_INLINE_BYTES = 32 * 1024
_TASK_INLINE_BYTES = 512 * 1024
"""Small files travel in the task's report, since a blob costs a transfer and a write to disk."""
_CHUNK_BYTES = 1024 * 1024

_TOO_LARGE = (
    f"a task's files may take {TASK_BYTES // 1024**3} GiB in all, unless --output names them"
)
_OVER_BLOB = f"a file may take {BLOB_BYTES // 1024**3} GiB at most, so split it"
_TOO_MANY = f"{TASK_FILES:,} files of a task come back at most, so put them in an archive"
_LONG_PATH = f"a path may have {PATH_BYTES:,} bytes at most"
_ENVIRONMENT = "it is in a virtual environment, which works only where it was made"
_SPECIAL = "it is a pipe, a socket, or a link to something other than a file in the task's folder"


class SentVersion(NamedTuple):
    """What a pool's worker has sent of a file so far."""

    size: int
    digest: str
    mode: int
    first_task: bytes


def matches(pattern: str, path: str) -> bool:
    """Whether the pattern matches the path, or a folder that holds it. `**` is any folders."""
    names = [] if pattern == "." else pattern.split("/")
    parts = path.split("/")
    reached = {0}
    for name in names:
        if name == "**":
            reached = set(range(min(reached), len(parts) + 1))
        else:
            reached = {at + 1 for at in reached if at < len(parts) and _is_like(parts[at], name)}
        if not reached:
            return False
    return True


def _is_like(part: str, name: str) -> bool:
    return part == name or fnmatchcase(part, name)


class FileCollector:
    """Packs the files of one task."""

    def __init__(
        self,
        store: BlobFolder,
        patterns: Sequence[str] | None,
        saved: Mapping[str, str],
        task: bytes = b"",
        sent: dict[str, SentVersion] | None = None,
    ) -> None:
        """`saved` has the digest of each path that the task gave to `CurrentTask.save`.

        A pool's worker gives the `task`, and what it has `sent`, which is kept up to date.
        """
        self._store = store
        self._patterns = patterns
        self._saved = saved
        self._task = task
        self._sent = sent
        self._bytes = 0
        self._inline_bytes = 0
        self._left: dict[str, list[str]] = {}

    def collect(self, changes: Iterable[Change]) -> list[WrittenFile]:
        """Raises OSError if the drone's disk does not take them."""
        changes = list(changes)
        wanted = [change for change in changes if self._is_wanted(change.name)]
        if self._patterns and not wanted:
            written = (c.name for c in changes if c.status and not stat.S_ISDIR(c.status.st_mode))
            name = min(written, default="")
            return [WrittenFile(os.fsencode(name), "unmatched")] if name else []
        files: list[WrittenFile] = []
        marks = (c.name for c in changes if c.name.endswith("/pyvenv.cfg") and not self._patterns)
        environments = tuple(mark.removesuffix("pyvenv.cfg") for mark in marks)
        # The small ones first, so that one large file does not cost the user all the others.
        for change in sorted(wanted, key=lambda c: (c.status.st_size if c.status else 0, c.name)):
            if change.name.startswith(environments):
                self._leave(change, _ENVIRONMENT)
            elif len(files) >= TASK_FILES:
                self._leave(change, _TOO_MANY)
            elif len(os.fsencode(change.name)) > PATH_BYTES:
                self._leave(change, _LONG_PATH)
            elif file := self._pack(change):
                files.append(file)
        return [*sorted(files), *self._reports_of_left()]

    def _is_wanted(self, name: str) -> bool:
        return self._patterns is None or any(matches(each, name) for each in self._patterns)

    def _leave(self, change: Change, reason: str) -> None:
        self._left.setdefault(reason, []).append(change.name)

    def _reports_of_left(self) -> Iterator[WrittenFile]:
        for reason, names in self._left.items():
            others = f" (nor did {len(names) - 1:,} more)" if len(names) > 1 else ""
            path = os.fsencode(names[0])[:PATH_BYTES]
            yield WrittenFile(path, "left", data=f"{others}: {reason}".encode())

    def _pack(self, change: Change) -> WrittenFile | None:
        name, status = os.fsencode(change.name), change.status
        if status is None:
            return WrittenFile(name, "deleted")
        if stat.S_ISDIR(status.st_mode):
            return WrittenFile(name, "folder", portable_mode(change.path, status))
        try:
            if stat.S_ISREG(status.st_mode):
                return self._pack_file(change, status)
            self._leave(change, _SPECIAL)
        except OSError as error:
            if error is self._store.failure:
                raise
            self._leave(change, f"it cannot be read ({error.strerror})")
        return None

    def _pack_file(self, change: Change, status: os.stat_result) -> WrittenFile | None:
        import hashlib

        mode, size = stat.S_IMODE(status.st_mode), status.st_size
        before = self._sent.get(change.path) if self._sent else None
        is_saved = change.path in self._saved
        if size > BLOB_BYTES:
            self._leave(change, _OVER_BLOB)
            return None
        if self._patterns is None and not is_saved and self._bytes + size > TASK_BYTES:
            self._leave(change, _TOO_LARGE)
            return None
        whole, offset, first_task = hashlib.sha256(), 0, self._task or None
        with open(change.path, "rb") as file:

            def read(count: int) -> Iterator[bytes]:
                while count > 0 and (chunk := file.read(min(count, _CHUNK_BYTES))):
                    count -= len(chunk)
                    whole.update(chunk)
                    yield chunk

            if before and before.size <= size:
                known = sum(map(len, read(before.size)))
                if whole.hexdigest() != before.digest:
                    whole = hashlib.sha256()
                    file.seek(0)
                elif known == size and before.mode == mode:
                    return None
                else:  # Only what was appended travels, or a log would be sent whole each time.
                    offset, first_task = known, before.first_task
            data, blob = self._content(read(size - offset), size - offset)
            size = file.tell()
        digest = whole.hexdigest()
        if self._sent is not None:
            self._sent[change.path] = SentVersion(size, digest, mode, first_task or b"")
        self._bytes += 0 if is_saved else size - offset
        kind = "saved" if self._saved.get(change.path) == digest else "file"
        name = os.fsencode(change.name)
        return WrittenFile(
            name,
            kind,
            portable_mode(change.path, status),
            change.original_mode == mode,
            data,
            blob,
            offset,
            first_task,
        )

    def _content(self, chunks: Iterator[bytes], size: int) -> tuple[bytes, str | None]:
        if size <= min(_INLINE_BYTES, _TASK_INLINE_BYTES - self._inline_bytes):
            self._inline_bytes += size
            return b"".join(chunks), None
        with BlobWriter(self._store) as writer:
            for chunk in chunks:
                writer.write(chunk)
            return b"", writer.commit()
