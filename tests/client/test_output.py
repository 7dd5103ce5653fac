"""What a Python program's user sees of its tasks' output."""

import io

from hive.client.api.output import ProgramOutput
from hive.wire.records import Notice, Output, Report
from hive.wire.tasks import Outcome, root_id


def printed(task, data):
    return Report(output=(Output(root_id(task), 1, 1, data),))


def test_a_character_that_the_stream_cannot_encode_costs_no_other_text(monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), "cp1252", newline="\n")
    monkeypatch.setattr("sys.stdout", stream)
    monkeypatch.setattr("sys.stderr", stream)
    printer = ProgramOutput(quiet=False)
    printer.show(printed(0, "é λ=1\n".encode()))
    printer.notice(Notice("warning", "no λ.csv"))
    assert stream.buffer.getvalue() == b"\xe9 \\u03bb=1\nhive: no \\u03bb.csv\n"


def test_a_character_in_two_pieces_survives_another_tasks_output_between_them(capsys):
    printer = ProgramOutput(quiet=False)
    for task, data in [(0, b"a\xce"), (1, b"b\xff"), (0, b"\xbb\xce")]:
        printer.show(printed(task, data))
    assert capsys.readouterr().out == "ab\ufffdλ"
    printer.show(Report(outcomes=(Outcome(root_id(0)),)))
    assert capsys.readouterr().out == "\ufffd"
