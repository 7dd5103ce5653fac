"""Deletes a drone's large values as soon as no task can need them, without waiting for a sweep."""

import os
import time
from collections.abc import Callable, Collection
from pathlib import Path

import trio

from hive.blobs.store import BlobStore
from hive.drone.core.drone import Drone

RETRY_SECONDS = 2.0
_TIME_STEP_SECONDS = 1.0
"""A blob's time of modification is rounded down to this."""


class UnneededBlobs:
    """Deletes the blobs that it is given, once no runner can be using them.

    Blobs are named by their content, so another task may have made the same one meanwhile.
    """

    def __init__(self, store: BlobStore, work_folder: Path) -> None:
        self._store = store
        self._work_folder = work_folder
        self._digests: set[str] = set()
        self._news = trio.Event()

    def add(self, digests: Collection[str]) -> None:
        self._digests.update(digests)
        self._news.set()

    async def run(self, drone: Drone, held_by_runners: Callable[[], set[str]]) -> None:
        while True:
            with trio.move_on_after(RETRY_SECONDS if self._digests else float("inf")):
                await self._news.wait()
            self._news = trio.Event()
            held = self._digests & held_by_runners()
            digests, self._digests = self._digests - held, held
            if not digests:
                continue
            digests -= drone.blobs_in_use()
            now = trio.current_time()
            oldest = min((each.since for each in drone.context.runners.busy.values()), default=now)
            written_before = time.time() - (now - oldest) - _TIME_STEP_SECONDS
            too_new = await trio.to_thread.run_sync(
                self._delete, digests, time.monotonic(), written_before
            )
            self._digests |= too_new

    def _delete(self, digests: set[str], unused_since: float, written_before: float) -> set[str]:
        """Returns those that a running task may have written, which are tried again later."""
        if len(list(self._work_folder.glob("[!.]*"))) > 1:
            return set()  # Another drone has the same cache. Only a sweep spares what that needs.
        self._store.delete(digests, unused_since, written_before)
        return {digest for digest in digests if _is_newer(self._store.path(digest), written_before)}


def _is_newer(file: Path, than: float) -> bool:
    try:
        return os.stat(file).st_mtime > than
    except OSError:
        return False
