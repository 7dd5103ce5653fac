"""The jobs of a scenario, and what their users do to them."""

from dataclasses import dataclass, replace
from random import Random

from hive.limits import MIB
from hive.wire.records import Cancel
from hive.wire.tasks import Demand, TaskOptions
from tests.sim.callers import Caller
from tests.sim.checker import STORMS
from tests.sim.programs import Program
from tests.sim.tuples import Farm

VARIATIONS = (
    *("failing", "flaky", "bad_import", "crashing", "straggling", "hanging", "killing_drones"),
    *("copies", "gpu", "isolate", "cancel", "forget", "withdraw", "sleep", "die"),
)


@dataclass
class Submission:
    caller: Caller
    total: int
    cancelled: bool = False
    forgotten: bool = False
    """Its user has asked for that."""
    confirmed: bool = False
    """And has been told that it is done."""


class Workload:
    """Makes up jobs, submits them, and plays their users."""

    def __init__(self, hive, checker, seed, random, aim, conditions, large_values, memory_random):
        """`memory_random` is given if the drones' memory is simulated."""
        self._memory_random = memory_random
        self._large_values = large_values
        self._checkpoint_random = Random(f"checkpoints {seed}")
        self._aim = aim
        self.submissions = []
        self._hive = hive
        self._checker = checker
        self._random = random
        self._conditions = conditions

    def submit(self, small=False):
        random, long = self._random, self._conditions == "long"
        depth = 0 if small else random.choice((1, 2) if self._large_values else (0, 0, 0, 1, 2, 3))
        total = self._aim.choose("tasks", random.randint(1, 2 if small else (30, 6, 3, 2)[depth]))
        program = self._program(depth, total)
        variation = random.choice(VARIATIONS) if random.random() < 0.7 else "plain"
        variation = self._aim.choose("variation", variation)
        spec = {"priority": random.choice((0, 0, 1))}
        if variation == "withdraw" or random.random() < (0.6 if variation == "die" else 0.25):
            spec |= {"kind": "calls", "keep": 600.0 if long else 1.0}
        program, options = self._vary(program, total, variation, spec)
        if self._memory_random:
            program = self._use_memory(program, options, variation)
        program = replace(self._use_checkpoints(program, options), **self._aim.program)
        chunk = random.choice((None, 1, 7))
        pause = random.choice((0, 150.0 if long else 0.05))
        caller = self._hive.submit(total, program, chunk, pause, TaskOptions(**options), **spec)
        self._hive.network.say(
            f"job {caller.job}: {total} x {program} {variation} {options} {spec}"
        )
        self._checker.callers[caller.job] = caller
        caller.on_stored = lambda: self._checker.on_stored(caller)
        submission = Submission(caller, total)
        self.submissions.append(submission)
        if variation in ("crashing", "straggling", "bad_import") or options.get("retries"):
            self._checker.expect_repeats(caller.job)
        if self._memory_random:  # A task of any job may be stopped when memory runs short.
            self._checker.expect_repeats(caller.job)
        if variation in ("cancel", "forget", "withdraw", "sleep", "die"):
            delay = random.random() * (3000 if long else 2)
            caller.node.host.later(delay, getattr(self, f"_{variation}"), submission, spec)

    def submit_farm(self, random):
        """It has a source of randomness of its own."""
        long = self._conditions == "long"
        total = random.choice((1, 1, 2, 3, 14))
        program = Farm(
            seconds=random.choice((20.0, 200.0) if long else (0.001, 0.05, 0.3)),
            fanout=1 if total > 3 else random.randint(1, 4),
            patient=random.random() < 0.5,
            blobs=random.random() < 0.3,
            pieces=random.choice((1, 3) if total > 3 else (2, 6, 12)),
            last_root=random.choice((None, total - 1, total - 1)),
            timeout=random.choice((None, None, 60.0 if long else 0.3)),
            stuck=random.random() < 0.2,
        )
        program = replace(program, **self._aim.program)
        pause = random.choice((0, 100.0 if long else 1.5)) if total < 4 else 0
        caller = self._hive.submit(total, program, random.choice((None, 1)), pause)
        self._hive.network.say(f"job {caller.job}: {total} x {program}")
        self._checker.callers[caller.job] = caller
        caller.on_stored = lambda: self._checker.on_stored(caller)
        self.submissions.append(Submission(caller, total))
        if self._memory_random:
            self._checker.expect_repeats(caller.job)

    def _program(self, depth, total):
        random = self._random
        large = 0.8 if self._conditions in ("damage", "small disk") else 0.3
        lengths = (0.03, 20.0, 60.0) if self._conditions == "long" else (0.001, 0.03, 0.15, 0.4)
        return Program(
            seconds=random.choice(lengths[-2:] if self._large_values else lengths),
            depth=depth,
            fanout=random.choice((2, 20 if total < 3 else 5)) if depth == 1 else 2,
            patient=random.random() < 0.7,
            blobs=self._large_values or random.random() < large,
            passes_on=random.random() < 0.35,
            prints=random.random() < 0.3,
            saves=random.random() < large / 2,
            deterministic=random.random() < 0.5,
        )

    def _vary(self, program, total, variation, spec):
        random = self._random
        some = frozenset(random.sample(range(total), min(total, 2)))
        if variation in ("failing", "flaky", "bad_import", "crashing", "straggling"):
            spec["speculate"] = variation == "straggling"
            retries = {"failing": random.choice((0, 1)), "flaky": 2}.get(variation, 0)
            return replace(program, **{variation: some}), {"retries": retries}
        if variation == "hanging" and not program.depth and program.seconds < 1:
            return replace(program, hanging=some), {"timeout": 5.0}
        if variation == "killing_drones" and self._conditions in STORMS:
            return replace(program, killing_drones=frozenset([min(some)])), {}
        if variation == "copies":
            return replace(program, deterministic=True), {"copies": random.randint(2, 3)}
        if variation == "gpu":
            return program, {"demand": Demand(1, (("gpu", 1),))}
        return program, {"isolate": variation == "isolate"}

    def _use_checkpoints(self, program, options):
        random = self._checkpoint_random
        if random.random() < 0.6:
            return program
        options["grace"] = random.choice((0.0, 0.3, 5.0))
        answer = random.choice(("dies", "lies", "goes on"))
        return replace(program, checkpoints=random.choice((1, 3, 6)), on_signal=answer)

    def _use_memory(self, program, options, variation):
        random = self._memory_random
        leaf, parent = random.choice((0, 60, 280, 500)), random.choice((0, 0, 60, 200))
        if random.random() < 0.4:
            limit = (max(leaf, parent) + random.choice((50, 250))) * MIB
            demand = options.get("demand", Demand())
            options["demand"] = Demand(demand.cpus, demand.needs, limit)
        elif program.depth:  # Subtasks that run on its stack add to a parent's size.
            parent = min(parent, 200 // program.depth)
        overgrown = frozenset([0] if variation == "plain" and random.random() < 0.6 else [])
        return replace(
            program,
            leaf_memory=leaf * MIB,
            parent_memory=parent * MIB,
            overgrown=overgrown,
            step_seconds=random.choice((0.002, 0.02)),
        )

    def _cancel(self, submission, spec):
        if not submission.caller.ended:
            submission.cancelled = True
            self._checker.on_cancel(submission.caller.job)
            submission.caller.stop_sending()
            submission.caller.channel.write(Cancel(0))

    def _forget(self, submission, spec):
        submission.forgotten = True
        client = self._hive.start_client().core
        client.forget(submission.caller.job, lambda: setattr(submission, "confirmed", True))

    def _withdraw(self, submission, spec):
        self._checker.withdrawn.add(submission.caller.job)
        submission.caller.channel.withdraw(((submission.total // 3, submission.total),))

    def _sleep(self, submission, spec):
        host = submission.caller.node.host
        host.freeze()
        longest = 1400.0 if self._conditions == "long" else 4 * self._hive.dead_after
        self._hive.network.at(self._random.uniform(0, longest), host.thaw)

    def _die(self, submission, spec):
        submission.caller.node.host.end()
        if spec.get("kind") == "calls":
            self._checker.on_death(submission.caller.job)
