"""The drone: takes loans from its overlord, and keeps it told of what it has."""

import logging
from dataclasses import dataclass
from math import inf

from hive import limits
from hive.drone.core import requests
from hive.drone.core.attempts import Attempts
from hive.drone.core.context import DroneContext
from hive.drone.core.direct_results import DirectResults
from hive.drone.core.intake import Intake
from hive.drone.core.jobs import LocalJob
from hive.drone.core.lifecycle import Family
from hive.drone.core.placement import Placer
from hive.drone.core.port import RunnerPort
from hive.drone.core.reporter import Reporter
from hive.drone.core.runners import RunnerTable
from hive.drone.core.status import StatusReporter
from hive.ring.heartbeat import HeartbeatMonitor
from hive.ring.outbox import Outbox
from hive.ring.uplink import Uplink
from hive.wire import messages as m
from hive.wire.codec import batches
from hive.wire.tasks import Address, JobRound, Offer
from hive.wire.world import Action, Blobs, Loss, World

log = logging.getLogger("hive")

TICK = 0.1
ASK_SECONDS = 0.01
"""A drone that is at work changes its request this often at most, unless it is reporting anyway."""
REPORT_SECONDS = 0.25
"""How long the outcomes of short tasks may gather while more of them are queued."""


@dataclass(frozen=True)
class DroneConfig:
    label: str
    offer: Offer
    port: int
    seeds: tuple[Address, ...] = ()
    dead_after: float = 5.0
    pinned: bool = False


class Drone:
    def __init__(
        self, config: DroneConfig, world: World, blobs: Blobs, runners: RunnerPort
    ) -> None:
        self.on_retired: Action = lambda: None
        pulse = HeartbeatMonitor(world, config.dead_after)
        me = m.Register("", config.label, config.offer, config.pinned)
        self.uplink = Uplink(world, pulse, config.seeds, me, self)
        self.courier = DirectResults(world, pulse, self.on_message)
        seats = RunnerTable(world, runners)
        self.shop = DroneContext(
            world, self.uplink, blobs, seats, self.courier, config.port, self._wake
        )
        self._family = Family(self.shop)
        self._placer = Placer(self.shop, self._family)
        self._intake = Intake(self.shop, self._family)
        self._bulletin = StatusReporter(self.shop)
        self.attempts = Attempts(self.shop, self._family)
        self.busy_at = world.now()
        """When it last had a task."""
        self._world = world
        self._seen = 0
        self._asked: m.GetTask | None = None
        self._asked_at = -inf
        self._ask_due = False
        self._ticking = False
        self._marks: dict[str, tuple[str, int]] = {}
        self._leaving = False

    @property
    def busy(self) -> bool:
        return any(job.tasks for job in self.shop.jobs.values())

    def start(self) -> None:
        self.uplink.start()

    def reoffer(self, offer: Offer) -> None:
        self.uplink.reoffer(offer)
        self._wake()

    def drain(self) -> None:
        """Finishes the running tasks, gives back the others, then calls `on_retired`."""
        self.shop.draining = True
        for seat in list(self.shop.seats.busy.values()):
            self.shop.seats.revoke(seat)
        self._wake()

    def leave(self) -> None:
        """Stops every task for others to run, delivers its results, then calls `on_retired`."""
        self.shop.draining = self._leaving = True
        for job in self.shop.jobs.values():
            self._family.give_away(job, job.movable())
            self._family.drop_all(job)
        self._wake()

    def blobs_in_use(self) -> set[str]:
        digests: set[str] = set()
        for job in self.shop.jobs.values():
            digests.update((job.spec.bundle, *job.spec.blobs), job.reporter.outbox.digests())
            for held in job.tasks.values():
                digests.update(held.task.blobs)
                for child in held.children.pending.values() if held.children else ():
                    digests.update(child.blobs)
        return digests

    # The uplink

    def on_attached(self) -> None:
        log.info("working as %s for overlord %s", self.uplink.name, self.uplink.overlord)
        self._seen, self._asked = 0, None
        self._bulletin.start_over()
        for job in self.shop.jobs.values():
            self._resync(job)
        self._wake()

    def on_detached(self, loss: Loss) -> None:
        log.warning("lost the overlord at %s: %s", self.uplink.address, loss.value)

    def on_message(self, message: m.Message) -> None:
        if isinstance(message, m.PutTask) and message.brief:
            self._seen = message.serial
            if self._leaving:
                self.uplink.send(m.PutTask(message.job, returned=message.tasks))
            else:
                self._intake.accept(self._job(message.job, message.brief), message.tasks)
        elif isinstance(message, m.TaskResult):
            self._intake.on_results(message)
        elif isinstance(message, m.Drain):
            log.info("draining: finishing the running tasks")
            self.drain()
        elif isinstance(message, m.Stored | m.Stop | m.Recall | m.Resync | m.Forget):
            if isinstance(message, m.Recall):
                self._asked = None  # the next request tells the overlord that we have answered
            if job := self.shop.jobs.get(message.job):
                self._on_job_message(job, message)
        self._wake()

    def _on_job_message(
        self, job: LocalJob, message: m.Stored | m.Stop | m.Recall | m.Resync | m.Forget
    ) -> None:
        if isinstance(message, m.Stored):
            job.reporter.on_stored(message.numbers)
        elif isinstance(message, m.Resync):
            self._resync(job)
        elif isinstance(message, m.Recall):
            job.recalls.add(message.demand)
            for seat in self.shop.seats.of(job):
                if len(seat.batch) > 1:
                    self.shop.seats.revoke(seat)
        elif isinstance(message, m.Forget):
            self._discard(job)
        elif not message.tasks:
            if message.round in (None, job.round):
                self._family.drop_all(job)
        else:
            for task in message.tasks:
                if held := job.tasks.get(task):
                    held.loaned = False
                    self._family.reconsider(job, task)

    def _job(self, name: str, brief: JobRound) -> LocalJob:
        job = self.shop.jobs.get(name)
        if job and job.round == brief.round:
            return job
        if job:
            self._discard(job)
        blobs, mark = self.shop.blobs, self._marks.pop(name, None)
        outbox = Outbox(self._world, self.uplink, blobs, lambda r: m.Complete(name, (r,)), mark)
        outbox.on_trouble = lambda trouble: log.warning("holding job %s's data: %s", name, trouble)
        reporter = Reporter(outbox, blobs, self.uplink.name, brief.round)
        job = LocalJob(name, brief, reporter, self._world.now())
        self.shop.jobs[name] = job
        return job

    def _discard(self, job: LocalJob) -> None:
        self._family.drop_all(job)
        job.reporter.outbox.close()
        del self.shop.jobs[job.id]
        # Every origin is tracked for as long as the job lasts, so a pause must not cost a new one.
        self._marks[job.id] = job.reporter.outbox.mark
        if len(self._marks) > limits.JOBS:
            del self._marks[next(iter(self._marks))]

    def _resync(self, job: LocalJob) -> None:
        """Tells a home that may know nothing of us: our loans, our results, and what we await."""
        job.reporter.flush()
        loans = [held.task for held in job.tasks.values() if held.loaned]
        for batch in batches(loans + job.reporter.unsafe_loans()):
            self.uplink.send(m.Claim(job.id, job.round, batch))
        job.reporter.outbox.resync()
        self._family.republish(job)

    # Each turn

    def _wake(self) -> None:
        self._world.soon(self._turn)

    def _turn(self) -> None:
        shop = self.shop
        for job in shop.jobs.values():
            requests.shed(shop, self._family, job)
        free = Offer(0) if shop.trouble else self._placer.place()
        reporting = self._family.flush()
        working = shop.seats.working()
        pause = self._asked_at + ASK_SECONDS - self._world.now()
        if reporting or pause <= 0 or not working or requests.risky(working):
            self._ask(free)
        elif not self._ask_due:
            self._ask_due = True
            self._world.later(pause, self._ask_again)
        shop.seats.throttle()
        if not self._ticking:
            self._ticking = True
            self._world.later(TICK, self._tick)

    def _ask(self, free: Offer) -> None:
        request = requests.request(self.shop, self._seen, free)
        self._asked_at = self._world.now()
        if request != self._asked:
            self._asked = request
            self.uplink.send(request)

    def _ask_again(self) -> None:
        self._ask_due = False
        self._wake()

    def _tick(self) -> None:
        shop, now = self.shop, self._world.now()
        self.attempts.on_tick()
        if len(shop.jobs) > 1:
            self._wake()  # it may be another job's turn
        for job in list(shop.jobs.values()):
            batching = any(len(seat.batch) > 1 for seat in shop.seats.of(job))
            if job.reporter.loud or not batching or now - job.reported_at >= REPORT_SECONDS:
                job.reported_at = now
                job.reporter.flush()
            self._bulletin.tell_progress(job)
            if job.tasks:
                self.busy_at = job.busy_at = now
            elif job.reporter.clear and (shop.draining or now - job.busy_at > 1.0):
                self._discard(job)
                self._wake()
        self._bulletin.tell_state()
        self._ticking = bool(shop.jobs or shop.seats.busy)
        if self._ticking:
            self._world.later(TICK, self._tick)
        elif shop.draining:
            self.uplink.send(m.Drain(self.uplink.name))
            self.on_retired()
