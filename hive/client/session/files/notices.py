"""Tells the user what became of a job's files, without a line for each of thousands."""

import os
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from enum import Enum
from pathlib import Path

from hive.wire.records import Notice, NoticeKind

_EXAMPLES = 3
"""Of each kind of event. The others are only counted."""


class FileEvent(Enum):
    """Something to tell about a file. The value says it of many."""

    UNSAVED = "{} files could not be saved"
    MISNAMED = "{} files cannot have their own names on this machine"
    LEFT = "{} times, files of a task did not come back"
    RENAMED = "{} files got a ~ and their task's number in their names, since those were taken"
    REPLACED = "{} files that were here before have been replaced"
    SAVED_OVER = "{} saved files were replaced by other tasks' files of the same names"
    MOVED = "{} files could not be put in place, and are in the output folder"
    DELETED = "tasks deleted their copies of {} files, which are still here"


class FileNotices:
    """Shows the first few events of each kind, and at the end how many there were."""

    def __init__(self, notify: Callable[[Notice], None]) -> None:
        self.counts: Counter[FileEvent] = Counter()
        self._notify = notify
        self._kinds: dict[FileEvent, NoticeKind] = {}
        self._shown: set[str] = set()

    def tell(self, event: FileEvent, text: str, kind: NoticeKind = "warning") -> None:
        self.counts[event] += 1
        if self._kinds.get(event) != "warning":
            self._kinds[event] = kind
        if self.counts[event] <= _EXAMPLES and text not in self._shown:
            self._shown.add(text)
            self._notify(Notice(kind, text))

    def tell_totals(self) -> None:
        kinds, self._kinds = self._kinds, {}
        for event, kind in kinds.items():
            if self.counts[event] > _EXAMPLES:
                total = event.value.format(f"{self.counts[event]:,}")
                self._notify(Notice(kind, f"in all, {total}"))


def shown(path: Path | str) -> str:
    """From the current folder where it is inside that, and quoted if it would garble a terminal."""
    text = os.fspath(path)
    with suppress(OSError):  # The current folder has been deleted.
        text = text.removeprefix(os.path.join(os.getcwd(), ""))
    return text if text.isprintable() else repr(text)
