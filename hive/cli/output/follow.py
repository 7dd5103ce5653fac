"""Follows a job to its end, printing it as `hive run` or `hive map` does."""

import time
from collections.abc import Callable
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Protocol

from hive.cli.output.map_printer import MapPrinter
from hive.cli.output.run_printer import RunPrinter
from hive.cli.output.terminal import REDRAW_SECONDS, ProgressLine, Terminal
from hive.client.core.outcomes import OutcomeTracker, Update
from hive.client.options import StrPath
from hive.client.session.job import Delivery, RemoteJob
from hive.client.session.receiver import Receiver
from hive.wire.messages import Progress, Summary
from hive.wire.records import Record


class Printer(Protocol):
    """Shows one kind of job: a single task, or a map."""

    def on_update(self, update: Update | Record) -> None: ...

    def on_progress(self, progress: Progress) -> None: ...

    def flush(self) -> None: ...

    def bar(self, seconds: float) -> ProgressLine: ...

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
    """Returns the exit code.

    `author` says that this command is sending the job's items, and `expected` how many there will
    be. `on_ended` is told how many tasks have ended.
    """
    receiver = Receiver(job, out_dir, terminal.show)
    tracker = receiver.tracker
    printer: Printer | None = None
    updates: list[Update | Record] = []  # they wait here until the job's kind is known
    began = time.monotonic()
    job.watch()
    while not (printer and tracker.summary and _is_over(tracker, author)):
        try:
            event = events.get(timeout=REDRAW_SECONDS if terminal.animated else None)
        except Empty:
            pass
        else:
            updates += receiver.take(event)
            if printer is None and tracker.summary:
                run = tracker.summary.kind == "run"
                printer = (RunPrinter if run else MapPrinter)(job, tracker, terminal, expected)
            if printer:
                _show(printer, event, updates)
                updates.clear()
            on_ended(len(tracker.seen))
        if printer:
            terminal.draw(lambda: printer.bar(time.monotonic() - began))  # noqa: B023
    terminal.erase()
    if receiver.saved:
        where = receiver.out_dir
        shown = where.relative_to(Path.cwd()) if where.is_relative_to(Path.cwd()) else where
        terminal.info(f"saved {receiver.saved} file{'s' * (receiver.saved > 1)} in {shown}")
    code = printer.finish(tracker.summary, time.monotonic() - began)
    return code or (125 if receiver.unsaved else 0)


def _show(printer: Printer, event: Delivery, updates: list[Update | Record]) -> None:
    if isinstance(event, Progress):
        printer.on_progress(event)
    for update in updates:
        printer.on_update(update)
    printer.flush()


def _is_over(tracker: OutcomeTracker, author: bool) -> bool:
    """The hive ends a job whose client seems gone. That client itself waits for it to reopen."""
    summary = tracker.summary
    return bool(
        tracker.finished
        and summary
        and (summary.sealed or summary.state == "cancelled" or not author)
    )
