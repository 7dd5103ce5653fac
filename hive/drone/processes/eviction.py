"""Stops a runner in good order: SIGTERM, the grace, and then the last of its restart files.

A signal in the middle of a write leaves a file that is closed, quiet and torn. So the signal waits
for a moment at which the files have settled. Any later change is the task's answer to it.
"""

import signal
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import trio

from hive.drone.processes.checkpoints.collector import CheckpointCollector
from hive.system.process_tree import ProcessTree, is_running

SETTLE_SECONDS = 2.0
"""How long the signal waits for that moment. Without one, the last checkpoint stands."""
_POLL_SECONDS = 0.02
_SIGNALLED = range(129, 193)
"""The statuses that a shell shows for a process that a signal has ended."""


class Eviction:
    """The eviction of one runner."""

    def __init__(
        self,
        tree: ProcessTree,
        checkpoints: CheckpointCollector,
        mark: str,
        status: Callable[[], int | None],
    ) -> None:
        """`status` gives the runner's exit status, once it has one."""
        self._tree = tree
        self._checkpoints = checkpoints
        self._mark = Path(mark)
        self._status = status

    async def run(self, grace: float) -> None:
        """Returns when what is left of the runner may be killed."""
        await trio.to_thread.run_sync(self._tree.resume)
        if self._checkpoints.files:
            await self._suspend_when_settled(min(grace, SETTLE_SECONDS))
        with suppress(OSError):
            self._mark.touch()
        await trio.to_thread.run_sync(self._signal)
        with trio.move_on_after(grace) as waiting:
            pause = _POLL_SECONDS
            while self._status() is None or await trio.to_thread.run_sync(self._has_processes):
                await trio.sleep(pause)
                pause = min(1.2 * pause, 10 * _POLL_SECONDS)
        if files := self._checkpoints.files:
            await trio.to_thread.run_sync(self._tree.suspend)
            is_settled = await self._checkpoints.look(files)
            if is_settled if waiting.cancelled_caught else self._ended_on_purpose():
                await self._checkpoints.take_files(files)

    async def _suspend_when_settled(self, patience: float) -> None:
        """Settled files are taken first, in case the task's answer to the signal goes wrong."""
        checkpoints, deadline = self._checkpoints, trio.current_time() + patience
        while files := checkpoints.files:
            if await checkpoints.look(files):
                await trio.to_thread.run_sync(self._tree.suspend)
                if await checkpoints.look(files) and self._status() is None:
                    await checkpoints.take_files(files)
                    return
                await trio.to_thread.run_sync(self._tree.resume)
            if trio.current_time() >= deadline:
                checkpoints.files = None
            await trio.sleep(_POLL_SECONDS)

    def _signal(self) -> None:
        self._tree.ask_to_stop()
        self._tree.resume()

    def _has_processes(self) -> bool:
        return any(map(is_running, self._tree.pids()))

    def _ended_on_purpose(self) -> bool:
        """Not by an exception or a crash. A runner that waits for a program dies of the signal."""
        status = self._status()
        return status == 128 + signal.SIGTERM or (status != 1 and status not in _SIGNALLED)
