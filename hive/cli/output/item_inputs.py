"""Finds the input of each item of a map in the job's records, to print it beside the result."""

import json

from hive.client.core.outcomes import OutcomeTracker
from hive.client.session.reorder_buffer import ReorderBuffer
from hive.client.session.session import Session
from hive.errors import HiveError
from hive.wire.codec import pack, unpack
from hive.wire.records import Item, Items, Record
from tasksupport._pool import shown_call
from tasksupport._values import load, to_json


class ItemInputs:
    """The items' inputs as JSON. Records may come in any order, but are read in rising order."""

    def __init__(self, session: Session, tracker: OutcomeTracker) -> None:
        self._session = session
        self._tracker = tracker
        self._records = ReorderBuffer()  # by their first index
        self._indexes = range(0)
        self._inputs: range | list[str] = []

    def add(self, record: Record, head: Items) -> None:
        self._records.put(head.start, pack(record))

    def get(self, index: int) -> str | None:
        """None until the item's record has come, and those of all the items before it."""
        while index >= self._indexes.stop:
            if (packed := self._records.pop(self._indexes.stop)) is None:
                return None
            self._read(unpack(packed, Record))
        return str(self._inputs[index - self._indexes.start])

    def close(self) -> None:
        self._records.close()

    def _read(self, record: Record) -> None:
        head = record.head
        assert isinstance(head, Items)
        self._indexes = range(head.start, head.stop)
        if head.first is None:
            items: tuple[Item, ...] = unpack(record.body, tuple[Item, ...])
            self._inputs = [self._as_json(item) for item in items]
        else:
            self._inputs = range(head.first, head.first + len(self._indexes) * head.step, head.step)

    def _as_json(self, item: Item) -> str:
        try:
            try:
                args = self._arguments(item)
            except FileNotFoundError:  # a shipped file loads as its name, so is never fetched
                if failure := self._session.try_fetch(item.blobs):
                    if failure.kind == "lost":  # the other items must still be printed
                        return json.dumps("<an input that the hive has lost>")
                    raise HiveError(f"cannot get an input from the hive: {failure}") from None
                args = self._arguments(item)
        except HiveError:
            raise
        except Exception as error:  # a program's own classes are not to be had here
            return json.dumps(f"<a value that cannot be loaded here: {error}>")
        return to_json(args[0] if len(args) == 1 else args)

    def _arguments(self, item: Item) -> tuple[object, ...]:
        values, summary = self._session.values, self._tracker.summary
        args: tuple[object, ...] = load(item.args, values)
        return shown_call(args, values) if summary and summary.kind == "calls" else args
