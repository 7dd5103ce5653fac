"""Prints a job of many tasks in input order, and then says how it went."""

from hive.cli.output.advice import StderrAdvice, advise
from hive.cli.output.ended_items import EndedItem, EndedItems
from hive.cli.output.figures import describe_figures, format_duration
from hive.cli.output.item_inputs import ItemInputs
from hive.cli.output.map_progress import MapProgress
from hive.cli.output.terminal import ProgressLine, Terminal
from hive.cli.output.writers import ItemWriter, JsonLinesWriter
from hive.client.core.outcomes import OutcomeTracker, Update
from hive.client.session.job import RemoteJob
from hive.client.session.reorder_buffer import ReorderBuffer
from hive.wire.codec import pack, unpack
from hive.wire.messages import Progress, Summary
from hive.wire.records import Items, Record, Seal
from hive.wire.tasks import Failure


class MapPrinter:
    """Pairs each item with its outcome, and gives it to the writer after all those before it."""

    def __init__(
        self,
        job: RemoteJob,
        tracker: OutcomeTracker,
        terminal: Terminal,
        writer: ItemWriter,
        expected: int | None,
    ) -> None:
        self._session = job.session
        self._tracker = tracker
        self._terminal = terminal
        self._writer = writer
        self._total = expected
        self._failed = 0
        self._advised = False
        self._next = 0
        self._inputs = ItemInputs(job.session, tracker)
        self._ended = EndedItems(job.session, tracker)
        self._waiting = ReorderBuffer()  # items that ended before their turn
        self._progress = MapProgress(tracker)

    def on_update(self, update: Update | Record) -> None:
        if isinstance(update, Record):
            if isinstance(update.head, Items):
                self._inputs.add(update, update.head)
            elif isinstance(update.head, Seal) and update.head.total is not None:
                self._total = update.head.total
            return
        for item in self._ended.take(update):
            if item.failure:
                self._failed += 1
            if item.index == self._next and (input_ := self._inputs.get(item.index)):
                self._write(input_, item)
            else:
                self._waiting.put(item.index, pack(item))

    def on_progress(self, progress: Progress) -> None:
        self._progress.on_progress(progress)

    def flush(self) -> None:
        while self._waiting and (input_ := self._inputs.get(self._next)):
            if (packed := self._waiting.pop(self._next)) is None:
                break
            self._write(input_, unpack(packed, EndedItem))
        self._writer.flush()

    def on_interrupt(self) -> None:
        if self._writer.holds_items:
            self._print_rest()
            self._writer.close()

    def bar(self, seconds: float) -> ProgressLine:
        return self._progress.bar(seconds, self._total, self._failed)

    def finish(self, summary: Summary) -> int:
        self._print_rest()
        self._writer.close()
        self._inputs.close()
        self._ended.close()
        self._waiting.close()
        done, failed = len(self._tracker.seen), self._failed
        tally = f"{done - failed:,} succeeded, {failed:,} failed"
        retry = f"run them again with `hive retry {summary.job}`"
        if summary.state == "cancelled":
            left = f"{summary.total - done:,} not run"
            self._terminal.error(f"job {summary.job} was cancelled: {tally}, {left}; {retry}")
            return 130
        if not summary.sealed or done < summary.total:
            self._terminal.error(
                f"the job's client vanished before it had sent every item: {tally}"
            )
            return 125
        if self._session.embedded:
            marked = isinstance(self._writer, JsonLinesWriter)
            which = 'the lines with "ok": false' if marked else "the items that failed"
            retry = f"to run them again, map over the inputs of {which}"
        took = format_duration(max(0.0, summary.updated - summary.created))
        parts = filter(None, (tally, describe_figures(summary.figures), retry if failed else ""))
        self._terminal.info(f"{done:,} item{'s' * (done != 1)} in {took}: {'; '.join(parts)}")
        return 1 if failed else 0

    def _print_rest(self) -> None:
        """In a cancelled job, prints the results that wait behind tasks that never ran."""
        for start, _ in self._tracker.seen.spans():
            if start > self._next:
                self._next = start
                self.flush()

    def _write(self, input_: str, item: EndedItem) -> None:
        output = self._ended.read_output(item) if item.output else ()
        if item.failure and not self._advised:
            stderr = StderrAdvice()
            self._writer.write(input_, item, stderr.noting(output))
            self._advise(stderr.after(item.failure, input_), item.failure)
        else:
            self._writer.write(input_, item, output)
        self._next += 1

    def _advise(self, cause: str, failure: Failure) -> None:
        if cause:
            self._advised = True
            self._terminal.error(cause)
        elif advice := advise(failure, mapped=True):
            self._advised = True
            self._terminal.info(advice)
