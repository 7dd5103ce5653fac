"""Keeps the results of a job on an embedded hive, which itself ends with the command."""

import os
import shutil
import struct
from binascii import crc32
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from hive import limits, settings
from hive.client.core.outcomes import OutcomeTracker, Update
from hive.client.session.files.content import digest_of, link_or_copy
from hive.client.session.job import RemoteJob
from hive.wire.codec import pack, unpack
from hive.wire.records import Notice, Record, RecordSet, Report, Results
from tasksupport._values import BlobFolder

KEPT_JOBS = 100
KEPT_BYTES = 10 * limits.GIB
"""Beyond either, the oldest jobs are deleted. One job may take all of it, and no more."""
_HEADER = struct.Struct("<II")
"""The size of a record, and its checksum."""
_RECORDS = "records"


class KeptJob:
    """A folder with a file of the job's records, in the order read, and its results' blobs."""

    def __init__(self, job: str, values: BlobFolder) -> None:
        self._folder = _parent() / job
        self._values = values

    def exists(self) -> bool:
        return (self._folder / _RECORDS).exists()

    def updates(self) -> Iterator[Update | Record]:
        """Ends early at a record that was cut short or damaged, so that those items run again."""
        tracker = OutcomeTracker()
        os.utime(self._folder)
        with (self._folder / _RECORDS).open("rb") as file:
            while len(header := file.read(_HEADER.size)) == _HEADER.size:
                size, checksum = _HEADER.unpack(header)
                data = file.read(min(size, limits.FRAME_BYTES))
                if not data or crc32(data) != checksum:
                    return
                record: Record = unpack(data, Record)
                if isinstance(record.head, Results):
                    yield tracker.on_results(record, record.head)
                else:
                    tracker.on_other_record(record)
                    yield record

    def restore(self, digests: set[str]) -> bool:
        """Puts the blobs among the client's own. Returns False if one is missing or damaged."""
        for digest in digests:
            if not os.path.exists(target := self._values.locate(digest)):
                try:
                    if digest_of(self._folder / digest) != digest:
                        return False
                    link_or_copy(self._folder / digest, Path(target))
                    self._values.on_written(digest)
                except OSError:
                    return False
        return True


class JobKeeper:
    """Writes a KeptJob while the job runs, so that it is there however the command ends."""

    def __init__(self, job: str, values: BlobFolder, notify: Callable[[Notice], None]) -> None:
        self._folder = _parent() / job
        self._values = values
        self._notify = notify
        self._records = RecordSet()
        self._bytes = 0
        self._stopped = False

    def on_update(self, update: Update | Record) -> None:
        if self._stopped:
            return
        try:
            self._keep(update)
        except OSError as error:
            self._stop(f"cannot write in {self._folder}: {error.strerror}")
        if self._bytes > KEPT_BYTES:
            self._stop(f"they have reached {KEPT_BYTES / limits.GIB:g} GiB")

    def close(self) -> None:
        """Deletes the oldest jobs. One blob that several have kept is on the disk once."""
        total, counted = 0, set()
        with suppress(OSError):  # another command is deleting them too
            folders = sorted(_parent().iterdir(), key=lambda path: -path.stat().st_mtime_ns)
            folders.sort(key=lambda folder: folder != self._folder)
            for number, folder in enumerate(folders):
                for status in (path.stat() for path in folder.iterdir()):
                    total += 0 if status.st_ino in counted else status.st_size
                    counted.add(status.st_ino)
                if folder != self._folder and (number >= KEPT_JOBS or total > KEPT_BYTES):
                    shutil.rmtree(folder)

    def _keep(self, update: Update | Record) -> None:
        if not self._records:
            _parent().mkdir(parents=True, exist_ok=True, mode=0o700)
            self._folder.mkdir(exist_ok=True)
        record = update.record if isinstance(update, Update) else update
        if isinstance(update, Update) and record.blobs:
            read = Report((), update.report.saved, (), (*update.outcomes,), (), (*update.files,))
            for digest in read.blobs():
                source, kept = Path(self._values.locate(digest)), self._folder / digest
                if source.exists() and not kept.exists():
                    self._bytes += source.stat().st_size
                    if self._bytes > KEPT_BYTES:
                        return
                    link_or_copy(source, kept)
                    self._values.on_written(digest)  # or the new link would have it hashed again
        if not self._records.add(record):
            return
        data = pack(record)
        self._bytes += _HEADER.size + len(data)
        with (self._folder / _RECORDS).open("ab") as file:
            file.write(_HEADER.pack(len(data), crc32(data)) + data)

    def _stop(self, reason: str) -> None:
        self._stopped = True
        self._notify(Notice("warning", f"no more results are kept for --resume: {reason}"))


@contextmanager
def keeping(
    job: RemoteJob, notify: Callable[[Notice], None], wanted: bool
) -> Iterator[Callable[[Update | Record], None]]:
    """Gives what to call with all that is read of the job. A real hive keeps its jobs itself."""
    if wanted and job.session.embedded:
        with closing(JobKeeper(job.id, job.session.values, notify)) as keeper:
            yield keeper.on_update
    else:
        yield lambda update: None


def _parent() -> Path:
    return settings.folders().cache / "kept-jobs"
