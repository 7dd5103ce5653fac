"""Splits items into the columns of a table: the fields of the input, and those of the result."""

import json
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

    def header(self) -> dict[int, str]:
        """The names by column number, from left to right. No two are the same."""
        parts = ["input", "result", "hive"]
        columns = sorted(self._numbers, key=lambda column: parts.index(column[0]))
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


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return value
    return "" if value is None else json.dumps(value, ensure_ascii=False)
