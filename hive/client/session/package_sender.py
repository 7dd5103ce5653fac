"""Sends the client's installed packages into a job, when drones ask for them or may need them."""

import os
import shutil
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from hive import limits, settings
from hive.bundle import seal
from hive.bundle.folder_cache import FolderCache
from hive.client.session.session import Session
from hive.errors import HiveError
from hive.packages import archive
from hive.packages.files import fingerprint, installed_files
from hive.packages.plan import Package, PackagePlan, megabytes, some_of
from hive.wire.records import Notice, PackagePiece

MAX_PACKED = 500
MAX_PACKED_BYTES = 10 * limits.GIB
"""Packages stay packed on the client's disk, for the next job."""
PROGRESS_SECONDS = 2.0


class PackageSender:
    """Packs and queues packages on a thread of its own. Any thread may call it."""

    def __init__(
        self,
        session: Session,
        plan: PackagePlan,
        write: Callable[[PackagePiece], None],
        unstored: Callable[[], set[str]],
    ) -> None:
        """`unstored` gives the job's blobs that the hive has yet to acknowledge."""
        self._session = session
        self._known = plan.by_name()
        self._write = write
        self._unstored = unstored
        self._cache = FolderCache(
            settings.folders().cache / "packages", MAX_PACKED, MAX_PACKED_BYTES
        )
        self._state = threading.Condition()
        self._asked: set[str] = set()
        self._unpacked: list[Package] = []
        """The first is being packed."""
        self._sizes: dict[str, int] = {}
        """Of the pieces since the last time that all had been stored."""
        self._in_use: set[str] = set()
        self._reporting = False
        self._closed = False

    def send(self, names: Iterable[str]) -> None:
        """It returns at once, and sends each package only once."""
        with self._state:
            new = [self._known[n] for n in names if n in self._known and n not in self._asked]
            if not new or self._closed:
                return
            self._asked.update(package.name for package in new)
            if not self._unpacked:
                threading.Thread(target=self._work, name="hive-packages", daemon=True).start()
            self._unpacked += new
            if not self._reporting:
                self._reporting = True
                self._session.call(self._report_later)
        if measured := [package for package in new if package.size]:
            largest = sorted(measured, key=lambda package: -package.size)
            size = megabytes(sum(package.size for package in measured))
            self._tell(f"sending {some_of(largest)} ({size}) for drones that lack them")

    def wait_until_queued(self) -> None:
        with self._state:
            self._state.wait_for(lambda: not self._unpacked)

    def close(self) -> None:
        self._closed = True
        self._cache.close()

    def _work(self) -> None:
        while True:
            with self._state:
                package = self._unpacked[0]
            try:
                with suppress(HiveError):  # the job has ended, and its reader is told why
                    for piece in () if self._closed else self._pieces(package):
                        self._write(piece)
            finally:
                with self._state:
                    del self._unpacked[0]
                    done = not self._unpacked
                    self._state.notify_all()
            if done:
                return

    def _pieces(self, package: Package) -> list[PackagePiece]:
        try:
            packed = archive.pieces_in(self._packed(package))
            self._session.blobs.pin(self, [digest for digest, _ in packed])
            sizes = {digest: file.stat().st_size for digest, file in packed}
            for digest, file in packed:
                with suppress(FileExistsError):
                    os.symlink(file, self._session.values.locate(digest))
        except (OSError, HiveError) as error:
            self._session.notify(Notice("warning", f"cannot send {package}: {error}"))
            return [PackagePiece(package.name, 0, 1, None, problem=str(error))]
        with self._state:
            self._sizes |= sizes
        return [
            PackagePiece(package.name, number, len(packed), digest, sizes[digest])
            for number, (digest, _) in enumerate(packed)
        ]

    def _packed(self, package: Package) -> Path:
        """The folder with its pieces, which is made if this machine has none yet."""
        metadata = Path(package.metadata)
        files = installed_files(metadata)
        name = fingerprint(files)
        changed = HiveError("it has changed since the job began. Start the job again")
        if not metadata.exists() or name != (package.fingerprint or name):
            raise changed
        self._in_use.add(name)
        with self._cache.using(name) as entry:
            if seal.is_intact(entry):
                return entry / seal.FILES
            if not package.size:  # a task is waiting in its import
                size = megabytes(sum(file.status.st_size for file in files))
                self._tell(f"sending {package} ({size}) for drones that lack it")
            draft = self._cache.draft(name)
            try:
                (draft / seal.FILES).mkdir(parents=True)
                archive.pack(files, draft / seal.FILES)
                if fingerprint(installed_files(metadata)) != name:
                    raise changed
                self._cache.publish(name, draft)
            finally:
                shutil.rmtree(draft, ignore_errors=True)
        self._cache.sweep(self._in_use)
        return entry / seal.FILES

    def _tell(self, text: str) -> None:
        self._session.notify(Notice("info", text))

    # On the session's thread

    def _report_later(self) -> None:
        self._session.core.world.later(PROGRESS_SECONDS, self._report)

    def _report(self) -> None:
        unstored = self._unstored()
        with self._state:
            left = sum(size for digest, size in self._sizes.items() if digest in unstored)
            done = sum(self._sizes.values()) - left
            left += sum(package.size for package in self._unpacked[1:])
            self._reporting = bool(left or self._unpacked) and not self._closed
            if not self._reporting:
                self._sizes.clear()
                return
            total = done + left + sum(package.size for package in self._unpacked[:1])
        self._tell(f"sending packages: {megabytes(done)} of {megabytes(total)}")
        self._report_later()
