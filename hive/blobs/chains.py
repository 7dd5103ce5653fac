"""Decides from whom each receiver of a large blob reads it. There is no I/O here.

The node that was asked for the blob is the *keeper* of its chain. The first member reads from the
keeper and each other from the one before it, so every link carries the blob once each way.
"""

from collections import OrderedDict
from dataclasses import dataclass
from enum import Enum, auto
from math import inf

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
_CLOSE_SECONDS = 0.05
"""A member that is no further behind its source than this is held back by it."""


class Report(Enum):
    """What a member tells the keeper, besides its offset."""

    RECEIVING = auto()
    DONE = auto()
    GAVE_UP = auto()
    SOURCE_FAILED = auto()
    SOURCE_UNREACHABLE = auto()


class MarkedNodes:
    """A set of nodes, each of which drops out of it after a time."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._until: dict[Address, float] = {}

    def add(self, node: Address, now: float) -> None:
        self._until = {other: end for other, end in self._until.items() if end > now}
        self._until[node] = now + self._seconds

    def has(self, node: Address, now: float) -> bool:
        return self._until.get(node, -inf) > now


@dataclass(eq=False)
class _Member:
    """One receiver of one blob."""

    address: Address
    offset: int
    heard: float
    window_start: tuple[float, int]
    """The time and offset from which its rate is being measured."""
    window: float = WINDOW_SECONDS
    source: Address | None = None
    """The source that it was last told. None is the keeper."""
    done: bool = False
    relays: bool = True
    failed_sources: int = 0
    unreachable_sources: int = 0


class _Chain:
    """The receivers of one blob, in order. Those that are done stay, as sources for latecomers."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.members: list[_Member] = []
        self.best_rate = 0.0
        self.rotated = False

    def find(self, address: Address | None) -> _Member | None:
        return next((member for member in self.members if member.address == address), None)


class Chains:
    """The chains that one node keeps, and what they have shown about other nodes."""

    def __init__(self) -> None:
        self.changes = 0
        """Rises whenever a member's source may have changed."""
        self._chains: OrderedDict[str, _Chain] = OrderedDict()
        self._now = -inf
        self._slow = MarkedNodes(SLOW_SECONDS)
        self._unreachable = MarkedNodes(UNREACHABLE_SECONDS)
        self._confined = MarkedNodes(UNREACHABLE_SECONDS)
        """Nodes that failed to connect to several others, so the fault is likely theirs."""

    def on_report(
        self, digest: str, size: int, node: Address, offset: int, report: Report, now: float
    ) -> bool:
        """A node joins by its first report. Returns whether this was a member's regular report."""
        if now - self._now > IDLE_SECONDS:
            self._chains.clear()
        self._now = now
        chain = self._chain(digest, size)
        member = chain.find(node)
        if member and (member.done or offset < member.offset or report is Report.GAVE_UP):
            self._remove(chain, member)  # it has ended, and may have begun again
            member = None
        if member:
            member.offset, member.heard = offset, now
        for other in [m for m in chain.members if not m.done and now - m.heard > SILENT_SECONDS]:
            self._remove(chain, other)
        if member is None:
            if report not in (Report.DONE, Report.GAVE_UP):
                self._append(chain, _Member(node, offset, now, (now, offset)))
        elif report is Report.RECEIVING:
            self._judge(chain, member)
            return True
        elif report is Report.DONE:
            self._on_done(chain, member)
        else:
            self._on_failed_source(chain, member, report is Report.SOURCE_UNREACHABLE)
        return False

    def has_new_source(self, digest: str, node: Address) -> bool:
        chain = self._chains.get(digest)
        member = chain.find(node) if chain else None
        return bool(chain and member and self._source_address(chain, member) != member.source)

    def assign_source(self, digest: str, node: Address) -> Address | None:
        """The source to tell a member, or None for the keeper."""
        chain = self._chains.get(digest)
        if chain is None or (member := chain.find(node)) is None:
            return None
        if (source := self._source_address(chain, member)) != member.source:
            member.source, member.window_start = source, (member.heard, member.offset)
        return source

    def _chain(self, digest: str, size: int) -> _Chain:
        chain = self._chains.setdefault(digest, _Chain(size))
        self._chains.move_to_end(digest)
        if len(self._chains) > CHAINS:
            self._chains.popitem(last=False)
        return chain

    def _source_address(self, chain: _Chain, member: _Member) -> Address | None:
        if member.failed_sources >= FAILED_SOURCES or self._confined.has(member.address, self._now):
            return None
        before = reversed(chain.members[: chain.members.index(member)])
        return next((other.address for other in before if self._can_relay(other)), None)

    def _can_relay(self, member: _Member) -> bool:
        return member.relays and not self._unreachable.has(member.address, self._now)

    def _is_slow(self, member: _Member) -> bool:
        return self._slow.has(member.address, self._now)

    def _append(self, chain: _Chain, member: _Member) -> None:
        """Puts it last, but ahead of the slow members unless it is one."""
        place = len(chain.members)
        while place and not self._is_slow(member) and self._is_slow(chain.members[place - 1]):
            place -= 1
        chain.members.insert(place, member)
        self.changes += place < len(chain.members) - 1

    def _remove(self, chain: _Chain, member: _Member) -> None:
        chain.members.remove(member)
        self.changes += 1

    def _on_done(self, chain: _Chain, member: _Member) -> None:
        member.done = True
        since, start = member.window_start
        if start == 0 and self._now > since:  # the blob took less than one window
            chain.best_rate = max(chain.best_rate, chain.size / (self._now - since))

    def _on_failed_source(self, chain: _Chain, member: _Member, unreachable: bool) -> None:
        member.failed_sources += 1
        if source := chain.find(member.source):
            source.relays = False
        if unreachable and member.source:
            self._unreachable.add(member.source, self._now)
            member.unreachable_sources += 1
            if member.unreachable_sources > 1:
                self._confined.add(member.address, self._now)
        self.changes += 1

    def _judge(self, chain: _Chain, member: _Member) -> None:
        """At the end of each window, moves a member that holds up those behind it."""
        since, start = member.window_start
        if self._now - since < member.window:
            return
        member.window_start = self._now, member.offset
        received = member.offset - start
        rate = received / (self._now - since)
        chain.best_rate = max(chain.best_rate, rate)
        source = chain.find(member.source)
        available = (source.offset if source else chain.size) - member.offset
        if rate * SLOW_FACTOR < chain.best_rate and available > received:
            if source and source.done and member.window == WINDOW_SECONDS:
                source.relays = False  # it may be the one that is slow, at sending
            self._slow.add(member.address, self._now)
            # If all have become slow, these two make the moves die down.
            member.window *= 2
            chain.best_rate /= 2
        elif source is None and self._may_be_a_slow_head(chain, member, rate):
            chain.rotated = True
        else:
            return
        self._remove(chain, member)
        self._append(chain, member)

    def _may_be_a_slow_head(self, chain: _Chain, head: _Member, rate: float) -> bool:
        """A slow head looks like a slow keeper, until another member has had its place."""
        if chain.rotated or chain.size - head.offset < rate * ROTATE_SECONDS:
            return False
        return any(
            member.source == head.address
            and not self._is_slow(member)
            and member.offset + rate * (self._now - member.heard + _CLOSE_SECONDS) >= head.offset
            for member in chain.members
        )
