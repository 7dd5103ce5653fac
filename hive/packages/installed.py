"""Lists the packages that are installed in a Python's folders.

Reading every package's metadata takes a good part of a second, so the list is kept on disk until
something is installed or removed.
"""

import hashlib
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from hive.errors import ProtocolError
from hive.packages.files import is_metadata
from hive.packages.plan import Package, canonical
from hive.settings import write_cached
from hive.system.files import changed_ns
from hive.wire.codec import pack, unpack

KEPT_LISTS = 32
"""One for each environment that was used lately."""
_FORMAT = 2
"""Part of each list's name, to be raised when packages are described differently."""


def metadata_folders(folders: Iterable[str | Path]) -> Iterator[os.DirEntry[str]]:
    for folder in folders:
        try:
            with os.scandir(folder) as entries:
                found = [each for each in entries if is_metadata(each.name)]
        except OSError:  # Python too skips an entry of its path that it cannot list
            continue
        yield from sorted(found, key=lambda each: each.name)


def installed_versions(folders: Iterable[str | Path]) -> dict[str, str]:
    """By each package's name. It reads no file, and a version that the name lacks is empty."""
    versions: dict[str, str] = {}
    for entry in metadata_folders(folders):
        name, version, *_ = *entry.name.rpartition(".")[0].split("-"), ""
        versions.setdefault(canonical(name), version)
    return versions


def installed_packages(folders: Sequence[Path], python: str, cache: Path) -> tuple[Package, ...]:
    """`python` is the version that uses these folders. An earlier folder hides a later one."""
    entries = list(metadata_folders(folders))
    paths = [*map(str, folders), *(entry.path for entry in entries)]
    state = repr((_FORMAT, python, [(path, _changed_at(path)) for path in paths]))
    kept = cache / hashlib.sha256(state.encode()).hexdigest()[:32]
    with suppress(OSError, ProtocolError):
        digest, _, data = kept.read_bytes().partition(b"\n")
        if hashlib.sha256(data).hexdigest().encode() == digest:
            found: tuple[Package, ...] = unpack(data, tuple[Package, ...])
            return found
    from hive.packages.metadata import describe_all

    packages = describe_all([Path(entry.path) for entry in entries], folders, python)
    data = pack(packages)
    write_cached(kept, hashlib.sha256(data).hexdigest().encode() + b"\n" + data, KEPT_LISTS)
    return packages


def _changed_at(path: str) -> int:
    with suppress(OSError):
        return changed_ns(os.stat(path))
    return 0
