"""The output of attempts that run at the same time."""

from hive.cli.output.attempt_output import HELD_BYTES, SILENT_PIECES, AttemptOutput
from hive.wire.records import Output
from hive.wire.tasks import EarlierOutput, Outcome, root_id

TASK = root_id(0)


class Screen:
    def __init__(self):
        self.text = ""

    def write(self, stream, data):
        self.text += data.decode()

    def info(self, message):
        self.text += "|"


def printing(pieces):
    """Small letters are the first attempt's, and capitals the second's."""
    output = AttemptOutput(screen := Screen())
    for piece in pieces:
        attempt = 1 + piece.isupper()
        output.add(f"drone{attempt}", Output(TASK, attempt, 1, piece.encode()))
    return output, screen


def test_the_newest_attempt_is_followed_and_the_loser_is_dropped():
    output, screen = printing("abAcBdCeD")
    output.show_counted("drone2", Outcome(TASK, attempt=2))
    assert screen.text == "ab|ABCD"


def test_an_older_attempt_that_wins_is_printed_to_its_end():
    output, screen = printing("abAcBdCe")
    output.show_counted("drone1", Outcome(TASK, attempt=1))
    assert screen.text == "ab|ABC|cde"


def test_late_lines_from_before_the_checkpoint_are_not_lost():
    output, screen = printing("aCbcD")
    earlier = (EarlierOutput("drone1", 1, 2),)
    output.show_counted("drone2", Outcome(TASK, attempt=2, earlier_output=earlier))
    assert screen.text == "a|CD|b"


def test_without_an_outcome_everything_is_printed():
    output, screen = printing("aAbBc")
    output.show_all()
    assert screen.text == "a|AB|bc"


def test_an_older_attempt_is_followed_again_if_the_newest_falls_silent():
    assert printing("aA" + "b" * (SILENT_PIECES - 1))[1].text == "a|A"
    assert printing("aA" + "b" * SILENT_PIECES + "c")[1].text == f"a|A|{'b' * SILENT_PIECES}c"
    assert printing(["a", "A", "b" * HELD_BYTES, "c"])[1].text.endswith("bc")
