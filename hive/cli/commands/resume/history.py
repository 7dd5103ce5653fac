"""What this machine remembers of the jobs that were started on it, so that they can be resumed."""

import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, cached_property
from itertools import pairwise
from pathlib import Path

from msgspec import DecodeError, msgpack

from hive import limits, settings
from hive.cli.commands.resume.fingerprint import Fingerprint
from hive.cli.commands.resume.written import WrittenFiles
from hive.client.session.files.saver import BeforeWriting
from hive.wire.records import Notice

NOTES = 1000
NOTE_BYTES = 512 * limits.MIB
"""Beyond either, the oldest notes are deleted."""
_LOG = "written"


class CommandHistory:
    """The jobs of one command. Each has a note, COMMAND.ITEMS.JOB, that holds its fingerprint."""

    def __init__(self, command: str, items: str) -> None:
        """Both are hashes: of the words and `--env`, and of the option that gives the items."""
        self._command = command
        self._items = items
        self.written = WrittenFiles(self._path(_LOG), items)

    def add(self, job: str, fingerprint: Fingerprint) -> None:
        """Raises OSError."""
        _folder().mkdir(parents=True, exist_ok=True, mode=0o700)
        note = self._path(f"{self._items}.{job}")
        note.write_bytes(msgpack.encode(fingerprint))
        self.written.renew()
        _forget_oldest(spared={note.name, self._path(_LOG).name})

    def jobs(self) -> Iterator[tuple[str, Fingerprint]]:
        """Newest first."""
        for name, _ in _newest_first():
            command, job = name.partition(".")[0], name.rpartition(".")[2]
            if command == self._command and job != _LOG:
                try:
                    note = msgpack.decode((_folder() / name).read_bytes(), type=Fingerprint)
                except (OSError, DecodeError):  # another command is writing or deleting it
                    continue
                yield job, note

    def has_made(self, path: Path) -> bool:
        """Whether the file is one that a job of this command brought back."""
        in_default = any(a == "hive-out" and b in self._ids for a, b in pairwise(path.parts))
        return in_default or self.written.was_made(path)

    @cached_property
    def _ids(self) -> set[str]:
        names = (name for name, _ in _newest_first() if name.startswith(self._command))
        return {name.rpartition(".")[2] for name in names}

    def _path(self, name: str) -> Path:
        return _folder() / f"{self._command}.{name}"


def log_of_written(job: str, notify: Callable[[Notice], None]) -> BeforeWriting:
    """Logs files in the history that has the job, if one has. Those in hive-out/JOB need no log."""
    default_folder = os.path.join("", "hive-out", job, "")

    @cache
    def history() -> CommandHistory | None:
        note = next(_folder().glob(f"*.*.{job}"), None)
        return CommandHistory(*note.name.split(".")[:2]) if note else None

    @cache
    def warn_once(reason: str) -> None:
        notify(unnoted(reason))

    def log(path: Path, before: str | None, after: str) -> None:
        try:
            if default_folder not in str(path) and (found := history()):
                found.written.add(path, before, after)
        except OSError as error:
            warn_once(error.strerror)

    return log


def unnoted(reason: str | None) -> Notice:
    return Notice("warning", f"cannot write in {_folder()}, so --resume may not work: {reason}")


def _folder() -> Path:
    return settings.folders().cache / "history"


def _newest_first() -> list[tuple[str, int]]:
    """The name and size of each note and log."""
    found = []
    with suppress(OSError), os.scandir(_folder()) as entries:  # `add` then fails, and says why
        for entry in entries:
            with suppress(FileNotFoundError):
                found.append((entry.stat().st_mtime_ns, entry.name, entry.stat().st_size))
    return [(name, size) for _, name, size in sorted(found, reverse=True)]


def _forget_oldest(spared: set[str]) -> None:
    total = 0
    for number, (name, size) in enumerate(_newest_first()):
        total += size
        if (number >= NOTES or total > NOTE_BYTES) and name not in spared:
            (_folder() / name).unlink(missing_ok=True)
