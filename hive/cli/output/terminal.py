"""The command's two streams. On a terminal, the last line is a progress bar that keeps clear."""

import os
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, Self

from hive.client.session.receiver import is_urgent
from hive.errors import HiveError

REDRAW_SECONDS = 0.1
_SPINNER = "⠋⠙⠹⠸⠼⠴⠦⠧⠇⠏"


class Bar(NamedTuple):
    fraction: float | None
    text: str


class Terminal:
    def __init__(self, quiet: bool) -> None:
        self.animated = not quiet and os.isatty(2) and os.environ.get("TERM") != "dumb"
        self._quiet = quiet
        self._lock = threading.RLock()
        self._screens = {1: os.isatty(1), 2: os.isatty(2)}
        self._line_open = {1: False, 2: False}
        self._drawn = False
        self._due = time.monotonic() + 3 * REDRAW_SECONDS

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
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

    def notice(self, text: str) -> None:
        if not self._quiet or is_urgent(text):
            self.error(text)

    def error(self, text: str) -> None:
        self.line(2, f"hive: {text}")

    def draw(self, bar: Callable[[], Bar]) -> None:
        now = time.monotonic()
        mid_line = any(self._screens[stream] and self._line_open[stream] for stream in (1, 2))
        if self.animated and now >= self._due and not mid_line:
            self._due = now + REDRAW_SECONDS
            with self._lock, suppress(OSError):
                os.write(2, f"\r{_render(bar(), now)}\x1b[K".encode())
                self._drawn = True

    def erase(self) -> None:
        with self._lock, suppress(OSError):
            if self._drawn:
                self._drawn = False
                os.write(2, b"\r\x1b[K")

    def _write(self, stream: int, data: bytes) -> None:
        self._line_open[stream] = not data.endswith(b"\n")
        rest = memoryview(data)
        try:
            while rest:
                try:
                    rest = rest[os.write(stream, rest) :]
                except BlockingIOError:
                    time.sleep(0.005)
        except BrokenPipeError:
            if stream == 1:
                raise
        except OSError as error:
            if stream == 1:
                raise HiveError(f"cannot write to stdout: {error.strerror}") from None


def _render(bar: Bar, now: float) -> str:
    from rich.console import Console
    from rich.progress_bar import ProgressBar
    from rich.table import Table
    from rich.text import Text

    console = Console(file=sys.stderr)
    row = Table.grid(padding=(0, 1))
    spinner = _SPINNER[int(now / REDRAW_SECONDS) % len(_SPINNER)]
    width = max(5, min(30, console.width - len(bar.text) - 3))
    lead = spinner if bar.fraction is None else ProgressBar(1.0, bar.fraction, width)
    row.add_row(lead, Text(bar.text, no_wrap=True, overflow="ellipsis"))
    with console.capture() as capture:
        console.print(row, width=console.width - 1)
    return capture.get().partition("\n")[0]


def span(seconds: float) -> str:
    """A duration, to the precision that people care about."""
    if seconds < 9.95:
        return f"{seconds:.1f}s"
    whole = round(seconds)
    for size, unit, part, small in (
        (86400, "d", 3600, "h"),
        (3600, "h", 60, "m"),
        (60, "m", 1, "s"),
    ):
        if whole >= size:
            return f"{whole // size}{unit}{whole % size // part:02}{small}"
    return f"{whole}s"
