"""Shows tasks' output and Hive's notices to a Python program's user."""

import codecs
import sys
from contextlib import suppress

from hive.wire.records import Notice, Output


class ProgramOutput:
    """Writes to whatever `sys.stdout` and `sys.stderr` are at the time."""

    def __init__(self, quiet: bool) -> None:
        self._quiet = quiet
        decoder = codecs.getincrementaldecoder("utf-8")
        self._decoders = {1: decoder("replace"), 2: decoder("replace")}

    def output(self, output: Output) -> None:
        # As text, because a notebook's streams have no bytes underneath.
        stream = sys.stdout if output.stream == 1 else sys.stderr
        with suppress(OSError, ValueError, AttributeError):
            stream.write(self._decoders[output.stream].decode(output.data))
            stream.flush()

    def notice(self, notice: Notice) -> None:
        if not self._quiet or notice.kind == "warning":
            with suppress(OSError, ValueError, AttributeError):
                sys.stderr.write(f"hive: {notice.text}\n")
                sys.stderr.flush()
