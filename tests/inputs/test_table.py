import csv
import io
from contextlib import suppress

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from hive.errors import InputError
from hive.inputs import TableOptions, read_csv

ROWS = [{"name": "José", "size": "007"}, {"name": "Ann", "size": "1,5"}]
CLEAN = 'name,size\nJosé,007\nAnn,"1,5"\n'
SEMICOLONS = "name;size\nJosé;007\nAnn;1,5\n"
SAVED_AS = [
    CLEAN,
    SEMICOLONS,
    SEMICOLONS.replace(";", "\t"),
    SEMICOLONS.replace(";", "|"),
    SEMICOLONS.replace(";", " ; "),
    SEMICOLONS.replace("\n", ";\r\n"),
    SEMICOLONS.replace("\n", "\r"),
    SEMICOLONS.replace("\n", "\n;\n\n"),
    "name;size\nJosé;007;\nAnn;1,5;\n",
    "\ufeffsep=;\n" + SEMICOLONS,
    '"sep=:"\n' + SEMICOLONS.replace(";", ":"),
    "\n,\n" + CLEAN,
    '"name","size"\n"José","007"\n"Ann","1,5"',
    'name, size\nJosé, 007\nAnn, "1,5"\n',
    ' name ,size \nJosé,007\nAnn,"1,5"\n',
    "Report\n" + CLEAN,
    "Sizes of our bees,\n,\n" + CLEAN,
    "Sizes of our bees\nExported: today\n\n" + CLEAN,
    "Sizes, by name\n" + SEMICOLONS,
    "# one\n# two\n" + CLEAN,
]


@pytest.mark.parametrize("content", SAVED_AS)
def test_a_table_as_people_save_it_gives_the_clean_rows(saved, content):
    items = read_csv(saved(content))
    assert (items.count, list(items)) == (2, ROWS)


@pytest.mark.parametrize("content", SAVED_AS)
def test_a_pipe_gives_the_same_rows_without_waiting_for_its_end(pipe, content):
    name, writer = pipe
    writer.write(content.encode() + b"\n")
    flow = iter(read_csv(name))
    assert [next(flow), next(flow)] == ROWS


@pytest.mark.parametrize("content", [b"a,b\n1,2\n", b"a\n1\n"])
def test_a_pipes_first_row_does_not_wait_for_the_second(pipe, content):
    name, writer = pipe
    writer.write(content)
    assert next(iter(read_csv(name)))["a"] == "1"


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-be", "cp1252"])
def test_other_encodings(saved, encoding):
    assert list(read_csv(saved(SEMICOLONS, encoding))) == ROWS


@pytest.mark.parametrize(
    ("content", "rows"),
    [
        ("a,b\n", []),
        ("", []),
        ('a,b\r\n"x\r\n\r\ny", z \r\n', [{"a": "x\n\ny", "b": " z "}]),
        ('a,b\n5" nail,"say ""hi"""\n', [{"a": '5" nail', "b": 'say "hi"'}]),
        ("a,b\n1,x;\n", [{"a": "1", "b": "x;"}]),
        ("price\n1,5\n2,5\n", [{"price": "1,5"}, {"price": "2,5"}]),
        (",a\n0,x\n", [{"": "0", "a": "x"}]),
        ("a,,b\n1,,2\n", [{"a": "1", "b": "2"}]),
        ("a,b,c\n1,,\n2,,\n", [{"a": "1", "b": "", "c": ""}, {"a": "2", "b": "", "c": ""}]),
        ("url\nx?a;b\ny\nz\n", [{"url": "x?a;b"}, {"url": "y"}, {"url": "z"}]),
        ("first name\nAnn\nBo\n", [{"first name": "Ann"}, {"first name": "Bo"}]),
        ("# From: us\nurl\nx\n", [{"url": "x"}]),
        ('"a;b",c\n"1;2",3\n', [{"a;b": "1;2", "c": "3"}]),
        ("a,b\n" + "x" * 200_000 + ",1\n", [{"a": "x" * 200_000, "b": "1"}]),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_cells_stay_as_written(saved, content, rows):
    assert list(read_csv(saved(content))) == rows


@pytest.mark.parametrize(
    ("content", "notice"),
    [
        ("Report\n" + CLEAN, "line 2: taken as the header"),
        ("Ann,30\nBo,25\n", "line 1: taken as the header, although"),
        (CLEAN + "Total,9\n", "line 4: looks like a row of totals"),
    ],
)
def test_what_was_assumed_is_said_once(saved, content, notice):
    items = read_csv(saved(content))
    list(items)
    [said] = items.notices
    assert notice in said


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "Bo\n", "line 4: the row has 1 cell"),
        (CLEAN + "Bo,1,5\n", "line 4: the row has 3 cell"),
        (CLEAN + "x,1\n" * 500 + "Bo\n", "line 504"),
        (CLEAN + '"Bo,1\nCy,2\n', "line 4: a quoted cell .* never closed"),
        (CLEAN + '"Bo"b,1\n', "line 4: .* after its closing quote"),
        (CLEAN + CLEAN, "line 4: the header appears again"),
        ("a, a\n1,2\n", "line 1: 2 columns are named 'a'"),
        ("a,,b\n1,2,3\n", "line 2: column 2 holds '2' but has no name"),
        ("1,2\n3,4\n", "line 1: .* only numbers"),
        ("a,b;c\nd,e;f\n", "line 1: .*--delimiter"),
        ("name\nSmith, John\nDoe, Jane\n", "line 1: .*--header-line 2"),
        ("a,b\nx,1,2\ny,3,4\n", "line 1: .*--header-line 2"),
        ("Bee report\n\nurl\nx\ny\n", "line 1: .*--header-line 3"),
    ],
    ids=lambda value: value[-20:],
)
def test_what_is_broken_or_ambiguous_is_refused_before_any_item(saved, content, message):
    with pytest.raises(InputError, match=f"input, {message}"):
        read_csv(saved(content))


def test_options_settle_what_is_ambiguous(saved):
    assert list(read_csv(saved("a,b;c\nd,e;f\n"), None, TableOptions(delimiter=";"))) == [
        {"a,b": "d,e", "c": "f"}
    ]
    assert list(read_csv(saved("a\nx, y\n"), None, TableOptions(delimiter="tab"))) == [
        {"a": "x, y"}
    ]
    assert list(read_csv(saved("run\na;b\n"), None, TableOptions(header_line=1))) == [
        {"run": "a;b"}
    ]
    assert list(read_csv(saved("x,y\n1,2\n3,4\n"), None, TableOptions(header_line=2))) == [
        {"1": "3", "2": "4"}
    ]


@pytest.mark.parametrize(
    "options", [{"delimiter": ";;"}, {"delimiter": ""}, {"header_line": 0}, {"header_line": 9}]
)
def test_useless_options_are_refused(saved, options):
    with pytest.raises(InputError, match=r"separate cells|header"):
        read_csv(saved(CLEAN), None, TableOptions(**options))


reusing_the_file = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
cells = st.text('ab1 ,;\t|"\né', max_size=5)


@reusing_the_file
@given(st.lists(st.tuples(cells, cells, cells), max_size=5), st.sampled_from(",;\t|"))
def test_whatever_a_csv_writer_wrote_comes_back(saved, rows, delimiter):
    rows = [row for row in rows if "".join(row).strip()]
    buffer = io.StringIO()
    csv.writer(buffer, delimiter=delimiter).writerows([("x", "y", "z"), *rows])
    assert list(read_csv(saved(buffer.getvalue()))) == [
        dict(zip("xyz", row, strict=True)) for row in rows
    ]


@reusing_the_file
@given(st.text('a1 ,;\t"\n\r#\xa0', max_size=30).map(str.encode) | st.binary(max_size=30))
def test_any_bytes_are_read_or_refused(saved, content):
    with suppress(InputError):
        items = read_csv(saved(content))
        assert len(list(items)) == items.count
