"""The progress bar of a job of many tasks."""

from collections import deque

from hive.cli.output.figures import format_duration
from hive.cli.output.terminal import ProgressLine
from hive.client.core.outcomes import OutcomeTracker
from hive.wire.messages import Progress
from hive.wire.tasks import ID_PART_BYTES

RATE_SECONDS = 10.0
"""The rate on the bar is the average over this long, or over 20 tasks if those took longer."""


class MapProgress:
    """Works out how much of a map is done, how fast it goes, and how long the rest will take."""

    def __init__(self, tracker: OutcomeTracker) -> None:
        self._tracker = tracker
        self._samples: deque[tuple[float, int]] = deque()
        self._partial: dict[str, float] = {}

    def on_progress(self, progress: Progress) -> None:
        roots = (r for r in progress.tasks if r.total > 0 and len(r.task) == ID_PART_BYTES)
        self._partial[progress.drone] = sum(min(1.0, r.done / r.total) for r in roots)

    def bar(self, seconds: float, total: int | None, failed: int) -> ProgressLine:
        done, samples = len(self._tracker.seen), self._samples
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
        if failed:
            parts.append(f"{failed:,} failed")
        fraction = (done + sum(self._partial.values())) / total if total else None
        return ProgressLine(fraction, " · ".join(parts))
