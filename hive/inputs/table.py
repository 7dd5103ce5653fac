"""Reads CSV as spreadsheets and people write it: one dict of strings for each row."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain

from hive.errors import InputError
from hive.inputs.items import ByteSource, InputItems, open_items
from hive.inputs.layout import Layout, find_layout, is_number, is_settled
from hive.inputs.text import MAX_LINE, Line, check_encoding, numbered_lines
from hive.limits import MIB

SAMPLE_LINES = 100
"""Enough rows to outvote a title block when the layout is worked out."""
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}


def read_csv(
    source: str,
    encoding: str | None = None,
    delimiter: str | None = None,
    header_line: int | None = None,
) -> InputItems[dict[str, str]]:
    check_encoding(encoding)
    if delimiter is not None:
        delimiter = _DELIMITER_NAMES.get(delimiter.lower(), delimiter)
        if len(delimiter) != 1 or delimiter in '"\r\n\0':
            raise InputError(f"{delimiter!r} cannot separate cells. Give one character, or `tab`.")
    if header_line is not None and header_line < 1:
        raise InputError(f"The header cannot be on line {header_line}: lines count from 1.")
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))
    return open_items(source, lambda opened: _records(opened, encoding, delimiter, header_line))


def _records(
    source: ByteSource, encoding: str | None, delimiter: str | None, header_line: int | None
) -> Iterator[dict[str, str]]:
    lines = numbered_lines(source, encoding)
    layout, sample = _sample_layout(source, lines, delimiter, header_line)
    if header_line and (layout is None or layout.header_line != header_line):
        raise source.error(header_line, "there is no header here. Check --header-line.")
    if layout is None:
        return
    if not header_line and any(n < layout.header_line and text.strip() for n, text in sample):
        source.notice(
            layout.header_line,
            "taken as the header, and what is above it as a title. --header-line overrides that.",
        )
    sample = [line for line in sample if line[0] >= layout.header_line]
    # People who put spaces around the delimiters of the header do it in every row.
    spaced = layout.delimiter != " " and f"{layout.delimiter} " in sample[0][1]
    rows = _rows(source, chain(sample, lines), layout.delimiter, spaced)
    for number, names in rows:
        columns = _Columns(source, number, names, layout.delimiter)
        if not header_line and any(map(is_number, columns.names)):
            source.notice(number, "taken as the header, although it has numbers for names.")
        yield from columns.records(rows)


def _sample_layout(
    source: ByteSource, lines: Iterator[Line], delimiter: str | None, header_line: int | None
) -> tuple[Layout | None, list[Line]]:
    """Reads as few lines as will tell the layout. From a file, that is the whole sample."""
    sample: list[Line] = []
    size = 0
    for number, text in lines:
        if not sample and (hint := re.fullmatch(r'"?sep=(.)"?[,;\t ]*', text, re.IGNORECASE)):
            delimiter = delimiter or hint[1].replace('"', ",")
            continue
        if number < (header_line or 0) or not (sample or text.strip(' \t,;|"')):
            continue
        sample.append((number, text))
        size += len(text)
        if len(sample) >= SAMPLE_LINES or (size > MIB and len(sample) > 1):
            break
        if not source.is_file:
            with suppress(InputError):
                layout = find_layout(source, sample, delimiter, header_line)
                if layout and is_settled(sample, layout):
                    return layout, sample
    return find_layout(source, sample, delimiter, header_line), sample


def _rows(
    source: ByteSource, lines: Iterator[Line], delimiter: str, spaced: bool
) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not blank, each with the line it starts on."""
    start = size = 0

    def feed() -> Iterator[str]:
        nonlocal start, size
        for number, text in lines:
            start, size = start or number, size + len(text)
            if size > MAX_LINE:
                raise csv.Error("unexpected end of data")
            yield f"{text}\n"

    try:
        for cells in csv.reader(feed(), delimiter=delimiter, skipinitialspace=spaced, strict=True):
            if "".join(cells).strip():
                yield start, [cell.strip() for cell in cells] if spaced else cells
            start = size = 0
    except csv.Error as error:
        unclosed = "end of data" in str(error) or "field limit" in str(error)
        cause = "is never closed" if unclosed else "goes on after its closing quote"
        raise source.error(
            start,
            f'a quoted cell in this row {cause}. Close it, and write a quote inside it as "".',
        ) from None


class _Columns:
    """A table's header, which checks each row and turns it into a dict."""

    def __init__(self, source: ByteSource, line: int, cells: list[str], delimiter: str) -> None:
        self._source = source
        self._line = line
        self._delimiter = delimiter
        self.names = [cell.strip() for cell in cells]
        while not self.names[-1]:
            self.names.pop()
        # The first may have no name: that is how pandas and R write a table's row labels.
        self._unnamed = [index for index, name in enumerate(self.names) if index and not name]
        [(name, count)] = Counter(filter(None, self.names)).most_common(1)
        if count > 1:
            raise source.error(
                line,
                f"{count} columns are named {name!r}. Rename them, or give --header-line "
                "if this line is not the header.",
            )

    def records(self, rows: Iterator[tuple[int, list[str]]]) -> Iterator[dict[str, str]]:
        names, width = self.names, len(self.names)
        number, cells = 0, [""]
        for number, cells in rows:
            if len(cells) != width or self._unnamed:
                self._check(number, cells)
            if width > 1 and cells[0].strip() == names[0] and self._is_header(cells):
                raise self._source.error(
                    number, "the header appears again, as if files were joined. Remove this line."
                )
            if self._unnamed:
                yield {name: cells[i] for i, name in enumerate(names) if name or not i}
            else:
                yield dict(zip(names, cells, strict=False))
        if width > 1 and re.fullmatch(r"(grand )?totals?:?|sum:?", cells[0].strip().lower()):
            self._source.notice(number, "looks like a row of totals, but is an item like the rest.")

    def _is_header(self, cells: list[str]) -> bool:
        return all(cell.strip() == name for cell, name in zip(cells, self.names, strict=False))

    def _check(self, number: int, cells: list[str]) -> None:
        width = len(self.names)
        if len(cells) < width or any(cell.strip() for cell in cells[width:]):
            fix = (
                "Complete the row or remove it"
                if len(cells) < width
                else f"Name every column, and quote the cells that hold {self._delimiter!r}"
            )
            raise self._source.error(
                number,
                f"the row has {len(cells)} cell(s), but the header on line {self._line} has "
                f"{width}. {fix}; if the header was misread, give --header-line or --delimiter.",
            )
        for index in self._unnamed:
            if cells[index].strip():
                raise self._source.error(
                    number,
                    f"column {index + 1} holds {cells[index][:40]!r} but has no name on line "
                    f"{self._line}. Name it, or give --header-line if that is not the header.",
                )
