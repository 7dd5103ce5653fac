"""Writes ended items as rows, in the formats `table` and `csv`."""

import re
from abc import abstractmethod
from collections.abc import Iterator

from rich.cells import cell_len

from hive.cli.output.columns import OutputColumns, object_on_last_line, parse
from hive.cli.output.ended_items import EndedItem
from hive.cli.output.tables import printable, shorten
from hive.cli.output.terminal import Terminal
from hive.cli.output.writers import ItemWriter, Pieces, brief
from hive.client.session.reorder_buffer import ReorderBuffer
from hive.wire.codec import pack, unpack

TABLE_CELL_CHARACTERS = 120
"""One longer cell would push the columns after it off any screen."""
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]|\r(?!\n)")
_FORMULA = re.compile(r"\s*[-+=@\uff0d\uff0b\uff1d\uff20]")  # also in their full-width forms
_NUMBER = re.compile(r"[-+](?:(?:[0-9]+[.,]?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?%?|inf|Infinity)?")
_NEEDS_QUOTES = re.compile(r'[",;\t\n]')


class _RowWriter(ItemWriter):
    """Holds the rows until the last, since any item may add a column."""

    holds_items = True

    def __init__(self, terminal: Terminal) -> None:
        super().__init__(terminal)
        self._columns = OutputColumns()
        self._rows = ReorderBuffer()

    def write(self, input_: str, item: EndedItem, output: Pieces) -> None:
        stdout = bytearray()
        for stream, data in output:
            if stream == 2 or item.failure:  # some programs print their errors to stdout
                self._to_stderr(data)
            else:
                stdout += data
        given = parse(input_)
        cells = self._columns.cells("input", given)
        if item.failure:
            self._report(input_, item.index, item.failure)
            cells |= self._columns.cells("hive", {"error": brief(item.failure)})
        elif item.result not in ("", "null"):
            cells |= self._columns.result_cells(parse(item.result), given)
        elif text := stdout.decode(errors="backslashreplace").rstrip("\r\n"):
            if (fields := object_on_last_line(text)) is not None:
                cells |= self._columns.result_cells(fields, given)
            else:
                cells |= self._columns.cells("hive", {"stdout": text})
        row = [(number, self._cell(number, text)) for number, text in cells.items()]
        self._rows.put(len(self._rows), pack(row))

    def close(self) -> None:
        names = self._columns.header()
        header = {number: self._cell(number, name) for number, name in names.items()}
        for row in self._all_rows(header) if header else ():
            line = self._line({number: row.get(number, "") for number in header})
            self._to_stdout(line.encode(errors="backslashreplace") + b"\n")
        self._rows.close()
        super().close()

    def _all_rows(self, header: dict[int, str]) -> Iterator[dict[int, str]]:
        yield header
        for key in range(len(self._rows)):
            packed = self._rows.pop(key)
            assert packed is not None
            yield dict(unpack(packed, list[tuple[int, str]]))

    @abstractmethod
    def _cell(self, column: int, text: str) -> str:
        """The text as it will be written."""

    @abstractmethod
    def _line(self, cells: dict[int, str]) -> str:
        """One row, from a cell for each column."""


class TableWriter(_RowWriter):
    """Aligned columns for people to read, with one line for each item."""

    def __init__(self, terminal: Terminal) -> None:
        super().__init__(terminal)
        self._widths: dict[int, int] = {}
        self._shortened = False

    def close(self) -> None:
        super().close()
        if self._shortened:
            self._terminal.info("long cells are shortened with …: --format csv has them whole")

    def _cell(self, column: int, text: str) -> str:
        self._shortened |= len(text) > TABLE_CELL_CHARACTERS
        text = printable(shorten(text, TABLE_CELL_CHARACTERS))
        self._widths[column] = max(self._widths.get(column, 0), cell_len(text))
        return text

    def _line(self, cells: dict[int, str]) -> str:
        padded = (text + " " * (self._widths[n] - cell_len(text)) for n, text in cells.items())
        return "  ".join(padded).rstrip(" ")


class CsvWriter(_RowWriter):
    """CSV in UTF-8, in which no cell is a spreadsheet's formula or a terminal's command."""

    def _cell(self, column: int, text: str) -> str:
        text = _CONTROL.sub(lambda found: printable(found[0]), text)
        if _FORMULA.match(text) and not _NUMBER.fullmatch(text.strip(" ")):
            text = f"'{text}"
        # csv.writer would leave `a;=1` bare, which a spreadsheet may split at the semicolon.
        return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text

    def _line(self, cells: dict[int, str]) -> str:
        return ",".join(cells.values()) or '""'  # readers skip a blank line
