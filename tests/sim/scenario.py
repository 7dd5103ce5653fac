"""One seed's run: jobs under faults, then healing, then the demand that all comes right."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from random import Random
from unittest import mock

from hive.wire.messages import Refusal
from hive.wire.records import Cancel, Retry
from hive.wire.tasks import Demand, TaskOptions
from tests.sim import faults as kinds
from tests.sim.checker import Checker
from tests.sim.faults import Faults
from tests.sim.machines import Caller, SimHive
from tests.sim.programs import Program

STORM_SECONDS = 6.0
FAULTS = {"calm": kinds.CALM, "drones": kinds.DRONES, "storm": kinds.STORM}
TIGHT = {
    "hive.overlord.core.replication.record_stream.WINDOW": 3000,
    "hive.limits.CREDIT_BYTES": 500,
    "hive.overlord.core.scheduling.backlog.WINDOW_TASKS": 16,
    "hive.overlord.core.scheduling.backlog.CACHED_RECORDS": 2,
    "hive.ring.outbox.WINDOW": 2000,
    "hive.limits.BATCH_TASKS": 5,
    "hive.drone.core.placement.NESTING": 3,
}
"""Bounds so small that the short jobs here run into them."""


@dataclass
class Submission:
    caller: Caller
    total: int
    cancelled: bool = False


def simulate(seed, tamper=None, trace=None):
    """Raises AssertionError if a promise is broken. Returns a digest of every message sent."""
    with ExitStack() as stack:
        if Random(seed).random() < 0.5:
            for name, value in TIGHT.items():
                stack.enter_context(mock.patch(name, value))
        scenario = Scenario(seed)
        scenario.hive.network.trace = trace
        scenario.hive.network.checks_invariants = True
        if tamper:
            scenario.hive.network.tamper = tamper
        scenario.play()
    return scenario.hive.network.digest.hexdigest()


class Scenario:
    def __init__(self, seed):
        self.random = random = Random(f"scenario {seed}")
        self.conditions = random.choice(("calm", "drones", "storm", "storm", "storm"))
        self.hive = SimHive(
            seed, replicas=random.choice((2, 2, 3)), broadcasts=random.random() < 0.8
        )
        self.checker = Checker(self.hive, self.conditions)
        self.faults = Faults(self.hive, self.checker.on_wipe)
        self.submissions = []

    def play(self):
        hive, random, network = self.hive, self.random, self.hive.network
        network.say(f"conditions: {self.conditions}")
        for _ in range(random.randint(1, 4)):
            hive.start_overlord()
        for _ in range(random.randint(1, 4)):
            self.faults.add_drone()
        hive.run(1.5 if self.conditions != "storm" else random.random())
        for _ in range(random.randint(1, 3)):
            network.at(random.uniform(0, STORM_SECONDS / 2), self._submit)
        for _ in range(random.randint(1, 10)):
            network.at(random.uniform(0, STORM_SECONDS), self._cause_fault)
        hive.run(STORM_SECONDS + 0.01)
        network.say("healing")
        self.faults.heal()
        self._demand_progress()

    def _cause_fault(self):
        name = self.random.choice(FAULTS[self.conditions])
        self.hive.network.say(f"fault: {name}")
        getattr(self.faults, name)()

    def _submit(self):
        random = self.random
        depth = random.choice((0, 0, 0, 1, 2, 4))
        total = random.randint(1, (60, 8, 4, 0, 2)[depth])
        program = Program(
            seconds=random.choice((0.001, 0.03, 0.15, 0.4)),
            depth=depth,
            fanout=random.choice((2, 20 if total < 3 else 5)) if depth == 1 else 2,
            patient=random.random() < 0.7,
            blobs=random.random() < 0.3,
            prints=random.random() < 0.3,
        )
        some = frozenset(random.sample(range(total), min(total, 2)))
        options, spec = {}, {"priority": random.choice((0, 0, 1))}
        variation = random.choice(VARIATIONS) if random.random() < 0.6 else None
        if variation in ("failing", "crashing", "straggling"):
            program = replace(program, **{variation: some})
            spec["speculate"] = variation == "straggling"
            options["retries"] = random.choice((0, 1)) * (variation == "failing")
        elif variation == "hanging" and not depth:
            program, options["timeout"] = replace(program, hanging=some), 25.0
        elif variation == "killing_drones" and self.conditions == "storm":
            program = replace(program, killing_drones=frozenset([min(some)]))
        elif variation == "copies":
            options["copies"] = random.randint(2, 3)
        elif variation == "gpu":
            options["demand"] = Demand(1, (("gpu", 1),))
        elif variation == "isolate":
            options["isolate"] = True
        chunk, pause = random.choice((None, 1, 7)), random.choice((0, 0.05))
        caller = self.hive.submit(total, program, chunk, pause, TaskOptions(**options), **spec)
        caller.on_accepted = lambda: self.checker.on_accepted(caller)
        submission = Submission(caller, total)
        self.submissions.append(submission)
        self.hive.network.say(f"job {caller.job}: {total} x {program} {options} {spec}")
        if variation in ("crashing", "straggling") or options.get("retries"):
            self.checker.expect_repeats(caller.job)
        if variation == "cancel":
            caller.node.host.later(random.random() * 2, self._cancel, submission)

    def _cancel(self, submission):
        submission.cancelled = True
        submission.caller.channel.write(Cancel(0))

    def _demand_progress(self):
        hive, checker = self.hive, self.checker
        checker.await_("one ring", hive.is_one_ring)
        for submission in self.submissions:
            caller = submission.caller
            checker.await_(
                f"{caller.job} finishes",
                lambda caller=caller: (
                    self._is_void(caller) or (caller.finished and caller.accepted)
                ),
            )
        submissions = [
            submission for submission in self.submissions if not self._is_void(submission.caller)
        ]
        for submission in submissions:
            checker.check_outcomes(submission.caller, submission.total, submission.cancelled)
            self._read_again(submission)
        self._forget([e.caller.job for e in self.submissions if self._is_void(e.caller)])
        checker.await_("nothing is left running or queued", checker.is_at_rest)
        checker.await_("one ring, evenly loaded", lambda: hive.is_one_ring() and hive.is_level())
        self._forget([submission.caller.job for submission in submissions])
        checker.await_("nothing is left of forgotten jobs", checker.is_empty)

    def _is_void(self, caller):
        return caller.job in self.checker.excused or isinstance(caller.ended, Refusal)

    def _read_again(self, submission):
        hive, checker, job = self.hive, self.checker, submission.caller.job
        checker.await_(f"{job} is on enough disks", lambda: checker.is_replicated(job))
        reader = hive.read(job)
        checker.await_(f"{job} can be read again", lambda: reader.finished)
        checker.check_outcomes(
            reader, submission.total, submission.cancelled, earlier=submission.caller
        )
        program = hive.programs[job]
        if reader.tracker.summary.state != "done" and not (
            program.killing_drones or program.hanging
        ):
            checker.expect_repeats(job)
            hive.programs[job] = replace(program, failing=frozenset(), crashing=frozenset())
            again = Caller(hive, job).attach()
            again.channel.write(Retry(1))
            again.on_accepted = again.channel.watch
            checker.await_(f"{job} finishes its second round", lambda: again.finished)
            checker.check_outcomes(again, submission.total, earlier=reader)

    def _forget(self, jobs):
        client = self.hive.start_client().core
        for job in jobs:
            client.forget(job, lambda: None)


VARIATIONS = (
    *("failing", "crashing", "straggling", "hanging", "killing_drones"),
    *("copies", "gpu", "isolate", "cancel"),
)
