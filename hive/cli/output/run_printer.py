"""Prints a job of one task: its output as it comes, then its result or its error."""

from hive.cli.output.advice import StderrAdvice, advise, advise_on_stderr
from hive.cli.output.attempt_output import AttemptOutput
from hive.cli.output.ended_items import EndedItems
from hive.cli.output.figures import describe_figures, format_duration
from hive.cli.output.terminal import ProgressLine, Terminal
from hive.cli.output.writers import ItemWriter
from hive.client.core.outcomes import OutcomeTracker, Update
from hive.client.session.job import RemoteJob
from hive.client.session.receiver import value_of
from hive.wire.messages import Progress, Summary
from hive.wire.records import Record, Results
from hive.wire.tasks import ID_PART_BYTES, Failure, Outcome


class RunPrinter:
    """Makes a task on the hive look like the script run here."""

    def __init__(self, job: RemoteJob, tracker: OutcomeTracker, terminal: Terminal) -> None:
        self._job = job
        self._tracker = tracker
        self._terminal = terminal
        self._outcome: Outcome | None = None
        self._subtasks = 0
        self._stderr = StderrAdvice()
        self._advice = ""
        self._progress: tuple[float, float] | None = None
        self._output = AttemptOutput(terminal)

    def on_update(self, update: Update | Record) -> None:
        if not isinstance(update, Update):
            return
        head = update.record.head
        assert isinstance(head, Results)
        self._subtasks += len(head.subtasks)
        self._stderr.note(update.report.output)
        self._take_output(update, head)
        self._outcome = update.outcomes[0] if update.outcomes else self._outcome

    def on_progress(self, progress: Progress) -> None:
        for running in progress.tasks:
            if running.total > 0 and len(running.task) == ID_PART_BYTES:
                self._progress = running.done, running.total

    def flush(self) -> None:
        pass

    def on_interrupt(self) -> None:
        pass

    def bar(self, seconds: float) -> ProgressLine:
        parts = [f"{self._subtasks:,} subtasks done"] if self._subtasks else []
        if self._progress is None:
            return ProgressLine(None, " · ".join([*parts, format_duration(seconds)]))
        done, total = self._progress
        parts = [f"{done:,.0f}/{total:,.0f}" if total > 1 else f"{done / total:.0%}", *parts]
        left = (
            f"{format_duration(seconds * max(0, total - done) / done)} left"
            if done > 0
            else format_duration(seconds)
        )
        return ProgressLine(done / total, " · ".join([*parts, left]))

    def finish(self, summary: Summary) -> int:
        outcome = self._outcome
        if outcome is None:
            self._output.show_all()
            cancelled = summary.state == "cancelled"
            why = "was cancelled" if cancelled else "was never completely submitted"
            self._terminal.error(f"job {summary.job} {why}")
            return 130 if cancelled else 125
        self._show_outcome(outcome)
        if failure := outcome.failure:
            advice = advise(failure, mapped=False) or advise_on_stderr(failure.message.encode())
            if cause := self._stderr.after(failure):
                self._terminal.error(cause)
            elif advice or self._advice:
                self._terminal.info(advice or self._advice)
        return (outcome.failure.code or 1) if outcome.failure else 0

    def tell_figures(self, summary: Summary) -> None:
        if text := describe_figures(summary.figures, self._outcome.attempt if self._outcome else 1):
            self._terminal.info(text)

    def _take_output(self, update: Update, head: Results) -> None:
        if head.round == self._tracker.round or update.outcomes:
            for output in update.report.output:
                if len(output.task) == ID_PART_BYTES:
                    self._output.add(update.record.origin, output)
                else:
                    self._terminal.write(output.stream, output.data)
                if output.stream == 2:
                    self._advice = self._advice or advise_on_stderr(output.data)
            for outcome in update.outcomes:
                self._output.show_counted(update.record.origin, outcome)

    def _show_outcome(self, outcome: Outcome) -> None:
        if outcome.failure:
            self._show_failure(outcome.failure)
        elif outcome.value:
            self._terminal.line(1, value_of(self._job.session, outcome))

    def _show_failure(self, failure: Failure) -> None:
        if failure.traceback:
            self._terminal.line(2, failure.traceback.rstrip("\n"))
        elif failure.kind != "exit":
            self._terminal.error(failure.message or failure.type)
        if failure.drone and not self._job.session.embedded:
            self._terminal.info(f"the task failed on drone {failure.drone}")


class FormattedRunPrinter(RunPrinter):
    """Prints the task when it has ended, as an item of a map that has no input."""

    def __init__(
        self, job: RemoteJob, tracker: OutcomeTracker, terminal: Terminal, writer: ItemWriter
    ) -> None:
        super().__init__(job, tracker, terminal)
        self._writer = writer
        self._ended = EndedItems(job.session, tracker)

    def _take_output(self, update: Update, head: Results) -> None:
        for item in self._ended.take(update):
            self._writer.write("null", item, self._ended.read_output(item))

    def _show_outcome(self, outcome: Outcome) -> None:
        self._writer.close()
        self._ended.close()
