"""Reads tables as spreadsheets and people write them: one dict of strings for each row."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, dropwhile, islice

from hive.errors import InputError
from hive.inputs.items import ByteSource, InputItems, open_items
from hive.inputs.layout import Layout, find_layout, find_sheet_layout, is_settled
from hive.inputs.records import records
from hive.inputs.rows import WHITESPACE, NumberedRow, RowReader, SampleRow
from hive.inputs.table_options import TableOptions
from hive.inputs.text import MAX_LINE, ZIP_MAGIC, Line, check_encoding, numbered_lines, read_head
from hive.limits import MIB

SAMPLE_LINES = 100
"""Enough rows to outvote a title block when the layout is worked out."""


def read_csv(
    source: str, encoding: str | None = None, options: TableOptions | None = None
) -> InputItems[dict[str, str]]:
    """The rows of delimited text, or of a sheet of an .xlsx workbook."""
    check_encoding(encoding)
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))
    return open_items(source, lambda opened: _read(opened, encoding, options or TableOptions()))


def _read(
    source: ByteSource, encoding: str | None, options: TableOptions
) -> Iterator[dict[str, str]]:
    head = read_head(source.chunks)
    source.chunks = chain([head], source.chunks) if head else source.chunks
    if head.startswith(ZIP_MAGIC):
        if encoding or options.delimiter or options.quoting:
            raise InputError(
                f"{source.name} is a workbook: leave out --encoding, --delimiter and --quoting."
            )
        yield from _read_sheet(source, options)
    elif options.sheet is not None:
        raise InputError(f"{source.name} is not an .xlsx workbook: leave out --sheet.")
    else:
        yield from _read_text(source, numbered_lines(source, encoding), options)


def _read_text(
    source: ByteSource, lines: Iterator[Line], options: TableOptions
) -> Iterator[dict[str, str]]:
    layout, sample = _sample_layout(source, lines, options)
    if not (layout := _accept(source, layout, options)):
        return
    (number, first), *rest = dropwhile(lambda line: line[0] < layout.first_line, sample)
    delimiter = layout.delimiter
    assert delimiter is not None
    if delimiter == WHITESPACE and layout.has_header:
        first = first.removeprefix("#")  # as NumPy and gnuplot have it
    # People who put spaces around the delimiters of the header do it in every row.
    spaced = delimiter not in (" ", WHITESPACE) and f"{delimiter} " in first
    reader = RowReader(source, delimiter, options.quoting, spaced)
    yield from records(source, reader.read(chain([(number, first)], rest, lines)), layout, options)


def _read_sheet(source: ByteSource, options: TableOptions) -> Iterator[dict[str, str]]:
    from hive.inputs.workbook import sheet_rows  # openpyxl is slow to import

    rows = sheet_rows(source, options.sheet)
    rows = dropwhile(lambda row: row[0] < (options.header_line or 0), rows)
    sample = list(islice(rows, SAMPLE_LINES))
    if margin := min((_margin(cells) for _, cells in sample), default=0):
        rows = _without_margin(source, chain(sample, rows), margin)
        sample = list(islice(rows, SAMPLE_LINES))
    width = max((len(cells) for _, cells in sample), default=0)
    padded = [
        SampleRow(number, number, [cell.strip() for cell in cells] + [""] * (width - len(cells)))
        for number, cells in sample
    ]
    if layout := _accept(source, find_sheet_layout(source, padded, options), options):
        rest = dropwhile(lambda row: row[0] < layout.first_line, chain(sample, rows))
        yield from records(source, rest, layout, options)


def _margin(cells: list[str]) -> int:
    return next(index for index, cell in enumerate(cells) if cell.strip())


def _without_margin(
    source: ByteSource, rows: Iterator[NumberedRow], margin: int
) -> Iterator[NumberedRow]:
    """A table need not start in column A."""
    for number, cells in rows:
        if _margin(cells) < margin:
            raise source.error(number, "a cell is filled to the left of the table. Clear it.")
        yield number, cells[margin:]


def _accept(source: ByteSource, layout: Layout | None, options: TableOptions) -> Layout | None:
    if options.header_line and (layout is None or layout.first_line != options.header_line):
        raise source.error(options.header_line, "there is no header here. Check --header-line.")
    if layout:
        for assumed in layout.assumed:
            source.notice(layout.first_line, assumed)
    return layout


def _sample_layout(
    source: ByteSource, lines: Iterator[Line], options: TableOptions
) -> tuple[Layout | None, list[Line]]:
    """Reads as few lines as will tell the layout. From a file, that is the whole sample."""
    sample: list[Line] = []
    size = 0
    for number, text in lines:
        if not sample and (hint := re.fullmatch(r'"?sep=(.)"?[,;\t ]*', text, re.IGNORECASE)):
            if not options.delimiter:
                options = replace(options, delimiter=hint[1].replace('"', ","))
            continue
        if number < (options.header_line or 0) or not (sample or text.strip(' \t,;|"')):
            continue
        sample.append((number, text))
        size += len(text)
        if len(sample) >= SAMPLE_LINES or (size > MIB and len(sample) > 1):
            break
        if not source.is_file:
            with suppress(InputError):
                layout = find_layout(source, sample, options)
                if layout and is_settled(sample, layout, options):
                    return layout, sample
    return find_layout(source, sample, options), sample
