"""Follows the jobs that somebody is looking at: each once, however many look."""

import math
import time
from contextlib import suppress

import trio
from msgspec.structs import asdict

from hive.client.core.outcomes import Update
from hive.client.session.job import Delivery, RemoteJob
from hive.client.session.receiver import Receiver
from hive.client.session.session import Session
from hive.dashboard.job_detail import JobDetail
from hive.errors import HiveError
from hive.wire.messages import Progress, Summary

WATCHES = 16
IDLE_SECONDS = 30.0
"""A job that nobody has looked at for this long is dropped."""
IN_USE_SECONDS = 3.0
"""One that somebody has looked at within this does not make way for another."""


class Watch:
    def __init__(self, session: Session, summary: Summary) -> None:
        self.opened = summary
        self.looked_at = trio.current_time()
        self.ended = False
        self._token = trio.lowlevel.current_trio_token()
        self._dossier = JobDetail(summary.created)
        # The bound is the home's: it sends only so much beyond what the receiver has taken.
        self._post, self._events = trio.open_memory_channel[Delivery](math.inf)
        self.job = RemoteJob(session, self._deliver, summary.job)
        self._receiver = Receiver(self.job, None, lambda notice: None, save=False)

    async def follow(self) -> None:
        self.job.watch()
        with suppress(HiveError, trio.ClosedResourceError):
            async for event in self._events:
                for news in self._receiver.take(event):
                    if isinstance(news, Update):
                        self._dossier.on_news(news)
        self.ended = True

    def close(self) -> None:
        self._events.close()
        self.job.close()

    def newest(self, listed: Summary) -> Summary:
        """`listed` is from the last census, which may be older or newer than our own word."""
        ours = self._receiver.reading.summary or self.opened
        return max(listed, ours, key=lambda summary: (summary.round, summary.updated))

    def view(self, listed: Summary) -> dict[str, object]:
        reading, summary = self._receiver.reading, self.newest(listed)
        view = self._dossier.view(trio.current_time())
        if summary.state != "running":
            view["running"] = []
        return {**view, "job": asdict(summary), "current": reading.current, "clock": time.time()}

    def _deliver(self, event: Delivery) -> None:
        """Called on the session's thread."""
        with suppress(trio.RunFinishedError):
            self._token.run_sync_soon(self._on_event, event)

    def _on_event(self, event: Delivery) -> None:
        if isinstance(event, Progress):  # nothing limits these, so they must not queue
            self._dossier.on_progress(event, trio.current_time())
        else:
            with suppress(trio.BrokenResourceError):
                self._post.send_nowait(event)


class Watches:
    def __init__(self, session: Session, nursery: trio.Nursery) -> None:
        self.session = session
        self._nursery = nursery
        self._watches: dict[str, Watch] = {}

    def open(self, summary: Summary) -> Watch:
        if watch := self._watches.get(summary.job):
            summary = watch.newest(summary)
            # After `hive retry`, old failures no longer count: the job is read afresh.
            if watch.ended or summary.round > watch.opened.round:
                self._watches.pop(summary.job).close()
        if summary.job not in self._watches:
            self._make_room()
            self._watches[summary.job] = Watch(self.session, summary)
            self._nursery.start_soon(self._watches[summary.job].follow)
        watch = self._watches[summary.job]
        watch.looked_at = trio.current_time()
        return watch

    def drop_idle(self, seconds: float = IDLE_SECONDS) -> None:
        for job, watch in list(self._watches.items()):
            if trio.current_time() - watch.looked_at > seconds:
                self._watches.pop(job).close()

    def _make_room(self) -> None:
        if len(self._watches) >= WATCHES:
            self.drop_idle(IN_USE_SECONDS)
        if len(self._watches) >= WATCHES:
            raise HiveError(
                f"{WATCHES} other jobs are open on this dashboard: close one, or start another"
            )
