"""One runner process, from the preparing of its bundle to the removal of its folder."""

import sys
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import cast

import trio

from hive.blobs.store import BlobStore
from hive.drone.core.port import RunnerListener
from hive.drone.interpreter import Interpreter
from hive.drone.processes.blob_reports import BlobReports
from hive.drone.processes.checkpoints.collector import CheckpointCollector
from hive.drone.processes.eviction import Eviction
from hive.drone.processes.forks import ForkedProcess
from hive.drone.processes.launch import RunnerFolders
from hive.drone.processes.niceness import Niceness
from hive.drone.processes.package_requests import answer_requests, open_requests
from hive.drone.processes.pipes import RunnerPipes, Stream, read
from hive.drone.processes.starter import ProcessStarter
from hive.drone.processes.suspension import Suspension
from hive.errors import InputError, JobSetupError
from hive.runner.checkpoints.slots import stop_mark
from hive.runner.frames import RunnerReady
from hive.runner.protocol import Done, Event, FilesWritten, Order, Run, Setup
from hive.system.child_processes import LineReceiver, wait_readable
from hive.system.pipes import unread_bytes
from hive.system.process_tree import ProcessTree, describe_exit, exit_status, new_tree

Prepare = Callable[[Setup], Awaitable[tuple[Path, Interpreter]]]
"""Gives the unpacked bundle and the interpreter. Raises JobSetupError if only this job is hit."""

_COLLECT_SECONDS = 0.25
"""Reports are read this often without a wakeup, in case a long task follows quick ones."""
_START_SECONDS = 60
"""Python starts in under a second, but can take far longer from a slow network disk."""
_RETIRE_SECONDS = 3
"""An idle runner gets this long to run its exit handlers before it is killed."""
_COPY_TRIES = 3
"""A bundle that changes this often while it is being copied is on a failing disk."""
_STARTUP_OUTPUT_BYTES = 4096
"""How much of what a runner printed is quoted if it fails to start."""


class OutputPause:
    """A switch that pauses the reading of a runner's output."""

    def __init__(self) -> None:
        self.paused = False
        self._resumed = trio.Event()

    def set(self, paused: bool) -> None:
        if self.paused and not paused:
            self._resumed.set()
            self._resumed = trio.Event()
        self.paused = paused

    async def wait_until_resumed(self) -> None:
        while self.paused:
            await self._resumed.wait()


class RunnerProcess:
    """Starts one runner, passes messages to and from it, and cleans up when it ends."""

    def __init__(
        self,
        number: int,
        listener: RunnerListener,
        folders: RunnerFolders,
        starter: ProcessStarter,
        blobs: BlobReports,
        niceness: Niceness,
        on_started: Callable[[int, ProcessTree], None],
        store: BlobStore,
    ) -> None:
        """`on_started` gets the process's id, before the process gets any task."""
        self._on_started = on_started
        self._number = number
        self._listener = listener
        self._folders = folders
        self._starter = starter
        self.blobs = blobs
        self.checkpoints = CheckpointCollector(
            store,
            partial(folders.folder_of, number),
            lambda: self.tree.pids() if self.tree else (),
            self._collect,
            lambda event: listener.on_events(number, [event]),
        )
        self._nursery: trio.Nursery | None = None
        self._evicted = False
        self._niceness = niceness
        self.suspension = Suspension()
        self.output_pause = OutputPause()
        self._scope = trio.CancelScope()
        self._process: trio.Process | ForkedProcess | None = None
        self._pipes: RunnerPipes | None = None
        self._requests: tuple[LineReceiver, Path, Interpreter] | None = None
        self.tree: ProcessTree | None = None
        """The runner and its descendants, once it is being started."""
        self._early_orders: list[Order] = []
        """Orders from before there was a process."""
        self._unfinished: set[int] = set()
        self._last_run: Run | None = None
        self._unstarted: list[int] = []
        """Tasks that were taken back after the process had ended."""
        self._bundle: Path | None = None
        self._inline: set[int] = set()
        self._unticketed: list[int] = []
        self._batch_sent = trio.Event()
        self._collected_at = 0.0
        self._has_environment = False
        self._ready = False
        self._killed = False
        self._ended = False
        self._cause: str | None = None
        self._startup_output = b""

    def send(self, order: Order) -> None:
        if self._pipes is None:
            self._early_orders.append(order)
            return
        sent = self._pipes.send(order)
        if isinstance(order, Run) and order.inline:
            self._inline.add(order.tasks[0][0])
            self._batch_sent.set()
        elif isinstance(order, Run):
            self._last_run = order
            self._unfinished.update([task[0] for task in order.tasks])
            if not sent:
                self._unticketed += [task[0] for task in order.tasks]
                self._stop("its queue of tasks overflowed")
            elif len(self._unfinished) > 1:
                self._batch_sent.set()

    async def revoke(self) -> None:
        if not self._ended:
            serials = self._take_back()
            self._collect()
            self._listener.on_revoked(self._number, serials)

    def kill(self) -> None:
        self._killed = True
        self._stop(None)

    def evict(self, grace: float) -> None:
        if self._nursery is None or not self._ready:
            self.kill()
        else:
            self._evicted = True
            self._nursery.start_soon(self._evict, grace)

    async def _evict(self, grace: float) -> None:
        def status() -> int | None:
            code = self._process.returncode if self._process else None
            return None if code is None else exit_status(code)

        assert self.tree
        await self.revoke()
        mark = stop_mark(str(self._folders.folder_of(self._number)))
        await Eviction(self.tree, self.checkpoints, mark, status).run(grace)
        self.kill()

    def retire(self) -> None:
        if self._pipes is None or not self._ready:
            self.kill()
        else:
            self._pipes.end_orders()
            self._scope.deadline = min(self._scope.deadline, trio.current_time() + _RETIRE_SECONDS)

    def _stop(self, cause: str | None) -> None:
        self._cause = self._cause or cause
        if self.tree and self._process is not None and self._process.returncode is None:
            self.tree.freeze()
        self._scope.cancel()

    async def run(self, setup: Setup, prepare: Prepare) -> None:
        try:
            failure = await self._launch_and_supervise(setup, prepare)
            self._ended = True
            self._report_end(setup, failure)
        finally:
            if self._pipes is not None:
                self._pipes.close()
                self._pipes = None

    async def _launch_and_supervise(self, setup: Setup, prepare: Prepare) -> Exception | None:
        """Returns what kept the process from starting, if anything did."""
        drone_goes_on = False
        try:
            with self._scope:
                try:
                    await self._launch(setup, prepare)
                except Exception as error:
                    return error
                await self._supervise()
            drone_goes_on = True
        finally:
            with trio.CancelScope(shield=True):
                await self._clean_up(collect=drone_goes_on, pool=bool(setup.pool))
        return None

    async def _fill_folder(self, setup: Setup, prepare: Prepare) -> tuple[Interpreter, list[str]]:
        """Returns the interpreter, and the arguments that describe the runner's folder."""
        for _ in range(_COPY_TRIES):
            bundle, python = await prepare(setup)
            self._folders.open()
            populate = partial(self._folders.populate, self._number, setup, bundle, python.python)
            if arguments := await trio.to_thread.run_sync(populate):
                self._bundle = bundle
                return python, arguments
        raise JobSetupError(f"The files in {bundle} keep changing. Check that disk.")

    async def _launch(self, setup: Setup, prepare: Prepare) -> None:
        python, arguments = await self._fill_folder(setup, prepare)
        self._has_environment = bool(setup.package_plan) and str(python.python) != sys.executable
        env = self._folders.environment(self._number, setup, python)
        if python.index:
            folder = self._folders.requests_of(self._number)
            self._requests = open_requests(folder, python.index), folder, python
        self.tree = new_tree(self._folders.mark(self._number))
        pipes = RunnerPipes()
        self._scope.deadline = trio.current_time() + _START_SECONDS
        try:
            self._process = await self._starter.start(
                self._number, python.python, env, arguments, pipes, self.tree
            )
        except BaseException:
            pipes.close()
            raise
        pipes.close_runner_ends()
        self._niceness.lower(self._process.pid)
        self._pipes = pipes
        self._on_started(self._process.pid, self.tree)
        early, self._early_orders = self._early_orders, []
        for order in early:
            self.send(order)

    async def _supervise(self) -> None:
        assert self._process is not None and self._pipes is not None and self.tree
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._collect_on_wakeup, self._pipes)
            nursery.start_soon(self._collect_during_batches)
            nursery.start_soon(self._pipes.send_backlog)
            nursery.start_soon(self._replace_damaged_blobs)
            nursery.start_soon(self._provide_packages)
            nursery.start_soon(self.checkpoints.run)
            nursery.start_soon(self._niceness.lower_sessions, [self._process.pid])
            nursery.start_soon(self.suspension.follow, self.tree)
            for stream in self._pipes.output:
                nursery.start_soon(self._relay_output, self._pipes, stream)
            self._nursery = nursery
            try:
                await self._process.wait()
            finally:
                self._nursery = None
            if not self._evicted:  # or else the programs that it started still have their grace
                nursery.cancel_scope.cancel()

    async def _provide_packages(self) -> None:
        if self._requests:
            try:
                await answer_requests(*self._requests)
            except Exception as error:  # One job's packages must not end the whole drone.
                self._stop(f"the drone's failure to provide a package ({error!r})")

    async def _replace_damaged_blobs(self) -> None:
        self._stop(f"the loss of its data ({await self.blobs.replace_wanted()})")

    async def _collect_on_wakeup(self, pipes: RunnerPipes) -> None:
        while True:
            await wait_readable(pipes.wakeup)
            wakeups = read(pipes.wakeup, 4096)
            self._collect()
            self.blobs.take_from_wakeups(wakeups or b"")
            self._collected_at = trio.current_time()
            if wakeups == b"":
                return

    def _may_end_unannounced(self) -> bool:
        """Whether a task could end without a wakeup."""
        return len(self._unfinished) > 1 or bool(self._inline)

    async def _collect_during_batches(self) -> None:
        while True:
            await self._batch_sent.wait()
            self._collected_at = trio.current_time()
            while self._may_end_unannounced():
                await trio.sleep_until((last := self._collected_at) + _COLLECT_SECONDS)
                if self._collected_at == last:
                    self._collected_at = trio.current_time()
                    self._collect()
            self._batch_sent = trio.Event()

    async def _relay_output(self, pipes: RunnerPipes, stream: Stream) -> None:
        while True:
            await wait_readable(pipes.output[stream])
            await self.output_pause.wait_until_resumed()
            if not self._pass_output(pipes, stream):
                return

    def _pass_output(self, pipes: RunnerPipes, stream: Stream) -> bool:
        """The order matters: every report from before the counted bytes is in its pipe by now."""
        count = unread_bytes(pipes.output[stream])
        events = self._read_events(pipes)
        if self.checkpoints.watches_slots:
            self._pass_events(pipes, events)
            self.checkpoints.before_output()
            events = []
        # The runner cannot end its task until this is read, so it comes before the drone's work.
        data = read(pipes.output[stream], count) if count else None
        self._pass_events(pipes, events)
        if data and self._ready:
            self._listener.on_output(self._number, stream, data)
        elif data:
            self._startup_output = (self._startup_output + data)[-_STARTUP_OUTPUT_BYTES:]
        return count > 0

    def _collect(self) -> None:
        if pipes := self._pipes:
            self._pass_events(pipes, self._read_events(pipes))

    def _read_events(self, pipes: RunnerPipes) -> list[Event]:
        reports = pipes.read_reports()
        if reports and isinstance(reports[0], RunnerReady):
            del reports[0]
            self._ready = True
            self._scope.deadline = float("inf")
            self._listener.on_ready(self._number)
        return cast(list[Event], self.checkpoints.take_from(self.blobs.take_from(reports)))

    def _pass_events(self, pipes: RunnerPipes, events: list[Event]) -> None:
        if events:
            ended = [event.serial for event in events if type(event) is Done]
            self._unfinished.difference_update(ended)
            self._inline.difference_update(ended)
            self._listener.on_events(self._number, events)
        if pipes.garbled:
            self._stop("a write to one of the runner's own descriptors")

    def _take_back(self) -> list[int]:
        runs = [order for order in self._early_orders if isinstance(order, Run)]
        serials = [task[0] for run in runs for task in run.tasks] + self._unticketed
        self._early_orders, self._unticketed = [], []
        if self._pipes is not None:
            serials += self._pipes.take_back_tickets()
            if self._pipes.garbled:
                serials += sorted(self._unfinished)[1:]  # Any reports after the culprit's are lost.
            serials = sorted(self._unfinished.intersection(serials))
            self._unfinished.difference_update(serials)
        return serials

    async def _clean_up(self, collect: bool, pool: bool) -> None:
        if self._requests:
            self._requests[0].close()
        if self.tree is not None:
            await trio.to_thread.run_sync(self.tree.kill)
        if self._process is not None:
            await self._process.wait()
            if collect:
                await self._collect_leftovers(pool)
        await trio.to_thread.run_sync(self._folders.remove, self._number)

    async def _collect_leftovers(self, pool: bool) -> None:
        """After a crash, or a kill that may be for a timeout. A cancelled task's are not wanted."""
        self._collect()
        self._unstarted = self._take_back()
        await self.checkpoints.take_values()
        serial, run = min(self._unfinished, default=0), self._last_run
        if serial and run and self._bundle and run.output != () and (run.timed or not self._killed):
            collect = partial(self._folders.leftovers, self._number, self._bundle, run.output, pool)
            if files := await trio.to_thread.run_sync(collect):
                self._listener.on_events(self._number, [FilesWritten(serial, [*files])])

    def _report_end(self, setup: Setup, failure: Exception | None) -> None:
        if self._pipes is not None:
            for stream in self._pipes.output:
                self._pass_output(self._pipes, stream)
        code = self._process.returncode if self._process else None
        unknown = "an unknown cause" if self._process else "stopped"
        cause = self._cause or (unknown if code is None else describe_exit(code))
        if self._ready or self._killed:
            status = exit_status(code or 0)
            self._listener.on_exit(self._number, self._unstarted + self._take_back(), cause, status)
        elif failure is not None:
            reason = str(failure) or type(failure).__name__
            at_fault = isinstance(failure, InputError | JobSetupError)
            self._listener.on_start_failed(self._number, at_fault, reason)
        else:
            if self._scope.cancelled_caught and self._cause is None:
                cause = f"no sign of life in {_START_SECONDS} s"
            words = self._startup_output.decode(errors="replace")
            reason = f"Python did not start ({cause}). {words}".strip()
            # A job's --env or packages can stop Python from starting, and other jobs still run.
            names = {name for name, _ in setup.env} - {"PYTHONUTF8"}  # which Hive may have set
            risky = any(name.startswith(("PYTHON", "LD_", "DYLD_")) for name in names)
            at_fault = risky or bool(setup.packages) or self._has_environment
            self._listener.on_start_failed(self._number, at_fault, reason)
