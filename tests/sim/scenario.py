"""One seed's run: jobs under faults, then healing, then the demand that all comes right."""

from contextlib import ExitStack
from dataclasses import replace
from random import Random
from unittest import mock

from hive.limits import GIB
from hive.wire.messages import Refusal
from hive.wire.records import Retry, Seal
from tests.sim import faults as kinds
from tests.sim.aim import UNAIMED
from tests.sim.callers import Caller
from tests.sim.checker import STORMS, Checker
from tests.sim.faults import Faults
from tests.sim.machines import SimHive
from tests.sim.pauses import Pauses
from tests.sim.workload import Workload

FAULTS = {
    "calm": kinds.CALM,
    "drones": kinds.DRONES,
    "broken": kinds.BROKEN,
    "damage": kinds.DAMAGE,
    "small disk": ("add_drone",),
    "storm": kinds.STORM,
    "long": kinds.STORM,
}
SHARES = {
    "calm": 13,
    "drones": 10,
    "broken": 10,
    "damage": 10,
    "small disk": 7,
    "storm": 42,
    "long": 8,
}
FARMS = 0.25
"""The share of the runs that also have a job with a tuple space."""
SHORT_SECONDS = 6.0
LONG_SECONDS = 3 * 3600.0
TIGHT = {
    "hive.overlord.core.replication.record_stream.WINDOW": 3000,
    "hive.limits.CREDIT_BYTES": 500,
    "hive.overlord.core.home.backlog.WINDOW_TASKS": 16,
    "hive.overlord.core.home.backlog.CACHED_RECORDS": 2,
    "hive.overlord.core.scheduling.lender.MANY_JOBS": 0,
    "hive.ring.outbox.WINDOW": 2000,
    "hive.limits.BATCH_TASKS": 5,
    "hive.drone.core.placement.NESTING": 3,
}
"""Bounds so small that the short jobs here run into them."""
LARGE_VALUES = {
    "hive.limits.LARGE_VALUE_BYTES": 20_000,
    "hive.limits.LINK_BYTES_PER_SECOND": 2_000_000,
    "hive.drone.core.subtasks.own_values.COPY_DELAY_SECONDS": 1.0,
    "hive.drone.core.subtasks.own_values.ASK_SECONDS": 0.2,
    "hive.drone.core.subtasks.routing.PUBLISH_SECONDS": 0.1,
}
"""For the runs in which every job has subtasks, and most of their values stay on drones."""
SLOW = {
    "hive.overlord.core.home.stalls.ROUND_SECONDS": 60.0,
    "hive.drone.core.drone.TICK_SECONDS": 10.0,
    "hive.drone.core.status.state.PROGRESS_SECONDS": 1e4,
    "hive.drone.core.subtasks.own_values.ASK_SECONDS": 120.0,
    "hive.overlord.core.home.circulation.LONGEST_STAY_SECONDS": 600.0,
    "hive.overlord.core.home.value_copies.POLL_SECONDS": 15.0,
    "hive.drone.core.status.transfer_notices.NOTICE_SECONDS": 600.0,
    "hive.ring.members.SEARCH_SECONDS": 60.0,
    "hive.ring.members.PROBE_SECONDS": 120.0,
    "hive.ring.uplink.LONGEST_PAUSE": 30.0,
    "hive.ring.outbox.RETRY_SECONDS": 15.0,
    "hive.drone.core.checkpoints.sending.RETRY_SECONDS": 15.0,
    "hive.ring.fetching.RETRY_SECONDS": 15.0,
    "hive.overlord.core.overlord.EXPIRY_SECONDS": 120.0,
    "hive.overlord.core.overlord.HANDOVER_POLL_SECONDS": 15.0,
    "hive.overlord.core.replication.audit.ROUND_SECONDS": 600.0,
    "hive.overlord.core.replication.audit.SOON_SECONDS": 60.0,
    "hive.overlord.core.home.durability.INVITATION_SECONDS": 60.0,
    "hive.overlord.core.replication.ownership.REFETCH_SECONDS": 15.0,
    "hive.overlord.core.replication.ownership.NO_ROOM_SECONDS": 300.0,
}
"""Polling that would be nearly all the events of a run of hours. Limits keep their real values."""


def simulate(seed, aim=UNAIMED, trace=None):
    """Raises AssertionError if a promise is broken. Returns a digest of every message sent."""
    random = Random(f"scenario {seed}")
    conditions = aim.choose("conditions", random.choices(list(SHARES), SHARES.values())[0])
    large_values = aim.choose("large_values", random.random() < 0.25)
    settings = (TIGHT if random.random() < 0.5 else {}) | (LARGE_VALUES if large_values else {})
    settings |= SLOW if conditions == "long" else {}
    with ExitStack() as stack:
        for name, value in settings.items():
            stack.enter_context(mock.patch(name, value))
        scenario = Scenario(seed, random, aim, conditions, large_values)
        network = scenario.hive.network
        network.trace, network.checks_invariants = trace, True
        scenario.play()
    return network.digest.hexdigest()


class Scenario:
    """Sets up a hive with its jobs and faults, plays them, and has the checker judge the end."""

    def __init__(self, seed, random, aim, conditions, large_values):
        self.random = random
        self.aim = aim
        self.conditions = conditions
        long = conditions == "long"
        self.seconds = LONG_SECONDS if long else SHORT_SECONDS
        replicas = random.choice((1, 2, 3) if conditions == "calm" else (2, 2, 3))
        self.hive = hive = SimHive(
            seed,
            dead_after=900.0 if long else 3.0,
            replicas=aim.choose("replicas", replicas),
            broadcasts=random.random() < 0.8,
        )
        if long:
            hive.keep, hive.network.slowness = aim.choose("keep", random.choice((1500.0, 1e9))), 30
        self.checker = Checker(hive, conditions)
        self.faults = Faults(hive, self.checker, (2.0, 1800.0, 5400.0) if long else (0.3, 2.0, 9.0))
        self._tuples_random = Random(f"tuples {seed}")
        self._memory_random = memory = Random(f"memory {seed}")
        if aim.choose("memory", memory.random() < 0.25 and not long):
            hive.next_memory = lambda: (memory.choice((1, 1, 2)) * GIB, memory.random() < 0.5)
        else:
            self._memory_random = None
        self.pauses = Pauses(hive, seed, conditions)
        self.workload = Workload(
            hive, self.checker, seed, random, aim, conditions, large_values, self._memory_random
        )

    def play(self):
        hive, random, aim, network = self.hive, self.random, self.aim, self.hive.network
        network.say(f"conditions: {self.conditions}")
        self._start_nodes()
        hive.run(random.random() if self.conditions in STORMS else 1.5)
        many = random.random() < 0.04
        for _ in range(aim.choose("jobs", random.randint(8, 14) if many else random.randint(1, 3))):
            network.at(random.uniform(0, self.seconds / 2), self.workload.submit, many)
        for _ in range(aim.choose("fault_count", random.randint(1, 10))):
            network.at(random.uniform(0, self.seconds), self._cause_fault)
        for _ in range(self._memory_random.randint(0, 3) if self._memory_random else 0):
            network.at(self._memory_random.uniform(0, self.seconds), self._let_owner_take_memory)
        self.pauses.plan(self.seconds)
        tuples = self._tuples_random
        if aim.choose("farm", tuples.random() < FARMS):
            network.at(tuples.uniform(0, self.seconds / 2), self.workload.submit_farm, tuples)
        hive.run(self.seconds + 0.01)
        network.say("healing")
        self.faults.heal()
        self._demand_progress()

    def _start_nodes(self):
        small = self.conditions == "small disk"
        count = self.aim.choose("overlords", self.random.randint(1 + small, 4))
        overlords = [self.hive.start_overlord() for _ in range(count)]
        if small:
            self.random.choice(overlords).host.blobs.disk.capacity = self.random.choice(
                (0, 2e6, 8e6)
            )
        for _ in range(self.aim.choose("drones", self.random.randint(1, 4))):
            self.faults.add_drone()

    def _cause_fault(self):
        name = self.random.choice(self.aim.choose("faults", FAULTS[self.conditions]))
        self.hive.network.say(f"fault: {name}")
        getattr(self.faults, name)()

    def _let_owner_take_memory(self):
        random, hive = self._memory_random, self.hive
        if drones := hive.living(hive.drones):
            host = random.choice(drones).host
            size = int(random.uniform(0.3, 0.95) * host.memory.total)
            host.later(0, host.memory.set_owners, size)
            host.later(random.uniform(0.1, 8), host.memory.set_owners, 0)

    def _demand_progress(self):
        hive, checker, submissions = self.hive, self.checker, self.workload.submissions
        checker.await_("one ring", hive.is_one_ring)
        self.faults.restart_sole_holders()
        self.faults.add_drone()
        for each in submissions:
            checker.await_(f"{each.caller.job} finishes", lambda each=each: self._is_over(each))
        hive.keep = 1e9
        for each in submissions:
            if each.forgotten:
                self._check_forgotten(each)
            elif each.caller.node.host.alive and not self._is_void(each):
                checker.check_outcomes(each.caller, each.total, each.cancelled)
                self._read_again(each)
        self._forget([each for each in submissions if not self._is_healthy(each)])
        checker.await_("nothing is left running or queued", checker.is_at_rest)
        checker.await_("no checkpoint is left", checker.keeps_no_checkpoint)
        checker.await_("one ring, evenly loaded", lambda: hive.is_one_ring() and hive.is_level())
        self._forget(submissions)
        for job in (each.caller.job for each in submissions):
            checker.await_(f"nothing is left of {job}", lambda job=job: checker.is_gone(job))

    def _is_over(self, submission):
        caller = submission.caller
        if submission.forgotten:
            return submission.confirmed
        if not caller.node.host.alive or self._is_void(submission):
            return True
        heard_of = caller.channel.is_submitter  # not if it was cancelled before it was sent
        return caller.accepted and (caller.finished or not heard_of)

    def _is_void(self, submission):
        caller = submission.caller
        if isinstance(caller.ended, Refusal):
            assert self.conditions in STORMS, f"{caller.job} was refused: {caller.ended.reason}"
            return True
        return caller.job in self.checker.excused | self.checker.expired

    def _is_healthy(self, submission):
        alive = submission.caller.node.host.alive
        return alive and not (submission.forgotten or self._is_void(submission))

    def _check_forgotten(self, submission):
        job = submission.caller.job
        if self.checker.is_marked_forgotten(job):  # or else every disk that knew has been lost
            self.checker.await_(f"{job} stays forgotten", lambda: self.checker.is_gone(job))

    def _read_again(self, submission):
        hive, checker, job = self.hive, self.checker, submission.caller.job

        def await_(what, condition):
            checker.await_(f"{job} {what}", lambda: condition() or self._is_void(submission))
            return not self._is_void(submission)

        if submission.forgotten or not submission.caller.channel.is_submitter:
            return
        if submission.caller.is_program and not submission.cancelled:
            submission.caller.channel.write(Seal(submission.total))
        if not await_("is whole on enough disks", lambda: checker.is_replicated(job)):
            return
        reader = hive.read(job)
        if not await_("can be read again", lambda: reader.finished):
            return
        checker.check_outcomes(reader, submission.total, submission.cancelled, submission.caller)
        program, summary = hive.programs[job], reader.tracker.summary
        if summary.state != "done" and not (program.killing_drones or program.hanging):
            checker.expect_repeats(job)
            mended = dict.fromkeys(("failing", "crashing", "bad_import", "overgrown"), frozenset())
            hive.programs[job] = replace(program, **mended)
            again = Caller(hive, job).attach()
            if not summary.sealed:
                again.channel.write(Seal(None))
            again.channel.write(Retry(1))
            again.on_stored = lambda: again.channel.outbox.unacknowledged or again.channel.watch()
            if await_("finishes its second round", lambda: again.finished):
                total = again.tracker.summary.total
                checker.check_outcomes(again, total, earlier=reader)

    def _forget(self, submissions):
        client = self.hive.start_client().core
        for each in submissions:
            client.forget(each.caller.job, lambda: None)
