"""Splits items into the columns of a table: the fields of the input, and those of the result."""

import json
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from typing import Any, Literal

MAX_COLUMNS = 10_000
"""Bounds the width of a table whose every row has keys of its own. A spreadsheet takes 16,384."""
_MAX_DIGITS = 4000
"""Python refuses to convert integers that are a little longer than this."""

Part = Literal["input", "result", "hive"]
Column = tuple[Part, str | None]
"""Where a cell comes from, and its key there. With no key, the cell is the whole value."""
_DECODER = json.JSONDecoder(parse_int=lambda text: int(text) if len(text) < _MAX_DIGITS else text)


class OutputColumns:
    """The columns that the items so far have needed. Each has a number, from its first use."""

    def __init__(self) -> None:
        self._numbers: dict[Column, int] = {}
        self._informative: set[int] = set()
        """Columns of the result that have said more than the input's field of the same name."""

    def cells(self, part: Part, value: Any) -> dict[int, str]:
        """A cell for each field of an object, or one for any other value, by column number."""
        fields = value.items() if isinstance(value, dict) else [(None, value)]
        if part != "hive" and len(self._numbers) + len(fields) > MAX_COLUMNS:
            new = sum((part, key) not in self._numbers for key, _ in fields)
            if new and len(self._numbers) + new > MAX_COLUMNS:
                fields = [(None, value)]
        return {
            self._numbers.setdefault((part, key), len(self._numbers)): _cell(field)
            for key, field in fields
            if key is not None or field is not None
        }

    def result_cells(self, result: Any, input_: Any) -> dict[int, str]:
        """As `cells`. Many programs repeat their settings in the result, which needs no column."""
        cells, repeats = self.cells("result", result), set()
        if isinstance(result, dict) and isinstance(input_, dict):
            same = (key for key in input_ if key in result and _is_same(result[key], input_[key]))
            repeats = {
                self._numbers.get(("result", k)) for k in same if ("input", k) in self._numbers
            }
        self._informative.update(number for number in cells if number not in repeats)
        return cells

    def header(self) -> dict[int, str]:
        """The names by column number, from left to right. No two are the same."""
        parts = ["input", "result", "hive"]
        needed = (c for c, n in self._numbers.items() if c[0] != "result" or n in self._informative)
        columns = sorted(needed, key=lambda column: parts.index(column[0]))
        plain = {column: column[0] if column[1] is None else column[1] for column in columns}
        wanted, taken, names = set(plain.values()), set(), {}
        for column, name in plain.items():
            if name in taken:
                while name in taken or name in wanted:
                    name = f"{column[0]}.{name}"
            taken.add(name)
            names[self._numbers[column]] = name
        return names


def parse(text: str) -> Any:
    """The value of JSON that Hive made. What is nested too deeply for that stays text."""
    try:
        return _DECODER.decode(text)
    except RecursionError:
        return text


def object_on_last_line(stdout: str) -> dict[str, Any] | None:
    """A progress bar ends its lines with a carriage return, so that starts a line too."""
    line = stdout.rstrip().rpartition("\n")[2].rpartition("\r")[2]
    try:
        value = _DECODER.decode(line)
    except (ValueError, RecursionError):
        return None
    return value if isinstance(value, dict) else None


def _is_same(returned: Any, given: Any) -> bool:
    """A number may be written in another way, as when `1e-2` comes back as 0.01."""
    if type(returned) in (int, float):
        with suppress(InvalidOperation):
            if Decimal(_cell(returned)) == Decimal(_cell(given)):
                return True
    return _cell(returned) == _cell(given)


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return value
    return "" if value is None else json.dumps(value, ensure_ascii=False)
