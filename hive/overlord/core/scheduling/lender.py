"""Decides which queued task goes to which drone or borrower."""

from collections.abc import Sequence
from heapq import heapify, heappop, heapreplace
from itertools import count
from math import inf
from typing import Protocol

from hive.overlord.core.context import OverlordContext
from hive.overlord.core.scheduling import least_loaded, locality, rebalancing, repeats
from hive.overlord.core.scheduling.job_queue import JobQueue, QueueEntry, TaskKind
from hive.overlord.core.scheduling.ranking import Ranking
from hive.overlord.core.scheduling.takers import Borrower, RegisteredDrone, Taker
from hive.wire import decisions
from hive.wire.codec import batches
from hive.wire.messages import GetTask, PutTask
from hive.wire.tasks import Offer, Task

MANY_JOBS = 32
"""With up to this many jobs, every turn looks at them all. With more, at those that changed."""
SECONDS_PER_JOB = 2e-4
"""When many must all be looked at, that is put off in proportion, to bound its share of time."""
TIMER_SECONDS = 0.005
"""A queue that waits for a certain drone is looked at again no more exactly than this."""


class LenderListener(Protocol):
    """Whoever fills the queues."""

    def after_lending(self, job: str) -> None: ...

    def on_expired(self, job: str, entries: list[QueueEntry]) -> None:
        """These tasks' takers are lost, and they are neither queued nor lent."""

    def is_home(self, job: str) -> bool: ...


class Lender:
    """Lends the tasks of every job's queue, in turns that `wake` asks for."""

    def __init__(self, context: OverlordContext, listener: LenderListener) -> None:
        self.queues: dict[str, JobQueue] = {}
        self.drones: dict[str, RegisteredDrone] = {}
        self._context = context
        self._listener = listener
        self._ranking = Ranking()
        self._changed: dict[JobQueue, None] = {}
        self._to_follow_up: dict[JobQueue, None] = {}
        self._idle: list[tuple[str, Offer, bool]] = []  # when all jobs were last looked at
        self._serials = count(1)
        self._grants: dict[tuple[Taker, JobQueue], list[Task]] = {}
        self._timers: dict[JobQueue, float] = {}
        self._all_due = False

    def add_drone(self, drone: RegisteredDrone) -> None:
        self.drones[drone.name] = drone

    def remove_drone(self, name: str) -> RegisteredDrone | None:
        return self.drones.pop(name, None)

    def add(self, queue: JobQueue) -> None:
        self.queues[queue.job] = queue
        self._ranking.add(queue)

    def remove(self, job: str) -> JobQueue | None:
        if queue := self.queues.pop(job, None):
            self._ranking.remove(queue)
        return queue

    def wake(self, queue: JobQueue) -> None:
        """Call after any change to the queue, its loans or its borrowers' requests."""
        self._changed[queue] = None
        self._context.world.soon(self._lend)

    def wake_all(self) -> None:
        """Call after a change that may matter to every job, as when a drone joins."""
        if len(self.queues) > MANY_JOBS and not self._all_due:
            self._all_due = True
            self._context.world.later(len(self.queues) * SECONDS_PER_JOB, self._look_at_all)
        self._context.world.soon(self._lend)

    def on_request(self, drone: RegisteredDrone, request: GetTask) -> None:
        if drone.recalled:
            self.wake_all()
        for job in (*drone.job_requests, *(wanted.job for wanted in request.jobs)):
            if queue := self.queues.get(job):
                self._changed[queue] = None
        drone.on_request(request)
        self._context.world.soon(self._lend)

    def lose(
        self, taker: Taker, claim_seconds: float, queues: Sequence[JobQueue] | None = None
    ) -> None:
        """Its loans expire, unless they have been claimed by then."""

        def expire() -> None:
            for queue in list(self.queues.values()) if queues is None else queues:
                if (entries := queue.expire(taker)) and self.queues.get(queue.job) is queue:
                    self._listener.on_expired(queue.job, entries)
                    self.wake(queue)

        taker.lost = True
        self._context.world.later(claim_seconds, expire)

    def _look_at_all(self) -> None:
        self._all_due, self._idle = False, self._idle_now()
        for queue in self.queues.values():
            self.wake(queue)

    def _idle_now(self) -> list[tuple[str, Offer, bool]]:
        idle = (drone for drone in self.drones.values() if drone.asking and drone.free.slots)
        return [(drone.name, drone.free, drone.request.draining) for drone in idle]

    def _lend(self) -> None:
        few = len(self.queues) <= MANY_JOBS
        changed = [q for q in (self.queues.values() if few else self._changed) if self._is_open(q)]
        self._changed = {}
        for queue in changed:
            self._ranking.update(queue)
            self._to_follow_up[queue] = None
        self._ranking.count_slots(self.drones.values(), self.queues, self._context.world.now())
        if self._ranking:
            asking = [drone for drone in self.drones.values() if drone.asking]
            for queue in changed:
                if queue.borrowers and queue.may_lend and least_loaded.is_worth_spreading(queue):
                    self._lend_to_less_loaded_borrowers(queue)
            self._fill_slots(asking)
            waiting = [queue for queue in changed if queue.borrowers and queue in self._ranking]
            for queue in waiting:
                self._lend_to_idle_borrowers(queue)
            for drone in asking:
                self._lend_ahead(drone)
                if drone.lacks_only_memory:
                    self._lend_to_wait_for_memory(drone)
            for queue in waiting:
                self._lend_to_low_borrowers(queue)
            self._send_grants()
        if not few and self._idle_now() != self._idle:
            self._idle = self._idle_now()
            self.wake_all()
        self._context.world.soon(self._follow_up)

    def _is_open(self, queue: JobQueue) -> bool:
        return self.queues.get(queue.job) is queue

    def _follow_up(self) -> None:
        """Refills the queues, and finds work for the slots that are still idle."""
        queues, self._to_follow_up = self._to_follow_up, {}
        for queue in filter(self._is_open, queues):
            self._listener.after_lending(queue.job)
            queue.drop_empty_lanes()
            if queue.entries and not queue.paused:
                idle = rebalancing.idle_takers(self.drones.values(), queue)
                if idle:
                    rebalancing.recall_for(idle, self.drones.values(), queue)
                if idle and queue.job_round.spec.speculate:
                    self._speculate(queue, idle)

    def _fill_slots(self, asking: list[RegisteredDrone]) -> None:
        """Each task goes to the least loaded drone that can take it."""
        load = least_loaded.load
        heap = [(load(d.free, d.offer), n, d) for n, d in enumerate(asking) if d.free.slots]
        heapify(heap)
        while heap and self._ranking:
            _, order, drone = heap[0]
            if drone.free.slots and self._fill_slot(drone):
                heapreplace(heap, (load(drone.free, drone.offer), order, drone))
            else:
                heappop(heap)

    def _fill_slot(self, drone: RegisteredDrone) -> bool:
        for queue in (queue for queue in self._ranking if drone.takes(queue.job)):
            if (drone, queue) in self._grants and drone.takes_only_one(queue.job):
                continue
            for kind in queue.kinds([drone.free], drone.takes_roots(queue.job), [drone.name]):
                if self._may_have([drone.name], queue, kind) and self._grant(drone, queue, kind, 1):
                    drone.free = drone.free.less(kind.demand)
                    self._ranking.shares.on_served(queue.owner, kind.demand.cpus)
                    return True
        return False

    def _lend_ahead(self, drone: RegisteredDrone) -> None:
        """Gives it the tasks that it wants to have queued, and one of a job that it lacks."""
        asked, ranking = drone.request, self._ranking
        busy_with = [self.queues[job] for job in drone.job_requests if job in self.queues]
        backlogs = [queue.owner for queue in busy_with if drone.job_requests[queue.job].spare]
        # A drone that always has prefetched, spawned or small tasks to run never offers the free
        # slots that another job needs. One queued task lets it take turns between the jobs.
        may_wait = asked.free.slots > 0 or any(each.ahead or each.spare for each in asked.jobs)
        queues = [queue for queue in busy_with if queue in ranking and drone.takes(queue.job)]
        if may_wait and busy_with and not asked.draining:
            queues += ranking.first_of_each_owner(
                lambda queue: queue not in busy_with and (drone, queue) not in self._grants
            )
        for queue in sorted(queues, key=ranking.key):
            wanted = drone.job_requests.get(queue.job)
            most = wanted.ahead if wanted else 0
            if (
                not most
                and may_wait
                and not (wanted and wanted.spare)
                and backlogs.count(queue.owner) <= drone.offer.slots
                and (drone, queue) not in self._grants
                and any(
                    other is not queue and other.rank[0] >= queue.rank[0] for other in busy_with
                )
            ):
                most, may_wait = 1, False
            roots = drone.takes_roots(queue.job)
            for kind in queue.kinds([drone.offer], roots, [drone.name]) if most else ():
                if self._may_have([drone.name], queue, kind) and not self._is_kept_for_idle(
                    queue, kind
                ):
                    share = len(queue.lanes[kind]) // (len(self.drones) + len(queue.borrowers))
                    most -= self._grant(drone, queue, kind, min(most, max(1, share)))

    def _lend_to_wait_for_memory(self, drone: RegisteredDrone) -> None:
        """Only the drone can tell a user what holds its memory, so it is given one task to wait."""
        for queue in (queue for queue in self._ranking if drone.takes(queue.job)):
            for kind in queue.kinds([drone.offer], drone.takes_roots(queue.job), [drone.name]):
                wanted = kind.demand.reserved and not self._is_kept_for_idle(queue, kind)
                if wanted and self._may_have([drone.name], queue, kind):
                    self._grant(drone, queue, kind, 1)
                    return

    def _lend_to_less_loaded_borrowers(self, queue: JobQueue) -> None:
        if any(
            each.asking and each.request and each.request.idle for each in queue.borrowers.values()
        ):
            workers = dict(self._context.all_workers())
            shares = least_loaded.borrowers_shares(queue, self.drones.values(), workers)
            for borrower, share in shares.items():
                self._grant(borrower, queue, queue.root_kind, share)

    def _lend_to_idle_borrowers(self, queue: JobQueue) -> None:
        for borrower in queue.borrowers.values():
            if borrower.asking and (asked := borrower.request):
                slots = sum(offer.slots for offer in (*asked.idle, *asked.crowded))
                drones = asked.idle_drones
                kinds = queue.kinds(asked.crowded, False, drones)
                for kind in dict.fromkeys(kinds + queue.kinds(asked.idle, True, drones)):
                    if self._may_have(drones, queue, kind, borrower):
                        # Its other drones would take any more than the nearest one can.
                        most = min(1, slots) if kind.nearest in drones else slots
                        slots -= self._grant(borrower, queue, kind, most)

    def _lend_to_low_borrowers(self, queue: JobQueue) -> None:
        for borrower in queue.borrowers.values():
            if borrower.asking and borrower.request and borrower.request.low:
                peer = self._context.ring.peers.get(borrower.name)
                drones = [name for name, _ in peer.load.workers] if peer and peer.load else []
                roots = queue.queued_roots > 1 or queue.last_task_for in ("", borrower.name)
                for kind in queue.kinds(self._offers_of(borrower), roots):
                    if not kind.is_for_any and (
                        self._is_kept_for_idle(queue, kind)
                        or not set(drones).isdisjoint(kind.failed_on)
                        or (kind.nearest and not self._may_have((), queue, kind, borrower))
                    ):
                        continue
                    half = queue.take_half(kind, borrower, self._context.world.now())
                    if not self._note_grant(borrower, queue, half):
                        self._grant(borrower, queue, kind, 1)  # copies go out one by one

    def _may_have(
        self, drones: Sequence[str], queue: JobQueue, kind: TaskKind, via: Borrower | None = None
    ) -> bool:
        """Whether one of these drones may have such a task now."""
        if kind.is_for_any:
            return True
        is_home, now = self._listener.is_home(queue.job), self._context.world.now()
        workers = self._context.all_workers() if is_home else ()
        if kind.failed_on:
            wait = repeats.seconds_to_wait(drones, queue, kind, self.drones.values(), workers, now)
        else:
            asking = [*drones, via.name] if via else drones
            reached = workers if is_home else self._context.workers.items()
            wait = locality.seconds_to_wait(asking, queue, kind, self.drones, reached, now)
        if wait > 0:
            self._wake_later(queue, wait)
        return wait <= 0

    def _is_kept_for_idle(self, queue: JobQueue, kind: TaskKind) -> bool:
        return not kind.is_for_any and repeats.idle_could_run(queue, kind, self.drones.values())

    def _wake_later(self, queue: JobQueue, seconds: float) -> None:
        def wake() -> None:
            if self._timers.get(queue) == due:
                del self._timers[queue]
                self.wake(queue)

        due = self._context.world.now() + seconds
        if due < self._timers.get(queue, inf) - TIMER_SECONDS:
            self._timers[queue] = due
            self._context.world.later(max(seconds, TIMER_SECONDS), wake)

    def _offers_of(self, borrower: Borrower) -> Sequence[Offer]:
        peer = self._context.ring.peers.get(borrower.name)
        return peer.load.offers if peer and peer.load else ()

    def _grant(self, taker: Taker, queue: JobQueue, kind: TaskKind, most: int) -> int:
        def rivals() -> set[str]:
            drones = (d for d in self.drones.values() if d.willing and not d.sits_out(queue.job))
            offers = [(drone.name, [drone.offer]) for drone in drones]
            borrowers = (b for b in queue.borrowers.values() if not b.sits_out)
            offers += [(borrower.name, list(self._offers_of(borrower))) for borrower in borrowers]
            return {name for name, own in offers if any(queue.fits(o, kind.demand) for o in own)}

        now = self._context.world.now()
        tasks = queue.take(kind, most, taker, now, rivals)
        if tasks and kind.nearest and taker.asks_for(kind.nearest):
            queue.places.note_waiting(kind.nearest, now)
        return self._note_grant(taker, queue, tasks)

    def _note_grant(self, taker: Taker, queue: JobQueue, tasks: list[Task]) -> int:
        if tasks:
            queue.served = next(self._serials)
            self._ranking.update(queue)
            self._to_follow_up[queue] = None
            self._grants.setdefault((taker, queue), []).extend(tasks)
        return len(tasks)

    def _send_grants(self) -> None:
        grants, self._grants = self._grants, {}
        for (taker, queue), tasks in grants.items():
            taker.asking = False
            if isinstance(taker, RegisteredDrone):
                taker.just_lent.add(queue.job)
            decisions.note_tasks(queue.job, (task.id for task in tasks), "lent to %s", taker.name)
            for batch in batches(tasks):
                taker.serial = next(self._serials)
                job_round = queue.job_round if isinstance(taker, RegisteredDrone) else None
                taker.send(PutTask(queue.job, batch, taker.serial, job_round))

    def _speculate(self, queue: JobQueue, idle: list[rebalancing.IdleTaker]) -> None:
        for taker, task in rebalancing.lend_stragglers(idle, queue, self._context.world.now()):
            self._note_grant(taker, queue, [task])
        self._send_grants()
        self._wake_later(queue, rebalancing.STRAGGLER_SECONDS / 4)
