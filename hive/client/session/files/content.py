"""The content of a file that has come back, and the ways to put it on the disk."""

import hashlib
import os
import shutil
import stat
from pathlib import Path
from typing import BinaryIO, NamedTuple

from hive.system import files


class FileContent(NamedTuple):
    """Some bytes, or the path of a blob, and their SHA-256."""

    source: bytes | str
    digest: str

    @classmethod
    def of_bytes(cls, data: bytes) -> "FileContent":
        return cls(data, hashlib.sha256(data).hexdigest())

    def write(self, target: Path, mode: int | None) -> None:
        """Nobody sees half a file there, and a link that was there is replaced, not followed."""
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = target.with_name(f".{os.urandom(6).hex()}")
        try:
            # A private file must not be readable by others even for a moment.
            os.close(os.open(draft, os.O_CREAT | os.O_EXCL, 0o666 if mode is None else 0o600))
            if isinstance(self.source, str):
                shutil.copyfile(self.source, draft)
            else:
                draft.write_bytes(self.source)
            if mode is not None:
                set_mode(draft, mode)
            files.replace(draft, target)
        except BaseException:
            files.remove_tree(draft)
            raise

    def append(self, target: Path, mode: int) -> None:
        set_mode(target, mode | stat.S_IWUSR)
        with target.open("ab") as file:
            self._copy_to(file)
        set_mode(target, mode)

    def _copy_to(self, file: BinaryIO) -> None:
        if isinstance(self.source, bytes):
            file.write(self.source)
        else:
            with open(self.source, "rb") as blob:
                shutil.copyfileobj(blob, file)


def set_mode(path: Path, mode: int) -> None:
    """Never makes a file set-user-id. A disk that has no modes, as a USB stick, keeps its own."""
    try:
        os.chmod(path, mode & 0o777)
    except OSError:
        if not os.access(path, os.W_OK):
            raise


def digest_of(path: Path) -> str | None:
    """None if nothing is there. Raises OSError for anything but a file."""
    try:
        is_file = stat.S_ISREG(os.stat(path).st_mode)
    except FileNotFoundError:
        return None
    if not is_file:
        raise FileExistsError(0, "something other than a file has that name")
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def link_or_copy(source: Path, target: Path) -> None:
    """Copies only where there can be no hard link. Nobody sees half a file at `target`."""
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(source, target)
    except OSError:
        FileContent(str(source), "").write(target, source.stat().st_mode)


def with_mark(path: Path, mark: str) -> Path:
    """`a.tar.gz` with the mark 3 is `a~3.tar.gz`."""
    stem, dot, extensions = path.name[1:].partition(".")
    return path.with_name(f"{path.name[0]}{stem}~{mark}{dot}{extensions}")
