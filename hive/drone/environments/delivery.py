"""Brings the client's packages to this drone, and tells the job's user how that is going."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from pathlib import Path

import trio

from hive.blobs.store import BlobStore
from hive.drone.core.packages import PackageRequests
from hive.errors import JobSetupError, NoRoomForJob, sole_cause
from hive.packages.plan import Package, some_of
from hive.runner.protocol import Setup
from hive.sizes import size_text
from hive.wire.messages import CLIENT_GONE, StoredPackage
from hive.wire.world import TransferFailure

PROGRESS_SECONDS = 2.0
"""How long a drone prepares before it says so, and then between two reports."""
_FIRST_PAUSE_SECONDS = 0.005
_LONGEST_PAUSE_SECONDS = 0.25
"""Between two questions to the job's home."""


class ClientGone(JobSetupError):
    """The client could not be asked for a package. That of the next job may well be there."""


class Delivery:
    """The link between one Setup's preparation and the jobs that wait for it."""

    def __init__(self, requests: PackageRequests, store: BlobStore, setup: Setup) -> None:
        self.doing = ""
        """What the user is told, as in `installing numpy`."""
        self._requests = requests
        self._store = store
        self._setup = setup
        self._stored: dict[str, StoredPackage] = {}

    def inform(self, text: str) -> None:
        """`text` follows the drone's name."""
        self._requests.inform(self._setup, text)

    def warn(self, text: str) -> None:
        self._requests.warn(self._setup, text)

    def forget_notices(self) -> None:
        self._requests.forget_notices(self._setup)

    @asynccontextmanager
    async def reporting(self, doing: str) -> AsyncIterator[None]:
        async def report() -> None:
            while True:
                await trio.sleep(PROGRESS_SECONDS)
                self._requests.tell_progress(self._setup, self.doing)

        self.doing = doing
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(report)
                yield
                nursery.cancel_scope.cancel()
        except BaseExceptionGroup as group:
            raise sole_cause(group) from None

    async def locate(self, packages: Sequence[Package]) -> list[StoredPackage]:
        """Waits until the hive has them all, as the job's client has them at this moment."""
        self._requests.reserve(self._setup)
        waiting = [package.name for package in packages]
        return [await self._next_stored(waiting) for _ in packages]

    async def copy(self, packages: Sequence[Package], site: Path, prefix: Path) -> None:
        """Implements CopyPackages. Each is fetched as soon as the hive has it."""
        from hive.packages.archive import unpack

        doing, done, waiting = self.doing, 0, [package.name for package in packages]
        while waiting:
            stored = await self._next_stored(waiting)
            total = size_text(sum(self._stored.get(each.name, each).size for each in packages))
            for digest in stored.blobs:
                self.doing = f"receiving {stored.name}: {size_text(done)} of {total}"
                await self.fetch(digest, stored.name)
                done += self._store.size([digest])
            pieces = [self._store.path(digest) for digest in stored.blobs]
            await trio.to_thread.run_sync(unpack, pieces, site, prefix)
        self.doing = doing

    async def fetch(self, digest: str, what: str) -> Path:
        sending, receiving = trio.open_memory_channel[TransferFailure | None](1)
        self._requests.fetch([digest], sending.send_nowait)
        if failure := await receiving.receive():
            if failure.kind == "no room":
                raise NoRoomForJob(what, self._store.folder)
            raise JobSetupError(f"Cannot get {what} from the hive: {failure}.")
        return self._store.path(digest)

    async def _next_stored(self, waiting: list[str]) -> StoredPackage:
        """Takes its name off the list."""
        pause = _FIRST_PAUSE_SECONDS
        while True:
            unknown = [name for name in waiting if name not in self._stored]
            for answer in self._requests.ask(self._setup, unknown) if unknown else ():
                if answer.problem:
                    raise _refused(answer)
                self._stored[answer.name] = answer
            if ready := next((name for name in waiting if name in self._stored), None):
                waiting.remove(ready)
                return self._stored[ready]
            self.doing = f"waiting for the client to send {some_of(waiting)}"
            await trio.sleep(pause := min(pause * 1.5, _LONGEST_PAUSE_SECONDS))


def _refused(answer: StoredPackage) -> JobSetupError:
    if answer.problem != CLIENT_GONE:
        return JobSetupError(f"The client cannot send {answer.name}: {answer.problem}.")
    return ClientGone(
        f"The job was not sent with {answer.name}, and {answer.problem}. Import that package at "
        "the top of the script, or list it in the project's dependencies, and start the job again."
    )
