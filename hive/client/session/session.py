"""A connection to a hive, kept by a thread of its own so that the caller may block as it likes."""

import os
import threading
import time
from collections.abc import Callable, Collection
from concurrent.futures import Future, InvalidStateError
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import trio

from hive import settings
from hive.blobs.store import BlobStore
from hive.client.core.client import ClientConfig, ClientCore
from hive.client.session.idle_threads import end_idle_threads, keep_idle_threads
from hive.client.session.pinned_blobs import PinnedBlobs
from hive.client.session.scratch import scratch_folder
from hive.errors import NO_KEY, HiveError, InputError, sole_cause
from hive.net.key import Key, load_key
from hive.runtime import NodeRuntime, host_label, open_runtime
from hive.wire.messages import HiveStatus
from hive.wire.tasks import matching_python
from hive.wire.world import Loss, TransferFailure
from tasksupport._values import BlobFolder

if TYPE_CHECKING:
    from hive.client.session.job import RemoteJob
    from hive.embedded import Embedded

T = TypeVar("T")
Choice = Literal["any", "remote", "local"]

DISCOVERY_SECONDS = 1.0
PATIENT_SECONDS = 3.0
"""How long to look when there is no embedded hive to fall back on."""
QUIET_SECONDS = 1.0
"""A failover that is quicker than this goes unmentioned."""
CLOSING_SECONDS = 2.0
"""How long closing waits for the hive to hear that our jobs are over."""
SWEEP_SECONDS = 15.0
FRESH_SECONDS = 60.0
"""A blob is written a moment before anything names it, and fetched a moment before it is read."""
FETCH_TRIES = 40


class Session:
    def __init__(
        self,
        network: settings.Network,
        choice: Choice,
        notify: Callable[[str], None],
        slots: int | None = None,
    ) -> None:
        if slots is not None and not (type(slots) is int and slots >= 1):
            raise InputError(f"slots must be a whole number from 1 up, not {slots!r}")
        self.notify = notify
        self.embedded: Embedded | None = None
        self.why_embedded = ""
        self.jobs: set[RemoteJob] = set()
        self.leaving: set[RemoteJob] = set()
        """Jobs that will close themselves, once their last words are safe."""
        self.on_end: set[Callable[[HiveError], None]] = set()
        """Told when the session ends, so that nobody waits for it for ever."""
        self.core: ClientCore
        self.blobs: PinnedBlobs
        self.values: BlobFolder
        self._process = os.getpid()
        self._runtime: NodeRuntime
        self._token: trio.lowlevel.TrioToken
        self._ended: HiveError | None = None
        self._scope: trio.CancelScope | None = None
        self._closing = False
        self._outages = 0
        self._outage_told = False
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
        """Whether this is a fork's copy, which has no thread and shares the original's sockets."""
        return self._process != os.getpid()

    def close(self) -> None:
        if self.inherited:
            return
        try:
            deadline = time.monotonic() + CLOSING_SECONDS
            for job in () if self.embedded else self.leaving.copy():
                with suppress(HiveError):
                    job.wait_until_safe(max(0.0, deadline - time.monotonic()))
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

        self.on_end.add(fail)
        try:
            self.check()
            self.call(start, answer)
            return future.result(timeout)
        finally:
            self.on_end.discard(fail)

    def check(self) -> None:
        if self._ended:
            raise HiveError(*self._ended.args) from self._ended.__cause__
        if self._process != os.getpid():
            raise HiveError("this client was opened before a fork: open another in this process")

    def survey(self, jobs: str | None = None, timeout: float | None = None) -> HiveStatus:
        withdraw: list[Callable[[], None]] = []

        def start(then: Callable[[HiveStatus], None]) -> None:
            withdraw.append(self.core.survey(jobs, then))

        try:
            census: HiveStatus = self.ask(start, timeout)
        finally:
            self.call(lambda: withdraw[0]() if withdraw else None)
        return census

    def fetch(self, digests: Collection[str]) -> None:
        """Returns once the blobs are in `values`. It waits out a failover."""

        def attempt(
            then: Callable[[TransferFailure | None], None], tries: int = FETCH_TRIES
        ) -> None:
            def fetched(trouble: TransferFailure | None) -> None:
                if trouble is None or tries == 0:
                    then(trouble)
                else:
                    left = tries - bool(uplink.overlord)
                    self.core.world.later(0.5, lambda: attempt(then, left))

            uplink = self.core.uplink
            self.core.blobs.fetch(digests, [uplink.address] if uplink.address else [], fetched)

        if not all(map(self.blobs.store.touch, digests)) and (trouble := self.ask(attempt)):
            raise HiveError(f"cannot get a result from the hive: {trouble}")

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
            self.survey()  # by the time of the answer, the overlord has heard of them

    # On the session's thread

    def _run(self, network: settings.Network, choice: Choice, slots: int | None) -> None:
        ended = HiveError("the connection to the hive has been closed")
        try:
            with scratch_folder() as folder:
                trio.run(self._live, folder, network, choice, slots)
        except BaseException as group:
            error = sole_cause(group)
            ended = error if isinstance(error, HiveError) else HiveError(f"Hive failed: {error!r}")
            if ended is not error:
                ended.__cause__ = error
        end_idle_threads()
        self._ended = ended
        with suppress(InvalidStateError):
            self._ready.set_exception(ended)
        for tell in list(self.on_end):
            tell(ended)

    async def _live(
        self, folder: Path, network: settings.Network, choice: Choice, slots: int | None
    ) -> None:
        self._token = trio.lowlevel.current_trio_token()
        self.blobs = PinnedBlobs(folder / "blobs")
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
            from hive.embedded import open_embedded  # most of Hive, which few clients need

            async with AsyncExitStack() as stack:
                self.embedded = await stack.enter_async_context(open_embedded(folder, store, slots))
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
            config = ClientConfig(host_label(), network.connect, network.dead_after)
            self.core = ClientCore(config, runtime.loop, runtime.transfers)
            self.core.start()
            if await self._find(network, PATIENT_SECONDS if required else DISCOVERY_SECONDS):
                self.core.on_connection = self._on_connection
                self._ready.set_result(None)
                while True:
                    await trio.sleep(SWEEP_SECONDS)
                    await self._sweep()
        return runtime.why_alone(self.core.uplink.failures, brief=not required)

    async def _sweep(self) -> None:
        keep, fresh = self.blobs.pinned(), FRESH_SECONDS
        keep.update(*(job.unsent_blobs() for job in self.jobs))
        keep.update(*(ticket.outbox.digests() for ticket in self.core.tickets.values()))
        for store in self.embedded.stores if self.embedded else ():
            keep.update(store.keep)
            fresh = max(fresh, store.min_age)
        await trio.to_thread.run_sync(self.blobs.store.sweep, keep, fresh)

    async def _find(self, network: settings.Network, seconds: float) -> bool:
        uplink, found = self.core.uplink, trio.Event()
        self.core.on_connection = lambda loss: found.set()
        start = trio.current_time()
        while not uplink.overlord:
            waited = trio.current_time() - start
            if network.connect and all(at in uplink.failures for at in network.connect):
                return False
            if waited > (seconds + network.dead_after if uplink.hopeful else seconds):
                return False
            with trio.move_on_after(0.02):
                await found.wait()
            found = trio.Event()
        return True

    def _on_connection(self, loss: Loss | None) -> None:
        self._outages += 1
        outage = self._outages

        def complain() -> None:
            if outage == self._outages:
                self._outage_told = True
                self.notify("no overlord is within reach; waiting for one to come back")
                self.core.world.later(60.0, complain)

        if loss:
            self.core.world.later(QUIET_SECONDS, complain)
        elif self._outage_told:
            self._outage_told = False
            self.notify(f"connected again, to the overlord at {self.core.uplink.address}")
