"""What the page shows of one job, gathered from its records. Users' values are never loaded."""

from collections import deque

from hive.client.core.outcomes import Update
from hive.dashboard.item_labels import ItemLabels
from hive.dashboard.timeline import Timeline
from hive.limits import KIB
from hive.wire.records import Output, Results
from hive.wire.tasks import Outcome

# These bound the memory for one job, and the answer that each viewer fetches every second.
FAILURES = 50
TRACEBACK_CHARACTERS = 8000
MESSAGE_CHARACTERS = 500
OUTPUT_BYTES = 128 * KIB
OUTPUT_PIECES = 500
NOTICES = 20


class JobDetail:
    """A job's timeline, first failures, notices and latest output."""

    def __init__(self, created: float) -> None:
        self._created = created
        self.labels = ItemLabels()
        self._timeline = Timeline(self.labels.label)
        self._failures: list[dict[str, object]] = []
        self._notices: list[str] = []
        self._output: deque[tuple[bytes, int, bytes]] = deque()
        self._output_bytes = 0
        self._output_cut = False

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
            is_failure = outcome.failure and outcome.failure.kind != "cancelled"
            if is_failure and len(self._failures) < FAILURES:
                self._failures.append(_failure(outcome, self.labels.label(outcome.id), head.drone))

    def view(self) -> dict[str, object]:
        return {
            "timeline": self._timeline.view(),
            "failures": self._failures,
            "notices": self._notices,
            "output": [
                (self.labels.label(task), stream, data.decode(errors="replace"))
                for task, stream, data in self._output
            ],
            "output_cut": self._output_cut,
        }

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


def _failure(outcome: Outcome, name: str, drone: str) -> dict[str, object]:
    assert outcome.failure
    return {
        "name": name,
        "drone": drone,
        "attempt": outcome.attempt,
        "type": _clip(outcome.failure.type, MESSAGE_CHARACTERS),
        "message": _clip(outcome.failure.message, MESSAGE_CHARACTERS),
        "traceback": _clip(outcome.failure.traceback, TRACEBACK_CHARACTERS),
    }


def _clip(text: str, size: int) -> str:
    return text if len(text) <= size else f"{text[: size // 2]} […] {text[-size // 2 :]}"
