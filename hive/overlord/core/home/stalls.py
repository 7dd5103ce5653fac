"""At a job's home: finds out whether the tuples that tasks wait for can still come.

While tasks wait, the home asks every drone twice a second what the job's tasks are doing there. If
none is at work, crowded drones start more of them. It is a deadlock only if every drone has
answered that all its tasks are blocked, these are all the tasks that the job will ever have, and
nothing has happened at the home since it asked.
"""

from hive.overlord.core.context import OverlordContext, Route
from hive.overlord.core.home.backlog import Backlog
from hive.overlord.core.home.tuple_space import HomeSpace
from hive.overlord.core.replication.replica import Replica
from hive.overlord.core.scheduling.job_queue import JobQueue
from hive.wire import decisions
from hive.wire.messages import AskStalled, Stalled, short_id
from hive.wire.records import Notice
from hive.wire.tasks import ID_PART_BYTES

ROUND_SECONDS = 0.5
NOTICE_SECONDS = 10.0
"""The user is told, once, when tasks wait and no tuple has come or gone for this long."""
_PATTERNS = 10
"""Named in one message. The rest are counted."""


class StallWatch:
    """Owns a job's space, and runs the rounds of questions while tasks wait in it."""

    def __init__(
        self,
        context: OverlordContext,
        replica: Replica,
        queue: JobQueue,
        backlog: Backlog,
        is_new: bool,
    ) -> None:
        self.space = HomeSpace(context, replica, is_new, self._on_wait)
        self._context = context
        self._replica = replica
        self._queue = queue
        self._backlog = backlog
        self._request = 0
        self._answers: dict[Route, Stalled | None] = {}
        self._blocked: dict[Route, Stalled] = {}
        self._before: object = None
        self._has_waited = self._ticking = self._has_told = False

    def on_answer(self, route: Route, answer: Stalled) -> None:
        if answer.request == self._request and route in self._answers:
            self._answers[route] = answer
            if answer.blocked:
                self._blocked[route] = answer
            if len(self._blocked) == len(self._answers) and (text := self._deadlock()):
                decisions.note(self._queue.job, "%s", text)
                self._answers = {}
                self.space.end_waits(text)

    def _on_wait(self) -> None:
        self._has_waited = True
        if not self._ticking:
            self._ticking = True
            self._context.world.later(ROUND_SECONDS, self._tick)

    def _tick(self) -> None:
        context, space = self._context, self.space
        waits = any(taker.waits for taker in space.takers.values())
        self._ticking = (waits or self._has_waited) and not space.closed
        self._has_waited = False
        answers, self._answers, self._blocked = self._answers, {}, {}
        if not self._ticking:
            return
        context.world.later(ROUND_SECONDS, self._tick)
        all_wait = bool(answers) and all(each and not each.working for each in answers.values())
        # A random number, as an answer to an earlier home may still be on its way.
        self._request, self._before = context.world.random.getrandbits(60), self._activity()
        self._answers = dict.fromkeys(self._drones())
        for route in self._answers:
            context.tell(route, AskStalled(self._queue.job, self._request, all_wait))
        if not self._has_told and context.world.now() - space.changed_at >= NOTICE_SECONDS:
            self._tell_user()

    def _drones(self) -> list[Route]:
        context = self._context
        routes = [Route(context.name, name) for name in context.addresses]
        for peer in context.ring.peers.values():
            routes += (
                [Route(peer.name, name) for name, _ in peer.load.addresses] if peer.load else []
            )
        return routes

    def _activity(self) -> object:
        queue = self._queue
        return self.space.events, queue.served, queue.ended, len(queue.entries)

    def _deadlock(self) -> str:
        """The error for the waiting tasks, if they can only wait for ever."""
        answers = self._blocked
        takers, state, queue = self.space.takers, self._replica.state, self._queue
        waits = {route: len(taker.waits) for route, taker in takers.items() if taker.waits}
        if (
            self._activity() != self._before
            or not (self._context.is_steady and self.space.is_settled and waits)
            or answers.keys() != set(self._drones())
            or waits != {route: each.questions for route, each in answers.items() if each.questions}
        ):
            return ""
        unended = {short_id(id) for id in queue.entries}
        if not all(unended.issuperset(each.awaited) for each in answers.values()):
            return ""  # An outcome is on its way to a parent.
        started = {id for each in answers.values() for id in each.tasks}
        has_all_items = state.total is not None and len(state.known) >= state.total
        unstarted = self._backlog or unended - started or any(e.queued for e in answers.values())
        if has_all_items and not unstarted:
            return f"Every task of the job waits, so no tuple can come for {self._patterns()}."
        only_roots = all(short_id(id) in started for id in queue.entries if len(id) > ID_PART_BYTES)
        if unstarted and all(e.full or (e.no_memory and only_roots) for e in answers.values()):
            return (
                f"Every task that has started waits, for {self._patterns()}, and no drone has room "
                "for more waiting tasks. Put the tasks that add these tuples first."
            )
        return ""

    def _patterns(self) -> str:
        takers = self.space.takers.values()
        texts = list({text: None for taker in takers for _, text in taker.waits.values() if text})
        more = f" and {len(texts) - _PATTERNS:,} more" if len(texts) > _PATTERNS else ""
        return ", ".join(texts[:_PATTERNS]) + more

    def _tell_user(self) -> None:
        if patterns := self._patterns():
            self._has_told = True
            text = f"no tuple has come for {NOTICE_SECONDS:g} s, and tasks wait for {patterns}"
            self._replica.notify(Notice("info", text))
