"""Decides which queued task goes to which drone or borrower, and what to take back."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import count, islice

from msgspec.structs import replace

from hive.overlord.core.context import OverlordContext
from hive.overlord.core.scheduling.job_queue import JobQueue, Taker, TaskKind
from hive.overlord.core.scheduling.takers import Borrower, RegisteredDrone
from hive.wire.codec import batches
from hive.wire.messages import PutTask, Recall
from hive.wire.tasks import Demand, Offer, Task
from hive.wire.world import Action

MANY_JOBS = 32
SECONDS_PER_JOB = 2e-4
"""With many jobs, going through them all is put off in proportion, to bound its share of time."""
STRAGGLER_SECONDS = 1.0
STRAGGLER_FACTOR = 2.0


@dataclass(eq=False)
class Stall:
    """A job's pool, with those who deal in it."""

    pool: JobQueue
    after_lending: Action
    """The home refills the queue; a borrower asks for more."""
    borrowers: dict[str, Borrower] = field(default_factory=dict)


class Lender:
    def __init__(self, node: OverlordContext) -> None:
        self.stalls: dict[str, Stall] = {}
        self.drones: dict[str, RegisteredDrone] = {}
        self._node = node
        self._serials = count(1)
        self._grants: dict[tuple[Taker, Stall], list[Task]] = {}
        self._speculation_due = False
        self._stock_taking_due = False

    def wake(self) -> None:
        self._node.world.soon(self._lend)

    def lose(self, taker: Taker, grace: float, stalls: Sequence[Stall] | None = None) -> None:
        """Its loans expire, unless they have been claimed by then."""

        def expire() -> None:
            for stall in self.stalls.values() if stalls is None else stalls:
                stall.pool.expire(taker)
            self.wake()

        taker.lost = True
        self._node.world.later(grace, expire)
        self.wake()

    def idle(self, job: str) -> list[RegisteredDrone]:
        return [d for d in self.drones.values() if d.asking and d.free.slots and d.takes(job)]

    def spare(self, job: str) -> dict[Demand, list[Taker]]:
        """Which of our drones could give up which kinds of unstarted task."""
        found: dict[Demand, list[Taker]] = {}
        for drone in self.drones.values():
            if not drone.recalled and (appetite := drone.appetites.get(job)):
                for demand in appetite.spare:
                    found.setdefault(demand, []).append(drone)
        return found

    def recall(self, taker: Taker, job: str, demand: Demand) -> None:
        taker.recalled = True
        taker.send(Recall(job, demand))

    def _lend(self) -> None:
        if stocked := [s for s in self.stalls.values() if s.pool.queued and not s.pool.paused]:
            asking = [drone for drone in self.drones.values() if drone.asking]
            self._fill_slots(asking, stocked)
            for stall in stocked:
                self._lend_to_idle_borrowers(stall)
            for drone in asking:
                self._stock_drone(drone, stocked)
            for stall in stocked:
                self._lend_to_hungry_borrowers(stall)
            self._send_grants()
        if len(self.stalls) <= MANY_JOBS:
            self._node.world.soon(self._take_stock)
        elif not self._stock_taking_due:
            self._stock_taking_due = True
            self._node.world.later(len(self.stalls) * SECONDS_PER_JOB, self._take_stock)

    def _take_stock(self) -> None:
        self._stock_taking_due = False
        for stall in list(self.stalls.values()):
            stall.after_lending()
            stall.pool.tidy()
            if not stall.pool.paused:
                self._rebalance(stall)

    def _fill_slots(self, asking: list[RegisteredDrone], stocked: list[Stall]) -> None:
        """One task to each drone in turn, so that a small job spreads over machines."""
        while asking := [drone for drone in asking if self._fill_slot(drone, stocked)]:
            pass

    def _fill_slot(self, drone: RegisteredDrone, stocked: list[Stall]) -> bool:
        for stall in self._ranked(drone, stocked) if drone.free.slots else ():
            for kind in stall.pool.kinds([drone.free], drone.takes_roots(stall.pool.job)):
                if self._grant(drone, stall, kind, 1):
                    drone.free = drone.free.less(kind.demand)
                    return True
        return False

    def _stock_drone(self, drone: RegisteredDrone, stocked: list[Stall]) -> None:
        """Gives it what it wants to have waiting, and a start on a job that it is shutting out."""
        asked = drone.request
        busy_with = [self.stalls[job].pool for job in drone.appetites if job in self.stalls]
        backlogs = sum(bool(appetite.spare) for appetite in asked.jobs)
        # A drone that lives on prefetched or spawned tasks, or on small ones, never offers the
        # free slots that another job needs. One waiting task lets it take turns between the jobs.
        may_wait = backlogs <= drone.offer.slots and (
            asked.free.slots > 0 or any(a.ahead or a.spare for a in asked.jobs)
        )
        for stall in self._ranked(drone, stocked):
            pool = stall.pool
            appetite = drone.appetites.get(pool.job)
            most = appetite.ahead if appetite else 0
            if (
                not most
                and may_wait
                and not (appetite and appetite.spare)
                and (drone, stall) not in self._grants
                and any(other is not pool and other.rank[0] >= pool.rank[0] for other in busy_with)
            ):
                most, may_wait = 1, False
            for kind in pool.kinds([drone.offer], drone.takes_roots(pool.job)) if most else ():
                share = len(pool.lanes[kind]) // (len(self.drones) + len(stall.borrowers))
                most -= self._grant(drone, stall, kind, min(most, max(1, share)))

    def _lend_to_idle_borrowers(self, stall: Stall) -> None:
        for borrower in stall.borrowers.values():
            if borrower.asking and (asked := borrower.request):
                offers = (*asked.idle, *asked.crowded)
                slots = sum(offer.slots for offer in offers)
                kinds = stall.pool.kinds(asked.crowded, roots=False) + stall.pool.kinds(asked.idle)
                for kind in dict.fromkeys(kinds):
                    slots -= self._grant(borrower, stall, kind, slots)

    def _lend_to_hungry_borrowers(self, stall: Stall) -> None:
        for borrower in stall.borrowers.values():
            if borrower.asking and borrower.request and borrower.request.hungry:
                for kind in stall.pool.kinds(self._offers_of(borrower)):
                    half = stall.pool.take_half(kind, borrower, self._node.world.now())
                    if not self._note_grant(borrower, stall, half):
                        self._grant(borrower, stall, kind, 1)  # copies go out one by one

    def _ranked(self, drone: RegisteredDrone, stocked: list[Stall]) -> list[Stall]:
        wanted = [stall for stall in stocked if drone.takes(stall.pool.job)]
        return sorted(wanted, key=lambda stall: stall.pool.rank) if len(wanted) > 1 else wanted

    def _offers_of(self, borrower: Borrower) -> Sequence[Offer]:
        peer = self._node.ring.peers.get(borrower.name)
        return peer.load.offers if peer and peer.load else ()

    def _grant(self, taker: Taker, stall: Stall, kind: TaskKind, most: int) -> int:
        pool = stall.pool

        def rivals() -> set[str]:
            offers = [(d.name, [d.offer]) for d in self.drones.values() if d.willing]
            offers += [(b.name, list(self._offers_of(b))) for b in stall.borrowers.values()]
            return {name for name, own in offers if any(pool.fits(o, kind.demand) for o in own)}

        tasks = pool.take(kind, most, taker, self._node.world.now(), rivals)
        return self._note_grant(taker, stall, tasks)

    def _note_grant(self, taker: Taker, stall: Stall, tasks: list[Task]) -> int:
        if tasks:
            stall.pool.served = next(self._serials)
            self._grants.setdefault((taker, stall), []).extend(tasks)
        return len(tasks)

    def _send_grants(self) -> None:
        grants, self._grants = self._grants, {}
        for (taker, stall), tasks in grants.items():
            taker.asking = False
            for batch in batches(tasks):
                taker.serial = next(self._serials)
                brief = stall.pool.brief if isinstance(taker, RegisteredDrone) else None
                taker.send(PutTask(stall.pool.job, batch, taker.serial, brief))

    def _rebalance(self, stall: Stall) -> None:
        """Finds work for idle slots among the tasks that are out on loan."""
        pool = stall.pool
        if not pool.entries:
            return
        idle: list[tuple[Taker, Offer]] = [
            (drone, drone.free) for drone in self.idle(pool.job) if drone.takes_roots(pool.job)
        ]
        for borrower in stall.borrowers.values():
            if borrower.asking and borrower.request:
                idle += [(borrower, offer) for offer in borrower.request.idle]
        if not idle:
            return
        spare = self.spare(pool.job)
        for borrower in stall.borrowers.values():
            for demand in borrower.request.spare if borrower.request else ():
                if not borrower.recalled:
                    spare.setdefault(demand, []).append(borrower)
        takers: Iterable[Taker] = (*self.drones.values(), *stall.borrowers.values())
        wanted = len(idle) - sum(taker.recalled for taker in takers)
        for demand, holders in spare.items():
            if any(kind.demand == demand for kind in pool.lanes):
                continue  # such tasks are to be had here, so the idle cannot use them
            for holder in holders:
                if wanted > 0 and any(t is not holder and pool.fits(o, demand) for t, o in idle):
                    self.recall(holder, pool.job, demand)
                    wanted -= 1
        if pool.brief.spec.speculate:
            self._speculate(stall, idle)

    def _speculate(self, stall: Stall, idle: list[tuple[Taker, Offer]]) -> None:
        pool, now = stall.pool, self._node.world.now()
        patience = max(STRAGGLER_SECONDS, STRAGGLER_FACTOR * pool.seconds / max(1, pool.ended))
        lone = (entry for entry in pool.entries.values() if len(entry.holders) == 1)
        for entry in islice(lone, 256):
            demand = pool.demand(entry.task)
            able = (x for x in idle if x[0] not in entry.holders and pool.fits(x[1], demand))
            if now - entry.since >= patience and (found := next(able, None)):
                idle.remove(found)
                entry.task = replace(entry.task, attempt=entry.task.attempt + 1, resumed=True)
                pool.lend([entry], found[0], now)
                self._note_grant(found[0], stall, [entry.task])
        self._send_grants()
        if not self._speculation_due:
            self._speculation_due = True
            self._node.world.later(STRAGGLER_SECONDS / 4, self._speculate_again)

    def _speculate_again(self) -> None:
        self._speculation_due = False
        self.wake()
