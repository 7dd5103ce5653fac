"""Writes ended items in the formats that need no columns: JSON lines, and text."""

import json
from abc import ABC, abstractmethod
from collections.abc import Iterable

from hive import limits
from hive.cli.output.ended_items import EndedItem
from hive.cli.output.tables import printable, shorten
from hive.cli.output.terminal import Terminal
from hive.wire.tasks import Failure

Pieces = Iterable[tuple[int, bytes]]
"""A task's output in the order written, each piece with its stream."""


class ItemWriter(ABC):
    """One format. It is given the items in input order, and writes them in batches."""

    holds_items = False
    """Whether it writes nothing until it is closed."""

    def __init__(self, terminal: Terminal) -> None:
        self._terminal = terminal
        self._batch = bytearray()

    @abstractmethod
    def write(self, input_: str, item: EndedItem, output: Pieces) -> None:
        """`input_` is JSON."""

    def flush(self) -> None:
        batch, self._batch = self._batch, bytearray()
        self._terminal.write(1, bytes(batch))

    def close(self) -> None:
        """No more items will come."""
        self.flush()

    def _to_stdout(self, data: bytes) -> None:
        self._batch += data
        if len(self._batch) > limits.BATCH_BYTES:
            self.flush()

    def _to_stderr(self, data: bytes) -> None:
        self.flush()
        self._terminal.write(2, data)

    def _report(self, input_: str, index: int, failure: Failure) -> None:
        """Says on stderr which item failed, and why."""
        self.flush()
        if failure.traceback:
            self._terminal.line(2, failure.traceback.rstrip("\n"))
        item = shorten(_unescaped(input_), 200)
        which = "the task" if input_ == "null" else f"item {index + 1} ({item})"
        where = f" on drone {failure.drone}" if failure.drone else ""
        self._terminal.error(printable(f"{which} failed{where}: {shorten(brief(failure), 1000)}"))


def _unescaped(input_: str) -> str:
    """The same JSON, with letters outside ASCII as themselves."""
    return json.dumps(json.loads(input_), ensure_ascii=False) if "\\u" in input_ else input_


class JsonLinesWriter(ItemWriter):
    """A line of JSON for each item, which holds its output and its error too."""

    def write(self, input_: str, item: EndedItem, output: Pieces) -> None:
        if failure := item.failure:
            text = f'{{"input": {input_}, "ok": false, "error": {json.dumps(brief(failure))}'
            if failure.traceback:
                text += f', "traceback": {json.dumps(failure.traceback)}'
            if failure.drone:
                text += f', "drone": {json.dumps(failure.drone)}'
        else:
            text = f'{{"input": {input_}, "ok": true, "result": {item.result or "null"}'
        if item.output:
            printed = {1: bytearray(), 2: bytearray()}
            for stream, data in output:
                printed[stream] += data
            for name, whole in zip(("stdout", "stderr"), printed.values(), strict=True):
                if whole:
                    text += f', "{name}": {json.dumps(whole.decode(errors="backslashreplace"))}'
        self._to_stdout(f"{text}}}\n".encode())


class TextWriter(ItemWriter):
    """Each item's own stdout and stderr, byte for byte, with nothing between items."""

    def __init__(self, terminal: Terminal) -> None:
        super().__init__(terminal)
        self._results_mentioned = False

    def write(self, input_: str, item: EndedItem, output: Pieces) -> None:
        for stream, data in output:
            if stream == 1:
                self._to_stdout(data)
            else:
                self._to_stderr(data)
        if item.failure:
            self._report(input_, item.index, item.failure)
        elif item.result not in ("", "null") and not self._results_mentioned:
            self._results_mentioned = True
            self.flush()
            self._terminal.error(
                "the tasks give results, but the text format has only what they print: "
                "--format jsonl, table or csv shows the results"
            )


def brief(failure: Failure) -> str:
    return ": ".join(filter(None, (failure.type, failure.message)))
