"""Works out from a table's first rows where its header is, and checks that it is one."""

import re
from collections.abc import Sequence
from itertools import pairwise, takewhile
from typing import NamedTuple

from hive.inputs.cells import is_comment, is_data, is_number, is_year, may_be_data, may_be_units
from hive.inputs.delimiters import Candidate, as_spaced, as_table, best, has_row_names
from hive.inputs.items import ByteSource
from hive.inputs.rows import NO_DELIMITER, WHITESPACE, SampleRow, sample_rows
from hive.inputs.table_options import TableOptions
from hive.inputs.text import Line

DELIMITERS = ("\t", ",", ";", "|")
_NUMBER_WITH_COMMA = re.compile(r"[-+]?(?:[\d.]+(?:,\d+)?|\d{1,3}(?:,\d{3})+(?:\.\d+)?)")


class Layout(NamedTuple):
    """How to read a table."""

    delimiter: str | None
    """None for a sheet."""
    first_line: int
    """The header's, or else that of the first row."""
    has_header: bool
    width: int
    row_names: bool
    """Each row starts with a cell that the header has no place for, as R writes them."""
    assumed: tuple[str, ...]
    """What to tell the user about the first line."""


def find_layout(source: ByteSource, sample: list[Line], options: TableOptions) -> Layout | None:
    """None when the sample is blank. Raises InputError rather than guess."""
    delimiters = (options.delimiter,) if options.delimiter else DELIMITERS
    rows = {each: sample_rows(sample, each, options.quoting) for each in delimiters}
    if not all(rows.values()):
        return None
    found = [c for each in delimiters if (c := _candidate(each, rows[each], options))]
    if not found:
        return _checked(source, _undelimited(source, sample, options), options)
    candidate = best(source, found)
    if not options.delimiter and candidate.titles and not _titles_are_plain(candidate):
        whole = sample_rows(sample, NO_DELIMITER, options.quoting)
        if _is_one_column(candidate, whole):
            assumed = (
                f"taken as the name of the only column, whose cells hold {candidate.delimiter!r}."
                f" If it is a title, give --header-line {candidate.header.line}."
            )
            candidate = Candidate(NO_DELIMITER, [], whole[0], whole[1:], assumed=assumed)
    return _checked(source, candidate, options)


def find_sheet_layout(
    source: ByteSource, rows: list[SampleRow], options: TableOptions
) -> Layout | None:
    if not rows:
        return None
    candidate = _candidate("", rows, options) or _as_column(source, rows, "", options)
    return _checked(source, candidate, options)._replace(delimiter=None)


def is_settled(sample: list[Line], layout: Layout, options: TableOptions) -> bool:
    """Whether a pipe has shown enough: a header, and a row that fits it."""
    assert layout.delimiter is not None
    rows = sample_rows(sample, layout.delimiter, options.quoting)
    rows = [row for row in rows if row.line >= layout.first_line]
    if options.no_header and rows and layout.width > 1:
        return not is_comment(rows[0].cells[0])
    if len(rows) < 2:
        return False
    if layout.row_names or layout.delimiter == WHITESPACE:
        return True
    if Candidate(layout.delimiter, [], rows[0], rows[1:]).ragged_rows:
        return False
    # What looks like the only column's name may be the first line of a long title.
    set_apart = _has_words(rows[0]) and rows[1].line > rows[0].last_line + 1
    return rows[0].filled > 1 or not (set_apart or _reads_as_title(rows[0]) or rows[0].cells[1:])


def _candidate(delimiter: str, rows: list[SampleRow], options: TableOptions) -> Candidate | None:
    if options.starts_with_data:
        comments = _comments(rows)
        if len(comments) < len(rows) and len(rows[len(comments)].cells) > 1:
            return Candidate.at(len(comments), delimiter, rows)
        return None
    if delimiter == WHITESPACE and (spaced := as_spaced(rows, options)):
        return spaced
    candidate = as_table(delimiter, rows, header_first=bool(options.header_line))
    start = 0 if options.header_line else len(_comments(rows))
    if delimiter and has_row_names(rows[start:]):
        titled = candidate and candidate.titles and _titles_are_plain(candidate)
        if rows[start].starts_quoted and not _reads_as_title(rows[start]) and not titled:
            return Candidate.at(start, delimiter, rows)._replace(row_names=True)
        if not titled and delimiter == "\t" and rows[start].filled > 1:
            assumed = (
                "has one name fewer than the rows have cells, so their first is taken as the "
                'row\'s name, under the key "".'
            )
            return Candidate.at(start, delimiter, rows)._replace(row_names=True, assumed=assumed)
    return candidate


def _undelimited(source: ByteSource, sample: list[Line], options: TableOptions) -> Candidate:
    """A table without the delimiter has spaces between its cells, or else only one column."""
    delimiter = options.delimiter or ","
    rows = sample_rows(sample, delimiter, options.quoting)
    if options.delimiter:
        return _as_column(source, rows, delimiter, options)
    if spaced := as_spaced(sample_rows(sample, WHITESPACE, options.quoting), options):
        return spaced
    column = _as_column(source, rows, delimiter, options)
    words = {len(row.cells[0].split()) for row in (column.header, *column.body)}
    if column.body and len(words) == 1 and words != {1} and not column.header.starts_quoted:
        assumed = "read as one column. If spaces separate its cells, give --delimiter whitespace."
        return column._replace(assumed=assumed)
    return column


def _comments(rows: Sequence[SampleRow]) -> list[SampleRow]:
    return list(takewhile(lambda row: row.cells[0].startswith(("#", "```")), rows))


def _as_column(
    source: ByteSource, rows: list[SampleRow], delimiter: str, options: TableOptions
) -> Candidate:
    """With one column, width cannot tell a title from the header."""
    if options.header_line or options.starts_with_data:
        return Candidate.at(0, delimiter, rows)
    comments = _comments(rows)
    if 0 < len(comments) < len(rows) and (len(comments) > 1 or ":" in comments[0].cells[0]):
        return Candidate.at(len(comments), delimiter, rows)
    gaps = [after for before, after in pairwise(rows) if after.line > before.last_line + 1]
    set_apart = gaps and gaps[0] in rows[1:4] and len(gaps) < len(rows) - 1
    if len(rows) > 1 and (comments or (set_apart and _has_words(rows[0]))):
        other = gaps[0] if set_apart else rows[1]
        raise source.error(
            rows[0].line,
            f"this may be a title or the name of the only column. Give --header-line {other.line} "
            f"if it is a title, or --header-line {rows[0].line} if not.",
        )
    return Candidate.at(0, delimiter, rows)


def _is_one_column(candidate: Candidate, whole: list[SampleRow]) -> bool:
    """Whether a name heads cells that hold the delimiter: `0,25`, or `sp|P12345|ABC_HUMAN`."""
    if len(whole) < 2 or candidate.titles[0].filled > 1 or _reads_as_title(whole[0]):
        return False
    cells, body = candidate.header.cells, [row.cells for row in candidate.body]
    if candidate.delimiter == "|":
        return (is_data if any(map(is_number, cells)) else may_be_data)(cells, body)
    if is_number(whole[0].cells[0]) or all(map(is_year, cells)):
        return False
    return all(_NUMBER_WITH_COMMA.fullmatch(row.cells[0]) for row in whole[1:])


def _checked(source: ByteSource, candidate: Candidate, options: TableOptions) -> Layout:
    header, body = candidate.header, [row.cells[candidate.row_names :] for row in candidate.body]
    assumed = [candidate.assumed] if candidate.assumed else []
    has_header = not options.starts_with_data
    if options.starts_with_data:
        has_header = not options.no_header and _is_named_by(source, header, body, options.names)
        if candidate.titles:
            assumed.append("taken as the first row, and the lines above it as comments.")
    elif not options.header_line:
        _check_header(source, candidate, body)
        if candidate.titles:
            assumed.append(
                "taken as the header, and what is above it as a title. "
                "--header-line overrides that."
            )
        if (numbers := any(map(is_number, header.cells))) or may_be_data(header.cells, body):
            doubt = "has numbers for names" if numbers else "looks like the rows below it"
            assumed.append(
                f"taken as the header, although it {doubt}. If it is an item, give --no-header."
            )
    if has_header and body and may_be_units(body[0], body[1:]):
        assumed.append("the next row looks like units or more names, but is an item like the rest.")
    return Layout(
        candidate.delimiter,
        header.line,
        has_header,
        len(header.cells),
        candidate.row_names,
        tuple(assumed),
    )


def _is_named_by(
    source: ByteSource, first: SampleRow, body: list[list[str]], names: list[str]
) -> bool:
    """Whether the first row is a header that says what `--columns` does. Any other is refused."""
    cells = first.cells[: first.filled]
    if cells == names:
        return True
    words_over_numbers = any(
        cell and below and not is_number(cell) and all(map(is_number, below))
        for cell, *below in zip(cells, *body, strict=False)
    )
    if set(names) <= set(cells) or (words_over_numbers and not any(map(is_number, cells))):
        raise source.error(
            first.line,
            "this looks like a header. --columns does not pick columns: it names them from the "
            f"left. Add --header-line {first.line} to replace these names, or --no-header if "
            "this line is an item.",
        )
    return False


def _check_header(source: ByteSource, candidate: Candidate, body: list[list[str]]) -> None:
    header = candidate.header
    if candidate.titles and not _titles_are_plain(candidate):
        first = candidate.titles[0]
        if not candidate.delimiter:
            otherwise = "does, name every column"
        elif first.filled == 1:
            otherwise = "names the only column, give --delimiter none"
        else:
            otherwise = f"does, name them all, and quote cells that hold {candidate.delimiter!r}"
        raise source.error(
            first.line,
            f"this line has {first.filled} cell(s) and line {header.line} has {header.filled}, so "
            f"either may be the header. If line {header.line} names the columns, give "
            f"--header-line {header.line}. If this line {otherwise}.",
        )
    only_numbers = all(is_number(cell) for cell in header.cells if cell)
    if only_numbers or is_data(header.cells, body):
        doubt = "has only numbers" if only_numbers else "looks like the rows below it"
        raise source.error(
            header.line,
            f"the header should name the columns, but this line {doubt}. Give --no-header if it "
            f"is an item, or --header-line {header.line} if these are the names.",
        )


def _titles_are_plain(candidate: Candidate) -> bool:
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


def _has_words(row: SampleRow) -> bool:
    return " " in row.cells[0]


def _reads_as_title(row: SampleRow) -> bool:
    text = row.cells[0]
    return text.startswith("#") or (row.filled == 1 and (len(text.split()) > 2 or ": " in text))
