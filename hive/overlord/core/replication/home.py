"""Being a job's home: taking its records from their authors, and serving those who watch it."""

from collections.abc import Sequence
from functools import partial
from typing import assert_never

from msgspec.structs import replace

from hive.overlord.core.context import OverlordContext, Route
from hive.overlord.core.replication.durability import Durability
from hive.overlord.core.replication.record_stream import RecordStream
from hive.overlord.core.replication.replica import Replica
from hive.overlord.core.replication.replica_index import ReplicaIndex
from hive.overlord.core.scheduling.home_role import HomeRole
from hive.overlord.core.scheduling.roles import JobRoles
from hive.wire import decisions
from hive.wire.messages import (
    Complete,
    Credit,
    KeepAlive,
    Progress,
    Publish,
    Resync,
    Submit,
    Summary,
    Unpublish,
    Watch,
    Watching,
)
from hive.wire.records import Numbers, Record, RecordSet, Seal
from hive.wire.tasks import Demand

ABANDONED_SECONDS = 600.0
"""A job that still expects items is closed when its client has been silent for this long."""

ForHome = Submit | KeepAlive | Complete | Publish | Unpublish | Watch | Credit | Progress
"""What spokes say to a job's home, wherever that is."""


class Home:
    """What an overlord does for a job while it is that job's home."""

    def __init__(
        self, context: OverlordContext, replica: Replica, index: ReplicaIndex, roles: JobRoles
    ) -> None:
        self.replica = replica
        self.durability = Durability(context, replica, partial(index.holders, replica.job))
        self._context = context
        self._roles = roles
        self._since = context.world.now()
        self._client_heard: float | None = None
        self._told: tuple[object, ...] = ()

    @property
    def role(self) -> HomeRole | None:
        """What lends the job's tasks. There is none while the job is finished."""
        role = self._roles.role(self.replica.job)
        return role if isinstance(role, HomeRole) else None

    def close(self) -> None:
        self.durability.close()
        self.replica.cut_off(lambda name: True)

    def on_spoke_message(self, route: Route, message: ForHome) -> None:
        """A finished job's subtask, or credit for a stream that has ended, needs nothing done."""
        match message:
            case Complete():
                self._take(message.records, route)
            case Submit():
                self._client_heard = self._context.world.now()
                self._take(message.records, route)
            case KeepAlive():
                self._client_heard = self._context.world.now()
            case Publish():
                if role := self.role:
                    role.subtasks.on_published(route, message.tasks)
            case Unpublish():
                if role := self.role:
                    role.subtasks.on_unpublished(route, message.tasks)
            case Watch():
                self._watch(route, message.have)
            case Credit():
                if stream := self.replica.watchers.get(route):
                    stream.credit(message.weight)
            case Progress():
                for watcher in self.replica.watchers:
                    self._context.tell(watcher, message)
            case _:
                assert_never(message)

    def seal_if_abandoned(self) -> None:
        state, world = self.replica.state, self._context.world
        silent = world.now() - (self._client_heard or self._since) > ABANDONED_SECONDS
        if self.role and state.total is None and silent and not state.abandoned:
            self._take([Record(world.random.randbytes(8).hex(), 0, Seal(None))], None)

    def announce(self) -> None:
        """Tells the watchers, if anything has changed that they cannot work out themselves."""
        state = self.replica.state
        news = state.status, state.round, self._waiting_for()
        if news != self._told:
            self._told = news
            decisions.note(self.replica.job, "%s, waiting for %s", news[0], news[2] or "nothing")
            for route, stream in self.replica.watchers.items():
                if stream.live:
                    self._context.tell(route, Watching(self.summary(), current=True))

    def summary(self) -> Summary:
        state = self.replica.state
        assert state.opening is not None
        replicas = [name for name, m in self.replica.peers.items() if m.stored.covers(m.due)]
        return Summary(
            job=self.replica.job,
            kind=state.spec.kind,
            title=state.spec.title,
            state=state.status,
            total=max(len(state.known), state.total or 0),
            sealed=state.total is not None,
            succeeded=len(state.done) - len(state.failed),
            failed=len(state.failed),
            subtasks=state.subtasks,
            round=state.round,
            created=state.opening.at,
            updated=state.updated,
            home=self._context.name,
            holders=tuple(sorted([self._context.name, *replicas])),
            waiting_for=self._waiting_for(),
        )

    def _take(self, records: Sequence[Record], author: Route | None) -> None:
        if records:
            now = self._context.world.wall()
            self.replica.take([replace(record, at=now) for record in records], author)

    def _watch(self, route: Route, have: Numbers | None) -> None:
        replica, context = self.replica, self._context
        if old := replica.watchers.pop(route, None):
            old.close()
        if have is None:
            return
        if replica.state.opening is None:  # its blobs are still on their way
            context.world.later(0.2, lambda: context.tell(route, Resync(replica.job)))
            return
        context.tell(route, Watching(self.summary(), False, replica.state.contested.spans()))
        stream = replica.watchers[route] = RecordStream(
            replica.job,
            context.journal,
            replica.state.have,
            RecordSet(have),
            lambda message: context.tell(route, message),
            on_live=lambda: context.tell(route, Watching(self.summary(), current=True)),
        )
        stream.pump()

    def _waiting_for(self) -> str:
        context, role = self._context, self.role
        if role is None:
            return ""
        if context.disk_trouble and not context.candidates():
            return f"room on the disk of {context.name} ({context.disk_trouble})"
        queue = role.queue
        if not queue.lanes:
            stranded = not (self._client_heard or queue.entries or queue.paused or role.backlog)
            return "its client, or an overlord with the rest of its items" if stranded else ""
        offers = [*context.offers]
        offers += [offer for p in context.ring.peers.values() if p.load for offer in p.load.offers]
        runnable = queue.kinds(offers)
        for kind, lane in queue.lanes.items():
            if lane and kind not in runnable:
                return _describe(kind.demand, queue.job_round.spec.python) if offers else "a drone"
        return ""


def _describe(demand: Demand, python: str) -> str:
    wants = [f"{demand.cpus} slots"] * (demand.cpus > 1)
    wants += [f"{name}={amount}" for name, amount in demand.needs]
    wants += [f"Python {python}"] * bool(python)
    return f"a drone with {' and '.join(wants)}"
