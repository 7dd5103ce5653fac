"""The running tasks of a status, as `hive top --json` prints them and the dashboard gets them."""

import math
from collections.abc import Iterable
from typing import TypedDict

from hive.display.labels import task_input, task_label
from hive.wire.messages import ListedTask
from hive.wire.tasks import ID_PART_BYTES, root_index


class TaskRow(TypedDict):
    """One task. docs/json.md says what each field holds."""

    job: str
    task: int
    subtask: str | None
    input: object
    label: str
    owner: str
    drone: str
    state: str
    attempt: int
    seconds: float
    cpu: float
    memory: int
    progress: tuple[float, float] | None


class TaskRows:
    """Makes rows of one list after another. Each task's input is read only once."""

    def __init__(self) -> None:
        self._inputs: dict[tuple[str, bytes, int], tuple[str, object]] = {}

    def of(self, tasks: Iterable[ListedTask]) -> list[TaskRow]:
        """Waiting parents come last, and the task that has run for longest comes first."""
        earlier, self._inputs = self._inputs, {}
        rows = []
        for task in sorted(tasks, key=lambda task: (task.state == "waiting", -task.seconds)):
            key = task.job, task.task, len(task.args)
            self._inputs[key] = earlier.get(key) or _read_input(task)
            rows.append(_row(task, *self._inputs[key]))
        return rows


def _read_input(task: ListedTask) -> tuple[str, object]:
    label = task_label(task.task, task.args, task.title, task.script, task.is_call)
    return label, label if task.script or task.is_call else task_input(task.args, label)


def _row(task: ListedTask, label: str, input_: object) -> TaskRow:
    done, total = task.progress or (0.0, 0.0)
    return TaskRow(
        job=task.job,
        task=root_index(task.task),
        subtask=task.task[-ID_PART_BYTES:].hex() if len(task.task) > ID_PART_BYTES else None,
        input=input_,
        label=label,
        owner=task.owner,
        drone=task.drone,
        state=task.state,
        attempt=task.attempt,
        seconds=round(task.seconds, 3),
        cpu=round(task.cpu, 2),
        memory=task.memory,
        progress=(done, total) if math.isfinite(done) and 0 < total < math.inf else None,
    )
