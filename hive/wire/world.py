"""All that a core may ask of the outside.

Cores are synchronous and do no I/O. Every method here only queues an effect, and any answer comes
later, as a call of its own. The trio shell and the simulator each implement these.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from enum import Enum
from random import Random
from typing import Literal, Protocol

from hive.wire.messages import Message
from hive.wire.tasks import Address

Action = Callable[[], None]


class Loss(Enum):
    """Why a link ended."""

    REFUSED = "nothing listens there"
    UNREACHABLE = "it cannot be reached"
    CLOSED = "the connection closed"
    SILENT = "it fell silent"
    OTHER_KEY = "it has another key"
    OTHER_VERSION = "it speaks another version of the protocol"
    GARBLED = "it sent something unreadable"


class Listener(Protocol):
    """Whoever is told of a link's messages, and of its end."""

    def on_message(self, link: "Link", message: Message) -> None: ...

    def on_loss(self, link: "Link", loss: Loss) -> None: ...


class Link(ABC):
    """An ordered stream of messages to one node. It may be written to before it has connected."""

    def __init__(self, host: str, listener: Listener, now: float) -> None:
        self.host = host
        self.listener = listener
        self.heard = now
        """When the other side last gave any sign of life."""
        self.closed = False

    def hand_to(self, listener: Listener) -> None:
        """From now on, that listener gets the link's messages."""
        self.listener = listener

    @property
    def unsent(self) -> int:
        """Bytes that the network has yet to take."""
        return 0

    @abstractmethod
    def send(self, message: Message) -> None: ...

    @abstractmethod
    def close(self) -> None:
        """Sends what is queued if it can, and ends the link. The listener hears no more of it."""


class World(Protocol):
    """Clocks, timers, randomness and the network."""

    random: Random

    def now(self) -> float:
        """Monotonic seconds."""

    def wall(self) -> float:
        """Seconds since 1970, for people to read. It may jump."""

    def later(self, seconds: float, action: Action) -> None: ...

    def soon(self, action: Action) -> None:
        """Runs `action` once, however often asked, after the events at hand."""

    def dial(self, address: Address, listener: Listener) -> Link: ...

    def probe(self, found: Callable[[Address], None]) -> None:
        """Broadcasts one discovery probe, if this node may broadcast."""


@dataclass(frozen=True)
class TransferFailure:
    """Why some blobs of a fetch or a push did not move. All the others did."""

    text: str
    """The cause, in words for the user."""
    kind: Literal["no room", "unreachable", "lost"]
    """The first of these that is true of any of the blobs, so "lost" is true of them all.

    - "no room": the receiver cannot store it.
    - "unreachable": a node that may have it, or should take it, could not be asked.
    - "lost": this node has no sound copy. Every source, or the target, answered that it has none
      either, and so did all the nodes upstream of those.
    """
    digests: tuple[str, ...]
    """Exactly the blobs that the receiver still lacks."""

    def __str__(self) -> str:
        return self.text


AfterTransfer = Callable[[TransferFailure | None], None]
"""Told None on success."""


class Blobs(Protocol):
    """A node's own blobs, and the ways to move them. A file counts only once it is checked."""

    def has(self, digests: Collection[str]) -> bool:
        """Whether each was hashed since it last could have changed. It answers at once.

        False is no evidence of loss: a restart or an hour's wait ends the trust in a sound file.
        """

    def size(self, digests: Collection[str]) -> int:
        """The bytes of those that have a file here, checked or not. It answers at once."""

    def progress(self, digests: Collection[str]) -> tuple[int, int]:
        """Bytes done and in all, of those now arriving or being pushed. It answers at once.

        A blob that has yet to begin, or has ended, counts for nothing: the answer may be (0, 0).
        """

    def fetch(
        self, digests: Collection[str], sources: Sequence[Address], then: AfterTransfer
    ) -> None:
        """Checks the files that are here, deletes damaged ones, and gets what is then missing.

        Each source is tried once. With no sources it only checks, and a missing blob is "lost".
        """

    def push(
        self,
        digests: Collection[str],
        target: Address,
        then: AfterTransfer,
        on_sent: Action | None = None,
    ) -> None:
        """Sends those that the target lacks. For one that is not here, it looks upstream.

        `on_sent` may be called before `then`: all has left, and the target has yet to store it.
        """
