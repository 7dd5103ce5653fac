"""One runner process, from the preparing of its bundle to the removal of its folder."""

import subprocess
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import cast

import trio

from hive.drone.core.port import RunnerListener
from hive.drone.processes import posix
from hive.drone.processes.launch import RunnerFolders
from hive.drone.processes.pipes import RunnerPipes, Stream, read
from hive.errors import InputError
from hive.runner import workspace
from hive.runner.frames import RunnerReady
from hive.runner.protocol import Done, Event, Order, Run, Setup

Prepare = Callable[[Setup], Awaitable[tuple[Path, Path]]]
"""Gives the unpacked bundle and the interpreter. Raises InputError when the job is at fault."""

_COLLECT_SECONDS = 0.25
"""Outcomes that no ring has announced by then are behind a long task."""
_START_SECONDS = 60
_RETIRE_SECONDS = 3
_LAST_WORDS_BYTES = 4096


class Valve:
    """Holds back the reading of output."""

    def __init__(self) -> None:
        self.shut = False
        self._opened = trio.Event()

    def set(self, shut: bool) -> None:
        if self.shut and not shut:
            self._opened.set()
            self._opened = trio.Event()
        self.shut = shut

    async def wait_open(self) -> None:
        while self.shut:
            await self._opened.wait()


class RunnerProcess:
    def __init__(self, number: int, listener: RunnerListener, site: RunnerFolders) -> None:
        self._number = number
        self._listener = listener
        self._site = site
        self.valve = Valve()
        self._life = trio.CancelScope()
        self._process: trio.Process | None = None
        self._channel: RunnerPipes | None = None
        self._older: frozenset[int] = frozenset()
        self._early: list[Order] = []
        """Orders from before there was a process."""
        self._unfinished: set[int] = set()
        self._stacked: set[int] = set()
        self._unticketed: list[int] = []
        self._batch = trio.Event()
        self._silence = trio.CancelScope()
        self._ready = False
        self._dismissed = False
        self._over = False
        self._cause: str | None = None
        self._last_words = b""

    def send(self, order: Order) -> None:
        if self._channel is None:
            self._early.append(order)
            return
        sent = self._channel.send(order)
        if isinstance(order, Run) and order.inline:
            self._stacked.add(order.tasks[0][0])
            self._batch.set()
        elif isinstance(order, Run):
            self._unfinished.update([task[0] for task in order.tasks])
            if not sent:
                self._unticketed += [task[0] for task in order.tasks]
                self._stop("its queue of tasks overflowed")
            elif len(self._unfinished) > 1:
                self._batch.set()

    async def revoke(self) -> None:
        if not self._over:
            serials = self._take_back()
            self._collect()
            self._listener.on_revoked(self._number, serials)

    def kill(self) -> None:
        self._dismissed = True
        self._stop(None)

    def retire(self) -> None:
        if self._channel is None or not self._ready:
            self.kill()
        else:
            self._channel.end_orders()
            self._life.deadline = min(self._life.deadline, trio.current_time() + _RETIRE_SECONDS)

    def _stop(self, cause: str | None) -> None:
        self._cause = self._cause or cause
        if self._process is not None and self._process.returncode is None:
            posix.freeze(self._process.pid)
        self._life.cancel()

    async def live(self, setup: Setup, prepare: Prepare) -> None:
        try:
            failure = await self._launch_and_attend(setup, prepare)
            self._over = True
            self._tell_end(setup, failure)
        finally:
            if self._channel is not None:
                self._channel.close()
                self._channel = None

    async def _launch_and_attend(self, setup: Setup, prepare: Prepare) -> Exception | None:
        """Returns what kept the process from starting, if anything did."""
        try:
            with self._life:
                try:
                    await self._launch(setup, prepare)
                except Exception as error:
                    return error
                await self._attend()
        finally:
            with trio.CancelScope(shield=True):
                await self._bury()
        return None

    async def _launch(self, setup: Setup, prepare: Prepare) -> None:
        bundle, python = await prepare(setup)
        self._site.open()
        env = self._site.environment(self._number, setup, python)
        furnishing = await trio.to_thread.run_sync(self._site.furnish, self._number, setup, bundle)
        self._older = posix.all_processes()
        channel = RunnerPipes()
        try:
            self._process = await trio.lowlevel.open_process(
                self._site.command(python, channel.runner_ends, furnishing),
                stdin=subprocess.DEVNULL,
                stdout=channel.runner_stdout,
                stderr=channel.runner_stderr,
                pass_fds=channel.runner_ends,
                env=env,
                cwd=self._site.home(self._number),
                start_new_session=True,
            )
        except BaseException:
            channel.close()
            raise
        channel.close_runner_ends()
        self._channel = channel
        self._life.deadline = trio.current_time() + _START_SECONDS
        early, self._early = self._early, []
        for order in early:
            self.send(order)

    async def _attend(self) -> None:
        assert self._process is not None and self._channel is not None
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._answer_bell, self._channel)
            nursery.start_soon(self._collect_during_batches)
            nursery.start_soon(self._channel.send_backlog)
            for stream in self._channel.output:
                nursery.start_soon(self._relay_output, self._channel, stream)
            await self._process.wait()
            nursery.cancel_scope.cancel()

    async def _answer_bell(self, channel: RunnerPipes) -> None:
        while True:
            await trio.lowlevel.wait_readable(channel.bell)
            rings = read(channel.bell, 4096)
            self._collect()
            if self._may_be_silent():
                self._silence.relative_deadline = _COLLECT_SECONDS
            if rings == b"":
                return

    def _may_be_silent(self) -> bool:
        """Whether a task could end without a ring."""
        return len(self._unfinished) > 1 or bool(self._stacked)

    async def _collect_during_batches(self) -> None:
        while True:
            await self._batch.wait()
            while self._may_be_silent():
                with trio.move_on_after(_COLLECT_SECONDS) as self._silence:
                    await trio.sleep_forever()
                self._collect()
            self._batch = trio.Event()

    async def _relay_output(self, channel: RunnerPipes, stream: Stream) -> None:
        while True:
            await trio.lowlevel.wait_readable(channel.output[stream])
            await self.valve.wait_open()
            if not self._pass_output(channel, stream):
                return

    def _pass_output(self, channel: RunnerPipes, stream: Stream) -> bool:
        """The order matters: every report from before the counted bytes is in its pipe by now."""
        count = posix.unread_bytes(channel.output[stream])
        self._collect()
        data = read(channel.output[stream], count) if count else None
        if data and self._ready:
            self._listener.on_output(self._number, stream, data)
        elif data:
            self._last_words = (self._last_words + data)[-_LAST_WORDS_BYTES:]
        return count > 0

    def _collect(self) -> None:
        if self._channel is None:
            return
        reports = self._channel.read_reports()
        if reports and isinstance(reports[0], RunnerReady):
            del reports[0]
            self._ready = True
            self._life.deadline = float("inf")
            self._listener.on_ready(self._number)
        if reports:
            ended = [report.serial for report in reports if type(report) is Done]
            self._unfinished.difference_update(ended)
            self._stacked.difference_update(ended)
            self._listener.on_events(self._number, cast(list[Event], reports))
        if self._channel.garbled:
            self._stop("a write to one of the runner's own descriptors")

    def _take_back(self) -> list[int]:
        runs = [order for order in self._early if isinstance(order, Run)]
        serials = [task[0] for run in runs for task in run.tasks] + self._unticketed
        self._early, self._unticketed = [], []
        if self._channel is not None:
            serials += self._channel.take_back_tickets()
            if self._channel.garbled:
                serials += sorted(self._unfinished)[1:]  # Any reports after the culprit's are lost.
            serials = sorted(self._unfinished.intersection(serials))
            self._unfinished.difference_update(serials)
        return serials

    async def _bury(self) -> None:
        if self._process is not None:
            mark = self._site.mark(self._number)
            await trio.to_thread.run_sync(posix.sweep, mark, self._process.pid, self._older)
            await self._process.wait()
        await trio.to_thread.run_sync(workspace.remove, str(self._site.home(self._number)))

    def _tell_end(self, setup: Setup, failure: Exception | None) -> None:
        if self._channel is not None:
            for stream in self._channel.output:
                self._pass_output(self._channel, stream)
        code = self._process.returncode if self._process else None
        cause = self._cause or ("stopped" if code is None else posix.describe_exit(code))
        if self._ready or self._dismissed:
            status = 128 - code if code and code < 0 else code or 0
            self._listener.on_exit(self._number, self._take_back(), cause, status)
        elif failure is not None:
            reason = str(failure) or type(failure).__name__
            self._listener.on_stillborn(self._number, isinstance(failure, InputError), reason)
        else:
            if self._life.cancelled_caught and self._cause is None:
                cause = f"no sign of life in {_START_SECONDS} s"
            words = self._last_words.decode(errors="replace")
            reason = f"Python did not start ({cause}). {words}".strip()
            # A job can stop Python from starting with --env, which must not bench the drone.
            at_fault = any(name.startswith(("PYTHON", "LD_", "DYLD_")) for name, _ in setup.env)
            self._listener.on_stillborn(self._number, at_fault, reason)
