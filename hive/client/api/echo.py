"""Writes what tasks print to the calling program's own streams."""

import codecs
import sys
from contextlib import suppress

from hive.client.session.receiver import is_urgent
from hive.wire.records import Output


class Echo:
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

    def notice(self, text: str) -> None:
        if not self._quiet or is_urgent(text):
            with suppress(OSError, ValueError, AttributeError):
                sys.stderr.write(f"hive: {text}\n")
                sys.stderr.flush()
