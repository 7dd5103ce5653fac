"""Tells a job's user when this drone has been moving a task's data for a while."""

from collections.abc import Collection

from hive.drone.core.context import DroneContext
from hive.drone.core.jobs import LocalJob
from hive.sizes import size_text

NOTICE_SECONDS = 3.0
"""How long a transfer lasts before the user is told, and then between two reports."""


class TransferNotice:
    """Reports on one fetch, from `begin` until `end`."""

    def __init__(self, context: DroneContext, job: LocalJob, digests: Collection[str]) -> None:
        self._context = context
        self._job = job
        self._digests = digests
        self._ended = False

    def begin(self) -> None:
        """Call after starting the fetch, which usually ends at once and then needs no timer."""
        if not self._ended:
            self._context.world.later(NOTICE_SECONDS, self._tell)

    def end(self) -> None:
        self._ended = True

    def _tell(self) -> None:
        context, job = self._context, self._job
        if self._ended or context.jobs.get(job.id) is not job:
            return
        if text := self._describe(*context.blobs.progress(self._digests)):
            context.tell_of_delay(job, text)
        self.begin()

    def _describe(self, done: int, total: int) -> str:
        if not total:
            return "waiting for another node to send a task's data"
        arrived = self._context.blobs.size(self._digests)
        return f"receiving data: {size_text(arrived + done)} of {size_text(arrived + total)}"


class SendingNotice(TransferNotice):
    """Reports on one push to an overlord."""

    def _describe(self, done: int, total: int) -> str:
        of_all = f"{size_text(done)} of at least {size_text(total)}"
        return f"sending a task's data: {of_all}" if total else ""
