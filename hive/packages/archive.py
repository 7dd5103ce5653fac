"""The form in which an installed package travels: a plain tar, cut into pieces that are blobs."""

import hashlib
import io
import re
import shutil
import stat
import tarfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

from hive.errors import JobSetupError
from hive.limits import KIB, MIB
from hive.packages.files import PREFIX, SITE, InstalledFile
from hive.system.paths import folded, portable_mode, why_forbidden

PIECE_BYTES = 16 * MIB
"""Small enough to show progress on a slow link, and to lose little when a link breaks."""
_PYTHON_SHEBANG = re.compile(rb"\A#![^\n]*python[^\n]*")


def pack(files: Iterable[InstalledFile], folder: Path) -> None:
    """Writes the pieces there, as `NUMBER-DIGEST`. Equal files give equal pieces."""
    with _PieceWriter(folder) as pieces, _open_tar(pieces, "w|") as tar:
        for name, path, status in files:
            member = tarfile.TarInfo(name)
            member.size = status.st_size
            member.mode = 0o755 if portable_mode(path, status) & stat.S_IXUSR else 0o644
            with open(path, "rb") as content:
                tar.addfile(member, content)


def pieces_in(folder: Path) -> list[tuple[str, Path]]:
    """The digest and the file of each piece that `pack` wrote, in order."""
    return [(file.name.partition("-")[2], file) for file in sorted(folder.iterdir())]


def unpack(pieces: Iterable[Path], site: Path, prefix: Path) -> None:
    places, written = {SITE: site, PREFIX: prefix}, dict[str, Path]()
    try:
        with _PieceReader(iter(pieces)) as stream, _open_tar(stream, "r|") as tar:
            for member in tar:
                place, *parts = member.name.split("/")
                odd = not parts or {"", ".", ".."} & set(parts) or place not in places
                if odd or not member.isreg() or (content := tar.extractfile(member)) is None:
                    raise tarfile.TarError(f"{member.name!r} is not a file of a package")
                if reason := next(filter(None, map(why_forbidden, parts)), ""):
                    raise tarfile.TarError(f"it has {member.name!r}, and {reason}")
                target = places[place].joinpath(*parts)
                other = written.setdefault(folded(member.name), target)
                if str(other) != str(target) and target.exists() and target.samefile(other):
                    raise tarfile.TarError(f"this disk does not tell {other} from {target.name}")
                target.parent.mkdir(parents=True, exist_ok=True)
                target.unlink(missing_ok=True)  # it may be a link, such as bin/python
                with open(target, "wb") as copy:
                    if (place, parts[0]) == (PREFIX, "bin"):  # it names the client's Python
                        copy.write(_PYTHON_SHEBANG.sub(b"#!/usr/bin/env python", content.read(MIB)))
                    shutil.copyfileobj(content, copy, MIB)
                target.chmod(0o755 if member.mode & stat.S_IXUSR else 0o644)
    except tarfile.TarError as error:
        raise JobSetupError(f"Cannot unpack a package that the client sent: {error}.") from error


def _open_tar(stream: Any, mode: Any) -> tarfile.TarFile:
    # While it reads, tarfile copies its whole buffer for each header, so that has to be small.
    size = MIB if mode == "w|" else 64 * KIB
    tar: tarfile.TarFile = tarfile.open(  # noqa: SIM115
        fileobj=stream, mode=mode, bufsize=size, format=tarfile.GNU_FORMAT, encoding="utf-8"
    )
    return tar


class _PieceWriter(io.RawIOBase):
    """A stream that starts a new file whenever one has reached PIECE_BYTES."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._count = 0
        self._file: BinaryIO | None = None
        self._hash = hashlib.sha256()

    def write(self, data: Any) -> int:
        if self._file is None:
            self._file = open(self._folder / "draft", "wb")  # noqa: SIM115
            self._hash = hashlib.sha256()
        self._file.write(data)
        self._hash.update(data)
        if self._file.tell() >= PIECE_BYTES:
            self._end_piece()
        return len(data)

    def close(self) -> None:
        self._end_piece()
        super().close()

    def _end_piece(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            file.close()
            Path(file.name).rename(self._folder / f"{self._count:06}-{self._hash.hexdigest()}")
            self._count += 1


class _PieceReader(io.RawIOBase):
    """Reads several files as one stream."""

    def __init__(self, pieces: Iterator[Path]) -> None:
        self._pieces = pieces
        self._file: BinaryIO = io.BytesIO()

    def read(self, size: int = -1, /) -> bytes:
        while not (data := self._file.read(size)) and (following := next(self._pieces, None)):
            self._file.close()
            self._file = open(following, "rb")  # noqa: SIM115
        return data

    def close(self) -> None:
        self._file.close()
        super().close()
