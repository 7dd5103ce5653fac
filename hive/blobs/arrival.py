"""A blob that is still arriving, which other nodes may already read."""

import os
import threading
from io import FileIO

import trio

from hive import limits
from hive.blobs.meters import Meter
from hive.blobs.store import Draft
from hive.errors import HiveError
from hive.wire.tasks import Address

_COPY_BYTES = 8 * limits.MIB


class ArrivingBlob:
    """One thread at a time writes it, and any number wait for more of it."""

    def __init__(self, digest: str, draft: Draft, meter: Meter) -> None:
        self.digest = digest
        self.size = meter.size
        self.keeper: Address | None = None
        """The keeper of the chain that it comes through, if any."""
        self.is_copy = False
        """Whether it is being copied from a file on this machine, and so will soon be whole."""
        self.ended = trio.Event()
        """Set once it has been published or discarded."""
        self.failure: Exception | None = None
        """Why a write failed. Later writes do nothing."""
        self._draft = draft
        self._meter = meter
        self._file = draft.open_to_read()
        self._grown = threading.Condition()

    @property
    def offset(self) -> int:
        """How much of it is in the file."""
        return self._meter.done

    def write(self, data: memoryview) -> None:
        if self.failure:
            return
        try:
            self._draft.write(data)
        except Exception as error:
            self.failure = error
            return
        self._grow(len(data))

    def copy(self, file: FileIO) -> None:
        """Takes all the content from a file, unhashed. It stops early if that cannot be read."""
        while left := self.size - self.offset:
            trio.from_thread.check_cancelled()
            if not (count := self._draft.copy(file, self.offset, min(left, _COPY_BYTES))):
                return
            self._grow(count)

    def open(self) -> FileIO:
        """The file stays readable whatever becomes of the arrival. Read it with `read_into`."""
        try:
            return FileIO(os.dup(self._file.fileno()))
        except OSError as error:
            raise HiveError(f"cannot read blob {self.digest:.12}: {error.strerror}") from None

    def wait_beyond(self, offset: int, timeout: float) -> int:
        """Blocks until there is more than `offset`, or will be no more. Returns what there is."""
        with self._grown:
            self._grown.wait_for(lambda: self.offset > offset or self.ended.is_set(), timeout)
            return self.offset

    async def publish(self) -> None:
        """Raises DamagedBlob if the content does not match the digest."""
        await trio.to_thread.run_sync(self._draft.publish, self.digest)

    def end(self) -> None:
        self._file.close()
        self.ended.set()
        with self._grown:
            self._grown.notify_all()

    def _grow(self, count: int) -> None:
        with self._grown:
            self._meter.done += count
            self._grown.notify_all()
