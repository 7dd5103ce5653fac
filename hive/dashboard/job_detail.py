"""What the page shows of one job, gathered from its records. Users' values are never decoded."""

import math
from collections import deque
from itertools import islice

from hive.client.core.outcomes import Update
from hive.client.session.decisions import task_name
from hive.dashboard.timeline import Timeline
from hive.limits import KIB
from hive.wire.messages import Progress, Running
from hive.wire.records import Output, Results
from hive.wire.tasks import Outcome

# These bound the memory for one job, and the answer that each viewer fetches every second.
FAILURES = 50
TRACEBACK_CHARACTERS = 8000
MESSAGE_CHARACTERS = 500
OUTPUT_BYTES = 128 * KIB
OUTPUT_PIECES = 500
NOTICES = 20
RUNNING_SHOWN = 1000
STALE_SECONDS = 6.0
"""A drone repeats its Progress well within this, unless it has been lost."""


class JobDetail:
    """A job's timeline, running tasks, first failures, notices and latest output."""

    def __init__(self, created: float) -> None:
        self._created = created
        self._timeline = Timeline()
        self._failures: list[dict[str, object]] = []
        self._notices: list[str] = []
        self._output: deque[tuple[bytes, int, bytes]] = deque()
        self._output_bytes = 0
        self._output_cut = False
        self._progress: dict[str, tuple[float, list[tuple[Running, float]]]] = {}
        """By drone: when it last told us, and its tasks with when we first heard of each."""

    def on_update(self, update: Update) -> None:
        head, report = update.record.head, update.report
        assert isinstance(head, Results)
        if head.drone:  # otherwise a client cancelled tasks that never ran
            self._timeline.add(head.drone, update.record.at - self._created, report.outcomes)
        for output in report.output:
            self._keep(output)
        for notice in (_clip(each.text, MESSAGE_CHARACTERS) for each in report.all_notices()):
            if notice not in self._notices and len(self._notices) < NOTICES:
                self._notices.append(notice)
        for outcome in update.outcomes:
            if outcome.failure and len(self._failures) < FAILURES:
                self._failures.append(_failure(outcome, head.drone))

    def on_progress(self, progress: Progress, now: float) -> None:
        _, earlier = self._progress.pop(progress.drone, (now, []))
        since = {running.task: first for running, first in earlier}
        if progress.tasks:
            tasks = [(running, since.get(running.task, now)) for running in progress.tasks]
            self._progress[progress.drone] = now, tasks
        self._drop_stale(now)

    def view(self, now: float) -> dict[str, object]:
        self._drop_stale(now)
        running = (
            {
                "drone": drone,
                "name": task_name(task.task),
                "seconds": now - first,
                "progress": _progress(task),
            }
            for drone, (_, tasks) in sorted(self._progress.items())
            for task, first in tasks
        )
        return {
            "timeline": self._timeline.view(),
            "running": list(islice(running, RUNNING_SHOWN)),
            "failures": self._failures,
            "notices": self._notices,
            "output": [
                (task_name(task), stream, data.decode(errors="replace"))
                for task, stream, data in self._output
            ],
            "output_cut": self._output_cut,
        }

    def _drop_stale(self, now: float) -> None:
        while self._progress:
            drone, (told, _) = next(iter(self._progress.items()))  # the longest silent
            if now - told < STALE_SECONDS:
                return
            del self._progress[drone]

    def _keep(self, output: Output) -> None:
        pieces, data = self._output, output.data
        if pieces and pieces[-1][:2] == (output.task, output.stream):
            start = pieces.pop()[2]  # a line, or even a character, may come in two parts
            self._output_bytes -= len(start)
            data = start + data
        self._output_cut |= len(data) > OUTPUT_BYTES
        pieces.append((output.task, output.stream, data[-OUTPUT_BYTES:]))
        self._output_bytes += len(pieces[-1][2])
        while self._output_bytes > OUTPUT_BYTES or len(pieces) > OUTPUT_PIECES:
            self._output_bytes -= len(pieces.popleft()[2])
            self._output_cut = True


def _progress(task: Running) -> tuple[float, float] | None:
    usable = math.isfinite(task.done) and 0 < task.total < math.inf
    return (task.done, task.total) if usable else None


def _failure(outcome: Outcome, drone: str) -> dict[str, object]:
    assert outcome.failure
    return {
        "name": task_name(outcome.id),
        "drone": drone,
        "attempt": outcome.attempt,
        "type": _clip(outcome.failure.type, MESSAGE_CHARACTERS),
        "message": _clip(outcome.failure.message, MESSAGE_CHARACTERS),
        "traceback": _clip(outcome.failure.traceback, TRACEBACK_CHARACTERS),
    }


def _clip(text: str, size: int) -> str:
    return text if len(text) <= size else f"{text[: size // 2]} […] {text[-size // 2 :]}"
