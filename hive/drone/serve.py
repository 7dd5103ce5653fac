"""Runs a drone's core on trio, with real runner processes and real sockets."""

import logging
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import ExitStack, asynccontextmanager, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import trio
from msgspec.structs import replace

from hive import settings
from hive.blobs.store import BlobStore
from hive.drone.caches import DroneCaches, value_room
from hive.drone.capacity import check_gpus, detect_gpus, memory_to_offer
from hive.drone.core.drone import Drone, DroneConfig
from hive.drone.core.port import Measurement, RunnerListener
from hive.drone.environments.cache import Environments
from hive.drone.interpreter import Interpreter
from hive.drone.politeness import FOREGROUND, Politeness
from hive.drone.processes.niceness import Niceness
from hive.drone.processes.pool import RunnerPool
from hive.drone.unneeded import UnneededBlobs
from hive.locks import machine_id
from hive.net import tls
from hive.net.key import Key
from hive.net.loop import Loop
from hive.runner.protocol import Event, Setup
from hive.runtime import NodeRuntime, host_label, open_runtime
from hive.system.this_system import SYSTEM
from hive.wire.tasks import Amounts, Offer
from hive.wire.world import TransferFailure

log = logging.getLogger("hive")


@dataclass
class LiveDrone:
    """A running drone: its core, and the parts that the command line needs beside it."""

    core: Drone
    runtime: NodeRuntime
    environments: Environments
    retired: trio.Event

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
    memory: int | None = None,
    politeness: Politeness = FOREGROUND,
) -> AsyncIterator[LiveDrone]:
    """A `pinned` drone shares a process with its overlord, which answers discovery for both."""
    check_gpus(has)
    if detected := 0 if "gpu" in dict(has) else detect_gpus():
        log.info("offering gpu=%d, as detected; --has gpu=N overrides that", detected)
        has = tuple(sorted((*has, ("gpu", detected))))
    cache = settings.folders().cache
    with ExitStack() as stack:
        sock = stack.enter_context(tls.listen(network.bind, 0))
        caches = stack.enter_context(closing(DroneCaches(cache, store)))
        environments = caches.environments

        async def fetch_for_runner(runner: int, digest: str) -> TransferFailure | None:
            sending, receiving = trio.open_memory_channel[TransferFailure | None](1)
            if not drone.intake.fetch_for_parent(runner, digest, sending.send_nowait):
                if uplink.address is None:
                    return TransferFailure("no overlord is within reach", "unreachable", (digest,))
                runtime.transfers.fetch([digest], [uplink.address], sending.send_nowait)
            return await receiving.receive()

        async def prepare(setup: Setup) -> tuple[Path, Interpreter]:
            return await caches.prepare(setup, drone.packages)

        async def sweep() -> None:
            while True:
                await processes.sweep()
                await caches.wait_until_sweep_is_due()
                setups = {runner.setup for runner in drone.context.runners.all.values()}
                await caches.sweep(setups, drone.blobs_in_use())

        async with open_runtime(key, network, store, on_no_room=caches.on_no_room) as runtime:
            offer = Offer(
                slots=slots,
                has=has,
                pythons=environments.pythons(),
                memory=memory_to_offer(memory),
                system=SYSTEM,
            )
            port = sock.getsockname()[1]
            # A pinned drone's blobs are its overlord's too, so keeping values would save nothing.
            room = 0 if pinned else value_room(store)
            config = DroneConfig(
                host_label(),
                offer,
                port,
                network.connect,
                network.dead_after,
                pinned,
                room,
                machine=machine_id(),
                gpus_detected=bool(detected),
            )
            listener = _SameTurnListener(runtime.loop, lambda: drone.attempts)
            niceness = Niceness(politeness.nice, slots)
            processes = RunnerPool(
                runtime.nursery,
                store,
                fetch_for_runner,
                cache / "work",
                prepare,
                listener,
                niceness,
            )
            processes.prepare_for_plain_jobs()
            retired, unneeded = trio.Event(), UnneededBlobs(store, cache / "work")
            drone: Drone = Drone(
                config, runtime.loop, runtime.transfers, processes, retired.set, unneeded.add
            )
            uplink = drone.uplink
            if not pinned:
                await runtime.discover(lambda: uplink.address if uplink.overlord else None)
            runtime.serve(sock, drone.direct.on_accept)
            runtime.nursery.start_soon(sweep)
            runtime.nursery.start_soon(unneeded.run, drone, processes.held_blobs)
            if politeness.when_idle:
                from hive.drone.owner_watch import OwnerWatch

                runtime.nursery.start_soon(OwnerWatch(drone.pausing, politeness.when_idle).run)
            drone.start()
            yield LiveDrone(drone, runtime, environments, retired)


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

    def on_measured(self, measurement: Measurement) -> None:
        self._listener().on_measured(measurement)

    def on_ready(self, runner: int) -> None:
        self._listener().on_ready(runner)

    def on_output(self, runner: int, stream: Literal[1, 2], data: bytes) -> None:
        self._listener().on_output(runner, stream, data)

    def on_revoked(self, runner: int, serials: Sequence[int]) -> None:
        self._listener().on_revoked(runner, serials)

    def on_exit(self, runner: int, unstarted: Sequence[int], cause: str, code: int) -> None:
        self._listener().on_exit(runner, unstarted, cause, code)

    def on_start_failed(self, runner: int, job_at_fault: bool, reason: str) -> None:
        self._listener().on_start_failed(runner, job_at_fault, reason)
