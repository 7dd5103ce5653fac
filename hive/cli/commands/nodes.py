"""`hive overlord` and `hive drone` as processes."""

import gc
import logging
import subprocess
import sys
from contextlib import AsyncExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import trio

from hive.cli.commands.shutdown import Shutdown, open_shutdown
from hive.cli.output.log import node_log
from hive.drone.politeness import Politeness
from hive.errors import NO_KEY, HiveError, InputError
from hive.net.key import Key, ensure_key, key_path, load_key
from hive.service.inside import enter_service, note_started
from hive.settings import Network
from hive.system.descriptors import allow_descriptors
from hive.wire.tasks import Address, Amounts

if TYPE_CHECKING:
    from hive.drone.serve import LiveDrone

log = logging.getLogger("hive")

MAX_SLOTS = 4096
"""More than any one machine has CPUs. A larger number is a typing mistake."""
DESCRIPTORS = 65536
"""Enough for that many runners, at eight each, and for a link to every other node."""


class OverlordSettings(NamedTuple):
    """The options of `hive overlord`, but for those of its drone."""

    port: int | None
    data_dir: Path | None
    replicas: int
    keep: float


class DroneSettings(NamedTuple):
    """What a drone offers, and how it shares its machine. With no slots, there is no drone."""

    slots: int
    has: Amounts
    memory: int | None
    politeness: Politeness


def run_overlord(network: Network, settings: OverlordSettings, own: DroneSettings) -> None:
    flags = {"--has": own.has, "--memory": own.memory, "--when-idle": own.politeness.when_idle}
    for flag, given in flags.items():
        if given and not own.slots:
            raise InputError(f"{flag} describes a drone, so it needs --slots")
    _prepare_process(own.slots, network)
    with node_log():
        trio.run(_overlord, network, settings, own)


def run_drone(network: Network, settings: DroneSettings, idle_exit: float | None) -> None:
    _prepare_process(settings.slots, network)
    with node_log():
        trio.run(_drone, network, settings, idle_exit)


async def _overlord(network: Network, settings: OverlordSettings, own: DroneSettings) -> None:
    from hive.blobs.store import BlobStore
    from hive.overlord.serve import listen, open_journal, open_overlord

    async with open_shutdown() as shutdown, AsyncExitStack() as stack:
        sock = stack.enter_context(listen(network.bind, settings.port))
        key = _overlord_key(network)
        journal, folder = open_journal(settings.data_dir)
        store = BlobStore(folder / "blobs", 0, durable=True)
        overlord = await stack.enter_async_context(
            open_overlord(
                key, network, sock, journal, store, shutdown, settings.replicas, settings.keep
            )
        )
        host, port = sock.getsockname()[:2]
        here = Address(host if network.bind else "127.0.0.1", port)
        drone = None
        if own.slots:
            to_here = replace(network, connect=(here,))
            drone = await _start_drone(stack, key, to_here, own, pinned=True)
        address = _reachable(network, here)
        log.info("overlord %s listening on %s", overlord.context.name, address)
        note_started(overlord.context.name, str(address))
        gc.freeze()
        await shutdown.retire_overlord(overlord, drone)
        log.info("overlord %s has left the ring", overlord.context.name)


async def _drone(network: Network, settings: DroneSettings, idle_exit: float | None) -> None:
    async with open_shutdown() as shutdown, AsyncExitStack() as stack:
        if key := await _wait_for_key(shutdown, idle_exit):
            drone = await _start_drone(stack, key, network, settings, pinned=False)
            drone.runtime.nursery.start_soon(_note_name, drone)
            drone.runtime.nursery.start_soon(_explain_missing_overlord, drone)
            if idle_exit is not None:
                drone.runtime.nursery.start_soon(_exit_when_idle, drone, idle_exit, shutdown)
            gc.freeze()
            await shutdown.retire_drone(drone)


async def _start_drone(
    stack: AsyncExitStack, key: Key, network: Network, settings: DroneSettings, pinned: bool
) -> "LiveDrone":
    from hive.drone.caches import blob_cache
    from hive.drone.serve import open_drone

    slots, has, memory, politeness = settings
    drone = await stack.enter_async_context(
        open_drone(key, network, blob_cache(), slots, has, pinned, memory, politeness)
    )
    drone.runtime.nursery.start_soon(drone.find_pythons)
    return drone


async def _wait_for_key(shutdown: Shutdown, patience: float | None) -> Key | None:
    """An overlord that starts on this machine a moment later will make one."""
    start = trio.current_time()
    told = False
    while (key := load_key()) is None and not shutdown.asked.is_set():
        waited = trio.current_time() - start
        if patience is not None and waited > patience:
            raise HiveError(NO_KEY)
        if not told and waited > 1:
            told = True
            log.warning("waiting: %s", NO_KEY)
        with trio.move_on_after(0.1 if waited < 10 else 1.0):
            await shutdown.asked.wait()
    return key


async def _note_name(drone: "LiveDrone") -> None:
    """A drone is named by its first overlord."""
    note_started("")
    while not drone.core.uplink.name:
        await trio.sleep(0.25)
    note_started(drone.core.uplink.name)


async def _explain_missing_overlord(drone: "LiveDrone") -> None:
    uplink, told, alone = drone.core.uplink, "", 0
    while True:
        await trio.sleep(1.0)
        alone = 0 if uplink.overlord else alone + 1
        why = drone.runtime.why_alone(uplink.failures) if alone >= 2 else ""
        if why and why != told:
            log.warning("waiting for an overlord: %s", why)
        told = why


async def _exit_when_idle(drone: "LiveDrone", seconds: float, shutdown: Shutdown) -> None:
    while (left := drone.core.busy_at + seconds - trio.current_time()) > 0 or drone.core.busy:
        await trio.sleep(max(0.1, left))
    log.info("exiting after %g s with nothing to do", seconds)
    shutdown.hurry()  # a task that is on its way here goes back unstarted


def _overlord_key(network: Network) -> Key:
    if network.connect and load_key() is None:
        raise HiveError(NO_KEY)
    key, new = ensure_key()
    if new:
        # For the sake of `identity`; if it fails, this process makes the certificate itself.
        subprocess.run([sys.executable, "-P", "-m", "hive", "key"], capture_output=True)
        log.info("made a key for a new hive, in %s", key_path())
        log.info("  To bring in another machine, run `hive key` here to see the key, and there:")
        log.info("    hive key --set KEY")
        log.info("    hive drone")
        log.info("  To join an existing hive instead, store its key here and start again.")
    return key


def _reachable(network: Network, here: Address) -> Address:
    """An address to show, which other machines can use if there is one."""
    from hive.net.interfaces import interfaces

    if network.bind:
        return here
    # Windows gives a link-local address to each adapter that is not connected.
    found = sorted(interfaces(None), key=lambda i: i.ip.is_link_local)
    shared = (str(i.ip) for i in found if not i.ip.is_loopback)
    return Address(next(shared, here.host), here.port)


def _prepare_process(slots: int, network: Network) -> None:
    if slots > MAX_SLOTS:
        raise InputError(f"a drone has at most {MAX_SLOTS:,} slots, not {slots:,}")
    allow_descriptors(DESCRIPTORS)
    enter_service(network)
