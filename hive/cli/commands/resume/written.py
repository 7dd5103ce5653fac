"""A log of the files that one command's jobs have put on this machine.

With it, `--resume` tells those files from the user's own edits.
"""

import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from hive import limits
from hive.client.session.files.content import digest_of

LOG_BYTES = 256 * limits.MIB
"""About a million files. Beyond it, the older half is forgotten."""
_END = b"\0"
_NOTHING = "-"


class WrittenFiles:
    """An entry has the job's source of items, a file's digests before and after, and its path.

    The log is read once, before the job starts.
    """

    def __init__(self, log: Path, items: str) -> None:
        """`items` is a name for the source of items of the job at hand."""
        self._log = log
        self._items = items

    def add(self, path: Path, before: str | None, after: str) -> None:
        """Call it before writing the file, so that Ctrl-C leaves none unlogged. Raises OSError."""
        fields = f"{self._items} {before or _NOTHING} {after} ".encode()
        with self._log.open("ab", buffering=0) as log:
            log.write(fields + os.path.realpath(bytes(path)) + _END)

    def renew(self) -> None:
        """Keeps the log within its bound, and from being deleted as old. Raises OSError."""
        with suppress(FileNotFoundError):
            os.utime(self._log)
            if self._log.stat().st_size > LOG_BYTES:
                self._log.write_bytes(self._log.read_bytes()[-LOG_BYTES // 2 :].partition(_END)[2])

    def original(self, path: Path, digest: str) -> str | None:
        """The content that the file had before any job wrote it. None if a job made it."""
        if originals := self._originals.get(digest):  # seldom, and resolving a path is slow
            return originals.get(os.path.realpath(bytes(path)), digest)
        return digest

    def was_made(self, path: Path) -> bool:
        """Whether a job made the file that is there now."""
        with suppress(OSError):  # then shipping it fails too, and says why
            if self._paths and os.path.realpath(bytes(path)) in self._paths:
                digest = digest_of(path)
                return digest is not None and self.original(path, digest) is None
        return False

    def paths_with_these_items(self) -> set[Path]:
        """Those written by jobs with the same source of items. Others may be a former stage's."""
        paths = {path for items, _, _, path in self._entries() if items == self._items}
        return {Path(os.fsdecode(path)) for path in paths}

    @cached_property
    def _paths(self) -> set[bytes]:
        return {path for paths in self._originals.values() for path in paths}

    @cached_property
    def _originals(self) -> dict[str, dict[bytes, str | None]]:
        """By the digest that was written, and then by path."""
        originals: dict[str, dict[bytes, str | None]] = {}
        for _, before, after, path in self._entries():
            original = originals.get(before, {}).get(path, None if before == _NOTHING else before)
            originals.setdefault(after, {})[path] = original
        return originals

    def _entries(self) -> Iterator[tuple[str, str, str, bytes]]:
        try:
            entries = self._log.read_bytes().split(_END)[:-1]
        except OSError:  # There is none yet. Without it, written files only count as edits.
            return
        for fields in (entry.split(b" ", 3) for entry in entries):
            if len(fields) == 4:  # A full disk can leave a part of one.
                items, before, after = (field.decode(errors="replace") for field in fields[:3])
                yield items, before, after, fields[3]
