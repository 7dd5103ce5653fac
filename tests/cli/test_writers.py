import csv
import io
import json
import tracemalloc
from types import SimpleNamespace

import pytest

from hive.cli.output import columns
from hive.cli.output.ended_items import EndedItem, EndedItems
from hive.cli.output.table_writers import CsvWriter, TableWriter
from hive.cli.output.terminal import Terminal
from hive.cli.output.writers import TextWriter
from hive.client.core.outcomes import OutcomeTracker, Update
from hive.client.session import reorder_buffer
from hive.wire.records import Output, Record, Report, Results
from hive.wire.tasks import Failure, Outcome, root_id

FAILED = Failure("error", "ValueError", "no \x1b[2J")


@pytest.fixture
def written(capfdbinary):
    """What a writer prints for items, each given as its input, its result and its stdout."""

    def write(kind, *items):
        writer = kind(Terminal(quiet=False))
        for index, (input_, result, stdout) in enumerate(items):
            item = EndedItem(index, "" if result is None else json.dumps(result, default=str))
            if result is FAILED:
                item = EndedItem(index, "", FAILED)
            writer.write(json.dumps(input_), item, [(1, stdout)])
        writer.close()
        return [stream.decode(errors="surrogateescape") for stream in capfdbinary.readouterr()]

    return write


def cells(printed):
    return list(csv.reader(io.StringIO(printed[0], newline="")))


def test_any_item_may_add_a_column_and_a_failed_one_keeps_its_row(written):
    printed = written(
        CsvWriter,
        ({"a": "1"}, FAILED, b"usage\n"),
        ({"a": "2"}, {"x": [1, "é"], "y": None}, b'{"ignored": 1}\n'),
        ({"b": True}, None, b'log\n10%\r{"x": NaN}\n\n'),
        (4, 0, b""),
        (5, None, b"[1]\nlast\xff\n"),
    )
    assert cells(printed) == [
        ["a", "b", "input", "x", "y", "result", "error", "stdout"],
        ["1", "", "", "", "", "", r"ValueError: no \x1b[2J", ""],
        ["2", "", "", '[1, "é"]', "", "", "", ""],
        ["", "true", "", "NaN", "", "", "", ""],
        ["", "", "4", "", "", "0", "", ""],
        ["", "", "5", "", "", "", "", "[1]\nlast\\xff"],
    ]
    assert printed[1] == 'usage\nhive: item 1 ({"a": "1"}) failed: ValueError: no \\x1b[2J\n'


@pytest.mark.parametrize(
    ("given", "returned", "is_repeat"),
    [
        ("1e-2", 0.01, True),
        ("007", 7, True),
        ("adam", "adam", True),
        ([1, 2], [1, 2], True),
        ("0.1", 0.10000000149, False),
        ("1.10", "1.1", False),
        ("9007199254740993", 9007199254740992, False),
        ("1", True, False),
        ("sNaN", 1, False),
        ("auto", None, False),
    ],
)
def test_a_result_that_only_repeats_the_input_gets_no_column(written, given, returned, is_repeat):
    first = {"a": "1"}, None, b'{"a": 1, "b": 1}'
    header, *_ = cells(written(CsvWriter, first, ({"a": given}, {"a": returned, "b": 2}, b"")))
    assert header == (["a", "b"] if is_repeat else ["a", "result.a", "b"])


def test_columns_of_one_name_are_all_kept(written):
    result = {"n": 2, "result.n": 3, "error": 4}
    header, row, _ = cells(written(CsvWriter, ({"n": 1}, result, b""), ({"n": 5}, FAILED, b"")))
    assert header == ["n", "result.result.n", "result.n", "error", "hive.error"]
    assert row == ["1", "2", "3", "4", ""]


@pytest.mark.parametrize(
    ("text", "cell"),
    [
        *((text, f"'{text}") for text in ("=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=A1", " =A1")),
        *((text, text) for text in ("-1.5", "+3", "-1e-05", "-inf", "-", "a=b", 'a;"b",\nc')),
        ("\x1b]0;x\x07\x9b\r", r"\x1b]0;x\x07\x9b\r"),
        ("\udce9", r"\udce9"),
    ],
)
def test_text_stays_text_in_csv(written, text, cell):
    assert cells(written(CsvWriter, ({text: text}, None, b""))) == [[cell], [cell]]


def test_a_table_is_aligned_on_screen_and_has_one_line_for_each_item(written):
    items = ("日本", "[bold]a[/]", b""), ("\x1b[H\n", -1.5, b""), ("=A1", "x" * 500, b"")
    stdout, stderr = written(TableWriter, *items)
    assert stdout.splitlines() == [
        "input     result",
        "日本      [bold]a[/]",
        r"\x1b[H\n  -1.5",
        "=A1       " + "x" * 59 + "…" + "x" * 59,
    ]
    assert "--format csv has them whole" in stderr


def test_an_object_that_needs_too_many_columns_stays_in_one_cell(written, monkeypatch):
    monkeypatch.setattr(columns, "MAX_COLUMNS", 2)
    printed = written(CsvWriter, (1, {"a": 1}, b""), (2, {"b": 2}, b""), (3, {"a": 3}, b""))
    assert cells(printed)[1:] == [["1", "1", ""], ["2", "", '{"b": 2}'], ["3", "3", ""]]


def test_text_adds_nothing_to_stdout_and_says_once_that_it_has_no_results(written):
    stdout, stderr = written(TextWriter, (1, 1, b"\xff\0"), (2, 2, b"a"), (3, FAILED, b"b"))
    assert stdout == "\udcff\0ab"
    assert (stderr.count("--format jsonl"), "item 3 (3) failed" in stderr) == (1, True)


def test_much_output_waits_on_disk_and_only_that_of_the_last_attempt_is_kept(monkeypatch):
    monkeypatch.setattr(reorder_buffer, "MEMORY_BYTES", 100_000)
    ended = EndedItems(SimpleNamespace(), OutcomeTracker())
    record = Record("drone", 0, Results(0, "drone"))
    tracemalloc.start()
    try:
        for number in range(200):
            output = Output(root_id(0), 1 + (number >= 50), 1, bytes([number]) * 100_000)
            assert list(ended.take(Update(record, Report(output=(output,)), []))) == []
        [item] = ended.take(Update(record, Report(), [Outcome(root_id(0), attempt=2)]))
        assert [data[0] for _, data in ended.read_output(item)] == list(range(50, 200))
        assert tracemalloc.get_traced_memory()[1] < 3_000_000
    finally:
        tracemalloc.stop()
        ended.close()


def test_output_is_kept_when_the_tracker_has_already_seen_a_later_record():
    tracker = OutcomeTracker()
    tracker.seen.add(0, 1)
    ended = EndedItems(SimpleNamespace(), tracker)
    record = Record("drone", 0, Results(0, "drone"))
    printed = Report(output=(Output(root_id(0), 1, 1, b"early"),))
    assert list(ended.take(Update(record, printed, []))) == []
    [item] = ended.take(Update(record, Report(), [Outcome(root_id(0))]))
    assert list(ended.read_output(item)) == [(1, b"early")]
