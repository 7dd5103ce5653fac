"""A note in a pool worker's folder, by which its drone tells unsent files if the worker dies."""

import json
import os
from collections.abc import Iterable
from contextlib import suppress

from ..system.files import changed_ns
from .workspace import Change

_NAME = "sent"


class SentMark:
    """When the last change that was sent was made, and the files that have that very time."""

    def __init__(self, runner_folder: str) -> None:
        self._path = os.path.join(runner_folder, _NAME)
        self._time = 0
        self._sizes: dict[str, int] = {}
        """The clock is coarse, so the next call's first file may have that time too."""
        with suppress(OSError, ValueError), open(self._path) as file:
            self._time, self._sizes = json.load(file)

    def advance(self, changes: Iterable[Change]) -> None:
        for change in changes:
            if change.status and changed_ns(change.status) >= self._time:
                if changed_ns(change.status) > self._time:
                    self._time, self._sizes = changed_ns(change.status), {}
                self._sizes[change.name] = change.status.st_size
        # Without the note, a warning may name too many files. That is no reason to fail a call.
        with suppress(OSError), open(self._path, "w") as file:
            json.dump([self._time, self._sizes], file)

    def covers(self, change: Change) -> bool:
        assert change.status
        time, size = changed_ns(change.status), change.status.st_size
        return time < self._time or (time == self._time and self._sizes.get(change.name) == size)
