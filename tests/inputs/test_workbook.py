import gzip
import io
import zipfile
from datetime import date, datetime, time, timedelta

import openpyxl
import pytest

from hive.errors import InputError
from hive.inputs import TableOptions, read_csv

ROWS = [("lr", "note"), (0.5, "a, b"), (2, None)]
ITEMS = [{"lr": "0.5", "note": "a, b"}, {"lr": "2", "note": ""}]


def workbook(edit=lambda sheet: None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    edit(book.worksheets[0])
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def rewritten(data, old, new):
    """As another program would have stored it."""
    with (
        zipfile.ZipFile(io.BytesIO(data)) as before,
        zipfile.ZipFile(out := io.BytesIO(), "w") as after,
    ):
        assert any(old in before.read(name) for name in before.namelist())
        for name in before.namelist():
            after.writestr(name, before.read(name).replace(old, new))
    return out.getvalue()


@pytest.mark.parametrize(
    "data",
    [
        workbook(runs=ROWS),
        gzip.compress(workbook(runs=ROWS)),
        workbook(empty=[], runs=ROWS),
        workbook(runs=[("Runs of last week",), (), *ROWS]),
        workbook(runs=[(), *((None, None, *row) for row in ROWS)]),
        workbook(runs=[ROWS[0], (), ROWS[1], (" ",), ROWS[2]]),
        rewritten(workbook(runs=ROWS), b'ref="A1:B3"', b'ref="A1"'),
    ],
    ids=["plain", "gzipped", "empty sheet", "title", "margin", "gaps", "wrong size"],
)
def test_a_sheet_gives_the_rows_that_its_csv_would(saved, data):
    assert list(read_csv(saved(data))) == ITEMS


def test_a_workbook_may_come_through_a_pipe(pipe):
    name, writer = pipe
    writer.write(workbook(runs=ROWS))
    writer.close()
    assert list(read_csv(name)) == ITEMS


@pytest.mark.parametrize(
    ("value", "number_format", "text"),
    [
        (3.0, None, "3"),
        (1e-7, None, "1e-07"),
        (0.125, "0%", "0.125"),
        (7, "000", "007"),
        ("007", None, "007"),
        (True, None, "TRUE"),
        (date(2024, 3, 1), "d/m/yy", "2024-03-01"),
        (datetime(2024, 3, 1), None, "2024-03-01 00:00:00"),
        (time(9, 30), None, "09:30:00"),
        (timedelta(hours=26, seconds=5), None, "26:00:05"),
        ("a_x000D_\nb", None, "a\nb"),
    ],
)
def test_a_cell_becomes_text_that_a_program_can_read(saved, value, number_format, text):
    def edit(sheet):
        sheet["A2"].number_format = number_format or sheet["A2"].number_format

    assert list(read_csv(saved(workbook(edit, s=[("x",), (value,)])))) == [{"x": text}]


def test_a_formula_gives_its_value_and_is_refused_without_one(saved):
    data = workbook(s=[("a", "b"), (0, "x"), (1, "=A3-1")])
    placeholder = rewritten(data, b"</f>", b"</f><v>0</v>")
    for uncalculated in (data, placeholder):
        with pytest.raises(InputError, match="formula in B3 has never been calculated"):
            read_csv(saved(uncalculated))
    calculated = rewritten(placeholder, b'fullCalcOnLoad="1"', b"")
    assert [row["b"] for row in read_csv(saved(calculated))] == ["x", "0"]


def test_a_cell_merged_downwards_is_in_each_of_its_rows(saved):
    rows = [("group", "n"), ("a", 1), (None, 2), (None, 3)]
    data = workbook(lambda sheet: sheet.merge_cells("A2:A3"), s=rows)
    assert [row["group"] for row in read_csv(saved(data))] == ["a", "a", ""]


def test_hidden_rows_and_errors_get_a_notice(saved):
    def hide(sheet):
        sheet.row_dimensions[3].hidden = True

    hidden, error = read_csv(saved(workbook(hide, s=[*ROWS, (1, "#N/A")]))).notices
    assert ("line 3: is hidden" in hidden, "line 4: has an error" in error) == (True, True)


def test_the_other_sheets_are_named_and_can_be_chosen(saved):
    name = saved(workbook(runs=ROWS, More=[(1, 2)]))
    assert "reading the sheet 'runs'. --sheet chooses another: 'More'" in read_csv(name).notices[0]
    chosen = read_csv(name, None, TableOptions(sheet="more", columns="a"))
    assert (list(chosen), chosen.notices) == ([{"a": "1", "2": "2"}], [])


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (workbook(a=ROWS), {"sheet": "b"}, "no sheet 'b'. Give --sheet one of 'a'"),
        (workbook(cover=[("About",), ("us",)], runs=ROWS), {}, "only a cover.*'runs'"),
        (workbook(a=ROWS), {"delimiter": ";"}, "is a workbook"),
        (workbook(a=[(1, 2), (3, 4)]), {}, "--no-header"),
        (workbook(a=[*ROWS, (1, 2, 3)]), {}, "line 4: the row has 3 cell"),
        (workbook(a=ROWS)[:-30], {}, "Cannot read .* as an .xlsx"),
        (rewritten(workbook(a=ROWS), b"</sheetData>", b""), {}, "Cannot read .* as an .xlsx"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_broken_or_ambiguous_is_refused_before_any_item(saved, data, options, message):
    with pytest.raises(InputError, match=message):
        read_csv(saved(data), None, TableOptions(**options))
