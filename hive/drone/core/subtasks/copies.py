"""`--copies`: a task runs as that many subtasks, whose outcomes are then compared."""

from collections.abc import Iterator
from hashlib import sha256

from msgspec.structs import replace

from hive.drone.core.tasks import OUTPUT_CUT, LocalTask
from hive.wire.tasks import ID_PART_BYTES, Outcome, Task, best, root_index

MOST_COPIES = 16
"""As `tasksupport._options` allows."""


def _id_part(copy: int) -> bytes:
    return sha256(b"copy %d" % copy).digest()[:ID_PART_BYTES]


_ID_PARTS = frozenset(map(_id_part, range(1, MOST_COPIES + 1)))


def original_id(task: bytes) -> bytes:
    """The id that a copy, or a subtask of one, would have without `--copies`."""
    parts = (task[at : at + ID_PART_BYTES] for at in range(0, len(task), ID_PART_BYTES))
    return b"".join([part for part in parts if part not in _ID_PARTS])


def copies_of(local: LocalTask) -> Iterator[Task]:
    """Only the first one's output is kept."""
    options = replace(local.options, copies=1)
    for copy in range(1, local.options.copies + 1):
        yield replace(
            local.task,
            id=local.task.id + _id_part(copy),
            attempt=1,
            lost_on=(),
            failed_on=(),
            setup_failed_on=(),
            options=options,
            copy=copy,
            muted=local.task.muted or copy > 1,
        )


def compare(local: LocalTask, outcomes: list[Outcome]) -> Outcome:
    """Returns the task's own outcome, and warns the user if its copies disagree."""
    task = local.task
    for outcome in outcomes:
        if outcome.failure and outcome.failure.type == OUTPUT_CUT.type:
            return replace(outcome, id=task.id)  # The others succeed only because they are muted.
    chosen = best(outcomes)
    answers = {(o.failure.type, b"") if o.failure else ("", o.value) for o in outcomes}
    if len(answers) > 1:
        what = "task" if task.is_root else f"a {task.script} subtask of task"
        text = (
            f"mismatch: the {len(outcomes)} copies of {what} {root_index(task.id)} gave "
            f"{len(answers)} different outcomes; the first to succeed is used"
        )
        if not chosen.failure and any(o.failure and o.id.endswith(_id_part(1)) for o in outcomes):
            text += ", but the output and files are those of a copy that failed"
        local.job.reporter.notice(text, "warning")
    return replace(chosen, id=task.id)
