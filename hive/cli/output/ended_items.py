"""Gathers what there is to print about each root task: its result or failure, and its output."""

import json
from collections.abc import Iterator
from typing import NamedTuple

from hive.cli.output.counted_output import CountedOutput
from hive.client.core.outcomes import OutcomeTracker, Update
from hive.client.session.receiver import value_of
from hive.client.session.reorder_buffer import ReorderBuffer
from hive.client.session.session import Session
from hive.errors import HiveError
from hive.wire.ranges import Ranges, spans_of
from hive.wire.records import Results
from hive.wire.tasks import ID_PART_BYTES, Failure, Outcome, Structure, root_index
from tasksupport._values import to_json


class EndedItem(Structure, frozen=True):
    """A root task that has ended. It is small unless its result is, whatever the task printed."""

    index: int
    result: str
    """As JSON. Empty when the task failed or gave none."""
    failure: Failure | None = None
    output: tuple[tuple[int, int], ...] = ()
    """The stream of each piece of its output, and the key under which EndedItems holds it."""


class _Piece(NamedTuple):
    """A piece of output, with the run of the task that it came from."""

    stream: int
    key: int
    size: int
    round: int
    attempt: tuple[str, int] | None
    """The origin of its record and the attempt's number. None for a subtask's output."""


class EndedItems:
    """Turns updates into ended items, and holds their output, on disk when there is much."""

    def __init__(self, session: Session, tracker: OutcomeTracker) -> None:
        self._session = session
        self._tracker = tracker
        self._running: dict[int, list[_Piece]] = {}
        self._output = ReorderBuffer()
        self._next_key = 0
        self._taken = Ranges()
        """The tracker's own count will not do: it may be several records ahead."""

    def take(self, update: Update) -> Iterator[EndedItem]:
        head = update.record.head
        assert isinstance(head, Results)
        if update.report.output:
            self._hold_output(update, head.round)
        indexes = [int.from_bytes(outcome.id) for outcome in update.outcomes]
        for span in spans_of(indexes):
            self._taken.add(*span)
        for index, outcome in zip(indexes, update.outcomes, strict=True):
            result = "" if outcome.failure else self._result(outcome)
            if pieces := self._running.pop(index, None):
                output = self._counted(
                    pieces, head.round, CountedOutput(update.record.origin, outcome)
                )
                yield EndedItem(index, result, outcome.failure, output)
            else:
                yield EndedItem(index, result, outcome.failure)

    def read_output(self, item: EndedItem) -> Iterator[tuple[int, bytes]]:
        """Each piece with its stream, in the order written. It can be read only once."""
        for stream, key in item.output:
            data = self._output.pop(key)
            assert data is not None
            yield stream, data

    def close(self) -> None:
        self._output.close()

    def _hold_output(self, update: Update, round_: int) -> None:
        for output in update.report.output:
            index = root_index(output.task)
            if index not in self._taken:  # otherwise a late repeat
                is_root = len(output.task) == ID_PART_BYTES
                attempt = (update.record.origin, output.attempt) if is_root else None
                piece = _Piece(output.stream, self._next_key, len(output.data), round_, attempt)
                self._running.setdefault(index, []).append(piece)
                self._output.put(piece.key, output.data)
                self._next_key += 1

    def _counted(
        self, pieces: list[_Piece], round_: int, counted: CountedOutput
    ) -> tuple[tuple[int, int], ...]:
        """Of a task that ran more than once, each part of the output is shown once."""
        kept = []
        for piece in pieces:
            size = piece.size if piece.round == round_ else 0
            size = counted.take(*piece.attempt, size) if piece.attempt else size
            if size < piece.size and (data := self._output.pop(piece.key)) and size:
                self._output.put(piece.key, data[:size])
            if size:
                kept.append((piece.stream, piece.key))
        return tuple(kept)

    def _result(self, outcome: Outcome) -> str:
        summary = self._tracker.summary
        if summary and summary.kind == "calls":
            try:
                return to_json(value_of(self._session, outcome))
            except HiveError:
                raise
            except Exception as error:
                return json.dumps(f"<a value that cannot be loaded here: {error}>")
        text: str = value_of(self._session, outcome) or ""
        return text
