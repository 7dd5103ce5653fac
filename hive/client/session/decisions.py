"""The log of what is decided about each job and task, which `--verbose` shows."""

import logging

from hive.wire.tasks import ID_PART_BYTES, root_index

log = logging.getLogger("hive.decisions")


def task_name(task: bytes) -> str:
    root = f"task {root_index(task)}"
    return (
        root
        if len(task) == ID_PART_BYTES
        else f"subtask {task[-ID_PART_BYTES:].hex()[:6]} of {root}"
    )
