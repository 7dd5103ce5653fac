"""Remembers between builds what was worked out from the user's files, such as their imports."""

import json
import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from hashlib import sha256
from itertools import islice
from typing import Any

from hive import settings
from hive.bundle import scanning
from hive.bundle.storage.archive import MAX_ENTRIES

MAX_FOLDERS = 100
"""Each folder that jobs are started from has a file. The least recently written ones go."""
WORTH_SAVING_SECONDS = 0.005
"""Less work than this is quicker to repeat than to store."""


class BuildMemo:
    """Answers by name, each valid while its stamp stays the same. Losing them costs only time."""

    def __init__(self, folder: str) -> None:
        name = sha256(ascii((folder, _code_version())).encode()).hexdigest()
        self._path = settings.folders().cache / "scanned" / name
        self._stored: dict[str, Any] = {}
        with suppress(OSError, ValueError, TypeError):
            self._stored = dict(json.loads(self._path.read_bytes()))
        self._used: dict[str, Any] = {}
        self._seconds = 0.0

    def get(self, name: str, stamp: str | None, work_out: Callable[[], Any]) -> Any:
        """The answer must come back from JSON as it went in. With no stamp it is not kept."""
        if stamp is None:
            return work_out()
        entry = self._used.get(name) or self._stored.get(name)
        if not entry or entry[0] != stamp:
            started = time.perf_counter()
            entry = [stamp, work_out()]
            self._seconds += time.perf_counter() - started
        self._used[name] = entry
        return entry[1]

    def save(self) -> None:
        if self._seconds < WORTH_SAVING_SECONDS:
            return
        unused = (item for item in self._stored.items() if item[0] not in self._used)
        entries = self._used | dict(islice(unused, max(0, MAX_ENTRIES - len(self._used))))
        content = json.dumps(entries, separators=(",", ":")).encode()
        settings.write_cached(self._path, content, MAX_FOLDERS)


@cache
def _code_version() -> object:
    """Another Python, or another version of this package, may give other answers."""
    files = []
    for folder in (os.path.dirname(__file__), *scanning.__path__):
        with os.scandir(folder) as entries:
            files += [each for each in entries if each.is_file()]
    return sys.version, sorted((f.name, f.stat().st_size, f.stat().st_mtime_ns) for f in files)
