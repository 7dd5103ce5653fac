"""Keeps the output of a task's attempts apart, when two of them run at the same time.

That happens when a drone that was missed comes back, and under `--copies` and `--speculate`.
"""

from collections import Counter
from dataclasses import dataclass, field

from hive.cli.output.counted_output import CountedOutput
from hive.cli.output.terminal import Terminal
from hive.wire.records import Output
from hive.wire.tasks import Outcome

SILENT_PIECES = 10
"""The followed attempt counts as gone once another has printed this often and it has not."""
HELD_BYTES = 1 << 20
"""An attempt's output is held back up to this size."""


@dataclass
class _Attempt:
    """What one attempt has printed."""

    shown: int = 0
    held: list[Output] = field(default_factory=list)
    held_bytes: int = 0


class AttemptOutput:
    """Prints the newest attempt of one task as it comes, and holds back the others."""

    def __init__(self, terminal: Terminal, subject: str = "the task") -> None:
        self._terminal = terminal
        self._subject = subject
        self._attempts: dict[tuple[str, int], _Attempt] = {}
        self._followed: tuple[str, int] | None = None
        self._unanswered: Counter[tuple[str, int]] = Counter()
        """The pieces of the others since the followed attempt's last."""

    def add(self, origin: str, output: Output) -> None:
        key = origin, output.attempt
        if key not in self._attempts:
            if self._attempts:
                self._terminal.info(
                    f"{self._subject} goes on from its checkpoint, so it may repeat its last lines"
                    if output.restored
                    else f"{self._subject} is running again, so its output starts over"
                )
            self._attempts[key], self._followed = _Attempt(), key
        attempt = self._attempts[key]
        attempt.held.append(output)
        attempt.held_bytes += len(output.data)
        self._unanswered[key] += 1
        is_due = self._unanswered[key] >= SILENT_PIECES or attempt.held_bytes > HELD_BYTES
        if key == self._followed or is_due:
            self._show(key)

    def show_counted(self, origin: str, outcome: Outcome) -> None:
        """Of what was held back, prints the part that belongs to the outcome."""
        counted, last = CountedOutput(origin, outcome), (origin, outcome.attempt)
        for key, attempt in sorted(self._attempts.items(), key=lambda pair: pair[0] == last):
            counted.take(*key, attempt.shown)
            attempt.held = [each for each in attempt.held if counted.take(*key, len(each.data))]
            if attempt.held:
                self._show(key)

    def show_all(self) -> None:
        for key, attempt in self._attempts.items():
            if attempt.held:
                self._show(key)

    def _show(self, key: tuple[str, int]) -> None:
        if key != self._followed:
            self._terminal.info(
                f"{self._subject} has run twice at once: back to the output of attempt {key[1]}"
            )
        attempt, self._followed = self._attempts[key], key
        for output in attempt.held:
            self._terminal.write(output.stream, output.data)
            attempt.shown += len(output.data)
        attempt.held, attempt.held_bytes = [], 0
        self._unanswered.clear()
