"""A job of one task: its output as it comes, then its result or its error."""

from hive.cli.output.advice import advise
from hive.cli.output.terminal import Bar, Terminal, span
from hive.client.core.outcomes import OutcomeTracker, Update
from hive.client.session.job import RemoteJob
from hive.client.session.receiver import value_of
from hive.wire.messages import Progress, Summary
from hive.wire.records import Record, Results
from hive.wire.tasks import STEP, Failure, Outcome


class RunPrinter:
    def __init__(
        self, job: RemoteJob, reading: OutcomeTracker, terminal: Terminal, expected: int | None
    ) -> None:
        self._job = job
        self._reading = reading
        self._terminal = terminal
        self._outcome: Outcome | None = None
        self._subtasks = 0
        self._progress: tuple[float, float] | None = None
        self._printing_attempt: tuple[str, int] | None = None

    def on_news(self, news: Update | Record) -> None:
        if not isinstance(news, Update):
            return
        head = news.record.head
        assert isinstance(head, Results)
        self._subtasks += len(head.subtasks)
        if head.round == self._reading.round or news.outcomes:
            for output in news.report.output:
                if len(output.task) == STEP:
                    self._note_attempt((head.drone, output.attempt))
                self._terminal.write(output.stream, output.data)
        self._outcome = news.outcomes[0] if news.outcomes else self._outcome

    def on_progress(self, progress: Progress) -> None:
        for running in progress.tasks:
            if running.total > 0 and len(running.task) == STEP:
                self._progress = running.done, running.total

    def flush(self) -> None:
        pass

    def bar(self, seconds: float) -> Bar:
        parts = [f"{self._subtasks:,} subtasks done"] if self._subtasks else []
        if self._progress is None:
            return Bar(None, " · ".join([*parts, span(seconds)]))
        done, total = self._progress
        parts = [f"{done:,.0f}/{total:,.0f}" if total > 1 else f"{done / total:.0%}", *parts]
        left = f"{span(seconds * max(0, total - done) / done)} left" if done > 0 else span(seconds)
        return Bar(done / total, " · ".join([*parts, left]))

    def finish(self, summary: Summary, seconds: float) -> int:
        outcome = self._outcome
        if outcome is None:
            cancelled = summary.state == "cancelled"
            why = "was cancelled" if cancelled else "was never completely submitted"
            self._terminal.error(f"job {summary.job} {why}")
            return 130 if cancelled else 125
        if outcome.failure:
            self._show_failure(outcome.failure)
            return outcome.failure.code or 1
        if outcome.value:
            self._terminal.line(1, value_of(self._job.session, outcome))
        return 0

    def _note_attempt(self, attempt: tuple[str, int]) -> None:
        if self._printing_attempt not in (None, attempt):
            self._terminal.notice("the task is running again, so its output starts over")
        self._printing_attempt = attempt

    def _show_failure(self, failure: Failure) -> None:
        if failure.traceback:
            self._terminal.line(2, failure.traceback.rstrip("\n"))
        elif failure.kind != "exit":
            self._terminal.error(failure.message or failure.type)
        if advice := advise(failure, mapped=False):
            self._terminal.notice(advice)
