"""Names a table's columns, checks each row against them, and turns it into a dict."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain

from hive.inputs.cells import is_comment
from hive.inputs.items import ByteSource
from hive.inputs.layout import Layout
from hive.inputs.rows import NO_DELIMITER, WHITESPACE, NumberedRow
from hive.inputs.table_options import TableOptions

_NAME_IT = "Name every column, or give --header-line if that is not the header."
_RUNS_OF_SPACES = "If any number of spaces separates the cells, give --delimiter whitespace."


def records(
    source: ByteSource, rows: Iterator[NumberedRow], layout: Layout, options: TableOptions
) -> Iterator[dict[str, str]]:
    """`rows` starts at the layout's first line."""
    if (first := next(rows, None)) is None:
        return
    number, names = first[0], [cell.strip() for cell in first[1]]
    while not names[-1]:
        names.pop()
    if not layout.has_header:
        names = _chosen_names(source, number, max(layout.width, len(names)), options)
        rows = chain([first], rows)
    elif options.names:
        names = _chosen_names(source, number, len(names), options)
    if layout.row_names:
        names.insert(0, "")
    source.columns = tuple(name for index, name in enumerate(names) if name or not index)
    yield from _Columns(source, number, names, layout).records(rows)


def _chosen_names(source: ByteSource, line: int, width: int, options: TableOptions) -> list[str]:
    if len(options.names) > width:
        raise source.error(
            line,
            f"--columns has {len(options.names)} names, but this line has {width} cell(s). "
            "Give one name for each column, or --delimiter if the cells were not told apart.",
        )
    return options.names + [str(index + 1) for index in range(len(options.names), width)]


class _Columns:
    """The names of a table's columns, which every row must fit."""

    def __init__(self, source: ByteSource, line: int, names: list[str], layout: Layout) -> None:
        self._source = source
        self._line = line
        self._layout = layout
        self._names = names
        # The first may have no name: that is how pandas and R write a table's row labels.
        self._unnamed = [index for index, name in enumerate(names) if index and not name]
        [(name, count)] = Counter(filter(None, names)).most_common(1)
        if count > 1:
            raise source.error(
                line,
                f"{count} columns are named {name!r}. Rename them. If this line is not the "
                "header, give --header-line with the one that is, or --no-header.",
            )

    def records(self, rows: Iterator[NumberedRow]) -> Iterator[dict[str, str]]:
        names, width = self._names, len(self._names)
        may_repeat = width > 1 and self._layout.has_header
        number, cells = 0, [""]
        for number, cells in rows:
            if len(cells) != width or self._unnamed:
                if self._layout.delimiter is None:  # a sheet does not store empty cells
                    cells += [""] * (width - len(cells))
                self._check(number, cells)
            first = cells[0].strip()
            if may_repeat and first == names[0] and self._is_header(cells):
                raise self._source.error(
                    number, "the header appears again, as if files were joined. Remove this line."
                )
            if first[:1] == "#" and is_comment(first):
                self._source.notice(number, "starts with #, but is an item like the rest.")
            if self._unnamed:
                yield {name: cells[i] for i, name in enumerate(names) if name or not i}
            else:
                yield dict(zip(names, cells, strict=False))
        if width > 1 and re.fullmatch(r"(grand )?totals?:?|sum:?", cells[0].strip().lower()):
            self._source.notice(number, "looks like a row of totals, but is an item like the rest.")

    def _is_header(self, cells: list[str]) -> bool:
        return all(cell.strip() == name for cell, name in zip(cells, self._names, strict=False))

    def _check(self, number: int, cells: list[str]) -> None:
        width = len(self._names)
        if len(cells) < width or any(cell.strip() for cell in cells[width:]):
            first = "the header" if self._layout.has_header else "the row"
            raise self._source.error(
                number,
                f"the row has {len(cells)} cell(s), but {first} on line {self._line} has "
                f"{width}. {self._advice(cells)}",
            )
        for index in self._unnamed:
            if cells[index].strip():
                spaces = self._layout.delimiter == " "
                raise self._source.error(
                    number,
                    f"column {index + 1} holds {cells[index][:40]!r} but has no name on line "
                    f"{self._line}. {_RUNS_OF_SPACES if spaces else _NAME_IT}",
                )

    def _advice(self, cells: list[str]) -> str:
        delimiter, has_header = self._layout.delimiter, self._layout.has_header
        if delimiter is None:
            return _NAME_IT if has_header else "Fill the first row to its last column."
        if delimiter == " " and "" in cells:
            return _RUNS_OF_SPACES
        if cells[0].startswith("#"):
            return "If it is a comment, remove it."
        if len(self._names) == 1 and delimiter != NO_DELIMITER:
            above = "" if has_header else f" If line {self._line} is a title, remove it."
            return f"If each line is one cell, give --delimiter none.{above}"
        if len(cells) < len(self._names):
            fix = "Complete the row or remove it"
        else:
            held = "spaces" if delimiter == WHITESPACE else repr(delimiter)
            fix = f"Quote the cells that hold {held}" + ", and name every column" * has_header
        if not has_header:
            return f"{fix}; if line {self._line} is a title, remove it."
        return f"{fix}; if the header was misread, give --header-line or --delimiter."
