"""Sends the client's installed packages into a job, when drones ask for them or may need them."""

import os
import shutil
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from hive import limits, settings
from hive.bundle.storage import seal
from hive.bundle.storage.folder_cache import FolderCache
from hive.client.session.session import Session
from hive.errors import HiveError
from hive.packages import archive
from hive.packages.files import InstalledFile, fingerprint, installed_files
from hive.packages.plan import Package, PackagePlan, some_of
from hive.sizes import size_text
from hive.system.files import link
from hive.system.signals import interruptibly
from hive.wire.records import Notice, PackagePiece

MAX_PACKED = 500
MAX_PACKED_BYTES = 10 * limits.GIB
"""Packages stay packed on the client's disk, for the next job."""
PROGRESS_SECONDS = 2.0


class _PackageChanged(Exception):
    """A package was edited, replaced or removed after the job's plan had described it."""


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
        self._batches: list[list[Package]] = []
        """Those that have yet to be queued. The first is being packed."""
        self._unpacked: dict[str, int] = {}
        """The size of each package of that batch, until it is queued."""
        self._sizes: dict[str, int] = {}
        """Of the pieces since the last time that all had been stored."""
        self._sent: dict[str, float] = {}
        """How much of each of those pieces has been seen to go, from 0 to 1."""
        self._packing = 0
        """The bytes that have been packed of the package that is being packed."""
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
            self._batches.append(new)  # first, since the thread reads it without the lock
            if len(self._batches) == 1:
                threading.Thread(target=self._work, name="hive-packages", daemon=True).start()
            if not self._reporting:
                self._reporting = True
                self._session.call(self._report_later)

    def wait_until_queued(self) -> None:
        with self._state:
            interruptibly(partial(self._state.wait_for, lambda: not self._batches))

    def close(self) -> None:
        self._closed = True
        self._cache.close()

    def _work(self) -> None:
        more = True
        while more:
            try:
                with suppress(HiveError):  # the job has ended, and its reader is told why
                    self._send_batch(self._batches[0])
            finally:
                with self._state:
                    del self._batches[0]
                    more = bool(self._batches)
                    self._unpacked.clear()
                    self._state.notify_all()

    def _send_batch(self, packages: list[Package]) -> None:
        found: dict[Package, tuple[str, list[InstalledFile]]] = {}
        for package in packages:
            with self._reporting_failure(package):
                found[package] = _files_now(package, package.fingerprint)
        sizes = {p: sum(file.status.st_size for file in files) for p, (_, files) in found.items()}
        with self._state:
            self._unpacked = {package.name: size for package, size in sizes.items()}
        # What was packed before is likely to be on the hive still, and then takes no time.
        if not all((self._cache.folder / name).exists() for name, _ in found.values()):
            largest = some_of(sorted(sizes, key=sizes.__getitem__, reverse=True))
            self._tell(f"sending {largest} to the hive ({size_text(sum(sizes.values()))})")
        for package, (name, files) in found.items():
            if self._closed:
                return
            with self._reporting_failure(package):
                self._queue(package, self._packed(package, name, files))

    @contextmanager
    def _reporting_failure(self, package: Package) -> Iterator[None]:
        """Drones are told too, or they would wait for the package."""
        try:
            yield
        except HiveError:
            raise
        except Exception as error:
            self._session.notify(Notice("warning", f"cannot send {package}: {error}"))
            self._write(PackagePiece(package.name, 0, 1, None, problem=str(error)))

    def _queue(self, package: Package, folder: Path) -> None:
        pieces = [(digest, file, file.stat().st_size) for digest, file in archive.pieces_in(folder)]
        self._session.blobs.pin(self, [digest for digest, _, _ in pieces])
        for digest, file, _ in pieces:
            with suppress(FileExistsError):
                link(file, self._session.values.locate(digest))
        for number, (digest, _, size) in enumerate(pieces):
            self._write(PackagePiece(package.name, number, len(pieces), digest, size))
        with self._state:
            # Less the archive's own overhead, so that the total stays as it was announced.
            share = self._unpacked.pop(package.name) / sum(size for _, _, size in pieces)
            self._sizes |= {digest: int(size * share) for digest, _, size in pieces}

    def _packed(self, package: Package, name: str, files: list[InstalledFile]) -> Path:
        """The folder with its pieces, which is made if this machine has none yet."""
        self._in_use.add(name)
        with self._cache.using(name) as entry:
            if seal.is_intact(entry):
                return entry / seal.FILES
            draft = self._cache.draft(name)
            try:
                (draft / seal.FILES).mkdir(parents=True)
                archive.pack(self._counted(files), draft / seal.FILES)
                _files_now(package, name)
                self._cache.publish(name, draft)
            finally:
                self._packing = 0
                shutil.rmtree(draft, ignore_errors=True)
        self._cache.sweep(self._in_use)
        return entry / seal.FILES

    def _counted(self, files: list[InstalledFile]) -> Iterator[InstalledFile]:
        for file in files:
            yield file
            self._packing += file.status.st_size

    def _tell(self, text: str) -> None:
        self._session.notify(Notice("info", text))

    # On the session's thread

    def _report_later(self) -> None:
        self._session.core.world.later(PROGRESS_SECONDS, self._report)

    def _report(self) -> None:
        unstored, uploads = self._unstored(), self._session.uploads
        with self._state:
            for digest in self._sizes:
                fraction = uploads.fraction_moved(digest) if digest in unstored else 1
                self._sent[digest] = max(fraction, self._sent.get(digest, 0))
            sent = int(sum(size * self._sent[digest] for digest, size in self._sizes.items()))
            queued, unpacked = sum(self._sizes.values()), sum(self._unpacked.values())
            is_sending = not unstored.isdisjoint(self._sizes)
            self._reporting = bool(is_sending or self._batches) and not self._closed
            if not self._reporting:
                self._sizes.clear()
                self._sent.clear()
                return
        if is_sending:
            uploads.tell("sending packages", sent, queued + unpacked)
        elif unpacked:
            uploads.tell("packing packages", queued + self._packing, queued + unpacked)
        self._report_later()


def _files_now(package: Package, expected: str) -> tuple[str, list[InstalledFile]]:
    """Their fingerprint too, which has to be the `expected` one, if there is one."""
    files = installed_files(Path(package.metadata))
    found = fingerprint(files)
    if not os.path.exists(package.metadata) or found != (expected or found):
        raise _PackageChanged("it has changed since the job began. Start the job again")
    return found, files
