"""Writes the command's output and notices, and on a terminal a progress bar below them."""

import logging
import os
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, Self

from hive.cli.output.log import LineFormatter
from hive.client.session.decisions import log
from hive.errors import HiveError
from hive.system import console
from hive.wire.records import Notice

REDRAW_SECONDS = 0.1
"""Looks smooth, and costs little."""
_SPINNER = "⠋⠙⠹⠸⠼⠴⠦⠧⠇⠏"


class ProgressLine(NamedTuple):
    """What the bar shows. Without a fraction, it is a spinner."""

    fraction: float | None
    text: str


class Terminal:
    """The command's stdout (1) and stderr (2). Any thread may write to it."""

    def __init__(self, quiet: bool) -> None:
        self.animated = not quiet and console.is_terminal(2) and os.environ.get("TERM") != "dumb"
        self._quiet = quiet
        self._lock = threading.RLock()
        self._screens = {1: console.is_terminal(1), 2: console.is_terminal(2)}
        self._line_open = {1: False, 2: False}
        self._drawn = False
        self._due = time.monotonic() + 3 * REDRAW_SECONDS  # a quick job shows no bar
        self._log_lines = _LogLines(self)

    def __enter__(self) -> Self:
        log.addHandler(self._log_lines)
        return self

    def __exit__(self, *_: object) -> None:
        log.removeHandler(self._log_lines)
        self.erase()

    def write(self, stream: int, data: bytes) -> None:
        """Raises BrokenPipeError when the reader of stdout has gone."""
        if not data:
            return
        if self._screens[stream]:
            with self._lock:
                self.erase()
                self._write(stream, data)
        else:
            self._write(stream, data)

    def line(self, stream: int, text: str) -> None:
        """Writes on a line of its own."""
        data = text.encode(errors="backslashreplace") + b"\n"
        self.write(stream, b"\n" + data if self._line_open[stream] else data)

    def show(self, notice: Notice) -> None:
        if not self._quiet or notice.kind == "warning":
            self.error(notice.text)

    def info(self, text: str) -> None:
        self.show(Notice("info", text))

    def error(self, text: str) -> None:
        self.line(2, f"hive: {text}")

    def draw(self, bar: Callable[[], ProgressLine]) -> None:
        now = time.monotonic()
        mid_line = any(self._screens[stream] and self._line_open[stream] for stream in (1, 2))
        if self.animated and now >= self._due and not mid_line:
            self._due = now + REDRAW_SECONDS
            with self._lock, suppress(OSError):
                console.write(2, f"\r{_render(bar(), now)}\x1b[K".encode())
                self._drawn = True

    def erase(self) -> None:
        with self._lock, suppress(OSError):
            if self._drawn:
                self._drawn = False
                console.write(2, b"\r\x1b[K")

    def _write(self, stream: int, data: bytes) -> None:
        self._line_open[stream] = not data.endswith(b"\n")
        rest = memoryview(data)
        try:
            while rest:
                try:
                    rest = rest[console.write(stream, rest) :]
                except BlockingIOError:
                    time.sleep(0.005)
        except BrokenPipeError:
            if stream == 1:
                raise
        except OSError as error:
            if stream == 1:
                raise HiveError(f"cannot write to stdout: {error.strerror}") from None


class _LogLines(logging.Handler):
    """Writes the lines of `--verbose` through the Terminal, so that they do not break its bar."""

    def __init__(self, terminal: Terminal) -> None:
        super().__init__()
        self.setFormatter(LineFormatter())
        self._terminal = terminal

    def emit(self, record: logging.LogRecord) -> None:
        self._terminal.line(2, self.format(record))


def _render(bar: ProgressLine, now: float) -> str:
    from rich.console import Console
    from rich.progress_bar import ProgressBar
    from rich.table import Table
    from rich.text import Text

    screen = Console(file=sys.stderr)
    row = Table.grid(padding=(0, 1))
    spinner = _SPINNER[int(now / REDRAW_SECONDS) % len(_SPINNER)]
    width = max(5, min(30, screen.width - len(bar.text) - 3))
    lead = spinner if bar.fraction is None else ProgressBar(1.0, bar.fraction, width)
    row.add_row(lead, Text(bar.text, no_wrap=True, overflow="ellipsis"))
    with screen.capture() as capture:
        screen.print(row, width=screen.width - 1)
    return capture.get().partition("\n")[0]
