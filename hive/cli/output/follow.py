"""Follows a job to its end, printing it as `hive run` or `hive map` does."""

import time
from collections.abc import Callable
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Protocol

from hive.cli.output.map_printer import MapPrinter
from hive.cli.output.run_printer import RunPrinter
from hive.cli.output.terminal import REDRAW_SECONDS, Bar, Terminal
from hive.client.core.outcomes import OutcomeTracker, Update
from hive.client.options import StrPath
from hive.client.session.job import Delivery, RemoteJob
from hive.client.session.receiver import Receiver
from hive.wire.messages import Progress, Summary
from hive.wire.records import Record


class Printer(Protocol):
    def on_news(self, news: Update | Record) -> None: ...

    def on_progress(self, progress: Progress) -> None: ...

    def flush(self) -> None: ...

    def bar(self, seconds: float) -> Bar: ...

    def finish(self, summary: Summary, seconds: float) -> int:
        """Returns the exit code."""


def follow(
    job: RemoteJob,
    events: SimpleQueue[Delivery],
    terminal: Terminal,
    out_dir: StrPath | None,
    author: bool = False,
    expected: int | None = None,
    on_ended: Callable[[int], None] = lambda count: None,
) -> int:
    receiver = Receiver(job, out_dir, terminal.notice)
    reading = receiver.reading
    printer: Printer | None = None
    began = time.monotonic()
    job.watch()
    while not (printer and reading.summary and _is_over(reading, author)):
        try:
            event = events.get(timeout=REDRAW_SECONDS if terminal.animated else None)
        except Empty:
            pass
        else:
            news = list(receiver.take(event))
            if printer is None and reading.summary:
                run = reading.summary.kind == "run"
                printer = (RunPrinter if run else MapPrinter)(job, reading, terminal, expected)
            if printer:
                _show(printer, event, news)
            on_ended(len(reading.seen))
        if printer:
            terminal.draw(lambda: printer.bar(time.monotonic() - began))  # noqa: B023
    terminal.erase()
    if receiver.saved:
        where = receiver.out_dir
        shown = where.relative_to(Path.cwd()) if where.is_relative_to(Path.cwd()) else where
        terminal.notice(f"saved {receiver.saved} file{'s' * (receiver.saved > 1)} in {shown}")
    code = printer.finish(reading.summary, time.monotonic() - began)
    return code or (125 if receiver.unsaved else 0)


def _show(printer: Printer, event: Delivery, news: list[Update | Record]) -> None:
    if isinstance(event, Progress):
        printer.on_progress(event)
    for piece in news:
        printer.on_news(piece)
    printer.flush()


def _is_over(reading: OutcomeTracker, author: bool) -> bool:
    """The hive closes a job whose author has vanished; if the author is back, it goes on."""
    summary = reading.summary
    return bool(
        reading.finished
        and summary
        and (summary.sealed or summary.state == "cancelled" or not author)
    )
