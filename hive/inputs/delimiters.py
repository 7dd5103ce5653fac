"""Splits a table's first rows at each possible delimiter, and chooses the one that fits best."""

from collections import Counter
from collections.abc import Iterable
from itertools import takewhile
from typing import NamedTuple

from hive.inputs.cells import is_plain_number
from hive.inputs.items import ByteSource
from hive.inputs.rows import WHITESPACE, SampleRow
from hive.inputs.table_options import TableOptions


class Candidate(NamedTuple):
    """The sample, split by one of the possible delimiters. A sheet's is empty."""

    delimiter: str
    titles: list[SampleRow]
    header: SampleRow
    """In a table that has none, the first row."""
    body: list[SampleRow]
    row_names: bool = False
    assumed: str = ""

    @classmethod
    def at(cls, index: int, delimiter: str, rows: list[SampleRow]) -> "Candidate":
        """With that row as the header."""
        return cls(delimiter, rows[:index], rows[index], rows[index + 1 :])

    @property
    def ragged_rows(self) -> int:
        width, filled = len(self.header.cells) + self.row_names, self.header.filled
        return sum(len(row.cells) < filled or row.filled > width for row in self.body)

    @property
    def is_mostly_ragged(self) -> bool:
        return self.ragged_rows * 2 > len(self.body)


def as_table(delimiter: str, rows: list[SampleRow], header_first: bool) -> Candidate | None:
    """The header is the first row that is as wide as most are."""
    from_first_row = Candidate.at(0, delimiter, rows) if len(rows[0].cells) > 1 else None
    width = _usual(len(row.cells) for row in rows)
    if header_first or width == 1:
        return from_first_row
    if not any(row.cells[-1] for row in rows if len(row.cells) == width):
        width = max(2, width - 1)  # rows that end with a delimiter
    filled = min(_usual(row.filled for row in rows), width)
    if any(row.filled > 1 for row in rows):
        filled = max(filled, 2)
    for index, row in enumerate(rows):
        if len(row.cells) >= width and row.filled >= filled:
            return Candidate.at(index, delimiter, rows)
    return from_first_row


def as_spaced(rows: list[SampleRow], options: TableOptions) -> Candidate | None:
    """The rows split at whitespace, unless they may as well be one column of several words."""
    start = len(list(takewhile(lambda row: row.cells[0].startswith("#"), rows)))
    if start == len(rows):
        return None
    if start and not options.starts_with_data and any(map(is_plain_number, rows[start].cells)):
        start -= 1  # NumPy writes the header as a comment
        names = " ".join(rows[start].cells).removeprefix("#").split() or ["#"]
        rows = [*rows[:start], rows[start]._replace(cells=names), *rows[start + 1 :]]
    candidate = Candidate.at(start, WHITESPACE, rows)
    header, body = candidate.header, candidate.body
    if options.starts_with_data:
        body = [header, *body]
    elif header.starts_quoted and has_row_names(rows[start:]):
        return candidate._replace(row_names=True)
    fitting = [row for row in body if len(row.cells) == len(header.cells)]
    if len(header.cells) < 2 or len(fitting) * 2 <= len(body):
        return None
    if options.delimiter or header.starts_quoted or len(options.names) == len(header.cells):
        return candidate
    columns = zip(*(row.cells for row in fitting), strict=True)
    numeric = [cells for cells in columns if all(map(is_plain_number, cells))]
    fractions = any(not cell.lstrip("+-").isdigit() for cells in numeric for cell in cells)
    aligned = sum(row.has_wide_gap for row in (header, *fitting)) * 2 > len(fitting) + 1
    if aligned or (len(numeric) > 1 and (fractions or len(numeric) > 2)):
        assumed = "spaces are taken to separate the cells. For one column, give --delimiter none."
        return candidate._replace(assumed=assumed)
    return None


def has_row_names(rows: list[SampleRow]) -> bool:
    """Whether each row after the first starts with a label that the first has no cell for."""
    if len(rows) < 2 or rows[1].line > rows[0].last_line + 1:
        return False
    header, *body = rows
    return (
        all(len(row.cells) == header.filled + 1 == len(header.cells) + 1 for row in body)
        and all(row.starts_quoted == header.starts_quoted for row in body)
        and any(row.cells[-1] for row in body)
        and any(map(is_plain_number, body[0].cells))
        and len({row.cells[0] for row in body}) == len(body)
    )


def best(source: ByteSource, candidates: list[Candidate]) -> Candidate:
    def rank(candidate: Candidate) -> tuple[bool, bool, int, bool, bool]:
        stray_quotes = any('"' in cell for cell in candidate.header.cells)
        return (
            candidate.is_mostly_ragged,
            stray_quotes,
            candidate.header.line,
            candidate.ragged_rows > 0,
            candidate.delimiter != "\t",
        )

    first, *others = sorted(candidates, key=rank)
    if others and rank(others[0]) == rank(first):
        raise source.error(
            first.header.line,
            f"both {first.delimiter!r} and {others[0].delimiter!r} could separate the cells. "
            "Say which with --delimiter.",
        )
    return first


def _usual(numbers: Iterable[int]) -> int:
    counts = Counter(numbers)
    return max(counts, key=lambda number: (counts[number], number))
