"""Being a job's home: taking its records from their authors, and serving those who watch it."""

from collections.abc import Callable, Collection, Sequence

from msgspec.structs import replace

from hive.overlord.core.context import OverlordContext, Route
from hive.overlord.core.replication.durability import Durability
from hive.overlord.core.replication.record_stream import RecordStream
from hive.overlord.core.replication.replica import Replica
from hive.overlord.core.scheduling.home_role import HomeRole
from hive.wire.messages import (
    Complete,
    Credit,
    Message,
    Progress,
    PutTask,
    Resync,
    Stop,
    Summary,
    Watch,
    Watching,
)
from hive.wire.records import Numbers, Record, RecordSet, Seal
from hive.wire.tasks import Demand

ABANDONED_SECONDS = 600.0
"""A job that still expects items is closed when its client has been silent for this long."""


class Home:
    def __init__(
        self, node: OverlordContext, copy: Replica, holders: Callable[[], Collection[str]]
    ) -> None:
        self.copy = copy
        self.safety = Durability(node, copy, holders)
        self.dispatch: HomeRole | None = None
        """None while the job is finished."""
        self._node = node
        self._since = node.world.now()
        self._client_heard: float | None = None
        self._told: tuple[object, ...] = ()

    def close(self) -> None:
        self.safety.closed = True
        self.copy.cut_off(lambda name: True)

    def on_spoke_message(self, route: Route, message: Message) -> None:
        if isinstance(message, Complete):
            self._take(message.records, route)
        elif isinstance(message, PutTask):
            if not message.tasks:
                self._client_heard = self._node.world.now()
                self._take(message.records, route)
            elif self.dispatch:
                self.dispatch.on_subtasks(route, message.tasks)
        elif isinstance(message, Stop) and self.dispatch:
            self.dispatch.on_abandoned(route, message.tasks)
        elif isinstance(message, Watch):
            self._watch(route, message.have)
        elif isinstance(message, Credit) and route in self.copy.watchers:
            self.copy.watchers[route].credit(message.weight)
        elif isinstance(message, Progress):
            for watcher in self.copy.watchers:
                self._node.tell(watcher, message)

    def seal_if_abandoned(self) -> None:
        ledger, world = self.copy.ledger, self._node.world
        silent = world.now() - (self._client_heard or self._since) > ABANDONED_SECONDS
        if self.dispatch and ledger.total is None and silent and not ledger.abandoned:
            self._take([Record(world.random.randbytes(8).hex(), 0, Seal(None))], None)

    def announce(self) -> None:
        """Tells the watchers, if anything has changed that they cannot work out themselves."""
        ledger = self.copy.ledger
        news = ledger.state, ledger.round, self._waiting_for()
        if news != self._told:
            self._told = news
            for route, feed in self.copy.watchers.items():
                if feed.live:
                    self._node.tell(route, Watching(self.summary(), current=True))

    def summary(self) -> Summary:
        ledger = self.copy.ledger
        assert ledger.opening is not None
        replicas = [name for name, m in self.copy.mirrors.items() if m.stored.covers(m.due)]
        return Summary(
            job=self.copy.job,
            kind=ledger.spec.kind,
            title=ledger.spec.title,
            state=ledger.state,
            total=max(len(ledger.known), ledger.total or 0),
            sealed=ledger.total is not None,
            succeeded=len(ledger.done) - len(ledger.failed),
            failed=len(ledger.failed),
            subtasks=ledger.subtasks,
            round=ledger.round,
            created=ledger.opening.at,
            updated=ledger.updated,
            home=self._node.name,
            holders=tuple(sorted([self._node.name, *replicas])),
            waiting_for=self._waiting_for(),
        )

    def _take(self, records: Sequence[Record], author: Route | None) -> None:
        if records:
            now = self._node.world.wall()
            self.copy.take([replace(record, at=now) for record in records], author)

    def _watch(self, route: Route, have: Numbers | None) -> None:
        copy, node = self.copy, self._node
        if old := copy.watchers.pop(route, None):
            old.close()
        if have is None:
            return
        if copy.ledger.opening is None:  # its blobs are still on their way
            node.world.later(0.2, lambda: node.tell(route, Resync(copy.job)))
            return
        node.tell(route, Watching(self.summary(), False, copy.ledger.contested.spans()))
        feed = copy.watchers[route] = RecordStream(
            copy.job,
            node.journal,
            copy.ledger.have,
            RecordSet(have),
            lambda message: node.tell(route, message),
            on_live=lambda: node.tell(route, Watching(self.summary(), current=True)),
        )
        feed.pump()

    def _waiting_for(self) -> str:
        node = self._node
        if self.dispatch is None:
            return ""
        if node.disk_trouble and not node.keepers():
            return f"room on the disk of {node.name} ({node.disk_trouble})"
        pool = self.dispatch.pool
        if not pool.lanes:
            stranded = not (
                self._client_heard or pool.entries or pool.paused or self.dispatch.backlog
            )
            return "its client, or an overlord with the rest of its items" if stranded else ""
        offers = [*node.offers]
        offers += [offer for p in node.ring.peers.values() if p.load for offer in p.load.offers]
        runnable = pool.kinds(offers)
        for kind, lane in pool.lanes.items():
            if lane and kind not in runnable:
                return _describe(kind.demand, pool.brief.spec.python) if offers else "a drone"
        return ""


def _describe(demand: Demand, python: str) -> str:
    wants = [f"{demand.cpus} slots"] * (demand.cpus > 1)
    wants += [f"{name}={amount}" for name, amount in demand.needs]
    wants += [f"Python {python}"] * bool(python)
    return f"a drone with {' and '.join(wants)}"
