"""Decides from whom each receiver of a large blob reads it. There is no I/O here.

The node that was asked for the blob is the *keeper* of its chain. The first member reads from the
keeper and each other from the one before it, so every link carries the blob once each way.
"""

from dataclasses import dataclass
from enum import Enum, auto
from math import inf
from typing import NamedTuple

from hive.bounded_dict import BoundedDict
from hive.wire.tasks import Address

REPORT_SECONDS = 0.2
"""How often a member tells the keeper its offset."""
SILENT_SECONDS = 1.5
"""A member that has not reported for this long is left out. Its next report puts it at the end."""
WINDOW_SECONDS = 1.75 * REPORT_SECONDS
"""A rate is measured over two reports."""
SLOW_FACTOR = 3
"""Rates vary by less than this between equal links."""
ROTATE_SECONDS = 1.0
"""With less than this to go, another head could gain little."""
LONG_SECONDS = 10.0
"""With more than this to go, other heads are tried again and again, after pauses that double."""
IDLE_SECONDS = 5.0
"""After this long without any report the keeper's link is free, and it forgets its chains."""
SLOW_SECONDS = 60.0
"""For this long, a node that was found slow stays at the end of every chain."""
UNREACHABLE_SECONDS = 300.0
"""How long a failure to connect is remembered."""
FAILED_SOURCES = 3
"""After this many, a member reads from the keeper."""
CHAINS = 1024
"""Beyond this, the chain that was heard of longest ago is forgotten. Its members join anew."""
_STARTING_SECONDS = 1.5
"""A member that has had nothing from its source may be dialling it for this long."""
_SHORTEST_WINDOW = 0.05
"""A rate over less time than this says more about buffers than about the link."""


class MemberState(Enum):
    """How a member is getting on."""

    RECEIVING = auto()
    DONE = auto()
    GAVE_UP = auto()
    SOURCE_FAILED = auto()
    SOURCE_UNREACHABLE = auto()


class MemberReport(NamedTuple):
    """What a member tells the keeper."""

    state: MemberState
    offset: int
    received: int
    """The bytes of all blobs that the node has ever received, since several may share its link."""


class MarkedNodes:
    """A set of nodes, each of which drops out of it after a time."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._until: dict[Address, float] = {}

    def add(self, node: Address, now: float) -> None:
        if node not in self._until:
            self._until = {other: end for other, end in self._until.items() if end > now}
        self._until[node] = now + self._seconds

    def has(self, node: Address, now: float) -> bool:
        return self._until.get(node, -inf) > now


@dataclass(eq=False)
class _MemberRecord:
    """One receiver of one blob."""

    address: Address
    last: MemberReport
    heard: float
    window_start: tuple[float, MemberReport]
    """The time and report from which its rate is being measured."""
    window: float = WINDOW_SECONDS
    source: Address | None = None
    """The source that it was last told. None is the keeper."""
    flowing: bool = False
    """Whether anything has come from that source."""
    best_rate: float = 0.0
    measured: bool = False
    """Whether a window has ended, so that `best_rate` means something."""
    relays: bool = True
    failed_sources: int = 0

    @property
    def done(self) -> bool:
        return self.last.state is MemberState.DONE


class _Chain:
    """The receivers of one blob, in order. Those that are done stay, as sources for latecomers."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.members: list[_MemberRecord] = []
        self.rotations = 0
        self.rotated_at = -inf

    def find(self, address: Address | None) -> _MemberRecord | None:
        return next((member for member in self.members if member.address == address), None)


class Chains:
    """The chains that one node keeps, and what they have shown about other nodes."""

    def __init__(self) -> None:
        self.changes = 0
        """Rises whenever a member's source may have changed."""
        self._chains: dict[str, _Chain] = BoundedDict(CHAINS)
        self._now = -inf
        self._best_rate = 0.0
        self._slow = MarkedNodes(SLOW_SECONDS)
        self._reached = MarkedNodes(UNREACHABLE_SECONDS)
        self._unreachable = MarkedNodes(UNREACHABLE_SECONDS)
        self._failed_once = MarkedNodes(UNREACHABLE_SECONDS)
        """Nodes that could not connect to a source. They get only those that others reached."""
        self._failed_twice = MarkedNodes(UNREACHABLE_SECONDS)
        """The fault is likely their own, so they read from the keeper."""

    def on_report(
        self, digest: str, size: int, node: Address, report: MemberReport, now: float
    ) -> bool:
        """A node joins by its first report. Returns whether this was a member's regular report."""
        if now - self._now > IDLE_SECONDS:
            self._chains.clear()
            self._best_rate = 0.0
        self._now = now
        chain = self._chains[digest] = self._chains.get(digest) or _Chain(size)
        member, state = chain.find(node), report.state
        if member and (
            member.done or report.offset < member.last.offset or state is MemberState.GAVE_UP
        ):
            self._remove(chain, member)  # it has ended, and may have begun again
            member = None
        if member:
            self._note(member, report)
        for other in [m for m in chain.members if not m.done and now - m.heard > SILENT_SECONDS]:
            self._remove(chain, other)
        if member is None:
            if state not in (MemberState.DONE, MemberState.GAVE_UP):
                self._append(chain, _MemberRecord(node, report, now, (now, report)))
        elif state is MemberState.RECEIVING:
            self._judge(chain, member)
            return True
        elif state is MemberState.DONE:
            self._end_window(member)
        else:
            self._on_failed_source(chain, member)
        return False

    def has_new_source(self, digest: str, node: Address) -> bool:
        chain = self._chains.get(digest)
        member = chain.find(node) if chain else None
        return bool(chain and member and self._source_for(chain, member) != member.source)

    def assign_source(self, digest: str, node: Address) -> Address | None:
        """The source to tell a member, or None for the keeper."""
        chain = self._chains.get(digest)
        if chain is None or (member := chain.find(node)) is None:
            return None
        if (source := self._source_for(chain, member)) != member.source:
            member.source, member.flowing = source, False
            member.window_start = member.heard, member.last
        return source

    # Order and sources

    def _source_for(self, chain: _Chain, member: _MemberRecord) -> Address | None:
        now = self._now
        if member.failed_sources >= FAILED_SOURCES or self._failed_twice.has(member.address, now):
            return None
        wary = self._failed_once.has(member.address, now)
        for other in reversed(chain.members[: chain.members.index(member)]):
            usable = other.relays and not self._unreachable.has(other.address, now)
            if usable and (not wary or self._reached.has(other.address, now)):
                return other.address
        return None

    def _append(self, chain: _Chain, member: _MemberRecord) -> None:
        """Puts it last, but ahead of the members that are slower."""
        place = len(chain.members)
        while place and self._is_slower(chain.members[place - 1], member):
            place -= 1
        chain.members.insert(place, member)
        self.changes += place < len(chain.members) - 1

    def _remove(self, chain: _Chain, member: _MemberRecord) -> None:
        chain.members.remove(member)
        self.changes += 1

    def _note(self, member: _MemberRecord, report: MemberReport) -> None:
        if report.offset > member.last.offset and not member.flowing:
            # The first report after a change of source may count bytes from the one before.
            member.flowing = member.last is not member.window_start[1] or not member.last.offset
            if member.flowing and member.source:
                self._reached.add(member.source, self._now)
        member.last, member.heard = report, self._now

    def _on_failed_source(self, chain: _Chain, member: _MemberRecord) -> None:
        member.failed_sources += 1
        if source := chain.find(member.source):
            source.relays = False
        if member.last.state is MemberState.SOURCE_UNREACHABLE and member.source:
            self._unreachable.add(member.source, self._now)
            again = self._failed_once.has(member.address, self._now)
            (self._failed_twice if again else self._failed_once).add(member.address, self._now)
        self.changes += 1

    # Slow members

    def _is_slow(self, member: _MemberRecord) -> bool:
        return self._slow.has(member.address, self._now)

    def _is_slower(self, one: _MemberRecord, other: _MemberRecord) -> bool:
        """A member that was found slow may only have stalled for a moment.

        A newcomer could never show that from behind a slow link, so it starts ahead.
        """
        if self._is_slow(one) and self._is_slow(other):
            newcomer = one.measured and not other.measured
            return not one.done and (newcomer or one.best_rate * SLOW_FACTOR < other.best_rate)
        return self._is_slow(one)

    def _end_window(self, member: _MemberRecord) -> float:
        """Returns the rate of the member's link during it."""
        since, first = member.window_start
        member.window_start = self._now, member.last
        rate = (member.last.received - first.received) / max(self._now - since, _SHORTEST_WINDOW)
        member.best_rate, member.measured = max(member.best_rate, rate), True
        self._best_rate = max(self._best_rate, rate)
        return rate

    def _judge(self, chain: _Chain, member: _MemberRecord) -> None:
        """At the end of each window, moves a member that holds up those behind it."""
        since, first = member.window_start
        seconds = self._now - since
        if seconds < (member.window if member.flowing else max(member.window, _STARTING_SECONDS)):
            return
        rate, gained = self._end_window(member), member.last.offset - first.offset
        source = chain.find(member.source)
        starved = (source.last.offset if source else chain.size) - member.last.offset <= gained
        behind = chain.members[chain.members.index(member) + 1 :]
        fair = max([self._best_rate, *(m.best_rate for m in behind if not m.done)]) / SLOW_FACTOR
        if not starved and rate < fair and rate < fair / self._readers_of(member.source):
            if source and source.done and not member.failed_sources:
                self._on_failed_source(chain, member)  # that may be the slow one, at sending
            self._slow.add(member.address, self._now)
            # If all have become slow, these two make the moves die down.
            member.window *= 2
            self._best_rate /= 2
            self._remove(chain, member)
            self._append(chain, member)
        elif source is None and self._may_be_a_slow_head(chain, member, rate):
            chain.rotations, chain.rotated_at = chain.rotations + 1, self._now
            self._remove(chain, member)
            if any(m.source == member.address and self._is_slow(m) for m in chain.members):
                chain.members.append(member)  # or it would be the head again
            else:
                self._append(chain, member)

    def _readers_of(self, source: Address | None) -> int:
        """How many nodes share that source's link."""
        members = (member for chain in self._chains.values() for member in chain.members)
        return len({m.address for m in members if m.source == source and not m.done})

    def _may_be_a_slow_head(self, chain: _Chain, head: _MemberRecord, rate: float) -> bool:
        """A slow head looks like a slow keeper, until another member has had its place.

        What the next member is behind by must be sent again, so that should be little, unless
        there is a long way to go.
        """
        left = chain.size - head.last.offset
        rate *= self._readers_of(None)  # what it would get if it had the keeper's link to itself
        long = left > rate * LONG_SECONDS
        again = long and self._now - chain.rotated_at >= WINDOW_SECONDS * 2**chain.rotations
        if (chain.rotations and not again) or left < rate * ROTATE_SECONDS:
            return False
        for member in chain.members:
            if member.source == head.address and member.flowing:
                behind = head.last.offset - member.last.offset - rate * (self._now - member.heard)
                return long or (behind < left / 10 and not self._is_slow(member))
        return False
