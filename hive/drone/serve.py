"""Runs a drone's core on trio, with real runner processes and real sockets."""

import shutil
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import ExitStack, asynccontextmanager, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import trio
from msgspec.structs import replace

from hive import limits, settings
from hive.blobs.store import BlobStore
from hive.bundle.cache import BundleCache
from hive.drone.core.drone import Drone, DroneConfig
from hive.drone.core.port import RunnerListener
from hive.drone.environments.cache import Environments
from hive.drone.processes.pool import RunnerPool
from hive.net import tls
from hive.net.key import Key
from hive.net.loop import Loop
from hive.runner.protocol import Event, Setup
from hive.runtime import NodeRuntime, host_label, open_runtime
from hive.wire.tasks import Amounts, Offer

SWEEP_SECONDS = 60.0
BLOB_CACHE_BYTES = 20 * limits.GIB
FRESH_BLOB_SECONDS = 600.0
"""A running task may still be using a value that it was given, so recent blobs stay."""


def blob_cache() -> BlobStore:
    """The drones of one machine share it. It takes a tenth of the disk at most."""
    folder = settings.folders().cache / "blobs"
    folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    return BlobStore(folder, min(BLOB_CACHE_BYTES, shutil.disk_usage(folder).total // 10), False)


@dataclass
class LiveDrone:
    """A running drone: its core, and the parts that the command line needs beside it."""

    core: Drone
    runtime: NodeRuntime
    environments: Environments

    async def find_pythons(self) -> None:
        old = self.core.uplink.offer
        offer = replace(old, pythons=await self.environments.find_pythons())
        if offer != old:
            self.core.reoffer(offer)


@asynccontextmanager
async def open_drone(
    key: Key,
    network: settings.Network,
    store: BlobStore,
    slots: int,
    has: Amounts = (),
    pinned: bool = False,
) -> AsyncIterator[LiveDrone]:
    """A `pinned` drone shares a process with its overlord, which answers discovery for both."""
    cache = settings.folders().cache
    with ExitStack() as stack:
        sock = stack.enter_context(tls.listen(network.bind, 0))
        bundles = stack.enter_context(closing(BundleCache(cache / "bundles")))
        environments = stack.enter_context(closing(Environments(cache / "environments")))
        pythons: dict[Setup, Path] = {}

        async def prepare(setup: Setup) -> tuple[Path, Path]:
            archive = store.path(setup.bundle)
            folder = await trio.to_thread.run_sync(bundles.unpacked, setup.bundle, archive)
            python = pythons[setup] = await environments.python_for(setup.python, setup.packages)
            return folder, python

        async def sweep() -> None:
            while True:
                await trio.sleep(SWEEP_SECONDS)
                setups = {seat.setup for seat in drone.shop.seats.all.values()}
                for setup in set(pythons) - setups:
                    del pythons[setup]
                await trio.to_thread.run_sync(bundles.sweep, {setup.bundle for setup in setups})
                await trio.to_thread.run_sync(environments.sweep, set(pythons.values()))
                await trio.to_thread.run_sync(store.sweep, drone.blobs_in_use(), FRESH_BLOB_SECONDS)

        async with open_runtime(key, network, store) as runtime:
            offer = Offer(slots=slots, has=has, pythons=environments.pythons())
            port = sock.getsockname()[1]
            config = DroneConfig(
                host_label(), offer, port, network.connect, network.dead_after, pinned
            )
            listener = _SameTurnListener(runtime.loop, lambda: drone.attempts)
            processes = RunnerPool(runtime.nursery, store.folder, cache / "work", prepare, listener)
            drone: Drone = Drone(config, runtime.loop, runtime.transfers, processes)
            uplink = drone.uplink
            if not pinned:
                await runtime.discover(lambda: uplink.address if uplink.overlord else None)
            runtime.serve(sock, drone.courier.on_accept)
            runtime.nursery.start_soon(sweep)
            drone.start()
            yield LiveDrone(drone, runtime, environments)


class _SameTurnListener:
    """Passes runners' reports to the core, which acts on their events in the same turn.

    Waiting for the next turn would be most of the cost of a short task. `listener` is a function
    because the core is made after the pool that it uses.
    """

    def __init__(self, loop: Loop, listener: Callable[[], RunnerListener]) -> None:
        self._loop = loop
        self._listener = listener

    def on_events(self, runner: int, events: Sequence[Event]) -> None:
        self._loop.turn(self._listener().on_events, runner, events)

    def on_ready(self, runner: int) -> None:
        self._listener().on_ready(runner)

    def on_output(self, runner: int, stream: Literal[1, 2], data: bytes) -> None:
        self._listener().on_output(runner, stream, data)

    def on_revoked(self, runner: int, serials: Sequence[int]) -> None:
        self._listener().on_revoked(runner, serials)

    def on_exit(self, runner: int, unstarted: Sequence[int], cause: str, code: int) -> None:
        self._listener().on_exit(runner, unstarted, cause, code)

    def on_stillborn(self, runner: int, job_at_fault: bool, reason: str) -> None:
        self._listener().on_stillborn(runner, job_at_fault, reason)
