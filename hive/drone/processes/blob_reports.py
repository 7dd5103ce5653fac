"""Acts on what one runner says about blob files, which the drone's core need not hear."""

import re
from collections.abc import Awaitable, Callable

import trio

from hive.blobs.store import BlobStore
from hive.runner.frames import BlobsHeld, BlobWanted, BlobWritten, RunnerReport
from hive.wire.world import TransferFailure

Fetch = Callable[[str], Awaitable[TransferFailure | None]]
"""Checks one blob, and fetches it from the drone's overlord if need be."""

_FETCH_TRIES = 20
_RETRY_SECONDS = 0.5
"""Together they outlast a change of overlord."""
_ABOUT_BLOBS = (BlobWritten, BlobWanted, BlobsHeld)
_WANTED_BY_FORK = re.compile(rb"<([0-9a-f]{64})>")


class BlobReports:
    """Trusts the blobs that the runner has written, and gets those that it finds it lacks."""

    def __init__(self, store: BlobStore, fetch: Fetch) -> None:
        self.held: tuple[str, ...] = ()
        """The blobs that the runner's later tasks may use, though no task has been given them."""
        self._store = store
        self._fetch = fetch
        self._wanted: dict[str, None] = {}
        self._news = trio.Event()

    def take_from(self, reports: list[RunnerReport]) -> list[RunnerReport]:
        """Returns the other reports."""
        others = [report for report in reports if type(report) not in _ABOUT_BLOBS]
        for report in reports if len(others) < len(reports) else ():
            if type(report) is BlobWritten:
                self._store.note_written(report.digest, report.signature)
            elif type(report) is BlobWanted:
                self._want(report.digest)
            elif type(report) is BlobsHeld:
                self.held = report.digests
        return others

    def take_from_wakeups(self, data: bytes) -> None:
        """A request that two reads have cut in half is missed, and the child repeats it."""
        for digest in _WANTED_BY_FORK.findall(data):
            self._want(digest.decode())

    def _want(self, digest: str) -> None:
        self._wanted[digest] = None
        self._news.set()

    async def replace_wanted(self) -> TransferFailure:
        """Returns only when a blob cannot be had, for which the runner would wait for ever."""
        while True:
            await self._news.wait()
            self._news = trio.Event()
            for digest in list(self._wanted):
                for tries_left in reversed(range(_FETCH_TRIES)):
                    if (failure := await self._fetch(digest)) is None:
                        break
                    if failure.kind != "unreachable" or not tries_left:
                        return failure
                    await trio.sleep(_RETRY_SECONDS)
                del self._wanted[digest]
