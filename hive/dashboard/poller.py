"""The dashboard's one connection to the hive, which every viewer shares."""

from collections.abc import Callable

import trio

from hive.client.session.session import Session
from hive.dashboard.followed_jobs import Watches
from hive.dashboard.overview import Overview
from hive.errors import HiveError, InputError
from hive.settings import Network
from hive.wire.messages import HiveStatus

SURVEY_SECONDS = 1.0
ANSWER_SECONDS = 4.0
"""A ring that is repairing itself may hold a survey back for three."""
JOBS_PER_SECOND = 500
"""A long list of jobs is asked for less often, so that it costs the overlords little."""
CANCEL_SECONDS = 15.0
OUT_OF_REACH = "no overlord is within reach"


class UnknownJob(HiveError):
    def __init__(self) -> None:
        super().__init__("the hive has no such job: it may have expired, or its holders be down")


class HivePoller:
    def __init__(self, network: Network, notify: Callable[[str], None]) -> None:
        self.overview = Overview()
        self._network = network
        self._notify = notify
        self._watches: Watches | None = None

    async def run(self) -> None:
        """A session fails over by itself, but cannot start without an overlord."""
        told = False
        while True:
            try:
                session = await trio.to_thread.run_sync(
                    Session, self._network, "remote", self._notify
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
            await trio.sleep(SURVEY_SECONDS)

    def job_view(self, job: str) -> dict[str, object]:
        if not self._watches:
            raise HiveError(OUT_OF_REACH)
        if not (summary := self.overview.jobs.get(job)):
            raise HiveError(OUT_OF_REACH) if self.overview.outage else UnknownJob()
        return self._watches.open(summary).view(summary)

    async def cancel(self, job: str) -> None:
        watches = self._watches
        if not (watches and watches.session.core.uplink.overlord):
            raise HiveError(f"{OUT_OF_REACH}, so the job was not cancelled")
        census = await _survey(watches.session, job, CANCEL_SECONDS)  # for its present round
        if not census or watches is not self._watches:
            raise HiveError(f"{OUT_OF_REACH}, so the job was not cancelled")
        if not (found := [summary for summary in census.jobs if summary.job == job]):
            raise UnknownJob()
        summary = max(found, key=lambda summary: summary.updated)
        if summary.state != "running":
            return
        remote = watches.open(summary).job
        remote.cancel(summary.round)
        if not await trio.to_thread.run_sync(
            remote.wait_until_safe, CANCEL_SECONDS, abandon_on_cancel=True
        ):
            raise HiveError("the hive has not confirmed the cancellation; it may still take effect")

    async def _use(self, session: Session) -> None:
        async with trio.open_nursery() as nursery:
            self._watches = Watches(session, nursery)
            try:
                await self._keep_surveying(self._watches)
            except HiveError as error:
                self.overview.on_outage(str(error), trio.current_time())
                self._notify(f"{error}; connecting again")
            finally:
                self._watches = None
                nursery.cancel_scope.cancel()

    async def _keep_surveying(self, watches: Watches) -> None:
        jobs_due = 0.0
        while True:
            asked = trio.current_time()
            with_jobs = asked >= jobs_due
            census = await _survey(watches.session, "" if with_jobs else None, ANSWER_SECONDS)
            if census is None:
                self.overview.on_outage(OUT_OF_REACH, trio.current_time())
                continue
            self.overview.on_nodes(census, trio.current_time())
            if with_jobs:
                self.overview.on_jobs(census.jobs)
                jobs_due = asked + len(census.jobs) / JOBS_PER_SECOND
            watches.drop_idle()
            await trio.sleep(SURVEY_SECONDS)


async def _survey(session: Session, jobs: str | None, patience: float) -> HiveStatus | None:
    try:
        return await trio.to_thread.run_sync(session.survey, jobs, patience, abandon_on_cancel=True)
    except TimeoutError:
        return None
