"""The log of decisions about tasks, which `--verbose` shows."""

import logging
from collections.abc import Iterable

from hive.wire.tasks import ID_PART_BYTES, root_index

log = logging.getLogger("hive.decisions")

_NAMED = 8
"""Tasks named in one line. A batch may have thousands, and the rest are counted."""


def note(job: str, what: str, *details: object) -> None:
    """Logs a decision about a job. `what` is a %-format for the details."""
    if log.isEnabledFor(logging.DEBUG):
        log.debug(f"job %s: {what}", job, *details)


def note_tasks(job: str, ids: Iterable[bytes], what: str, *details: object) -> None:
    """Logs a decision about some tasks. `ids` is read only if somebody is listening."""
    if log.isEnabledFor(logging.DEBUG) and (tasks := list(ids)):
        names = ", ".join(map(_name, tasks[:_NAMED]))
        more = f" and {len(tasks) - _NAMED:,} more" if len(tasks) > _NAMED else ""
        noun = "tasks" if len(tasks) > 1 else "task"
        log.debug(f"job %s: %s %s%s: {what}", job, noun, names, more, *details)


def _name(task: bytes) -> str:
    """As `CurrentTask.id` gives it, with only the last level of a deep subtask."""
    if len(task) == ID_PART_BYTES:
        return str(root_index(task))
    gap = "." if len(task) == 2 * ID_PART_BYTES else "..."
    return f"{root_index(task)}{gap}{task[-ID_PART_BYTES:].hex()}"
