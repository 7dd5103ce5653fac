"""The dashboard's one connection to the hive, which every viewer shares."""

import time
from collections.abc import Callable
from math import inf

import trio

from hive.client.session.session import Session
from hive.dashboard.followed_jobs import FollowedJobs
from hive.dashboard.overview import Overview
from hive.display.job_states import JOBS_PER_SECOND
from hive.errors import HiveError, InputError
from hive.settings import Network
from hive.wire.messages import HiveStatus

POLL_SECONDS = 1.0
"""As often as the page asks for news."""
ANSWER_SECONDS = 5.0
"""A ring that is repairing itself may take four and a half seconds to answer."""
VIEWER_SECONDS = 30.0
"""Drones are asked for their tasks for this long after somebody has looked at the page."""
CANCEL_SECONDS = 15.0
"""Long enough to outlast a failover, before the viewer is told of a failure."""
OUT_OF_REACH = "no overlord is within reach"


class UnknownJob(HiveError):
    """A viewer asked for a job that the hive does not list."""

    def __init__(self) -> None:
        super().__init__("the hive has no such job: it may have expired, or its holders be down")


class HivePoller:
    """Keeps the Overview current, and opens and cancels jobs for viewers."""

    def __init__(self, network: Network, notify: Callable[[str], None]) -> None:
        self.overview = Overview()
        self._network = network
        self._notify = notify
        self._followed: FollowedJobs | None = None
        self._looked_at = -inf

    async def run(self) -> None:
        """A session fails over by itself, but cannot start without an overlord."""
        told = False
        while True:
            try:
                session = await trio.to_thread.run_sync(
                    Session, self._network, "remote", lambda notice: self._notify(notice.text)
                )
            except InputError:
                raise
            except HiveError as error:
                self.overview.on_outage(str(error), trio.current_time())
                if not told:
                    self._notify(f"{error}\nwaiting for an overlord")
                told = True
            else:
                told = False
                with session:
                    await self._use(session)
            await trio.sleep(POLL_SECONDS)

    def hive_view(self) -> dict[str, object]:
        self._looked_at = trio.current_time()
        return {**self.overview.view(self._looked_at), "clock": time.time()}

    def job_view(self, job: str) -> dict[str, object]:
        if not self._followed:
            raise HiveError(OUT_OF_REACH)
        if not (summary := self.overview.jobs.get(job)):
            raise HiveError(OUT_OF_REACH) if self.overview.outage else UnknownJob()
        self._looked_at = trio.current_time()
        followed = self._followed.open(summary)
        summary = followed.newest(summary)
        return {
            **followed.view(),
            "job": self.overview.job_view(summary),
            "running": self.overview.tasks_view(job) if summary.state == "running" else None,
            "clock": time.time(),
        }

    async def cancel(self, job: str) -> None:
        followed = self._followed
        if not (followed and followed.session.core.uplink.overlord):
            raise HiveError(f"{OUT_OF_REACH}, so the job was not cancelled")
        status = await _get_status(followed.session, job, CANCEL_SECONDS)  # for its present round
        if not status or followed is not self._followed:
            raise HiveError(f"{OUT_OF_REACH}, so the job was not cancelled")
        if not (found := [summary for summary in status.jobs if summary.job == job]):
            raise UnknownJob()
        summary = max(found, key=lambda summary: summary.updated)
        if summary.state != "running":
            return
        remote = followed.open(summary).job
        remote.cancel(summary.round)
        if not await trio.to_thread.run_sync(
            remote.wait_until_safe, CANCEL_SECONDS, abandon_on_cancel=True
        ):
            raise HiveError("the hive has not confirmed the cancellation; it may still take effect")

    async def _use(self, session: Session) -> None:
        async with trio.open_nursery() as nursery:
            self._followed = FollowedJobs(session, nursery)
            try:
                await self._keep_polling(self._followed)
            except HiveError as error:
                self.overview.on_outage(str(error), trio.current_time())
                self._notify(f"{error}; connecting again")
            finally:
                self._followed = None
                nursery.cancel_scope.cancel()

    async def _keep_polling(self, followed: FollowedJobs) -> None:
        jobs_due = 0.0
        while True:
            asked = trio.current_time()
            with_jobs = asked >= jobs_due
            with_tasks = asked - self._looked_at < VIEWER_SECONDS
            jobs, tasks = "" if with_jobs else None, "" if with_tasks else None
            status = await _get_status(followed.session, jobs, ANSWER_SECONDS, tasks)
            if status is None:
                self.overview.on_outage(OUT_OF_REACH, trio.current_time())
                continue
            self.overview.on_nodes(status, trio.current_time())
            self.overview.on_tasks(status if with_tasks else None)
            if with_jobs:
                self.overview.on_jobs(status.jobs)
                jobs_due = asked + len(status.jobs) / JOBS_PER_SECOND
            followed.drop_idle()
            await trio.sleep(POLL_SECONDS)


async def _get_status(
    session: Session, jobs: str | None, patience: float, tasks: str | None = None
) -> HiveStatus | None:
    try:
        return await trio.to_thread.run_sync(
            session.get_status, jobs, patience, tasks, abandon_on_cancel=True
        )
    except TimeoutError:
        return None
