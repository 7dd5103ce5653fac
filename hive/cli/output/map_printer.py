"""Prints a job of many tasks: a line of JSON for each, in input order."""

import json
from collections import deque
from typing import NamedTuple

from hive import limits
from hive.cli.output.advice import advise
from hive.cli.output.terminal import ProgressLine, Terminal, format_duration
from hive.client.core.outcomes import OutcomeTracker, Update
from hive.client.session.job import RemoteJob
from hive.client.session.receiver import value_of
from hive.client.session.reorder_buffer import ReorderBuffer
from hive.errors import HiveError
from hive.wire.codec import pack, unpack
from hive.wire.messages import Progress, Summary
from hive.wire.records import Item, Items, Output, Record, Results, Seal
from hive.wire.tasks import ID_PART_BYTES, Failure, Outcome, root_index
from tasksupport._pool import shown_call
from tasksupport._values import load, to_json

RATE_SECONDS = 10.0
"""The rate on the bar is the average over this long, or over 20 tasks if those took longer."""
_NAMES = {1: "stdout", 2: "stderr"}


class _TaskOutput(NamedTuple):
    """A piece of a task's output, with the run of the task that it came from."""

    origin: str
    round: int
    output: Output


class MapPrinter:
    """Pairs each item with its outcome, and prints the line when all before it are printed."""

    def __init__(
        self, job: RemoteJob, tracker: OutcomeTracker, terminal: Terminal, expected: int | None
    ) -> None:
        self._session = job.session
        self._tracker = tracker
        self._terminal = terminal
        self._total = expected
        self._failed = 0
        self._advised = False
        self._next = 0
        self._inputs = ReorderBuffer()  # Items records, by their first index
        self._chunk = range(0)
        self._labels: range | list[str] = []
        self._line_ends = ReorderBuffer()  # all of a line but its input
        self._printed: dict[int, list[_TaskOutput]] = {}
        self._lines: list[bytes] = []
        self._unwritten = 0
        self._samples: deque[tuple[float, int]] = deque()
        self._partial: dict[str, float] = {}

    def on_update(self, update: Update | Record) -> None:
        if isinstance(update, Record):
            if isinstance(update.head, Items):
                self._inputs.put(update.head.start, pack(update))
            elif isinstance(update.head, Seal) and update.head.total is not None:
                self._total = update.head.total
            return
        record = update.record
        assert isinstance(record.head, Results)
        if update.report.output:
            self._hold_output(update, record.head.round)
        for outcome in update.outcomes:
            index = int.from_bytes(outcome.id)
            line_end = self._line_end(outcome, record.origin, record.head.round)
            if index == self._next and index in self._chunk:
                self._emit(line_end)
            else:
                self._line_ends.put(index, line_end)

    def on_progress(self, progress: Progress) -> None:
        roots = (r for r in progress.tasks if r.total > 0 and len(r.task) == ID_PART_BYTES)
        self._partial[progress.drone] = sum(min(1.0, r.done / r.total) for r in roots)

    def flush(self) -> None:
        while self._has_label() and self._line_ends:
            if (line_end := self._line_ends.pop(self._next)) is None:
                break
            self._emit(line_end)
        self._write()

    def bar(self, seconds: float) -> ProgressLine:
        done, total, samples = len(self._tracker.seen), self._total, self._samples
        if not self._tracker.current:
            samples.clear()  # catching up on the past says nothing of the rate
        samples.append((seconds, done))
        while samples[0][0] < seconds - RATE_SECONDS and done - samples[1][1] >= 20:
            samples.popleft()
        if len(samples) > 1000:
            del samples[len(samples) // 2]
        rate = (done - samples[0][1]) / max(1e-3, seconds - samples[0][0])
        parts = [f"{done:,}" if total is None else f"{done:,}/{total:,}"]
        if rate:
            parts.append(f"{rate:,.0f}/s" if rate >= 10 else f"{rate:.2g}/s")
        parts.append(
            f"{format_duration((total - done) / rate)} left"
            if rate and total
            else format_duration(seconds)
        )
        if self._failed:
            parts.append(f"{self._failed:,} failed")
        fraction = (done + sum(self._partial.values())) / total if total else None
        return ProgressLine(fraction, " · ".join(parts))

    def finish(self, summary: Summary, seconds: float) -> int:
        self._print_rest()
        self._inputs.close()
        self._line_ends.close()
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
            retry = 'to run them again, map over the inputs of the lines with "ok": false'
        took = format_duration(max(0.0, summary.updated - summary.created))
        advice = f"; {retry}" if failed else ""
        self._terminal.info(f"{done:,} item{'s' * (done != 1)} in {took}: {tally}{advice}")
        return 1 if failed else 0

    def _hold_output(self, update: Update, round_: int) -> None:
        ended = {root_index(outcome.id) for outcome in update.outcomes}
        for output in update.report.output:
            index = root_index(output.task)
            if index in ended or index not in self._tracker.seen:  # otherwise a late repeat
                printed = _TaskOutput(update.record.origin, round_, output)
                self._printed.setdefault(index, []).append(printed)

    def _print_rest(self) -> None:
        """In a cancelled job, prints the results that wait behind tasks that never ran."""
        for start, _ in self._tracker.seen.spans():
            if start > self._next:
                while start >= self._chunk.stop:
                    self._next = self._chunk.stop
                    if not self._has_label():
                        return
                self._next = start
                self.flush()

    def _line_end(self, outcome: Outcome, origin: str, round_: int) -> bytes:
        if outcome.failure:
            self._failed += 1
            self._advise_once(outcome.failure)
            error = ": ".join(filter(None, (outcome.failure.type, outcome.failure.message)))
            text = f'"ok": false, "error": {json.dumps(error)}'
            if outcome.failure.traceback:
                text += f', "traceback": {json.dumps(outcome.failure.traceback)}'
            if outcome.failure.drone:
                text += f', "drone": {json.dumps(outcome.failure.drone)}'
        else:
            text = f'"ok": true, "result": {self._result(outcome)}'
        printed = self._printed.pop(int.from_bytes(outcome.id), None)
        for stream, name in _NAMES.items() if printed else ():
            # Of a task that ran more than once, only the attempt that counted is shown.
            data = b"".join(
                p.output.data
                for p in printed or ()
                if p.output.stream == stream
                and p.round == round_
                and (
                    len(p.output.task) > ID_PART_BYTES
                    or (p.origin, p.output.attempt) == (origin, outcome.attempt)
                )
            )
            if data:
                text += f', "{name}": {json.dumps(data.decode(errors="backslashreplace"))}'
        return text.encode()

    def _advise_once(self, failure: Failure) -> None:
        if not self._advised and (advice := advise(failure, mapped=True)):
            self._advised = True
            self._terminal.info(advice)

    def _result(self, outcome: Outcome) -> str:
        summary = self._tracker.summary
        if summary and summary.kind == "calls":
            try:
                return to_json(value_of(self._session, outcome))
            except HiveError:
                raise
            except Exception as error:
                return json.dumps(f"<a value that cannot be loaded here: {error}>")
        text: str = value_of(self._session, outcome) or "null"
        return text

    def _has_label(self) -> bool:
        if self._next in self._chunk:
            return True
        if (packed := self._inputs.pop(self._next)) is None:
            return False
        record: Record = unpack(packed, Record)
        head = record.head
        assert isinstance(head, Items)
        self._chunk = range(head.start, head.stop)
        if head.first is None:
            items: tuple[Item, ...] = unpack(record.body, tuple[Item, ...])
            self._labels = [self._label(item) for item in items]
        else:
            self._labels = range(head.first, head.first + len(self._chunk) * head.step, head.step)
        return True

    def _arguments(self, item: Item) -> tuple[object, ...]:
        values, summary = self._session.values, self._tracker.summary
        args: tuple[object, ...] = load(item.args, values)
        return shown_call(args, values) if summary and summary.kind == "calls" else args

    def _label(self, item: Item) -> str:
        try:
            try:
                args = self._arguments(item)
            except FileNotFoundError:  # a shipped file loads as its name, so is never fetched
                failure = self._session.try_fetch(item.blobs)
                if failure and failure.kind == "lost":  # the other items' lines must still come
                    return json.dumps("<an input that the hive has lost>")
                self._session.fetch(item.blobs)
                args = self._arguments(item)
        except HiveError:
            raise
        except Exception as error:  # a program's own classes are not to be had here
            return json.dumps(f"<a value that cannot be loaded here: {error}>")
        return to_json(args[0] if len(args) == 1 else args)

    def _emit(self, line_end: bytes) -> None:
        label = str(self._labels[self._next - self._chunk.start])
        self._lines.append(b'{"input": %s, %s}\n' % (label.encode(), line_end))
        self._next += 1
        self._unwritten += len(line_end) + len(label)
        if self._unwritten > limits.BATCH_BYTES:
            self._write()

    def _write(self) -> None:
        lines, self._lines, self._unwritten = self._lines, [], 0
        self._terminal.write(1, b"".join(lines))
