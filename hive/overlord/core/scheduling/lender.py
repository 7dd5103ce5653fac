"""Decides which queued task goes to which drone or borrower."""

from collections.abc import Callable, Sequence
from itertools import count

from hive.overlord.core.context import OverlordContext
from hive.overlord.core.scheduling import rebalancing
from hive.overlord.core.scheduling.job_queue import JobQueue, TaskKind
from hive.overlord.core.scheduling.takers import Borrower, RegisteredDrone, Taker
from hive.wire import decisions
from hive.wire.codec import batches
from hive.wire.messages import PutTask
from hive.wire.tasks import Offer, Task

MANY_JOBS = 32
SECONDS_PER_JOB = 2e-4
"""With many jobs, going through them all is put off in proportion, to bound its share of time."""


class Lender:
    """Lends the tasks of every job's queue, in turns that `wake` asks for."""

    def __init__(self, context: OverlordContext, after_lending: Callable[[str], None]) -> None:
        """`after_lending` is called with each job, for its queue to be refilled."""
        self.queues: dict[str, JobQueue] = {}
        self.drones: dict[str, RegisteredDrone] = {}
        self._context = context
        self._after_lending = after_lending
        self._serials = count(1)
        self._grants: dict[tuple[Taker, JobQueue], list[Task]] = {}
        self._speculation_due = False
        self._follow_up_due = False

    def wake(self) -> None:
        self._context.world.soon(self._lend)

    def lose(self, taker: Taker, grace: float, queues: Sequence[JobQueue] | None = None) -> None:
        """Its loans expire, unless they have been claimed by then."""

        def expire() -> None:
            for queue in self.queues.values() if queues is None else queues:
                queue.expire(taker)
            self.wake()

        taker.lost = True
        self._context.world.later(grace, expire)
        self.wake()

    def _lend(self) -> None:
        if waiting := [q for q in self.queues.values() if q.queued and not q.paused]:
            asking = [drone for drone in self.drones.values() if drone.asking]
            self._fill_slots(asking, waiting)
            for queue in waiting:
                self._lend_to_idle_borrowers(queue)
            for drone in asking:
                self._lend_ahead(drone, waiting)
            for queue in waiting:
                self._lend_to_low_borrowers(queue)
            self._send_grants()
        if len(self.queues) <= MANY_JOBS:
            self._context.world.soon(self._follow_up)
        elif not self._follow_up_due:
            self._follow_up_due = True
            self._context.world.later(len(self.queues) * SECONDS_PER_JOB, self._follow_up)

    def _follow_up(self) -> None:
        """Refills the queues, and finds work for the slots that are still idle."""
        self._follow_up_due = False
        for queue in list(self.queues.values()):
            self._after_lending(queue.job)
            queue.drop_empty_lanes()
            if queue.entries and not queue.paused:
                idle = rebalancing.idle_takers(self.drones.values(), queue)
                if idle:
                    rebalancing.recall_for(idle, self.drones.values(), queue)
                if idle and queue.job_round.spec.speculate:
                    self._speculate(queue, idle)

    def _fill_slots(self, asking: list[RegisteredDrone], waiting: list[JobQueue]) -> None:
        """One task to each drone in turn, so that a small job spreads over machines."""
        while asking := [drone for drone in asking if self._fill_slot(drone, waiting)]:
            pass

    def _fill_slot(self, drone: RegisteredDrone, waiting: list[JobQueue]) -> bool:
        for queue in self._ranked(drone, waiting) if drone.free.slots else ():
            for kind in queue.kinds([drone.free], drone.takes_roots(queue.job)):
                if self._grant(drone, queue, kind, 1):
                    drone.free = drone.free.less(kind.demand)
                    return True
        return False

    def _lend_ahead(self, drone: RegisteredDrone, waiting: list[JobQueue]) -> None:
        """Gives it the tasks that it wants to have queued, and one of a job that it lacks."""
        asked = drone.request
        busy_with = [self.queues[job] for job in drone.job_requests if job in self.queues]
        backlogs = sum(bool(wanted.spare) for wanted in asked.jobs)
        # A drone that always has prefetched, spawned or small tasks to run never offers the free
        # slots that another job needs. One queued task lets it take turns between the jobs.
        may_wait = backlogs <= drone.offer.slots and (
            asked.free.slots > 0 or any(wanted.ahead or wanted.spare for wanted in asked.jobs)
        )
        for queue in self._ranked(drone, waiting):
            wanted = drone.job_requests.get(queue.job)
            most = wanted.ahead if wanted else 0
            if (
                not most
                and may_wait
                and not (wanted and wanted.spare)
                and (drone, queue) not in self._grants
                and any(
                    other is not queue and other.rank[0] >= queue.rank[0] for other in busy_with
                )
            ):
                most, may_wait = 1, False
            for kind in queue.kinds([drone.offer], drone.takes_roots(queue.job)) if most else ():
                share = len(queue.lanes[kind]) // (len(self.drones) + len(queue.borrowers))
                most -= self._grant(drone, queue, kind, min(most, max(1, share)))

    def _lend_to_idle_borrowers(self, queue: JobQueue) -> None:
        for borrower in queue.borrowers.values():
            if borrower.asking and (asked := borrower.request):
                slots = sum(offer.slots for offer in (*asked.idle, *asked.crowded))
                kinds = queue.kinds(asked.crowded, roots=False) + queue.kinds(asked.idle)
                for kind in dict.fromkeys(kinds):
                    slots -= self._grant(borrower, queue, kind, slots)

    def _lend_to_low_borrowers(self, queue: JobQueue) -> None:
        for borrower in queue.borrowers.values():
            if borrower.asking and borrower.request and borrower.request.low:
                for kind in queue.kinds(self._offers_of(borrower)):
                    half = queue.take_half(kind, borrower, self._context.world.now())
                    if not self._note_grant(borrower, queue, half):
                        self._grant(borrower, queue, kind, 1)  # copies go out one by one

    def _ranked(self, drone: RegisteredDrone, waiting: list[JobQueue]) -> list[JobQueue]:
        wanted = [queue for queue in waiting if drone.takes(queue.job)]
        return sorted(wanted, key=lambda queue: queue.rank) if len(wanted) > 1 else wanted

    def _offers_of(self, borrower: Borrower) -> Sequence[Offer]:
        peer = self._context.ring.peers.get(borrower.name)
        return peer.load.offers if peer and peer.load else ()

    def _grant(self, taker: Taker, queue: JobQueue, kind: TaskKind, most: int) -> int:
        def rivals() -> set[str]:
            offers = [(d.name, [d.offer]) for d in self.drones.values() if d.willing]
            offers += [(b.name, list(self._offers_of(b))) for b in queue.borrowers.values()]
            return {name for name, own in offers if any(queue.fits(o, kind.demand) for o in own)}

        tasks = queue.take(kind, most, taker, self._context.world.now(), rivals)
        return self._note_grant(taker, queue, tasks)

    def _note_grant(self, taker: Taker, queue: JobQueue, tasks: list[Task]) -> int:
        if tasks:
            queue.served = next(self._serials)
            self._grants.setdefault((taker, queue), []).extend(tasks)
        return len(tasks)

    def _send_grants(self) -> None:
        grants, self._grants = self._grants, {}
        for (taker, queue), tasks in grants.items():
            taker.asking = False
            decisions.note_tasks(queue.job, (task.id for task in tasks), "lent to %s", taker.name)
            for batch in batches(tasks):
                taker.serial = next(self._serials)
                job_round = queue.job_round if isinstance(taker, RegisteredDrone) else None
                taker.send(PutTask(queue.job, batch, taker.serial, job_round))

    def _speculate(self, queue: JobQueue, idle: list[rebalancing.IdleTaker]) -> None:
        for taker, task in rebalancing.lend_stragglers(idle, queue, self._context.world.now()):
            self._note_grant(taker, queue, [task])
        self._send_grants()
        if not self._speculation_due:
            self._speculation_due = True
            self._context.world.later(rebalancing.STRAGGLER_SECONDS / 4, self._speculate_again)

    def _speculate_again(self) -> None:
        self._speculation_due = False
        self.wake()
