"""Turns a stored bundle back into a folder, trusting nothing in it."""

import json
import os
import re
import time
from pathlib import Path
from typing import Any, BinaryIO

from hive.bundle.storage.archive import (
    ELSEWHERE,
    MANIFEST,
    MAX_BYTES,
    MAX_ENTRIES,
    VERSION,
    check_manifest,
    checked_name,
)
from hive.errors import HiveError
from hive.limits import KIB, MIB
from hive.system import files
from hive.system.paths import folded, why_too_long

_MANIFEST_BYTES = 64 * MIB
"""Room for the names of as many empty folders as a bundle may have."""
_HEADER_BYTES = 64 * KIB
"""Far more than any real name takes."""
_NEWEST_AGE = 60
"""In seconds. An item's own files are then newer than all of the bundle's."""
_DIGEST = re.compile("[0-9a-f]{64}")
_BAD_CONTENT = (ValueError, RecursionError, OverflowError)


def parts_of(archive: Path) -> list[str]:
    """The other blobs that `unpack` reads. For a bad bundle none, and `unpack` says why."""
    try:
        with open(archive, "rb") as file:
            manifest = _read_manifest(file)
    except (OSError, *_BAD_CONTENT):
        return []
    return [*manifest["parts"], *(digest for _, digest, _ in manifest["large"])] if manifest else []


def unpack(archive: Path, into: Path) -> None:
    """Makes the folder `into` appear whole or not at all. If it is already there, it stays.

    The bundle's other blobs must be in the same folder as `archive`.
    """
    draft = into.with_name(f".{into.name}.{os.urandom(8).hex()}")
    try:
        draft.mkdir(parents=True)
        _extract(archive, draft)
        try:
            files.rename(draft, into)
        except OSError:
            if not (into / MANIFEST).is_file():
                raise
    except (FileExistsError, NotADirectoryError, IsADirectoryError) as error:
        raise HiveError(f"Cannot unpack the bundle into {into}: two names clash.") from error
    except OSError as error:
        long = why_too_long(str(error.filename or ""))
        why = f"for {error.filename}, {long}. Set HIVE_HOME to a short path" if long else error
        raise HiveError(f"Cannot unpack the bundle into {into}: {why}.") from error
    except _BAD_CONTENT as error:
        raise HiveError(f"Cannot unpack the bundle {archive.name}: {error}.") from error
    finally:
        files.remove_tree(draft)


def _extract(archive: Path, folder: Path) -> None:
    with open(archive, "rb") as file:
        if (manifest := _read_manifest(file)) is None:
            from hive.bundle.storage.unpack_tar import extract_tar  # tarfile is slow to import

            extract_tar(archive, folder)
            return
        (folder / MANIFEST).write_text(json.dumps(manifest))
        (folder / MANIFEST).chmod(0o444)
        tree = _TreeWriter(str(folder))
        tree.add_part(file)
    for name in manifest["folders"]:
        tree.add_folder(name)
    for digest in manifest["parts"]:
        with open(archive.with_name(digest), "rb") as part:
            tree.add_part(part)
    for name, digest, executable in manifest["large"]:
        with open(archive.with_name(digest), "rb") as large:
            tree.add_file(name, os.fstat(large.fileno()).st_size, executable, large)
    _set_times(folder, manifest.get("by_age", []))


def _set_times(folder: Path, by_age: object) -> None:
    """Keeps the order and not the times, which by this machine's clock may be in the future."""
    if not (isinstance(by_age, list) and all(isinstance(names, list) for names in by_age)):
        raise ValueError("its manifest is damaged")
    for seconds, names in enumerate(by_age, int(time.time()) - _NEWEST_AGE - len(by_age)):
        for name in names:
            os.utime(folder / checked_name(name), (seconds, seconds))


def _read_manifest(file: BinaryIO) -> dict[str, Any] | None:
    """None for format 1, which starts with the name of its manifest."""
    if file.read(1) != b"{":
        return None
    manifest: dict[str, Any] = json.loads(b"{" + file.readline(_MANIFEST_BYTES))
    check_manifest(manifest, VERSION)
    match manifest:
        case {"folders": [*_], "parts": [*parts], "large": [*large]} if all(
            isinstance(entry, list) and len(entry) == 3 for entry in large
        ):
            digests = (*parts, *(entry[1] for entry in large))
            if all(isinstance(each, str) and _DIGEST.fullmatch(each) for each in digests):
                return manifest
    raise ValueError("its manifest is incomplete")


class _TreeWriter:
    """Writes read-only files under one folder, within the limits of a bundle."""

    def __init__(self, root: str) -> None:
        self._root = root
        self._folders = {""}
        self._bytes_left = MAX_BYTES
        self._entries_left = MAX_ENTRIES + 1  # packing does not count the working folder

    def add_part(self, part: BinaryIO) -> None:
        while header := part.readline(_HEADER_BYTES):
            match json.loads(header):
                case [name, int(size), bool(executable)]:
                    self.add_file(name, size, executable, part)
                case _:
                    raise ValueError("it is damaged")

    def add_folder(self, name: object) -> None:
        self._make_folder(self._counted(name))

    def add_file(self, name: object, size: int, executable: bool, content: BinaryIO) -> None:
        path = self._counted(name)
        if not 0 <= size <= self._bytes_left:
            raise ValueError(f"{name!r} is too large")
        self._bytes_left -= size
        self._make_folder(path.rpartition("/")[0])
        target = f"{self._root}/{path}"
        try:
            descriptor = os.open(target, os.O_WRONLY | os.O_CREAT | os.O_EXCL | files.BINARY, 0o600)
        except FileExistsError:
            self._refuse_if_alike(path)
            raise
        try:
            while size:
                if not (chunk := content.read(min(size, MIB))):
                    raise ValueError("it is cut short")
                size -= len(chunk)
                while chunk:
                    chunk = chunk[os.write(descriptor, chunk) :]
            files.set_mode(descriptor, target, 0o555 if executable else 0o444)
        finally:
            os.close(descriptor)

    def _counted(self, name: object) -> str:
        self._entries_left -= 1
        if self._entries_left < 0:
            raise ValueError(f"it holds more than {MAX_ENTRIES:,} files")
        return checked_name(name)

    def _make_folder(self, name: str) -> None:
        if name not in self._folders:
            self._make_folder(name.rpartition("/")[0])
            try:
                os.mkdir(f"{self._root}/{name}")
            except FileExistsError:
                self._refuse_if_alike(name)
                raise
            self._folders.add(name)

    def _refuse_if_alike(self, name: str) -> None:
        """For a name that is taken. Where the disk ignores case, another name may have taken it."""
        folder, slash, last = name.rpartition("/")
        for other in os.listdir(f"{self._root}/{folder}"):
            if other != last and folded(other) == folded(last):
                raise ValueError(
                    f"it has both {folder + slash + other!r} and {name!r}, which this disk does "
                    f"not tell apart. {ELSEWHERE}"
                )
