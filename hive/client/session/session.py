"""A connection to a hive, kept by a thread of its own so that the caller may block as it likes."""

import os
import threading
import time
from collections.abc import Callable, Collection
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeVar

import trio

from hive import settings
from hive.blobs.store import BlobStore
from hive.client.core.client import ClientConfig, ClientCore
from hive.client.session.decisions import log
from hive.client.session.idle_threads import end_idle_threads, keep_idle_threads
from hive.client.session.outage_notices import OutageNotices
from hive.client.session.pinned_blobs import PinnedBlobs
from hive.client.session.queue_notices import DisplacementNotices, QueueNotices
from hive.client.session.scratch import scratch_folder
from hive.client.session.transfer_notices import TransferNotices
from hive.errors import NO_KEY, HiveError, InputError, sole_cause
from hive.net.key import Key, load_key
from hive.private_folder import PrivateFolder
from hive.quick_import import quick_import
from hive.runtime import NodeRuntime, host_label, open_runtime
from hive.wire.messages import HiveStatus
from hive.wire.records import Notice
from hive.wire.tasks import matching_python
from hive.wire.world import Loss, TransferFailure
from tasksupport._values import BlobFolder

if TYPE_CHECKING:
    from hive.embedded import Embedded

T = TypeVar("T")
HiveChoice = Literal["any", "remote", "local"]
"""Which hive to use: one on the network, an embedded one, or the first if it answers."""

DISCOVERY_SECONDS = 1.0
"""How long to look for a hive before using an embedded one. A LAN answers well within it."""
PATIENT_SECONDS = 3.0
"""How long to look when there is no embedded hive to fall back on."""
CLOSING_SECONDS = 2.0
"""How long closing waits for the hive to hear that our jobs are over."""
LONGEST_PATIENCE_SECONDS = 8.0
"""Far more than an overlord takes to list as many jobs as it can hold."""
SWEEP_SECONDS = 15.0
"""A sweep lists the whole cache, so it is not done after every blob."""
FRESH_SECONDS = 60.0
"""A blob is written a moment before anything names it, and fetched a moment before it is read."""


class SessionJob(Protocol):
    """What a session needs of each job that is open on it."""

    def unsent_blobs(self) -> set[str]: ...

    def wait_if_released(self, timeout: float) -> None: ...

    def fail(self, error: HiveError) -> None: ...


class Session:
    """Finds a hive or starts an embedded one, and runs the client's core on its own thread."""

    def __init__(
        self,
        network: settings.Network,
        choice: HiveChoice,
        notify: Callable[[Notice], None],
        slots: int | None = None,
    ) -> None:
        if slots is not None and not (type(slots) is int and slots >= 1):
            raise InputError(f"slots must be a whole number from 1 up, not {slots!r}")
        self.notify = notify
        self.embedded: Embedded | None = None
        self.why_embedded = ""
        self.missed_a_hive = False
        """It uses an embedded hive because it heard another that it could not join."""
        self.core: ClientCore
        self.blobs: PinnedBlobs
        self.values: BlobFolder
        self.uploads: TransferNotices
        self.queue_notices: QueueNotices
        self.displacement_notices: DisplacementNotices
        self._jobs: set[SessionJob] = set()
        self._waiting: set[Callable[[HiveError], None]] = set()
        """How to wake each thread that is in `ask`, should the session end."""
        self._process = os.getpid()
        self._runtime: NodeRuntime
        self._token: trio.lowlevel.TrioToken
        self._ended: HiveError | None = None
        self._scope: trio.CancelScope | None = None
        self._closing = False
        self._outages: OutageNotices
        self._connected: trio.Event
        self._ready: Future[None] = Future()
        self._thread = threading.Thread(
            target=self._run, args=(network, choice, slots), name="hive-client", daemon=True
        )
        self._thread.start()
        try:
            self._ready.result()
        except BaseException:
            self.close()
            raise

    @property
    def inherited(self) -> bool:
        """Whether this process is a fork of the one that has the session's thread and sockets."""
        return self._process != os.getpid()

    @property
    def connected(self) -> bool:
        return not self._ended and bool(self.core.uplink.overlord)

    def close(self) -> None:
        if self.inherited:
            return
        try:
            deadline = time.monotonic() + CLOSING_SECONDS
            for job in () if self.embedded else self.jobs():
                with suppress(HiveError):
                    job.wait_if_released(max(0.0, deadline - time.monotonic()))
        finally:
            self._closing = True
            if self._scope:
                with suppress(trio.RunFinishedError):
                    self._token.run_sync_soon(self._scope.cancel)
        self._thread.join()

    def __enter__(self) -> "Session":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def add_job(self, job: SessionJob) -> None:
        """Until `remove_job`, the job's blobs are kept, and it fails if the session ends."""
        self._jobs.add(job)
        self.check()  # afterwards, so that the end of the session cannot slip in between

    def remove_job(self, job: SessionJob) -> None:
        self._jobs.discard(job)

    def jobs(self) -> set[SessionJob]:
        return self._jobs.copy()

    def call(self, action: Callable[..., None], *args: object) -> None:
        """Runs `action` on the session's thread, where the core lives, without waiting for it."""
        if self.inherited:
            return
        with suppress(trio.RunFinishedError):
            self._token.run_sync_soon(self._runtime.loop.turn, action, *args)

    def ask(self, start: Callable[[Callable[[T], None]], Any], timeout: float | None = None) -> T:
        """Runs `start` there with a callback, and waits for what the callback is given."""
        future: Future[T] = Future()

        def answer(value: T) -> None:
            with suppress(InvalidStateError):
                future.set_result(value)

        def fail(error: HiveError) -> None:
            with suppress(InvalidStateError):
                future.set_exception(error)

        self._waiting.add(fail)
        try:
            self.check()
            self.call(start, answer)
            return future.result(timeout)
        finally:
            self._waiting.discard(fail)

    def check(self) -> None:
        """Raises HiveError if the session can no longer be used."""
        if self._ended:
            raise HiveError(*self._ended.args) from self._ended.__cause__
        if self._process != os.getpid():
            raise HiveError("this client was opened before a fork: open another in this process")

    def get_status(
        self,
        jobs: str | None = None,
        timeout: float | None = None,
        tasks: str | None = None,
        patience: float = 1.0,
    ) -> HiveStatus:
        """The hive's nodes, and the jobs whose ids start with `jobs`, if that is given.

        `tasks` does the same for those jobs' running tasks. An overlord that takes longer than
        `patience` seconds is left out, and named in `unanswered`.
        """
        withdraw: list[Callable[[], None]] = []

        def start(then: Callable[[HiveStatus], None]) -> None:
            withdraw.append(self.core.get_status(jobs, then, tasks, patience))

        try:
            status: HiveStatus = self.ask(start, timeout)
        finally:
            self.call(lambda: withdraw[0]() if withdraw else None)
        return status

    def get_whole_status(self, jobs: str | None = None) -> HiveStatus:
        """Waits until every overlord has answered or is lost, so what it lacks is really absent."""
        patience, told = 1.0, set[str]()
        while (status := self.get_status(jobs, patience=patience)).unanswered:
            for name in sorted(set(status.unanswered) - told):
                told.add(name)
                self.notify(Notice("info", f"waiting for overlord {name} to answer"))
            patience = min(2 * patience, LONGEST_PATIENCE_SECONDS)
        return status

    def fetch(self, digests: Collection[str]) -> None:
        """Returns once the blobs are in `values`. It waits out a failover."""
        if failure := self.try_fetch(digests):
            raise HiveError(f"cannot get a result from the hive: {failure}")

    def try_fetch(self, digests: Collection[str]) -> TransferFailure | None:
        if all(map(self.blobs.store.touch, digests)):
            return None
        failure: TransferFailure | None = self.ask(partial(self.core.fetch, digests))
        return failure

    def provide_python(self, specifier: str) -> None:
        """An embedded hive looks for other Pythons only when a job wants one."""
        if not (self.embedded and specifier):
            return
        drone = self.embedded.drone
        if not matching_python(specifier, drone.environments.pythons()):

            async def look(then: Callable[[None], None]) -> None:
                await drone.find_pythons()
                then(None)

            def start(then: Callable[[None], None]) -> None:
                self._runtime.nursery.start_soon(look, then)

            self.ask(start)
            self.get_status()  # by the time of the answer, the overlord has heard of them

    # On the session's thread

    def _run(self, network: settings.Network, choice: HiveChoice, slots: int | None) -> None:
        ended = HiveError("the connection to the hive has been closed")
        try:
            with scratch_folder() as folder:
                trio.run(self._connect, folder, network, choice, slots)
        except BaseException as group:
            error = sole_cause(group)
            ended = error if isinstance(error, HiveError) else HiveError(f"Hive failed: {error!r}")
            if ended is not error:
                ended.__cause__ = error
        end_idle_threads()
        self._ended = ended
        with suppress(InvalidStateError):
            self._ready.set_exception(ended)
        for fail in self._waiting.copy():
            fail(ended)
        for job in self.jobs():
            job.fail(ended)

    async def _connect(
        self,
        folder: PrivateFolder,
        network: settings.Network,
        choice: HiveChoice,
        slots: int | None,
    ) -> None:
        self._token = trio.lowlevel.current_trio_token()
        self.blobs = PinnedBlobs(folder.path / "blobs")
        self._folder = folder
        store, self.values = self.blobs.store, self.blobs.values
        with trio.CancelScope() as self._scope:
            if self._closing:
                return
            if choice != "local":
                required = choice == "remote" or bool(network.connect)
                key = load_key()
                problem = await self._serve(key, network, store, required) if key else NO_KEY
                if required:
                    raise HiveError(f"cannot reach a hive: {problem}" if key else problem)
                self.why_embedded = problem if key else "this machine has no key to another"
            quick_import("hive.embedded")  # most of Hive, which few clients need
            from hive.embedded import open_embedded

            async with open_embedded(folder.path, store, slots) as self.embedded:
                problem = await self._serve(self.embedded.key, self.embedded.network, store, True)
            raise HiveError(f"cannot reach the embedded hive: {problem}")

    async def _serve(
        self, key: Key, network: settings.Network, store: BlobStore, required: bool
    ) -> str:
        """Returns only if no overlord is found, with the reason."""
        async with open_runtime(key, network, store) as runtime:
            runtime.nursery.start_soon(keep_idle_threads)
            await runtime.discover()
            self._runtime = runtime
            self._outages = OutageNotices(runtime.loop, self.notify)
            loop, transfers = runtime.loop, runtime.transfers
            self.uploads = TransferNotices(loop, transfers.outgoing, "sending data", self.notify)
            TransferNotices(loop, transfers.incoming, "receiving data", self.notify)
            self._connected = trio.Event()
            config = ClientConfig(host_label(), network.connect, network.dead_after)
            self.core = ClientCore(config, runtime.loop, runtime.transfers, self._on_connection)
            self.queue_notices = QueueNotices(self.core, self.notify)
            self.displacement_notices = DisplacementNotices(self.core, self.notify)
            self.core.start()
            if await self._find(network, PATIENT_SECONDS if required else DISCOVERY_SECONDS):
                self._ready.set_result(None)
                while True:
                    await trio.sleep(SWEEP_SECONDS)
                    await self._sweep()
        self.missed_a_hive = runtime.has_heard_a_hive(self.core.uplink.failures)
        return runtime.why_alone(self.core.uplink.failures, brief=not required)

    async def _sweep(self) -> None:
        """Deletes blobs that nothing needs, if the cache is over its size."""
        self._folder.renew()
        keep, fresh = self.blobs.pinned(), FRESH_SECONDS
        keep.update(*(job.unsent_blobs() for job in self.jobs()))
        keep.update(*(channel.outbox.digests() for channel in self.core.channels.values()))
        for store in self.embedded.stores if self.embedded else ():
            keep.update(store.keep)
            fresh = max(fresh, store.min_age)
        await trio.to_thread.run_sync(self.blobs.store.sweep, keep, fresh)

    async def _find(self, network: settings.Network, seconds: float) -> bool:
        """Whether an overlord is reached in time. One that is half way there gets longer."""
        uplink = self.core.uplink
        start = trio.current_time()
        while not uplink.overlord:
            waited = trio.current_time() - start
            if network.connect and all(at in uplink.failures for at in network.connect):
                return False
            if waited > (seconds + network.dead_after if uplink.hopeful else seconds):
                return False
            with trio.move_on_after(0.02):
                await self._connected.wait()
            self._connected = trio.Event()
        return True

    def _on_connection(self, loss: Loss | None) -> None:
        if loss is None:
            log.debug("connected to the overlord at %s", self.core.uplink.address)
            self._connected.set()
            self._outages.on_connected(self.core.uplink.address)
        elif self._ready.done():
            log.debug("lost the overlord: %s", loss.name.lower())
            self._outages.on_lost()
