"""Carries out what a drone's core asks of its runners, with real processes."""

import sys
from collections.abc import Awaitable, Callable, Set
from contextlib import suppress
from functools import partial
from pathlib import Path

import trio

from hive.blobs.store import BlobStore
from hive.drone.core.port import RunnerListener
from hive.drone.interpreter import Interpreter
from hive.drone.processes.blob_reports import BlobReports
from hive.drone.processes.launch import RunnerFolders
from hive.drone.processes.measuring import UsageMonitor
from hive.drone.processes.memory_limits import MemoryLimits
from hive.drone.processes.niceness import Niceness
from hive.drone.processes.process import Prepare, RunnerProcess
from hive.drone.processes.starter import ProcessStarter
from hive.runner.protocol import Order, Setup
from hive.system.forking import CAN_FORK
from hive.system.process_tree import ProcessTree
from hive.wire.world import TransferFailure


class RunnerPool:
    """Implements `hive.drone.core.port.RunnerPort`."""

    def __init__(
        self,
        nursery: trio.Nursery,
        store: BlobStore,
        fetch: Callable[[int, str], Awaitable[TransferFailure | None]],
        work_folder: Path,
        prepare: Prepare,
        listener: RunnerListener,
        niceness: Niceness | None = None,
    ) -> None:
        """`fetch` gets a blob for the runner of that number."""
        self._nursery = nursery
        self._store = store
        self._fetch = fetch
        self._prepare = prepare
        self._listener = listener
        self._niceness = niceness or Niceness()
        self._folders = RunnerFolders(store.folder, work_folder)
        self._starter = ProcessStarter(nursery, self._folders)
        self._runners: dict[int, RunnerProcess] = {}
        self._limits = MemoryLimits()
        self._monitor = UsageMonitor(listener, self._limits, self._on_descendants)
        self._one_ended = trio.Event()
        self._closing = trio.Event()
        self._closed = trio.Event()
        nursery.start_soon(self._close_when_told_or_cancelled)

    def start(self, runner: int, setup: Setup) -> None:
        if not self._closing.is_set():
            blobs = BlobReports(self._store, partial(self._fetch, runner))
            self._runners[runner] = RunnerProcess(
                runner,
                self._listener,
                self._folders,
                self._starter,
                blobs,
                self._niceness,
                partial(self._on_started, runner, setup),
                self._store,
            )
            self._nursery.start_soon(self._run, runner, setup)

    def prepare_for_plain_jobs(self) -> None:
        """Gets ready to start runners that use this Python, one CPU and no variables."""
        python, plain = Path(sys.executable), Setup("", (), None, "", (), 1, None, False)
        if CAN_FORK:
            with suppress(OSError):  # It is reported when a runner is started.
                self._folders.open()
                self._folders.link_packages()
                env = self._folders.environment(0, plain, Interpreter(python))
                self._starter.prepare_for(python, env)

    def held_blobs(self) -> set[str]:
        return {digest for process in self._runners.values() for digest in process.blobs.held}

    def send(self, runner: int, order: Order) -> None:
        if process := self._runners.get(runner):
            process.send(order)

    def revoke(self, runner: int) -> None:
        if process := self._runners.get(runner):
            self._nursery.start_soon(process.revoke)

    def kill(self, runner: int) -> None:
        if process := self._runners.get(runner):
            process.kill()

    def evict(self, runner: int, grace: float) -> None:
        if process := self._runners.get(runner):
            process.evict(grace)

    def delete_checkpoint(self, digest: str) -> None:
        self._nursery.start_soon(trio.to_thread.run_sync, self._store.delete_own, digest)

    def retire(self, runner: int) -> None:
        if process := self._runners.get(runner):
            process.retire()

    def suspend(self, runner: int, suspended: bool) -> None:
        if process := self._runners.get(runner):
            process.suspension.set(suspended)
            process.checkpoints.on_suspended(suspended)

    def throttle(self, runner: int, paused: bool) -> None:
        if process := self._runners.get(runner):
            process.output_pause.set(paused)

    def measure_within(self, seconds: float) -> None:
        self._monitor.measure_within(seconds)

    def hit_limit(self, runner: int) -> bool:
        return self._limits.hit_limit(runner)

    def claim_kill(self, runner: int) -> bool:
        return self._limits.claim_kill(runner)

    async def sweep(self) -> None:
        """Removes the folders and processes that killed drones have left on this machine."""
        await trio.to_thread.run_sync(self._folders.sweep)

    async def aclose(self) -> None:
        """Kills every runner, and returns once they and their folders are gone."""
        self._closing.set()
        await self._closed.wait()

    def _on_started(self, runner: int, setup: Setup, pid: int, tree: ProcessTree) -> None:
        self._limits.add(runner, pid, setup.memory)
        self._monitor.add(runner, pid, tree, setup.memory)

    def _on_descendants(self, pids: Set[int]) -> None:
        """Niceness is inherited, but a task's new session would start with full priority."""
        if pids:
            self._nursery.start_soon(self._niceness.lower_sessions, pids)

    async def _run(self, runner: int, setup: Setup) -> None:
        try:
            await self._runners[runner].run(setup, self._prepare)
        finally:
            self._monitor.remove(runner)
            await self._limits.remove(runner)
            del self._runners[runner]
            self._one_ended.set()

    async def _close_when_told_or_cancelled(self) -> None:
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._monitor.run)
                await self._closing.wait()
                nursery.cancel_scope.cancel()
        finally:
            self._closing.set()
            for process in self._runners.values():
                process.kill()
            with trio.CancelScope(shield=True):
                while self._runners:
                    self._one_ended = trio.Event()
                    await self._one_ended.wait()
                await self._starter.aclose()
                await trio.to_thread.run_sync(self._folders.close)
            self._closed.set()
