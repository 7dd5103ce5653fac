"""Being a job's home: taking its records from their authors, and serving those who watch it."""

from functools import partial

from msgspec.structs import replace

from hive.overlord.core.context import OverlordContext, Route
from hive.overlord.core.home.durability import Durability
from hive.overlord.core.home.home_role import ForRole, HomeRole
from hive.overlord.core.home.lost_results import LostResults
from hive.overlord.core.home.package_relay import answer_about_packages
from hive.overlord.core.home.presence import ClientTracker
from hive.overlord.core.home.waiting import describe_needs, why_waiting
from hive.overlord.core.replication.record_stream import RecordStream
from hive.overlord.core.replication.replica import Arrival, Replica
from hive.overlord.core.replication.replica_index import ReplicaIndex
from hive.overlord.core.scheduling.roles import JobRoles
from hive.wire import decisions
from hive.wire import messages as m
from hive.wire.ranges import Ranges, spans_of
from hive.wire.records import Open, RecordSet

OPENING_SECONDS = 0.2
"""How soon a watcher asks again, when the job's Open record is still waiting for its blobs."""
HOLDER_PREFETCH_SECONDS = 0.15
"""The holders fetch an item that is being uploaded once its drone is ahead of them in the chain."""

ForHome = (
    m.Submit
    | m.KeepAlive
    | m.Leave
    | m.Complete
    | m.Watch
    | m.Credit
    | m.HasValues
    | m.ResultsComing
    | m.PutCheckpoint
    | m.AskCheckpoints
    | m.Progress
    | m.Preparing
    | m.AskPackages
    | m.Refusal
    | ForRole
)
"""What spokes say to a job's home, wherever that is."""


class Home:
    """What an overlord does for a job while it is that job's home."""

    def __init__(
        self, context: OverlordContext, replica: Replica, index: ReplicaIndex, roles: JobRoles
    ) -> None:
        self.replica = replica
        self.durability = Durability(context, replica, partial(index.holders, replica.job))
        self.client = ClientTracker(context, replica)
        self.lost_results = LostResults(context, replica)
        self._context = context
        self._index = index
        self._roles = roles
        self._watches: dict[Route, int] = {}  # the number of each watcher's request
        self._told: tuple[object, ...] = ()

    @property
    def role(self) -> HomeRole | None:
        """What lends the job's tasks. There is none while the job is finished."""
        role = self._roles.role(self.replica.job)
        return role if isinstance(role, HomeRole) else None

    def close(self) -> None:
        for part in (self.durability, self.client, self.lost_results):
            part.close()
        self.replica.cut_off(lambda name: True)

    def on_spoke_message(self, route: Route, message: ForHome) -> None:
        match message:
            case m.Complete():
                self._take(message, route)
            case m.Submit():
                if any(isinstance(record.head, Open) for record in message.records):
                    self.client.on_heard(route)
                if not message.echo and (stream := self.replica.watchers.get(route)):
                    stream.leave_out(message.records)
                self._take(message, route)
            case m.KeepAlive():
                self.client.on_heard(route)
            case m.Leave():
                self.client.on_leave(route, "gone" if message.inferred else "left")
            case m.Watch():
                self._watch(route, message)
                if message.have is None and (role := self.role):  # as when a drone has gone
                    role.lose_spokes(route.__eq__)
            case m.Credit():
                if stream := self.replica.watchers.get(route):  # or else the stream has ended
                    stream.credit(message.weight)
            case m.AskPackages():
                state = self.replica.state
                answer_about_packages(self._context, state, self.client, route, message)
            case m.Progress() | m.Preparing() | m.Refusal():
                for watcher in self.replica.watchers:
                    self._context.tell(watcher, message)
            case m.ResultsComing():
                for watcher, stream in self.replica.watchers.items():
                    if stream.live:  # or else it is behind, and its disk should not fill meanwhile
                        self._context.tell(watcher, message)
            case m.PutCheckpoint() | m.AskCheckpoints() if self.replica.state.opening is None:
                self._ask_again_soon(route)
            case m.PutCheckpoint():
                self.replica.checkpoints.offer(message.checkpoint, route)
            case m.AskCheckpoints():
                self.replica.checkpoints.look_up(route, message.tasks)
            case m.HasValues():
                self._tell_unneeded(route, Ranges(message.roots))
            case m.ItemComing():
                self._tell_role(route, message)
                self._context.world.later(
                    HOLDER_PREFETCH_SECONDS, partial(self._tell_holders, route, message)
                )
            case _:
                self._tell_role(route, message)

    def _tell_holders(self, client: Route, coming: m.ItemComing) -> None:
        for holder in self.replica.peers:
            if holder != client.overlord:  # which the client uploads to
                self._context.ring.send(holder, m.Prefetch(coming.job, tuple(dict(coming.blobs))))

    def announce(self) -> None:
        """Tells the watchers, if anything has changed that they cannot work out themselves."""
        state = self.replica.state
        waiting_for = self._waiting_for()
        news = state.status, state.final_status, state.round, state.total is None, waiting_for
        if news != self._told:
            self._told = news
            decisions.note(
                self.replica.job, "%s, waiting for %s", news[0], waiting_for or "nothing"
            )
            for route, stream in self.replica.watchers.items():
                if stream.live:
                    self._tell_summary(route, current=True)

    def summary(self) -> m.Summary:
        job, state = self.replica.job, self.replica.state
        assert state.opening is not None
        filled = [
            name
            for name, peer in self.replica.peers.items()
            if peer.stored.covers(peer.due) and self._index.is_checked(job, name)
        ]
        return m.Summary(
            job=job,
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
            holders=tuple(sorted([self._context.name, *filled])),
            waiting_for=self._waiting_for(),
            owner=state.spec.owner,
            priority=state.spec.priority,
            needs=describe_needs(state.spec.options.demand, state.spec.python),
            started=state.started,
            withdrawn=state.withdrawn,
            figures=state.figures,
        )

    def _take(self, message: m.Submit | m.Complete, author: Route) -> None:
        now = self._context.world.wall()
        records = [replace(record, at=now) for record in message.records]
        follows = isinstance(message, m.Complete) and message.follows
        self.replica.take(Arrival(records, author, lost=message.lost, follows=follows))

    def _tell_role(self, route: Route, message: ForRole) -> None:
        """A finished job has no tasks, so only a drone that waits for an answer needs one."""
        if role := self.role:
            role.on_spoke_message(route, message)
        elif self.replica.state.opening is None:
            self._ask_again_soon(route)
        elif isinstance(message, m.AskVerdict):
            self._context.tell(route, m.StopJob(message.job))
        elif isinstance(message, m.AskCopies):
            self._context.tell(route, m.CopiesReady(message.job, message.request))

    def _tell_unneeded(self, route: Route, roots: Ranges) -> None:
        state = self.replica.state
        is_over = state.opening is not None and state.status != "running"
        ended = [index for index in roots if is_over or index in state.done]
        succeeded = {index for index in ended if index in state.done and index not in state.failed}
        stopped = spans_of(index for index in ended if index not in succeeded)
        self._context.tell(route, m.ValuesUnneeded(self.replica.job, spans_of(succeeded), stopped))

    def _ask_again_soon(self, route: Route) -> None:
        context, resync = self._context, m.Resync(self.replica.job)
        context.world.later(OPENING_SECONDS, lambda: context.tell(route, resync))

    def _watch(self, route: Route, watch: m.Watch) -> None:
        replica, context = self.replica, self._context
        replica.remove_watcher(route)
        self._watches = {each: self._watches[each] for each in replica.watchers}
        if watch.have is None:
            return
        if replica.state.opening is None:
            self._ask_again_soon(route)
            return
        self._watches[route] = watch.request
        self._tell_summary(route, current=False)
        stream = RecordStream(
            replica.job,
            context.journal,
            replica.state,
            RecordSet(watch.have),
            lambda message: context.tell(route, message),
            on_live=lambda: self._tell_summary(route, current=True),
            check=self.lost_results.check if watch.blobs else lambda records, then: then(),
            with_tuples=False,
        )
        replica.add_watcher(route, stream)
        stream.pump()

    def _tell_summary(self, route: Route, current: bool) -> None:
        state = self.replica.state
        contested = () if current else state.contested.spans()
        provisional = state.status != state.final_status
        watching = m.Watching(self.summary(), current, contested, self._watches[route], provisional)
        self._context.tell(route, watching)

    def _waiting_for(self) -> str:
        role = self.role
        return why_waiting(self._context, self.replica.state, role, self.client) if role else ""
