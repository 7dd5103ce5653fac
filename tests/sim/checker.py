"""Judges a simulated hive from outside: by its disks, its callers, and what its runners began."""

from hive import limits
from hive.wire.records import Results

PATIENCE = 150.0


class Checker:
    def __init__(self, hive, conditions):
        self.excused = set()
        """Jobs of which some record was on a lost disk and no other."""
        self._hive = hive
        self._conditions = conditions
        self._repeatable = set()
        hive.on_start = self._on_start

    def expect_repeats(self, job):
        self._repeatable.add(job)

    # While faults happen

    def on_wipe(self, lost):
        for job in lost.jobs:
            elsewhere = set().union(*(disk.keys(job) for disk in self._hive.disks.values()))
            if not lost.keys(job) <= elsewhere:
                self.excused.add(job)

    def on_accepted(self, caller):
        hive = self._hive
        origin = caller.channel.outbox.origin
        written = [
            {key for key in d.keys(caller.job) if key[0] == origin} for d in hive.disks.values()
        ]
        everything = set().union(*written)
        needed = 1 if self._conditions != "drones" else min(hive.replicas, len(hive.disks))
        for key in everything or [None]:
            copies = sum(key in keys for keys in written)
            assert copies >= needed or caller.job in self.excused, (
                f"{caller.job} was accepted with a record on {copies} disk(s), not {needed}"
            )

    def _on_start(self, job, task):
        hive = self._hive
        if job in self._repeatable or hive.starts[job, task] == 1:
            return
        assert self._conditions != "calm", f"task {task.hex()} of {job} ran twice without a fault"
        if self._conditions == "drones":
            stored = (r.head for disk in hive.disks.values() for r in disk.jobs.get(job, ()))
            ended = any(isinstance(head, Results) and task in head.ids() for head in stored)
            assert not ended, f"task {task.hex()} of {job} ran again after its outcome was stored"

    # Once they have stopped

    def await_(self, what, condition):
        assert self._hive.run(PATIENCE, condition), f"never came true: {what}"

    def check_outcomes(self, caller, total, cancelled=False, earlier=None):
        program = self._hive.programs[caller.job]
        for index, outcome in caller.outcomes.items():
            wrongly_blamed = outcome == "DroneLost" and self._three_drones_may_be_lost(caller.job)
            assert outcome == program.expected(index) or wrongly_blamed, (
                f"task {index} of {caller.job} gave {outcome}, not {program.expected(index)}"
            )
        assert cancelled or len(caller.outcomes) == total, (
            f"{caller.job} ended with {len(caller.outcomes)} outcomes of {total}"
        )
        for index, outcome in earlier.outcomes.items() if earlier else ():
            later = caller.outcomes.get(index, outcome)
            assert isinstance(outcome, str) or later == outcome, (
                f"task {index} of {caller.job} had succeeded, and later gave {later}"
            )

    def is_replicated(self, job):
        hive = self._hive
        disks = [hive.disks[node.host.machine].keys(job) for node in hive.living(hive.overlords)]
        whole = set().union(*disks)
        return sum(keys == whole for keys in disks) >= min(hive.replicas, len(disks))

    def is_at_rest(self):
        hive = self._hive
        drones = [node.core.context for node in hive.living(hive.drones)]
        return not any(
            context.jobs or context.runners.busy or context.runners.parents for context in drones
        ) and (not any(node.core.lender.queues for node in hive.living(hive.overlords)))

    def is_empty(self):
        hive = self._hive
        return not any(
            node.core.ownership.replicas
            or node.core.ownership.homes
            or node.core.ownership.index.jobs()
            or hive.disks[node.host.machine].jobs
            for node in hive.living(hive.overlords)
        )

    def _three_drones_may_be_lost(self, job):
        """Bad luck three times over looks just like a task that kills drones."""
        return self._conditions != "calm" and len(self._hive.drones) >= limits.KILLS
