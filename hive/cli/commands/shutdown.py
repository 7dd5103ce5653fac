"""How a node ends: it finishes its tasks after `hive drain`, and hands them on after a signal."""

import logging
import signal
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING, Any

import trio

from hive.system.signals import stop_signals

if TYPE_CHECKING:
    from hive.drone.serve import LiveDrone
    from hive.overlord.core.overlord import Overlord

log = logging.getLogger("hive")

HANDOVER_SECONDS = 10.0
"""After a signal, a node exits by then even if nobody has taken its work. Its tasks' grace, and
the upload of their last checkpoints, come on top."""
DELIVERY_SECONDS = 5.0
"""A drone's part of that time, which leaves the rest to an overlord in the same process."""
_POLL_SECONDS = 0.1


class Shutdown:
    """A request for this process's nodes to end, and the steps that carry it out."""

    def __init__(self) -> None:
        self.asked = trio.Event()
        self.patience = trio.CancelScope()
        """Ends when the hand-over has taken too long."""
        self.on_signal: Callable[[], None] = lambda: None
        """Called by the signal's own handler, so it may only set a flag."""
        self._hurried = trio.Event()
        self._overlord_retired = trio.Event()

    def on_drain(self) -> None:
        self.asked.set()

    def on_left(self) -> None:
        self._overlord_retired.set()

    def hurry(self) -> None:
        """Has running tasks stopped, for others to run, instead of finished."""
        self._hurried.set()
        self.asked.set()

    async def retire_drone(self, drone: "LiveDrone") -> None:
        """Returns once the drone has retired, for whichever reason."""

        async def stop_when_asked() -> None:
            await self.asked.wait()
            if not self._hurried.is_set():
                drone.core.drain()
                await self._hurried.wait()
            drone.core.leave()
            await self._wait_for_delivery(drone)
            log.warning("no overlord took the last results, so their tasks will run again")
            drone.retired.set()

        self.on_signal = drone.core.on_signal
        async with trio.open_nursery() as nursery:
            nursery.start_soon(stop_when_asked)
            await drone.retired.wait()
            nursery.cancel_scope.cancel()
        drone.core.uplink.close()

    async def _wait_for_delivery(self, drone: "LiveDrone") -> None:
        progress, progress_at = drone.core.leaving_progress(), trio.current_time()
        while (now := trio.current_time()) < progress_at + DELIVERY_SECONDS:
            if progress != (progress := drone.core.leaving_progress()):
                progress_at = now
                self.patience.deadline = max(self.patience.deadline, now + HANDOVER_SECONDS)
            await trio.sleep(_POLL_SECONDS)

    async def retire_overlord(self, overlord: "Overlord", drone: "LiveDrone | None") -> None:
        """Its own drone goes first, as that needs an overlord to take its results."""
        if drone:
            await self.retire_drone(drone)
        await self.asked.wait()
        overlord.leave()
        await self._overlord_retired.wait()


@asynccontextmanager
async def open_shutdown() -> AsyncIterator[Shutdown]:
    """Cancels its body when a hand-over takes too long, or at a second Ctrl-C."""
    shutdown = Shutdown()
    with trio.open_signal_receiver(signal.SIGINT, *stop_signals()) as signals:
        for number in stop_signals():
            _call_first(lambda: shutdown.on_signal(), number)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(_handle_signals, signals, shutdown, nursery.cancel_scope)
            yield shutdown
            nursery.cancel_scope.cancel()


def _call_first(action: Callable[[], None], number: int) -> None:
    """Puts it before trio's handler of that signal, whose receiver hears only some turns later."""
    handler = signal.getsignal(number)

    def both(*arguments: Any) -> None:
        action()
        assert callable(handler)
        handler(*arguments)

    signal.signal(number, both)


async def _handle_signals(
    signals: AsyncIterator[int], shutdown: Shutdown, scope: trio.CancelScope
) -> None:
    first = await anext(signals)
    hint = "; a second Ctrl-C exits at once" if first == signal.SIGINT else ""
    log.info("handing over and exiting%s", hint)
    shutdown.hurry()
    shutdown.patience.deadline = trio.current_time() + HANDOVER_SECONDS
    with shutdown.patience as patience:
        while await anext(signals) != signal.SIGINT:
            pass  # supervisors repeat SIGTERM, to a process and to its group
    if patience.cancelled_caught:
        log.warning("exiting with the hand-over unfinished after %g s", HANDOVER_SECONDS)
    scope.cancel()
