"""Works out from a table's first lines what separates its cells and where its header is."""

import csv
import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from itertools import pairwise, takewhile
from typing import NamedTuple

from hive.inputs.items import ByteSource
from hive.inputs.text import Line

DELIMITERS = ("\t", ",", ";", "|")
_NUMBER = r"[-+]?[$€£]?[.,]?\d[\d.,:/ T-]*(?:[eE][-+]?\d+)?[%Z]?"


class Layout(NamedTuple):
    """What separates a table's cells, and the number of its header's line."""

    delimiter: str
    header_line: int


class _Row(NamedTuple):
    """One row of the sample, which may span several lines."""

    line: int
    last_line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        """How many cells it has, up to the last one that is filled."""
        return max(index for index, cell in enumerate(self.cells, 1) if cell)


class _Candidate(NamedTuple):
    """The sample, split by one of the possible delimiters."""

    delimiter: str
    titles: list[_Row]
    header: _Row
    body: list[_Row]

    @property
    def ragged_rows(self) -> int:
        width, filled = len(self.header.cells), self.header.filled
        return sum(len(row.cells) < filled or row.filled > width for row in self.body)


def find_layout(
    source: ByteSource, sample: list[Line], delimiter: str | None, header_line: int | None
) -> Layout | None:
    """None when the sample is blank. Raises InputError rather than guess."""
    delimiters = (delimiter,) if delimiter else DELIMITERS
    rows = {each: _rows(sample, each) for each in delimiters}
    if not all(rows.values()):
        return None
    candidates = [r for each in delimiters if (r := _as_table(each, rows[each], bool(header_line)))]
    if not candidates:
        candidates = [
            _as_column(source, rows[delimiter or ","], delimiter or ",", bool(header_line))
        ]
    candidate = _best(source, candidates)
    if header_line is None:
        _check_header(source, candidate)
    return Layout(candidate.delimiter, candidate.header.line)


def is_settled(sample: list[Line], layout: Layout) -> bool:
    """Whether a pipe has shown enough: a header, and a row that fits it."""
    rows = [row for row in _rows(sample, layout.delimiter) if row.line >= layout.header_line]
    if len(rows) < 2 or _Candidate(layout.delimiter, [], rows[0], rows[1:]).ragged_rows:
        return False
    # What looks like the only column's name may be the first line of a long title.
    set_apart = _has_words(rows[0]) and rows[1].line > rows[0].last_line + 1
    return rows[0].filled > 1 or not (set_apart or _reads_as_title(rows[0]) or rows[0].cells[1:])


def is_number(cell: str) -> bool:
    return re.fullmatch(_NUMBER, cell) is not None


def _rows(sample: list[Line], delimiter: str) -> list[_Row]:
    rows, read = [], 0
    lines = (f"{line}\n" for _, line in sample)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    with suppress(csv.Error):
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                rows.append(_Row(sample[read][0], sample[reader.line_num - 1][0], cells))
            read = reader.line_num
    return rows


def _as_table(delimiter: str, rows: list[_Row], header_first: bool) -> _Candidate | None:
    """The header is the first row that is as wide as most are."""
    width = _usual(len(row.cells) for row in rows)
    if header_first or width == 1:
        return _from_first_row(delimiter, rows)
    if not any(row.cells[-1] for row in rows if len(row.cells) == width):
        width = max(2, width - 1)  # rows that end with a delimiter
    filled = min(_usual(row.filled for row in rows), width)
    if any(row.filled > 1 for row in rows):
        filled = max(filled, 2)
    for index, row in enumerate(rows):
        if len(row.cells) >= width and row.filled >= filled:
            return _Candidate(delimiter, rows[:index], row, rows[index + 1 :])
    return _from_first_row(delimiter, rows)


def _from_first_row(delimiter: str, rows: list[_Row]) -> _Candidate | None:
    return _Candidate(delimiter, [], rows[0], rows[1:]) if len(rows[0].cells) > 1 else None


def _as_column(
    source: ByteSource, rows: list[_Row], delimiter: str, header_first: bool
) -> _Candidate:
    """With one column, width cannot tell a title from the header."""
    if header_first:
        return _Candidate(delimiter, [], rows[0], rows[1:])
    comments = list(takewhile(lambda row: row.cells[0].startswith(("#", "```")), rows))
    if 0 < len(comments) < len(rows) and (len(comments) > 1 or ":" in comments[0].cells[0]):
        return _Candidate(delimiter, comments, rows[len(comments)], rows[len(comments) + 1 :])
    gaps = [after for before, after in pairwise(rows) if after.line > before.last_line + 1]
    set_apart = gaps and gaps[0] in rows[1:4] and len(gaps) < len(rows) - 1
    if len(rows) > 1 and (comments or (set_apart and _has_words(rows[0]))):
        other = gaps[0] if set_apart else rows[1]
        raise source.error(
            rows[0].line,
            f"this may be a title or the name of the only column. Give --header-line {other.line} "
            f"if it is a title, or --header-line {rows[0].line} if not.",
        )
    return _Candidate(delimiter, [], rows[0], rows[1:])


def _has_words(row: _Row) -> bool:
    return " " in row.cells[0]


def _usual(numbers: Iterable[int]) -> int:
    counts = Counter(numbers)
    return max(counts, key=lambda number: (counts[number], number))


def _best(source: ByteSource, candidates: list[_Candidate]) -> _Candidate:
    def rank(candidate: _Candidate) -> tuple[bool, bool, int, bool, bool]:
        stray_quotes = any('"' in cell for cell in candidate.header.cells)
        mostly_ragged = candidate.ragged_rows * 2 > len(candidate.body)
        tab = candidate.delimiter == "\t"
        return (
            mostly_ragged,
            stray_quotes,
            candidate.header.line,
            candidate.ragged_rows > 0,
            not tab,
        )

    best, *others = sorted(candidates, key=rank)
    if others and rank(others[0]) == rank(best):
        raise source.error(
            best.header.line,
            f"both {best.delimiter!r} and {others[0].delimiter!r} could separate the cells. "
            "Say which with --delimiter.",
        )
    return best


def _check_header(source: ByteSource, candidate: _Candidate) -> None:
    header = candidate.header
    if candidate.titles and not _titles_are_plain(candidate):
        first = candidate.titles[0]
        raise source.error(
            first.line,
            f"this line has {first.filled} cell(s) and line {header.line} has {header.filled}, so "
            f"either may be the header. If this is a title, give --header-line {header.line}. "
            f"Otherwise name every column, and quote the cells that hold {candidate.delimiter!r}.",
        )
    if all(is_number(cell) for cell in header.cells if cell):
        raise source.error(
            header.line,
            "the header should name the columns, but this line has only numbers. Add a line of "
            f"names above it, or give --header-line {header.line} if these are the names.",
        )


def _titles_are_plain(candidate: _Candidate) -> bool:
    titles, header = candidate.titles, candidate.header
    if header.line > titles[-1].last_line + 1 and (
        len(titles) > 1 or _reads_as_title(titles[0]) or not any(map(is_number, header.cells))
    ):
        return True
    if any(map(is_number, header.cells)) and not all(map(_reads_as_title, titles)):
        return False
    columns = zip(*(row.cells for row in candidate.body), strict=False)
    numbers_below = any(sum(map(is_number, cells)) * 2 > len(cells) for cells in columns)
    return numbers_below or all(_reads_as_title(row) for row in titles)


def _reads_as_title(row: _Row) -> bool:
    text = row.cells[0]
    return text.startswith("#") or (row.filled == 1 and (len(text.split()) > 2 or ": " in text))
