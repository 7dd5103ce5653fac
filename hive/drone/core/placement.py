"""Decides which queued task starts next on a drone, and in which runner."""

from itertools import count

from hive.drone.core.context import DroneContext
from hive.drone.core.jobs import LaneKey, LocalJob, LocalTask
from hive.drone.core.lifecycle import Family
from hive.drone.core.runners import Runner
from hive.runner.protocol import Assignment, Run, Setup
from hive.wire.tasks import STEP, Demand, Failure, Offer

BATCH_SECONDS = 0.25
"""The work that a runner is given at once, by measured task length."""
BATCH_TASKS = 512
TURN_SECONDS = 0.02
"""A batch is left alone for this long, or two jobs could keep each other from ever starting."""
SIBLINGS_TO_BATCH = 16
NESTING = 100
"""Tasks on one runner's stack."""
WAITING_RUNNERS = 256
"""Processes that one job's waiting parents may occupy, beyond eight per slot."""


class Placer:
    def __init__(self, shop: DroneContext, family: Family) -> None:
        self._shop = shop
        self._seats = shop.seats
        self._family = family
        self._serials = count(1)

    def place(self) -> Offer:
        """Starts what can start, and returns what is left for new tasks."""
        offer = self._shop.uplink.offer
        free = self._seats.free(offer)
        jobs = [job for job in self._shop.jobs.values() if job.queued and not job.reporter.full]
        while free.slots and jobs:
            job = min(jobs, key=self._rank) if len(jobs) > 1 else jobs[0]
            started = self._start_inline(job, free) or self._start(job, free)
            if started:
                job.served = next(self._serials)
                free = self._seats.free(offer)
            elif self._is_short_of_slots(job, free):
                return Offer(0, free.has, free.pythons)  # or small tasks would starve it
            if not (started and job.queued):
                jobs.remove(job)
        if free.slots:
            self._share_out(free)
        elif jobs:
            self._take_turns(jobs)
        return free

    def _rank(self, job: LocalJob) -> tuple[int, int, int]:
        running = sum(seat.demand.cpus for seat in self._seats.of(job) if not seat.waiting)
        return -job.spec.priority, running, job.served

    def _demand(self, held: LocalTask) -> Demand:
        """A task that has seen two drones vanish runs alone, so a third loss is its own doing."""
        demand = held.options.demand
        if len(held.task.lost_on) >= 2:
            return Demand(max(demand.cpus, self._shop.uplink.offer.slots), demand.needs)
        return demand

    def _startable(self, job: LocalJob) -> list[tuple[LaneKey, LocalTask]]:
        heads = list(job.heads())
        if self._shop.crowded(job):
            return [(key, held) for key, held in heads if key.tried or not held.task.is_root]
        return heads

    def _is_short_of_slots(self, job: LocalJob, free: Offer) -> bool:
        whole = Offer(self._shop.uplink.offer.slots, free.has)
        return any(whole.meets(self._demand(held)) for _, held in self._startable(job))

    def _start(self, job: LocalJob, free: Offer) -> bool:
        for key, held in self._startable(job):
            demand = self._demand(held)
            if not free.meets(demand):
                continue
            limit = WAITING_RUNNERS + 8 * self._shop.uplink.offer.slots
            if job.broken:
                self._family.fail(held, Failure("error", "SetupError", job.broken))
            elif len(self._seats.busy) > limit and self._shop.waiting(job) > limit:
                text = f"more than {limit} parents are waiting in processes of their own"
                self._family.fail(held, Failure("error", "RecursionError", text))
            else:
                seat = self._seats.occupy(self._setup(held), job, demand)
                share = -(-job.queued * demand.cpus // self._shop.uplink.offer.slots)
                self._feed(seat, key, held, min(share, self._batch_size(held)))
            return True
        return False

    def _start_inline(self, job: LocalJob, free: Offer) -> bool:
        """Runs a subtask on the stack of the parent that can do nothing until it has ended."""
        for seat in self._seats.of(job):
            held = job.tasks.get(seat.target) if seat.target else None
            if held and held.queued and free.meets(seat.demand) and self._may_inline(seat, held):
                assignment = self._assign(held, seat.inline)
                seat.waiting, seat.target = False, None
                self._run(seat, held, [assignment], inline=True)
                return True
        return False

    def _may_inline(self, seat: Runner, held: LocalTask) -> bool:
        bottom = seat.bottom()
        if bottom is None or seat.dying or bottom.gone or held.job.crashy:
            return False
        # Killing a runner for the subtask's timeout must not come before the parent's own.
        timeout, outer = held.options.timeout, bottom.options.timeout
        devices = self._seats.free_devices(self._shop.uplink.offer) or ()
        return (
            len(seat.inline) + 1 < NESTING
            and not (held.options.isolate or seat.setup.isolate)
            and self._demand(held) == seat.demand
            and (timeout is None or (outer is not None and outer <= timeout))
            and all(device in devices for device in seat.setup.devices or ())
        )

    def _batch_size(self, held: LocalTask) -> int:
        job, options = held.job, held.options
        if options.timeout is not None or options.isolate or held.task.lost_on or held.tried:
            return 1
        if held.task.is_root:
            if job.branching:
                return 1
        else:
            parent = job.parent_awaiting(held.task.id)
            if parent and parent.children and len(parent.children.pending) < SIBLINGS_TO_BATCH:
                return 1
        return max(1, min(BATCH_TASKS, job.pace(held).within(BATCH_SECONDS)))

    def _feed(self, seat: Runner, key: LaneKey, first: LocalTask, most: int) -> None:
        job = first.job
        assignments = [self._assign(first, seat.batch)]
        while len(assignments) < most and (held := job.head(key)) and _alike(first, held):
            assignments.append(self._assign(held, seat.batch))
        seat.fed = self._shop.world.now()
        seat.may_feed = most > 1
        self._run(seat, first, assignments, inline=False)

    def _take_turns(self, waiting: list[LocalJob]) -> None:
        """Every slot is busy. Keeps the batches going, except those that are in a job's way."""
        job = min(waiting, key=self._rank)
        rivals = [seat for seat in self._seats.working() if seat.job and seat.job is not job]
        for seat in rivals:
            assert seat.job
            had_its_turn = seat.ready and self._shop.world.now() - seat.fed >= TURN_SECONDS
            if (
                had_its_turn
                and len(seat.batch) > 1
                and self._rank(job)[:2] < self._rank(seat.job)[:2]
            ):
                self._seats.revoke(seat)
                return
        if len(waiting) == 1:
            self._top_up(job)

    def _top_up(self, job: LocalJob) -> None:
        for seat in self._seats.of(job):
            current = seat.bottom()
            if current and seat.may_feed:
                key = LaneKey(current.options.demand, False)
                held = job.head(key)
                size = self._batch_size(held) if held and _alike(current, held) else 0
                if held and size > 1 and len(seat.batch) <= size // 2:
                    share = -(-job.queued // self._shop.uplink.offer.slots)
                    self._feed(seat, key, held, max(2, min(share, size - len(seat.batch))))

    def _share_out(self, free: Offer) -> None:
        """A slot is idle: takes back a batch that is long enough to be worth splitting."""
        for seat in self._seats.working():
            current = seat.bottom()
            unstarted = len(seat.batch) - 1
            worth_it = current and unstarted > current.job.pace(current).within(0.002)
            if worth_it and free.meets(seat.demand):
                self._seats.revoke(seat)
                return

    def _assign(self, held: LocalTask, frames: dict[int, LocalTask]) -> Assignment:
        serial = next(self._serials)
        held.job.unqueue(held)
        held.placed = True
        frames[serial] = held
        task = held.task
        return serial, task.id, task.attempt, task.args

    def _run(
        self, seat: Runner, held: LocalTask, assignments: list[Assignment], inline: bool
    ) -> None:
        job, script = held.job, held.task.script
        order = Run(
            job.id,
            self._shop.uplink.name,
            job.spec.script if script is None else script,
            job.spec.args if script is None else b"",
            script is None and job.spec.kind != "calls",
            inline,
            assignments,
        )
        self._seats.runners.send(seat.number, order)

    def _setup(self, held: LocalTask) -> Setup:
        spec, demand, offer = held.job.spec, held.options.demand, self._shop.uplink.offer
        devices = self._seats.free_devices(offer)
        return Setup(
            spec.bundle,
            spec.env,
            spec.cwd,
            spec.python_on(offer) or offer.pythons[0],
            spec.packages,
            demand.cpus,
            None if devices is None else tuple(devices[: dict(demand.needs).get("gpu", 0)]),
            held.options.isolate,
            spec.pool if held.task.script is None else "",
        )


def _alike(first: LocalTask, other: LocalTask) -> bool:
    """Whether they can share a Run: siblings with one script and one set of options."""
    a, b = first.task, other.task
    return (
        not b.lost_on
        and (first.options is other.options or first.options == other.options)
        and a.script == b.script
        and (len(a.id) == STEP == len(b.id) or a.id[:-STEP] == b.id[:-STEP])
    )
