"""The drone: takes loans from its overlord, and tells it what it has and what it wants."""

import logging
from collections.abc import Callable, Collection
from dataclasses import dataclass
from math import inf
from typing import assert_never

from hive import __version__, limits
from hive.drone.core import requests
from hive.drone.core.attempts import Attempts
from hive.drone.core.blame.verdicts import Verdicts
from hive.drone.core.context import DroneContext
from hive.drone.core.intake import Intake
from hive.drone.core.jobs import LocalJob
from hive.drone.core.lifecycle import Lifecycle
from hive.drone.core.memory.budget import MemoryBudget
from hive.drone.core.memory.guard import MemoryGuard
from hive.drone.core.packages import PackageRequests
from hive.drone.core.pausing import Pausing
from hive.drone.core.placement import Placer
from hive.drone.core.port import RunnerPort
from hive.drone.core.reporter import Reporter
from hive.drone.core.runner_table import RunnerTable
from hive.drone.core.status.state import StatusReporter
from hive.drone.core.status.task_list import list_tasks
from hive.drone.core.status.transfer_notices import SendingNotice
from hive.drone.core.subtasks.direct_results import DirectResults
from hive.drone.core.subtasks.own_values import AboutValues, OwnValues, is_given_up
from hive.ring.heartbeat import HeartbeatMonitor
from hive.ring.outbox import Outbox
from hive.ring.uplink import Uplink
from hive.wire import messages as m
from hive.wire.codec import batches
from hive.wire.ranges import Ranges
from hive.wire.records import Record
from hive.wire.tasks import Address, JobRound, Offer, root_id
from hive.wire.world import Action, Blobs, Loss, World

log = logging.getLogger("hive")

TICK_SECONDS = 0.1
"""How often a drone with tasks checks timeouts and sends output: soon enough to feel live."""
ASK_SECONDS = 0.01
"""A drone that is at work changes its request this often at most, unless it is reporting anyway."""
REPORT_SECONDS = 0.25
"""How long the outcomes of short tasks may gather while more of them are queued."""
LINGER_SECONDS = 1.0
"""How long a job with no task here is kept, with what was measured of it, in case more come."""

_AboutJob = (
    m.Stored
    | m.Stop
    | m.StopJob
    | m.ClaimedElsewhere
    | m.Recall
    | m.Resync
    | m.Forget
    | m.Verdict
    | m.Withdraw
    | m.Refusal
    | m.PackagesStored
    | m.CheckpointStored
    | m.CheckpointsFound
    | m.TuplesFound
    | m.TuplesMissing
)


@dataclass(frozen=True)
class DroneConfig:
    """A drone's settings."""

    label: str
    offer: Offer
    port: int
    seeds: tuple[Address, ...] = ()
    dead_after: float = 5.0
    pinned: bool = False
    value_bytes: int = 0
    """The room for large values that stay on this drone."""
    machine: str = ""
    """As `DroneState.machine`."""
    gpus_detected: bool = False


class Drone:
    """The whole of a drone's logic, driven by messages, timers and its runners' events."""

    def __init__(
        self,
        config: DroneConfig,
        world: World,
        blobs: Blobs,
        port: RunnerPort,
        on_left: Action,
        on_unneeded: Callable[[Collection[str]], None],
    ) -> None:
        """`on_unneeded` is told of blobs to delete, unless they are among `blobs_in_use`."""
        heartbeats = HeartbeatMonitor(world, config.dead_after)
        me = m.Register("", config.label, config.offer, config.pinned, config.port, __version__)
        self.uplink = Uplink(world, heartbeats, config.seeds, me, self)
        self.direct = DirectResults(world, heartbeats, self.on_message)
        values = OwnValues(
            world,
            self.uplink,
            blobs,
            config.value_bytes,
            lambda: self.context.draining,
            self._on_undelivered,
            on_unneeded,
        )
        self.context: DroneContext = DroneContext(
            world,
            self.uplink,
            blobs,
            RunnerTable(world, port),
            self.direct,
            values,
            MemoryBudget(config.offer.memory),
            config.port,
            self._wake,
            config.gpus_detected,
        )
        self._lifecycle = Lifecycle(self.context)
        self.pausing = Pausing(self.context, self._lifecycle)
        self._verdicts = Verdicts(self.context, self._lifecycle)
        self.packages = PackageRequests(self.context)
        guard = MemoryGuard(self.context)
        self._placer = Placer(self.context, self._lifecycle, self._verdicts, self.packages, guard)
        self.intake = Intake(self.context, self._lifecycle, self._verdicts)
        self._status = StatusReporter(self.context, config.machine)
        self.attempts = Attempts(self.context, self._lifecycle, self._verdicts, guard)
        self.busy_at = world.now()
        """When it last had a task."""
        self._world = world
        self._on_left = on_left
        self._seen = 0
        self._asked: m.GetTask | None = None
        self._asked_at = -inf
        self._ask_due = False
        self._owes_request = False
        self._ticking = False
        self._outbox_positions: dict[str, tuple[str, int]] = {}
        self._leaving = False

    @property
    def busy(self) -> bool:
        return any(job.tasks for job in self.context.jobs.values())

    def start(self) -> None:
        self.uplink.start()
        self.context.runners.port.measure_within(0.0)

    def reoffer(self, offer: Offer) -> None:
        self.uplink.reoffer(offer)
        self._wake()

    def on_signal(self) -> None:
        """For the handler of a signal that leads to `leave`. It only sets a flag, so it is safe."""
        self.context.is_signalled = True

    def drain(self) -> None:
        """Finishes the running tasks, gives back the others, then calls `on_left`."""
        self.context.draining = True
        self.context.values.copy_all()
        for runner in list(self.context.runners.busy.values()):
            self.context.runners.revoke(runner)
        self._wake()

    def leave(self) -> None:
        """Stops every task for others to run, delivers its results, then calls `on_left`."""
        self.context.draining = self._leaving = True
        self.context.values.copy_all()
        self.uplink.send(m.Drain(self.uplink.name))  # in case it is killed before it has left
        for job in self.context.jobs.values():
            self._lifecycle.evict(job, "stopping")
        self._wake()

    def leaving_progress(self) -> object:
        """Keeps changing while tasks have their grace, or their last checkpoints are going out."""
        if self.context.runners.busy:
            return self._world.now()
        return self.context.blobs.progress(self._lifecycle.checkpoints.digests())

    def blobs_in_use(self) -> set[str]:
        digests = self.context.values.digests() | self._lifecycle.checkpoints.digests()
        for job in self.context.jobs.values():
            digests.update((job.spec.bundle, *job.spec.blobs), job.reporter.outbox.digests())
            digests.update(job.space.digests() if job.space else ())
            for local in job.tasks.values():
                digests.update(local.task.blobs, local.checkpoint.blobs if local.checkpoint else ())
                for child in local.children.pending.values() if local.children else ():
                    digests.update(child.blobs)
        return digests

    # The uplink

    def on_attached(self) -> None:
        log.info("working as %s for overlord %s", self.uplink.name, self.uplink.overlord)
        self._seen, self._asked = 0, None
        self._status.start_over()
        if self.context.paused:
            self._status.tell_state()  # or it would seem to have resumed for a moment
        self.intake.drones.on_attached()
        self.context.values.on_attached()
        for job in self.context.jobs.values():
            self._resync(job)
        self._wake()

    def on_detached(self, loss: Loss) -> None:
        log.warning("lost the overlord at %s: %s", self.uplink.address, loss.value)

    def on_message(self, message: m.Message) -> None:
        if isinstance(message, m.PutTask) and message.job_round:
            self._seen = message.serial
            if self._leaving or self.context.paused:
                self.uplink.send(m.Return(message.job, message.tasks))
            else:
                self.intake.accept(self._job(message.job, message.job_round), message.tasks)
        elif isinstance(message, m.TaskResult):
            self.intake.on_results(message)
        elif isinstance(message, m.Drain):
            log.info("draining: finishing the running tasks")
            self.drain()
        elif isinstance(message, m.ListTasks):
            self.uplink.send(list_tasks(self.context, message))
        elif isinstance(message, m.Pause):
            self.pausing.on_command(message.paused)
        elif isinstance(message, m.DroneFound):
            self.intake.drones.on_found(message)
        elif isinstance(message, m.Prefetch):
            self.intake.prefetch(message.digests)
        elif isinstance(message, m.AskStalled):
            self._report_stall(message)
        elif isinstance(message, m.CopiesReady):
            self.intake.values.on_ready(message)
        elif isinstance(message, m.CopyValues | m.ValuesUnneeded):
            self.context.values.on_message(message)
        elif isinstance(message, _AboutJob):
            if not self.context.values.is_empty and isinstance(message, AboutValues):
                self.context.values.on_message(message)
            if isinstance(message, m.Recall):
                self._asked = None  # the next request tells the overlord that we have answered
            if job := self.context.jobs.get(message.job):
                self._on_job_message(job, message)
        else:
            raise m.unexpected(message, "a drone")
        self._wake()

    def _on_job_message(self, job: LocalJob, message: _AboutJob) -> None:
        match message:
            case m.Stored():
                job.reporter.on_stored(message.numbers)
                if job.space:
                    job.space.on_stored()
            case m.TuplesFound():
                self.context.space(job).on_found(message)
            case m.TuplesMissing():
                self.context.space(job).on_missing()
            case m.Resync():
                self._resync(job)
            case m.Recall():
                job.recalls.add(message.demand)
                self.context.runners.revoke_batches(job)
            case m.Forget():
                self._discard(job)
            case m.StopJob():
                if message.round in (None, job.round):
                    self._lifecycle.drop_all(job)
                    job.health.end_pause()
            case m.Stop():
                self._lifecycle.end_loans(job, message.tasks)
            case m.ClaimedElsewhere():
                self._lifecycle.stop_new_repeats(job, message.attempt_by_task)
            case m.Verdict():
                self._verdicts.on_verdict(job, message)
            case m.Withdraw():
                self._withdraw(job, {root_id(index) for index in Ranges(message.tasks)})
            case m.PackagesStored():
                self.packages.on_stored(job, message)
            case m.CheckpointStored():
                self._lifecycle.checkpoints.on_stored(job, message)
            case m.CheckpointsFound():
                self.intake.checkpoints.on_found(job, message)
            case m.Refusal():
                job.unknown_since = job.unknown_since or self._world.now()
            case _:
                assert_never(message)

    def _report_stall(self, question: m.AskStalled) -> None:
        if job := self.context.jobs.get(question.job):
            from hive.drone.core.tuples.stall_reports import StallReport  # few jobs need it

            job.stall_report = StallReport(self.context, job, question)
        else:
            self.uplink.send(m.Stalled(question.job, question.request))

    def _withdraw(self, job: LocalJob, ids: set[bytes]) -> None:
        job.withdrawn |= ids
        for runner in self.context.runners.of(job):
            if any(local.task.id in ids for local in runner.batch.values()):
                self.context.runners.revoke(runner)

    def _on_undelivered(self, job: str, trouble: str) -> None:
        log.warning("holding job %s's data: %s", job, trouble)
        text = f"drone {self.uplink.name} cannot deliver a result: {trouble}"
        self.uplink.send(m.Refusal(job, text, final=False))

    def _job(self, name: str, job_round: JobRound) -> LocalJob:
        job = self.context.jobs.get(name)
        if job and job.round == job_round.round:
            return job
        if job:
            self._discard(job)

        def wrap(record: Record, lost: tuple[str, ...]) -> m.Complete:
            return m.Complete(name, (record,), lost, record.number - 1 in outbox.unacknowledged)

        def on_push(digests: Collection[str]) -> Action:
            notice = SendingNotice(self.context, new, digests)
            notice.begin()
            return notice.end

        outbox: Outbox = Outbox(
            self._world,
            self.uplink,
            self.context.blobs,
            wrap,
            lambda trouble: self._on_undelivered(name, trouble),
            self._outbox_positions.pop(name, None),
            on_push,
        )
        reporter = Reporter(name, outbox, self.context.blobs, self.uplink.name, job_round.round)
        new = self.context.jobs[name] = LocalJob(name, job_round, reporter, self._world.now())
        return new

    def _discard(self, job: LocalJob) -> None:
        self._lifecycle.drop_all(job)
        job.reporter.outbox.close()
        if job.space:
            job.space.close()
        self.intake.values.drop(job.id)
        del self.context.jobs[job.id]
        # Every origin is tracked for as long as the job lasts, so a pause must not cost a new one.
        self._outbox_positions[job.id] = job.reporter.outbox.position
        if len(self._outbox_positions) > limits.JOBS:
            del self._outbox_positions[next(iter(self._outbox_positions))]

    def _resync(self, job: LocalJob) -> None:
        """Tells a home that may know nothing of us: our loans, our results, and what we await."""
        job.reporter.flush()
        loans = [local.task for local in job.tasks.values() if local.loaned]
        for batch in batches(loans + job.reporter.unacknowledged_loans()):
            self.uplink.send(m.Claim(job.id, job.round, batch))
        if job.space:
            job.space.claim()
        job.reporter.outbox.resync()
        if job.space:
            job.space.ask_again()
        self._lifecycle.subtasks.republish(job)
        self._verdicts.resync(job)
        self.intake.values.resync(job.id)
        self.intake.checkpoints.resync(job)
        self._lifecycle.checkpoints.resync(job)
        job.unknown_since = None

    # Each turn

    def _wake(self) -> None:
        self._world.soon(self._turn)

    def _turn(self) -> None:
        context = self.context
        for job, readers in self._lifecycle.subtasks.take_readers().items():
            self.intake.fetch_for_subtasks(job, readers)
        self.pausing.on_turn()
        for job in context.jobs.values():
            if job.space:
                job.space.flush()
            requests.give_up_tasks(context, self._lifecycle, job)
        free = self._placer.place()
        reporting = self._lifecycle.flush()
        self._verdicts.flush()
        working = context.runners.working()
        pause = self._asked_at + ASK_SECONDS - self._world.now()
        if reporting or pause <= 0 or not working or requests.running_lost_before(working):
            self._ask(free)
        else:
            self._owes_request = True
            if not self._ask_due:
                self._ask_due = True
                self._world.later(pause, self._ask_again)
        context.runners.throttle()
        if not self._ticking:
            self._ticking = True
            self._world.later(TICK_SECONDS, self._tick)

    def _ask(self, free: Offer) -> None:
        request = requests.request(self.context, self._seen, free)
        self._asked_at, self._owes_request = self._world.now(), False
        if request != self._asked:
            self._asked = request
            self.uplink.send(request)

    def _ask_again(self) -> None:
        self._ask_due = False
        if self._owes_request:
            self._wake()

    def _tick(self) -> None:
        context, now = self.context, self._world.now()
        self.attempts.on_tick()
        self._lifecycle.checkpoints.on_tick()
        if len(context.jobs) > 1 or context.runners.resuming or (context.paused and self.busy):
            self._wake()  # it may be another job's turn, or a wait may have gone on too long
        for job in list(context.jobs.values()):
            batching = any(len(runner.batch) > 1 for runner in context.runners.of(job))
            if (
                job.reporter.ever_had_output
                or not batching
                or now - job.reported_at >= REPORT_SECONDS
            ):
                job.reported_at = now
                job.reporter.flush()
            self._status.tell_progress(job)
            if job.tasks:
                self.busy_at = job.busy_at = now
            if self._is_done_with(job, now):
                self._discard(job)
                self._wake()
        self._status.tell_state()
        copying = context.draining and context.values.is_copying
        self._ticking = bool(context.jobs or context.runners.busy or copying)
        if self._ticking:
            self._world.later(TICK_SECONDS, self._tick)
        elif context.draining:
            self.uplink.send(m.Drain(self.uplink.name))
            self._on_left()

    def _is_done_with(self, job: LocalJob, now: float) -> bool:
        draining = self.context.draining
        if is_given_up(job.unknown_since, now, draining):
            return True
        if job.tasks or not job.reporter.is_empty:
            return False
        return draining or now - max(job.busy_at, job.health.sits_out_until) > LINGER_SECONDS
