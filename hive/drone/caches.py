"""What a drone keeps on its disk between tasks: blobs, unpacked bundles and environments."""

import logging
import shutil
import sys
from collections.abc import Collection
from functools import lru_cache
from pathlib import Path

import trio

from hive import limits, settings
from hive.blobs.store import BlobStore
from hive.bundle.storage.cache import BundleCache
from hive.bundle.storage.unpack import parts_of
from hive.drone.core.packages import PackageRequests
from hive.drone.environments.builder import EnvironmentBuilder
from hive.drone.environments.cache import Environments
from hive.drone.environments.delivery import Delivery
from hive.drone.environments.job_python import PlannedInterpreter
from hive.drone.interpreter import Interpreter
from hive.errors import NoRoomForJob
from hive.packages.plan import PackagePlan, some_of
from hive.runner.protocol import Setup
from hive.wire.codec import unpack

log = logging.getLogger("hive")

SWEEP_SECONDS = 60.0
"""Well within the ten minutes for which other drones spare what this one has marked as in use."""
SWEEP_PAUSE_SECONDS = 1.0
"""The least time between two sweeps, however often one is asked for."""
BLOB_CACHE_BYTES = 20 * limits.GIB
FRESH_BLOB_SECONDS = 600.0
"""A running task may still be using a value that it was given, so recent blobs stay."""


def blob_cache() -> BlobStore:
    """The drones of one machine share it. It takes a tenth of the disk at most."""
    folder = settings.folders().cache / "blobs"
    folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    return BlobStore(folder, _capacity(folder), False)


def value_room(store: BlobStore) -> int:
    """The bytes of values that may stay on a drone. No sweep takes them, so they get only half."""
    return _capacity(store.folder) // 2


def _capacity(folder: Path) -> int:
    return min(BLOB_CACHE_BYTES, shutil.disk_usage(folder).total // 10)


@lru_cache(maxsize=2)
def _plan_in(data: bytes) -> PackagePlan:
    """With `--isolate`, a runner is made from the same plan for every task."""
    plan: PackagePlan = unpack(data, PackagePlan)
    return plan


class DroneCaches:
    """Gives each runner a checked bundle and interpreter, and keeps the caches within bounds."""

    def __init__(self, folder: Path, store: BlobStore) -> None:
        self.environments = Environments(folder / "environments", folder / "uv")
        self._bundles = BundleCache(folder / "bundles")
        self._store = store
        self._pythons: dict[Setup, set[Path]] = {}
        self._sweep_wanted = trio.Event()
        """Set when a cache grows, since an embedded drone may not last until a regular sweep."""
        self._short_of_room = False

    async def prepare(self, setup: Setup, requests: PackageRequests) -> tuple[Path, Interpreter]:
        """The unpacked bundle and the interpreter."""
        delivery = Delivery(requests, self._store, setup)
        try:
            bundle = await self._bundle(setup.bundle, delivery)
            return bundle, await self._interpreter(setup, delivery)
        except NoRoomForJob:
            self.on_no_room()
            raise

    def on_no_room(self) -> None:
        """Has the next sweep come at once, and empty the caches of all that is not needed."""
        self._short_of_room = True
        self._sweep_wanted.set()

    async def wait_until_sweep_is_due(self) -> None:
        with trio.move_on_after(SWEEP_SECONDS):
            await self._sweep_wanted.wait()
        self._sweep_wanted = trio.Event()

    async def sweep(self, setups: Collection[Setup], blobs: Collection[str]) -> None:
        """`setups` are those of this drone's runners, and `blobs` are those that its tasks need."""
        self._pythons = {setup: used for setup, used in self._pythons.items() if setup in setups}
        pythons = {python for used in self._pythons.values() for python in used}
        make_room, self._short_of_room = self._short_of_room, False

        def work() -> None:
            for digest in blobs:
                self._store.touch(digest)  # so that other drones with this folder spare it too
            self._store.sweep(blobs, FRESH_BLOB_SECONDS, make_room)
            self._bundles.sweep({setup.bundle for setup in setups}, make_room)
            self.environments.sweep(pythons, make_room)

        try:
            await trio.to_thread.run_sync(work)
        except OSError as error:
            log.warning("cannot clear out the caches: %s", error)
        await trio.sleep(SWEEP_PAUSE_SECONDS)

    def close(self) -> None:
        self._bundles.close()
        self.environments.close()

    async def _interpreter(self, setup: Setup, delivery: Delivery) -> Interpreter:
        used = self._pythons.setdefault(setup, set())
        before = {python for each in self._pythons.values() for python in each}
        if setup.package_plan:
            file = await delivery.fetch(setup.package_plan, "the list of the job's packages")
            plan = _plan_in(file.read_bytes())
            builder = EnvironmentBuilder(self.environments, delivery, used, self.on_no_room)
            planned = PlannedInterpreter(builder, plan, setup)
            await planned.prepare()
            interpreter: Interpreter = planned
        else:
            async with delivery.reporting(f"installing {some_of(setup.packages)}"):
                python = await self.environments.python_for(setup.python, setup.packages)
            interpreter = Interpreter(python)
            used.update({python} - {Path(sys.executable)})
        if not used <= before:
            self._sweep_wanted.set()
        return interpreter

    async def _bundle(self, digest: str, delivery: Delivery) -> Path:
        if folder := await trio.to_thread.run_sync(self._bundles.find, digest):
            return folder
        # The blobs were sound when the job came, but that may have been long ago.
        archive = await delivery.fetch(digest, "the job's files")
        for part in await trio.to_thread.run_sync(parts_of, archive):
            await delivery.fetch(part, "the job's files")
        folder = await trio.to_thread.run_sync(self._bundles.unpack, digest, archive)
        self._sweep_wanted.set()
        return folder
