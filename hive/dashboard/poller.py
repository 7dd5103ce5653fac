"""The dashboard's one connection to the hive, which every viewer shares."""

from collections.abc import Callable

import trio

from hive.client.session.session import Session
from hive.dashboard.followed_jobs import FollowedJobs
from hive.dashboard.overview import Overview
from hive.errors import HiveError, InputError
from hive.settings import Network
from hive.wire.messages import HiveStatus

POLL_SECONDS = 1.0
"""As often as the page asks for news."""
ANSWER_SECONDS = 4.0
"""A ring that is repairing itself may take three seconds to answer."""
JOBS_PER_SECOND = 500
"""A long list of jobs is asked for less often, so that it costs the overlords little."""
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

    def job_view(self, job: str) -> dict[str, object]:
        if not self._followed:
            raise HiveError(OUT_OF_REACH)
        if not (summary := self.overview.jobs.get(job)):
            raise HiveError(OUT_OF_REACH) if self.overview.outage else UnknownJob()
        return self._followed.open(summary).view(summary)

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
            status = await _get_status(followed.session, "" if with_jobs else None, ANSWER_SECONDS)
            if status is None:
                self.overview.on_outage(OUT_OF_REACH, trio.current_time())
                continue
            self.overview.on_nodes(status, trio.current_time())
            if with_jobs:
                self.overview.on_jobs(status.jobs)
                jobs_due = asked + len(status.jobs) / JOBS_PER_SECOND
            followed.drop_idle()
            await trio.sleep(POLL_SECONDS)


async def _get_status(session: Session, jobs: str | None, patience: float) -> HiveStatus | None:
    try:
        return await trio.to_thread.run_sync(
            session.get_status, jobs, patience, abandon_on_cancel=True
        )
    except TimeoutError:
        return None
