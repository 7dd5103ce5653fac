"""Reads one sheet of an .xlsx workbook as rows of strings."""

import re
import tempfile
import warnings
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from itertools import islice
from typing import IO, Any
from zipfile import ZipFile

import openpyxl
from openpyxl.utils.cell import coordinate_to_tuple

from hive.errors import InputError
from hive.inputs.items import ByteSource
from hive.inputs.rows import NumberedRow
from hive.limits import MIB

_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]+\d+):[A-Z]+(\d+)"')
_HIDDEN_ROW = re.compile(rb'<(?:\w+:)?row r="(\d+)"[^>]* hidden="(?:1|true)"')
_ESCAPED_CONTROL = re.compile("_x(00[01][0-9A-F])_")

# It warns of the styles and extensions that it would lose if the workbook were saved.
warnings.filterwarnings("ignore", module="openpyxl")


def sheet_rows(source: ByteSource, name: str | None) -> Iterator[NumberedRow]:
    """The rows that are not blank, each up to its last filled cell."""
    try:
        # A zip file is read from its end, which a pipe or a gzipped file does not allow.
        with tempfile.SpooledTemporaryFile(16 * MIB) as file:
            for chunk in source.chunks:
                file.write(chunk)
            yield from _SheetReader(source, file, name).rows()
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(
            f"Cannot read {source.name} as an .xlsx workbook ({error}). If it is another kind of "
            "spreadsheet, save it as .xlsx or CSV; if it is a zip file, unzip it."
        ) from None


class _SheetReader:
    """Reads the values that a sheet stores, and refuses formulas that have none."""

    def __init__(self, source: ByteSource, file: IO[bytes], name: str | None) -> None:
        self._source = source
        self._file = file
        self._sheet = self._choose(name)
        self._formulas: Iterator[tuple[int, Any]] | None = None
        self._formula_row: tuple[int, Any] = 0, ()
        # A program that cannot calculate stores nothing or 0, and asks the next one to do it.
        uncalculated = b'fullCalcOnLoad="1"' in ZipFile(file).read("xl/workbook.xml")
        self._placeholders = (None, 0) if uncalculated else (None,)

    def rows(self) -> Iterator[NumberedRow]:
        merged, hidden = self._merged_and_hidden()
        spanning: dict[int, tuple[int, str]] = {}  # by column: the last row and the text
        for number, row in enumerate(self._sheet.iter_rows(), 1):
            cells = [self._text(cell) for cell in row]
            for column, last in merged.get(number, ()):
                spanning[column] = last, cells[column] if column < len(cells) else ""
            if not "".join(cells).strip():
                continue
            for column, (last, text) in spanning.items():
                if number <= last:
                    cells += [""] * (column + 1 - len(cells))
                    cells[column] = text
            while not cells[-1]:
                cells.pop()
            if number in hidden:
                self._source.notice(number, "is hidden or filtered out, but is read like the rest.")
            yield number, cells

    def _load(self, values: bool) -> list[Any]:
        sheets: list[Any] = openpyxl.load_workbook(
            self._file, read_only=True, data_only=values, keep_links=False
        ).worksheets
        for sheet in sheets:
            sheet.reset_dimensions()  # some programs store a wrong size, which would drop cells
        return sheets

    def _choose(self, name: str | None) -> Any:
        sheets, file = self._load(values=True), self._source.name
        if name is not None:
            for sheet in sheets:
                if sheet.title.strip().casefold() == name.strip().casefold():
                    return sheet
            titles = ", ".join(repr(sheet.title) for sheet in sheets)
            raise InputError(f"{file} has no sheet {name!r}. Give --sheet one of {titles}.")
        filled = [s for s in sheets if any(v is not None for row in s.values for v in row)]
        first, *others = sorted(filled or sheets[:1], key=lambda s: s.sheet_state != "visible")
        if others:
            titles = ", ".join(repr(sheet.title) for sheet in others)
            if not _has_columns(first) and any(map(_has_columns, others)):
                raise InputError(
                    f"{file} starts with the sheet {first.title!r}, which may be only a cover. "
                    f"Give --sheet with that name, or one of {titles}."
                )
            self._source.notices.append(
                f"{file}: reading the sheet {first.title!r}. --sheet chooses another: {titles}."
            )
        return first

    def _merged_and_hidden(self) -> tuple[dict[int, list[tuple[int, int]]], set[int]]:
        """By first row, the column and last row of merged cells; and the rows that are hidden.

        openpyxl tells these only when it holds the whole sheet in memory.
        """
        merged: dict[int, list[tuple[int, int]]] = {}
        hidden: set[int] = set()
        with self._sheet._get_source() as xml:
            rest = b""
            while chunk := xml.read(MIB):
                whole_tags, _, rest = (rest + chunk).rpartition(b">")
                hidden.update(map(int, _HIDDEN_ROW.findall(whole_tags)))
                for corner, last in _MERGED.findall(whole_tags):
                    row, column = coordinate_to_tuple(corner.decode())
                    merged.setdefault(row, []).append((column - 1, int(last)))
        return merged, hidden

    def _text(self, cell: Any) -> str:
        value = cell.value
        is_stored_number = cell.data_type == "n" and hasattr(cell, "row")
        if is_stored_number and value in self._placeholders and self._is_formula(cell):
            raise self._source.error(
                cell.row,
                f"the formula in {cell.coordinate} has never been calculated. "
                "Open the workbook in a spreadsheet program, recalculate it and save it.",
            )
        if cell.data_type == "e":
            self._source.notice(cell.row, "has an error such as #N/A in a cell, read as text.")
        return "" if value is None else _as_text(value, cell.number_format or "")

    def _is_formula(self, cell: Any) -> bool:
        """Formulas take a second pass over the sheet, which goes only as far as is needed."""
        if self._formulas is None:
            [sheet] = (s for s in self._load(values=False) if s.title == self._sheet.title)
            self._formulas = enumerate(sheet.iter_rows(), 1)
        while self._formula_row[0] < cell.row:
            self._formula_row = next(self._formulas)
        return bool(self._formula_row[1][cell.column - 1].data_type == "f")


def _has_columns(sheet: Any) -> bool:
    return any(sum(value is not None for value in row) > 1 for row in islice(sheet.values, 100))


def _as_text(value: object, number_format: str) -> str:
    match value:
        case str():
            text = _ESCAPED_CONTROL.sub(lambda found: chr(int(found[1], 16)), value)
            return text.replace("\r\n", "\n")
        case bool():
            return str(value).upper()
        case int() | float() if abs(value) < 1e16 and value == int(value):
            # A format of zeros is how a spreadsheet keeps those of 007.
            return str(int(value)).zfill(0 if number_format.strip("0") else len(number_format))
        case datetime() if value.time() == time() and "h" not in number_format.lower():
            return value.date().isoformat()
        case datetime():
            return value.isoformat(" ")
        case date() | time():
            return value.isoformat()
        case timedelta():
            minutes, seconds = divmod(abs(value).total_seconds(), 60)
            sign = "-" * (value < timedelta())
            clock = f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
            return sign + clock.removesuffix(".000")
    return str(value)
