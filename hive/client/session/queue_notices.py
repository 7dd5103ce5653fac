"""Tells the user why a job that they are waiting for has not started, or has no slot any more."""

from collections.abc import Callable

from hive.client.core.client import ClientCore
from hive.display.job_states import HiveActivity
from hive.wire.messages import HiveStatus, Summary
from hive.wire.records import Notice

QUIET_SECONDS = 2.0
"""A job that starts sooner goes unmentioned. The pause between looks at the hive then doubles."""
LONGEST_PAUSE_SECONDS = 30.0
SILENT_SECONDS = 3.0
"""Longer than the time between a drone's reports of a task that runs."""


class QueueNotices:
    """Asks for the hive's status while a session's jobs are queued. Use it on the core's thread."""

    def __init__(self, core: ClientCore, notify: Callable[[Notice], None]) -> None:
        self._core = core
        self._notify = notify
        self._unstarted: dict[str, tuple[Summary, float]] = {}
        """With when each was first heard of."""
        self._pause = QUIET_SECONDS
        self._looking = False
        self._said = ""

    def on_summary(self, summary: Summary) -> None:
        if summary.started or summary.state != "running":
            self.on_started(summary.job)
            return
        _, since = self._unstarted.get(summary.job, (summary, self._core.world.now()))
        self._unstarted[summary.job] = summary, since
        if not self._looking:
            self._looking, self._pause, self._said = True, QUIET_SECONDS, ""
            self._core.world.later(QUIET_SECONDS, self._look)

    def on_started(self, job: str) -> None:
        self._unstarted.pop(job, None)

    def _look(self) -> None:
        open_jobs = self._core.channels
        self._unstarted = {job: own for job, own in self._unstarted.items() if job in open_jobs}
        self._looking = bool(self._unstarted)
        if self._looking:
            self._core.get_status(None, self._on_status)

    def _on_status(self, status: HiveStatus) -> None:
        activity, world = HiveActivity(status.drones), self._core.world
        for job in list(filter(activity.has_begun, self._unstarted)):
            self.on_started(job)
        # A program's jobs may well wait for each other.
        if self._unstarted and not any(map(activity.has_begun, self._core.channels)):
            summary, since = next(iter(self._unstarted.values()))
            why = activity.state_of(summary).why
            is_for_reader = summary.waiting_for or activity.lacks_drones
            is_news = why and why != self._said and not is_for_reader
            if is_news and world.now() - since >= QUIET_SECONDS / 2:
                self._said = why
                self._notify(Notice("info", f"queued: {why}"))
        self._pause = min(2 * self._pause, LONGEST_PAUSE_SECONDS)
        world.later(self._pause, self._look)


class DisplacementNotices:
    """Asks for the hive's status while a session hears nothing of jobs that have started.

    A task that runs is reported every few seconds, so a job that has a slot causes no questions.
    Use it on the core's thread.
    """

    def __init__(self, core: ClientCore, notify: Callable[[Notice], None]) -> None:
        self._core = core
        self._notify = notify
        self._job = ""
        """The one that was last heard of."""
        self._heard_at = self._asked_at = 0.0
        self._said = ""

    def on_news(self, job: str) -> None:
        if not self._job:
            self._core.world.later(SILENT_SECONDS, self._look)
        self._job = job
        self._heard_at = self._asked_at = self._core.world.now()

    def _look(self) -> None:
        core, now = self._core, self._core.world.now()
        if self._job not in core.channels:
            self._job = next(iter(core.channels), "")
        pause = min(self._asked_at - self._heard_at, LONGEST_PAUSE_SECONDS)
        if self._job and now - self._asked_at >= max(pause, SILENT_SECONDS):
            self._asked_at = now
            core.get_status(self._job, self._on_status)
        elif self._job:
            core.world.later(SILENT_SECONDS, self._look)

    def _on_status(self, status: HiveStatus) -> None:
        activity = HiveActivity(status.drones)
        if status.jobs and not any(map(activity.has_begun, self._core.channels)):
            why = activity.why_displaced(status.jobs[0])
            if why and why != self._said and not status.jobs[0].waiting_for:
                self._said = why
                self._notify(Notice("info", why))
        self._core.world.later(SILENT_SECONDS, self._look)
