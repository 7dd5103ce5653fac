"""Follows a job to its end, printing it as `hive run` or `hive map` does."""

import time
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import NamedTuple, Protocol

from hive.cli.output.map_printer import MapPrinter
from hive.cli.output.run_printer import FormattedRunPrinter, RunPrinter
from hive.cli.output.terminal import REDRAW_SECONDS, ProgressLine, Terminal
from hive.cli.output.writers import ItemWriter, JsonLinesWriter, TextWriter
from hive.client.core.outcomes import OutcomeTracker, Update
from hive.client.session.files.saver import FileSaver
from hive.client.session.job import Delivery, RemoteJob
from hive.client.session.receiver import Receiver
from hive.errors import HiveError
from hive.system.signals import LONGEST_WAIT
from hive.wire.messages import Progress, Summary
from hive.wire.records import Open, Record
from hive.wire.tasks import Spec

OnUpdate = Callable[[Update | Record], None]


class Printer(Protocol):
    """Shows one kind of job: a single task, or a map."""

    def on_update(self, update: Update | Record) -> None: ...

    def on_progress(self, progress: Progress) -> None: ...

    def flush(self) -> None: ...

    def on_interrupt(self) -> None:
        """Prints what it has held back for the job's end, which this command will not see."""

    def bar(self, seconds: float) -> ProgressLine: ...

    def finish(self, summary: Summary) -> int:
        """Returns the exit code."""


class OwnJob(NamedTuple):
    """For a job that this very command has opened, and is sending the items of."""

    expected: int | None
    """How many items there will be, if that is known."""
    on_ended: Callable[[int], None]
    """Is told how many tasks have ended."""
    on_update: OnUpdate


def follow(
    job: RemoteJob,
    events: SimpleQueue[Delivery],
    terminal: Terminal,
    saver: FileSaver,
    own: OwnJob | None = None,
    format_: str | None = None,
) -> int:
    """Returns the exit code. `format_` overrides the job's own."""
    expected, on_ended, on_update = own or (None, lambda count: None, lambda update: None)
    receiver = Receiver(job, saver, terminal.show)
    tracker = receiver.tracker
    printer: Printer | None = None
    updates: list[Update | Record] = []  # they wait here until the job's Spec has come
    began = time.monotonic()
    job.watch()
    try:
        while not (printer and tracker.summary and _is_over(tracker, own)):
            try:
                event = events.get(timeout=REDRAW_SECONDS if terminal.animated else LONGEST_WAIT)
            except Empty:
                pass
            else:
                for update in receiver.take(event):
                    on_update(update)
                    updates.append(update)
                if printer is None and tracker.summary and (spec := _spec_in(updates)):
                    printer = _printer_for(spec, format_, job, tracker, terminal, expected)
                if printer:
                    _show(printer, event, updates)
                    updates.clear()
                on_ended(len(tracker.seen))
            if printer:
                terminal.draw(lambda: printer.bar(time.monotonic() - began))  # noqa: B023
    except (KeyboardInterrupt, HiveError):
        if printer:
            with suppress(BrokenPipeError, HiveError):  # the first error is the one to report
                printer.on_interrupt()
        raise
    finally:
        terminal.erase()
        saver.finish()
        saver.tell_counts()
    code = printer.finish(tracker.summary)
    if isinstance(printer, RunPrinter) and not own:  # `hive run` adds nothing, as Python would not
        printer.tell_figures(tracker.summary)
    return code or (125 if saver.unsaved else 0)


def _spec_in(updates: list[Update | Record]) -> Spec | None:
    heads = (update.head for update in updates if isinstance(update, Record))
    return next((head.spec for head in heads if isinstance(head, Open)), None)


def _printer_for(
    spec: Spec,
    format_: str | None,
    job: RemoteJob,
    tracker: OutcomeTracker,
    terminal: Terminal,
    expected: int | None,
) -> Printer:
    chosen = format_ or spec.format or ("text" if spec.command or spec.kind == "run" else "jsonl")
    if spec.kind == "run" and chosen == "text":
        return RunPrinter(job, tracker, terminal)
    writer: ItemWriter
    if chosen in ("table", "csv"):
        from hive.cli.output.table_writers import CsvWriter, TableWriter  # imports rich

        writer = TableWriter(terminal) if chosen == "table" else CsvWriter(terminal)
    else:
        writer = TextWriter(terminal) if chosen == "text" else JsonLinesWriter(terminal)
    if spec.kind == "run":
        return FormattedRunPrinter(job, tracker, terminal, writer)
    return MapPrinter(job, tracker, terminal, writer, expected)


def _show(printer: Printer, event: Delivery, updates: list[Update | Record]) -> None:
    if isinstance(event, Progress):
        printer.on_progress(event)
    for update in updates:
        printer.on_update(update)
    printer.flush()


def _is_over(tracker: OutcomeTracker, own: OwnJob | None) -> bool:
    """The hive ends a job whose client seems gone. That client itself waits for it to reopen."""
    summary = tracker.summary
    return bool(
        tracker.finished and summary and (summary.sealed or summary.state == "cancelled" or not own)
    )
