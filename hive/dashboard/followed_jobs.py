"""Follows the jobs that somebody is looking at. Viewers of the same job share one subscription."""

import math
from contextlib import suppress

import trio

from hive.client.core.outcomes import Update
from hive.client.session.job import Delivery, RemoteJob
from hive.client.session.receiver import Receiver
from hive.client.session.session import Session
from hive.dashboard.job_detail import JobDetail
from hive.errors import HiveError
from hive.wire.messages import Progress, Summary

MAX_FOLLOWED = 16
"""Each one streams a whole job from its home, so their number is bounded."""
IDLE_SECONDS = 30.0
"""A job that nobody has looked at for this long is dropped."""
IN_USE_SECONDS = 3.0
"""A job that somebody has looked at within this is not dropped to make room for another."""


class FollowedJob:
    """Reads one job's records into a JobDetail."""

    def __init__(self, session: Session, summary: Summary) -> None:
        self.opened = summary
        self.looked_at = trio.current_time()
        self.ended = False
        self._token = trio.lowlevel.current_trio_token()
        self._detail = JobDetail(summary.created)
        # The channel needs no bound: the home sends only so much before the receiver credits it.
        self._post, self._events = trio.open_memory_channel[Delivery](math.inf)
        self.job = RemoteJob(session, self._deliver, summary.job)
        self._receiver = Receiver(self.job, None, lambda notice: None)

    async def follow(self) -> None:
        self.job.watch(blobs=False)
        with suppress(HiveError, trio.ClosedResourceError):
            async for event in self._events:
                for update in self._receiver.take(event):
                    if isinstance(update, Update):
                        self._detail.on_update(update)
                    else:
                        self._detail.labels.on_record(update)
        self.ended = True

    def close(self) -> None:
        self._events.close()
        self.job.close()

    def newest(self, listed: Summary) -> Summary:
        """`listed` is from the last status, which may be older or newer than what we read."""
        ours = self._receiver.tracker.summary or self.opened
        return max(listed, ours, key=lambda summary: (summary.round, summary.updated))

    def view(self) -> dict[str, object]:
        return {**self._detail.view(), "current": self._receiver.tracker.current}

    def _deliver(self, event: Delivery) -> None:
        """Called on the session's thread."""
        with suppress(trio.RunFinishedError):
            self._token.run_sync_soon(self._on_event, event)

    def _on_event(self, event: Delivery) -> None:
        if not isinstance(event, Progress):  # nothing limits these, so they must not queue
            with suppress(trio.BrokenResourceError):
                self._post.send_nowait(event)


class FollowedJobs:
    """The jobs being followed, opened on demand and dropped when nobody looks."""

    def __init__(self, session: Session, nursery: trio.Nursery) -> None:
        self.session = session
        self._nursery = nursery
        self._followed: dict[str, FollowedJob] = {}

    def open(self, summary: Summary) -> FollowedJob:
        if followed := self._followed.get(summary.job):
            summary = followed.newest(summary)
            # After `hive retry`, old failures no longer count: the job is read afresh.
            if followed.ended or summary.round > followed.opened.round:
                self._followed.pop(summary.job).close()
        if summary.job not in self._followed:
            self._make_room()
            self._followed[summary.job] = FollowedJob(self.session, summary)
            self._nursery.start_soon(self._followed[summary.job].follow)
        followed = self._followed[summary.job]
        followed.looked_at = trio.current_time()
        return followed

    def drop_idle(self, seconds: float = IDLE_SECONDS) -> None:
        for job, followed in list(self._followed.items()):
            if trio.current_time() - followed.looked_at > seconds:
                self._followed.pop(job).close()

    def _make_room(self) -> None:
        if len(self._followed) >= MAX_FOLLOWED:
            self.drop_idle(IN_USE_SECONDS)
        if len(self._followed) >= MAX_FOLLOWED:
            raise HiveError(
                f"{MAX_FOLLOWED} other jobs are open on this dashboard: close one, or start another"
            )
