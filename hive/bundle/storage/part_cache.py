"""Keeps the parts that this machine has packed, so that unchanged files are not read again.

A part is kept as a hard link to its blob, under a key made from its files' names, sizes and times.
Whatever goes wrong with the cache only means that the part is packed again.
"""

import json
import os
import time
from collections.abc import Sequence
from contextlib import suppress
from hashlib import sha256
from typing import NamedTuple

from hive import settings
from hive.bundle.snapshot import is_settled
from hive.bundle.storage.archive import VERSION, ArchiveFile
from hive.bundle.storage.seal import TRUST_SECONDS
from hive.limits import GIB
from hive.system.machine import boot_id
from tasksupport._blobs import BlobFolder, is_marked_as_hashed, mark_as_hashed, signature

MAX_BYTES = 4 * GIB
MAX_PARTS = 2000


class StoredPart(NamedTuple):
    """A blob, and the SHA-256 of each file in it."""

    digest: str
    hashes: list[str]


class PartCache:
    """Any number of clients may use the folder at once."""

    def __init__(self) -> None:
        self._started_ns = time.time_ns()
        self._folder = ""
        self._grown = False

    def key(self, files: Sequence[ArchiveFile], headers: bool) -> str | None:
        """None if one of the files could still change without its times changing."""
        looks = []
        for file in files:
            if file.status and not is_settled(file.status, self._started_ns):
                return None
            seen = signature(file.status) if file.status else file.content
            looks.append((file.name, file.source, file.executable, seen))
        # A power cut can empty a file and keep its size and times, so a restart changes every key.
        return sha256(ascii((VERSION, boot_id(), headers, looks)).encode()).hexdigest()

    def take(self, key: str | None, store: BlobFolder) -> StoredPart | None:
        """Puts the part into the store, if it is here."""
        if key is None:
            return None
        path, draft = self._path(key), store.locate(f".{os.urandom(12).hex()}")
        try:
            with open(f"{path}.json", "rb") as file:
                packed, size, digest, hashes = json.load(file)
            status = os.stat(path)
            sound = status.st_size == size and is_marked_as_hashed(status)
            if not (sound and abs(time.time() - packed) < TRUST_SECONDS):
                return None
            os.makedirs(store.path, exist_ok=True)
            if not os.path.exists(store.locate(digest)):
                os.link(path, draft)
                mark_as_hashed(draft)  # which also makes it the most recently used
                os.replace(draft, store.locate(digest))
        except (OSError, ValueError, TypeError):
            return None
        return StoredPart(digest, hashes)

    def keep(self, key: str | None, part: StoredPart, store: BlobFolder) -> None:
        if key is None:
            return
        path, draft = self._path(key), self._path(f"{key}.{os.urandom(8).hex()}")
        self._grown = True
        with suppress(OSError):
            os.makedirs(self._folder, mode=0o700, exist_ok=True)
            os.link(store.locate(part.digest), draft)
            os.replace(draft, path)
            with open(draft, "x") as file:
                json.dump([time.time(), os.stat(path).st_size, *part], file)
            os.replace(draft, f"{path}.json")

    def sweep(self) -> None:
        """If parts were added, removes the least recently used down to the bounds."""
        if not self._grown:
            return
        found = []
        with suppress(OSError), os.scandir(self._folder) as entries:
            for entry in entries:
                with suppress(OSError):
                    if not entry.name.endswith(".json"):
                        found.append((entry.stat().st_mtime, entry.stat().st_size, entry.path))
        total, oldest = 0, time.time() - TRUST_SECONDS
        for count, (used, size, path) in enumerate(sorted(found, reverse=True), 1):
            total += size
            if total > MAX_BYTES or count > MAX_PARTS or used < oldest:
                for each in (f"{path}.json", path):
                    with suppress(OSError):
                        os.unlink(each)

    def _path(self, name: str) -> str:
        self._folder = self._folder or str(settings.folders().cache / "packed")
        return os.path.join(self._folder, name)
