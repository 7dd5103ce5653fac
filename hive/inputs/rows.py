"""Splits the lines of a table into rows of cells, and decides what its quotes mean."""

import csv
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain
from typing import NamedTuple

from hive.errors import InputError
from hive.inputs.cells import shape
from hive.inputs.items import ByteSource
from hive.inputs.text import MAX_LINE, Line

WHITESPACE = " \t"
"""As a delimiter: any run of spaces and tabs."""
NO_DELIMITER = "\0"
"""For a table of one column. No text holds it."""
_SELDOM_QUOTED = ("\t", "|", WHITESPACE)
"""Many programs write these delimiters, and quotes in the cells, with no rule for quoting."""

NumberedRow = tuple[int, list[str]]
"""The cells of a row, after the number of the line on which it starts."""


class SampleRow(NamedTuple):
    """One of a table's first rows, with its cells trimmed. It may span several lines."""

    line: int
    last_line: int
    cells: list[str]
    text: str = ""
    """Its first line, as written."""

    @property
    def starts_quoted(self) -> bool:
        return self.text.startswith('"')

    @property
    def has_wide_gap(self) -> bool:
        return "  " in self.text.strip()

    @property
    def filled(self) -> int:
        """How many cells it has, up to the last one that is filled."""
        return max(index for index, cell in enumerate(self.cells, 1) if cell)


def sample_rows(sample: list[Line], delimiter: str, quoting: str | None) -> list[SampleRow]:
    """Passes over mistakes, since the delimiter is only being tried."""
    rows, read = [], 0
    reader = csv.reader(
        (_for_reader(text, delimiter) for _, text in sample),
        delimiter=delimiter[0],
        skipinitialspace=True,
        quoting=csv.QUOTE_NONE if quoting == "none" else csv.QUOTE_MINIMAL,
    )
    with suppress(csv.Error):
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                (line, text), last_line = sample[read], sample[reader.line_num - 1][0]
                rows.append(SampleRow(line, last_line, cells, text))
            read = reader.line_num
    return rows


def _for_reader(text: str, delimiter: str) -> str:
    if delimiter == WHITESPACE:
        text = (text if '"' in text else text.replace("\t", " ")).strip(WHITESPACE)
    return f"{text}\n"


class RowReader:
    """Reads the rows that are not blank, and refuses those whose quotes leave a doubt."""

    def __init__(self, source: ByteSource, delimiter: str, quoting: str | None, trim: bool) -> None:
        self._source = source
        self._delimiter = delimiter
        self._quoting = quoting
        self._trim = trim
        self._row_lines: list[Line] = []
        self._has_quoted_cells = False

    def read(self, lines: Iterator[Line]) -> Iterator[NumberedRow]:
        try:
            yield from self._rows(lines)
        except csv.Error as error:
            unclosed = "end of data" in str(error) or "field limit" in str(error)
            may_be_text = not (unclosed or self._quoting or self._has_quoted_cells)
            if not (may_be_text and self._delimiter in _SELDOM_QUOTED):
                raise self._broken_quote(unclosed) from None
            self._source.notice(
                self._row_lines[0][0],
                "text follows a closing quote, so quotes are read as part of the cells. "
                "--quoting overrides that.",
            )
            self._quoting = "none"
            again, self._row_lines = self._row_lines, []
            yield from self.read(chain(again, lines))

    def _rows(self, lines: Iterable[Line]) -> Iterator[NumberedRow]:
        row_lines, width = self._row_lines, 0
        for cells in csv.reader(
            self._feed(lines),
            delimiter=self._delimiter[0],
            skipinitialspace=self._trim or self._delimiter == WHITESPACE,
            quoting=csv.QUOTE_NONE if self._quoting == "none" else csv.QUOTE_MINIMAL,
            strict=True,
        ):
            number, text = row_lines[0]
            if not self._quoting and '"' in text:
                self._check_quotes(width)
            row_lines.clear()
            if "".join(cells).strip():
                width = width or len(cells)
                yield number, [cell.strip() for cell in cells] if self._trim else cells

    def _feed(self, lines: Iterable[Line]) -> Iterator[str]:
        row_lines, delimiter, size = self._row_lines, self._delimiter, 0
        for line in lines:
            size = size + len(line[1]) + 1 if row_lines else len(line[1])
            row_lines.append(line)
            if size > MAX_LINE:
                raise csv.Error("unexpected end of data")
            yield _for_reader(line[1], delimiter)

    def _check_quotes(self, width: int) -> None:
        """Two stray quotes would make one cell of all the rows between them."""
        (first, text), (last, _) = self._row_lines[0], self._row_lines[-1]
        self._has_quoted_cells |= text.startswith('"') or f'{self._delimiter[0]}"' in text
        if first == last:
            return
        plain = sample_rows(self._row_lines, self._delimiter, "none")
        widths = {len(row.cells) for row in plain}
        if len(plain) < 2 or widths != {width or len(plain[0].cells)} or widths == {1}:
            return
        advice = "Give --quoting none if quotes are part of the text, or --quoting csv if not."
        if self._delimiter in _SELDOM_QUOTED:
            raise self._source.error(
                first,
                f"a quote opens here and closes on line {last}, so these lines may be one row or "
                f"{len(plain)}. {advice}",
            )
        if len({shape(row.cells[0].strip('"')) for row in plain}) == 1:
            self._source.notice(
                first, f"quotes make one row of lines that each look like a row. {advice}"
            )

    def _broken_quote(self, unclosed: bool) -> InputError:
        cause = "is never closed" if unclosed else "goes on after its closing quote"
        return self._source.error(
            self._row_lines[0][0],
            f'a quoted cell in this row {cause}. Close it, and write a quote inside it as "". '
            "If no cell is quoted, and quotes are part of the text, give --quoting none.",
        )
