"""At a job's home: moves the job's last unstarted tasks between overlords until they start.

A job gets its share of an overlord's slots only while it has a task queued there, and nobody knows
where a slot will come free next. In a full hive no slot is ever idle, so nothing else would move a
task that is queued where all the running tasks are long.
"""

from math import inf

from hive.overlord.core.context import OverlordContext
from hive.overlord.core.scheduling import rebalancing
from hive.overlord.core.scheduling.job_queue import JobQueue
from hive.overlord.core.scheduling.lender import MANY_JOBS, Lender
from hive.overlord.core.scheduling.takers import Borrower

STAY_SECONDS = 2.0
LONGEST_STAY_SECONDS = 16.0
"""The time between moves doubles until a task ends. It also grows with the number of jobs."""


class Circulation:
    """Recalls tasks from a borrower that has some queued, for an overlord that has none."""

    def __init__(self, context: OverlordContext, lender: Lender, queue: JobQueue) -> None:
        self._context = context
        self._lender = lender
        self._queue = queue
        self._stay = STAY_SECONDS
        self._ended = 0
        self._tried: dict[str, float] = {}
        """By overlord: when it last had a task queued, or was chosen to have one."""
        self._due = False
        self._closed = False

    def close(self) -> None:
        self._closed = True
        self._queue.last_task_for = ""

    def after_lending(self) -> None:
        queue = self._queue
        if not self._due and (queue.last_task_for or (not queue.queued and self._with_spare())):
            self._due, self._ended = True, queue.ended
            crowding = max(1.0, len(self._lender.queues) / MANY_JOBS)
            self._context.world.later(self._stay * crowding, self._move)

    def _move(self) -> None:
        queue, random = self._queue, self._context.world.random
        if self._closed:
            return
        self._due, queue.last_task_for = False, ""
        stalled = queue.ended == self._ended
        self._stay = min(2 * self._stay, LONGEST_STAY_SECONDS) if stalled else STAY_SECONDS
        spare, lacking = self._with_spare(), self._lacking()
        if lacking and (spare or queue.queued):
            queue.last_task_for = min(lacking, key=lambda name: self._tried.get(name, -inf))
            for name in (queue.last_task_for, *(borrower.name for borrower in spare)):
                self._tried[name] = self._context.world.now()
            if not queue.queued:
                demand = queue.job_round.spec.options.demand
                rebalancing.recall(random.choice(spare), queue.job, demand, "another has none")
        self._lender.wake(queue)

    def _with_spare(self) -> list[Borrower]:
        demand = self._queue.job_round.spec.options.demand
        borrowers = self._queue.borrowers.values()
        return [b for b in borrowers if b.request and demand in b.request.spare and not b.recalled]

    def _lacking(self) -> list[str]:
        """The overlords whose drones could run one of the job's root tasks, and that have none."""
        context, queue = self._context, self._queue
        offers = {} if queue.queued else {context.name: tuple(context.workers.values())}
        for name, borrower in queue.borrowers.items():
            peer, asked = context.ring.peers.get(name), borrower.request
            if peer and peer.load and asked and asked.low and not asked.spare:
                offers[name] = peer.load.offers
        demand = queue.job_round.spec.options.demand
        return [name for name, own in offers.items() if any(queue.fits(o, demand) for o in own)]
