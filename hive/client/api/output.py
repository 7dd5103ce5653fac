"""Shows tasks' output and Hive's notices to a Python program's user."""

import codecs
import sys
from contextlib import suppress

from hive.wire.records import Notice, Output, Report


class ProgramOutput:
    """Writes to whatever `sys.stdout` and `sys.stderr` are at the time."""

    def __init__(self, quiet: bool) -> None:
        self._quiet = quiet
        self._unfinished: dict[tuple[bytes, int], bytes] = {}
        """By task and stream: the first bytes of a character whose others have yet to come."""

    def show(self, report: Report) -> None:
        for output in report.output:
            self._decode(output)
        for outcome in report.outcomes if self._unfinished else ():
            for stream in (1, 2):
                if self._unfinished.pop((outcome.id, stream), None):
                    _write(stream, "\N{REPLACEMENT CHARACTER}")

    def notice(self, notice: Notice) -> None:
        if not self._quiet or notice.kind == "warning":
            _write(2, f"hive: {notice.text}\n")

    def _decode(self, output: Output) -> None:
        """As text, because a notebook's streams have no bytes underneath."""
        key = output.task, output.stream
        data = self._unfinished.pop(key, b"") + output.data
        text, used = codecs.utf_8_decode(data, "replace", False)
        if used < len(data):
            self._unfinished[key] = data[used:]
        _write(output.stream, text)


def _write(stream: int, text: str) -> None:
    file = sys.stdout if stream == 1 else sys.stderr
    with suppress(OSError, ValueError, AttributeError):  # it is broken, closed or None
        try:
            file.write(text)
        except UnicodeEncodeError:
            file.write(text.encode(file.encoding, "backslashreplace").decode(file.encoding))
        file.flush()
