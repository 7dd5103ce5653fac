"""The event loop that the cores run on: timers, and message links over TLS."""

import logging
import random
import time
from collections.abc import Callable
from contextlib import suppress
from heapq import heappop, heappush
from itertools import count
from math import inf

import trio

from hive import limits
from hive.bounded_dict import BoundedDict
from hive.errors import HiveError, ProtocolError
from hive.net import tls
from hive.wire.codec import FrameReader, frame, unpack_message
from hive.wire.messages import Message
from hive.wire.tasks import Address
from hive.wire.world import Action, Link, Listener, Loss

log = logging.getLogger("hive")

UNSENT_BYTES = 256 * limits.MIB
"""Senders pace themselves well below this. A link that reaches it is given up."""
LINGER_SECONDS = 1.0
"""How long a closed link goes on trying to send what was queued."""
_EXPLAINED_ADDRESSES = 64
"""More than a hive has overlords."""


class Loop:
    """Implements `hive.wire.world.World` on trio.

    A turn is one event with all that follows from it. Messages are sent at the end of the turn.
    """

    def __init__(
        self,
        nursery: trio.Nursery,
        credentials: tls.Credentials,
        bind: str | None,
        probe: Callable[[Callable[[Address], None]], None],
    ) -> None:
        self.random = random.Random()
        self.nursery = nursery
        self.explanations: dict[Address, str] = BoundedDict(_EXPLAINED_ADDRESSES)
        """Why the latest dials failed, in words for the user."""
        self._clock = trio.lowlevel.current_clock()
        self._credentials = credentials
        self._bind = bind
        self._probe = probe
        self._timers: list[tuple[float, int, Action]] = []
        self._order = count()
        self._soon: dict[Action, None] = {}
        self._dirty: dict[TlsLink, None] = {}
        self._in_turn = False
        self._sleep = trio.CancelScope()
        nursery.start_soon(self._drive)

    def now(self) -> float:
        return self._clock.current_time()

    def wall(self) -> float:
        return time.time()

    def later(self, seconds: float, action: Action) -> None:
        due = self._clock.current_time() + seconds
        heappush(self._timers, (due, next(self._order), action))
        if due < self._sleep.deadline:
            self._sleep.deadline = due

    def soon(self, action: Action) -> None:
        self._soon[action] = None
        if not self._in_turn:
            self._sleep.cancel()

    def dial(self, address: Address, listener: Listener) -> Link:
        link = TlsLink(self, address.host, listener)
        self.nursery.start_soon(self._connect, link, address)
        return link

    def probe(self, found: Callable[[Address], None]) -> None:
        self._probe(found)

    async def accept(self, channel: tls.Channel, on_accept: Callable[[Link], None]) -> None:
        link = TlsLink(self, channel.host, _NO_LISTENER)
        on_accept(link)
        with link.scope:
            await link.carry(channel)

    def turn(self, handle: Callable[..., None], *args: object) -> None:
        """Handles an event and sends what follows from it, without a trip round the scheduler."""
        if self._in_turn:
            handle(*args)
            return
        self._in_turn = True
        try:
            handle(*args)
            while self._soon or self._dirty:
                # Sending first lets the next node start while this one does its bookkeeping.
                dirty, self._dirty = self._dirty, {}
                for link in dirty:
                    link.flush()
                for action in list(self._soon):
                    del self._soon[action]
                    action()
        finally:
            self._in_turn = False

    def flush_soon(self, link: "TlsLink") -> None:
        self._dirty[link] = None
        if not self._in_turn:
            self._sleep.cancel()

    async def _drive(self) -> None:
        while True:
            self.turn(self._fire_timers)
            self._sleep = trio.CancelScope(deadline=self._timers[0][0] if self._timers else inf)
            with self._sleep:
                await trio.sleep_forever()

    def _fire_timers(self) -> None:
        now = self._clock.current_time()
        while self._timers and self._timers[0][0] <= now:
            heappop(self._timers)[2]()

    async def _connect(self, link: "TlsLink", address: Address) -> None:
        with link.scope:
            try:
                channel = await tls.connect(address, self._credentials, "link", self._bind)
            except tls.ChannelError as error:
                self.explanations[address] = str(error)
                link.lose(error.loss)
            else:
                link.host = channel.host
                await link.carry(channel)


class TlsLink(Link):
    """A link that frames its messages onto a TLS channel."""

    def __init__(self, loop: Loop, host: str, listener: Listener) -> None:
        super().__init__(host, listener, loop.now())
        self.scope = trio.CancelScope()
        self._loop = loop
        self._channel: tls.Channel | None = None
        self._unsent = bytearray()
        self._blocked = False

    @property
    def unsent(self) -> int:
        return len(self._unsent)

    def send(self, message: Message) -> None:
        if self.closed:
            return
        try:
            self._unsent += frame(message)
        except HiveError as error:
            log.error("closing the connection to %s: %s", self.host, error)
            self._loop.soon(lambda: self.lose(Loss.GARBLED))
        self._loop.flush_soon(self)

    def close(self) -> None:
        if not self.closed:
            self.closed = True
            self.flush()
            self.scope.deadline = self._loop.now() + (LINGER_SECONDS if self._blocked else 0.0)

    def lose(self, loss: Loss) -> None:
        if not self.closed:
            self.closed = True
            self._loop.turn(self.listener.on_loss, self, loss)
        self.scope.cancel()

    def flush(self) -> None:
        if len(self._unsent) > UNSENT_BYTES:
            self.lose(Loss.SILENT)
        elif self._channel and self._unsent and not self._blocked:
            # A broken connection is the reader's to report, after what it has yet to deliver.
            with suppress(tls.ChannelError):
                del self._unsent[: self._channel.send_nowait(self._unsent)]
                if self._unsent:
                    self._blocked = True
                    self._loop.nursery.start_soon(self._unblock, self._channel)

    async def carry(self, channel: tls.Channel) -> None:
        self._channel = channel
        frames = FrameReader()
        try:
            self.flush()
            while data := await channel.receive():
                self.heard = self._loop.now()
                frames.feed(data)
                self._loop.turn(self._deliver, frames)
            self.lose(Loss.CLOSED)
        except tls.ChannelError as error:
            self.lose(error.loss)
        finally:
            self.closed = True
            self._channel = None
            channel.close()

    def _deliver(self, frames: FrameReader) -> None:
        try:
            while not self.closed and (payload := frames.next()) is not None:
                self.listener.on_message(self, unpack_message(payload))
        except ProtocolError as error:
            log.warning("closed the connection from %s: %s", self.host, error)
            self.lose(Loss.GARBLED)

    async def _unblock(self, channel: tls.Channel) -> None:
        with suppress(tls.ChannelError):
            await channel.wait_writable()
            self._blocked = False
            self.flush()
            if self.closed and not self._blocked:
                self.scope.cancel()


class _NoListener:
    """The listener of an accepted link, until the node has put in its own."""

    def on_message(self, link: Link, message: Message) -> None:
        pass

    def on_loss(self, link: Link, loss: Loss) -> None:
        pass


_NO_LISTENER = _NoListener()
