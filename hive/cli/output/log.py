"""The log of a node. A thread writes it, so that a blocked stderr cannot stop heartbeats."""

import logging
import re
import select
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from queue import Full, Queue

from hive.system import console

WAITING_LINES = 1000
VERBOSE_WAITING_LINES = 100_000
"""Lines beyond these are counted and dropped. Decisions come in bursts of several per task."""
LINE_CHARACTERS = 2000
"""Bounds the memory of the waiting lines. Hive's own are far shorter."""
_FLUSH_SECONDS = 1.0
"""How long an exiting node waits for a blocked stderr."""
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")


class LineFormatter(logging.Formatter):
    """Makes one line of each record: the time, to the millisecond for a decision, and the text."""

    def format(self, record: logging.LogRecord) -> str:
        time = self.formatTime(record, "%Y-%m-%d %H:%M:%S")
        if record.levelno <= logging.DEBUG:
            time += f".{int(record.msecs):03}"
        # A job's title is a user's text, and must not pass for a line of the log.
        text = _CONTROLS.sub(lambda found: repr(found[0])[1:-1], super().format(record))
        return f"{time}  {text}"[:LINE_CHARACTERS]


@contextmanager
def node_log() -> Iterator[None]:
    """Writes Hive's log to stderr for the length of the block."""
    if sys.stderr is None:
        yield
        return
    verbose = logging.getLogger("hive.decisions").isEnabledFor(logging.DEBUG)
    waiting_lines = VERBOSE_WAITING_LINES if verbose else WAITING_LINES
    log, writer = logging.getLogger("hive"), _BackgroundHandler(sys.stderr.fileno(), waiting_lines)
    writer.setFormatter(LineFormatter())
    log.setLevel(logging.INFO)
    log.addHandler(writer)
    try:
        yield
    finally:
        log.removeHandler(writer)
        writer.finish()


class _BackgroundHandler(logging.Handler):
    """Queues lines for a thread to write, and never waits."""

    def __init__(self, descriptor: int, waiting_lines: int) -> None:
        super().__init__()
        self._descriptor = descriptor
        self._lines: Queue[str | None] = Queue(waiting_lines)
        self._dropped = 0
        self._thread = threading.Thread(target=self._work, name="log", daemon=True)
        self._thread.start()

    def emit(self, record: logging.LogRecord) -> None:
        gap = f"({self._dropped:,} lines dropped: stderr was blocked)\n" if self._dropped else ""
        try:
            self._lines.put_nowait(f"{gap}{self.format(record)}\n")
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
                data = data[console.write(self._descriptor, data) :]
            except BlockingIOError:
                select.select([], [self._descriptor], [])
