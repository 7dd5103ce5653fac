"""A node's log. A thread writes it, so that a stderr that nobody reads cannot stop heartbeats."""

import logging
import os
import re
import select
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from queue import Full, Queue

WAITING_LINES = 1000
LINE_CHARACTERS = 2000
_FLUSH_SECONDS = 1.0
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")


@contextmanager
def node_log() -> Iterator[None]:
    if sys.stderr is None:
        yield
        return
    log, writer = logging.getLogger("hive"), _Writer(sys.stderr.fileno())
    writer.setFormatter(logging.Formatter("%(asctime)s  %(message)s", "%Y-%m-%d %H:%M:%S"))
    log.setLevel(logging.INFO)
    log.addHandler(writer)
    try:
        yield
    finally:
        log.removeHandler(writer)
        writer.finish()


class _Writer(logging.Handler):
    def __init__(self, descriptor: int) -> None:
        super().__init__()
        self._descriptor = descriptor
        self._lines: Queue[str | None] = Queue(WAITING_LINES)
        self._dropped = 0
        self._thread = threading.Thread(target=self._work, name="log", daemon=True)
        self._thread.start()

    def emit(self, record: logging.LogRecord) -> None:
        # A job's title is a user's text, and must not pass for a line of the log.
        line = _CONTROLS.sub(lambda found: repr(found[0])[1:-1], self.format(record))
        gap = f"({self._dropped:,} lines dropped: stderr was blocked)\n" if self._dropped else ""
        try:
            self._lines.put_nowait(f"{gap}{line[:LINE_CHARACTERS]}\n")
            self._dropped = 0
        except Full:
            self._dropped += 1

    def finish(self) -> None:
        with suppress(Full):
            self._lines.put(None, timeout=_FLUSH_SECONDS)
            self._thread.join(_FLUSH_SECONDS)

    def _work(self) -> None:
        while (line := self._lines.get()) is not None:
            with suppress(OSError):  # the reader has gone, or the log's disk is full
                self._write(line.encode(errors="backslashreplace"))

    def _write(self, data: bytes) -> None:
        """Bypasses `sys.stderr`, whose lock a blocked write would still hold at exit."""
        while data:
            try:
                data = data[os.write(self._descriptor, data) :]
            except BlockingIOError:
                select.select([], [self._descriptor], [])
