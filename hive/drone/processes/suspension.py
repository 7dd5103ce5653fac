"""Suspends and resumes one runner's processes, away from the event loop and in the order asked."""

import trio

from hive.system.process_tree import ProcessTree


class Suspension:
    """A switch, and the task that makes the processes follow it."""

    def __init__(self) -> None:
        self._wanted = False
        self._changed = trio.Event()

    def set(self, suspended: bool) -> None:
        self._wanted = suspended
        self._changed.set()

    async def follow(self, tree: ProcessTree) -> None:
        suspended = False
        while True:
            await self._changed.wait()
            self._changed = trio.Event()
            if suspended != self._wanted:
                suspended = self._wanted
                await trio.to_thread.run_sync(tree.suspend if suspended else tree.resume)
