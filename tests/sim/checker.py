"""Judges a simulated hive from outside: by its disks, its callers, and what its runners began.

Under each of the mild `conditions`, only one kind of thing goes wrong, and every promise holds in
full. In a storm several go wrong at once, and a job is excused only for what is listed here.
"""

import pickle
from collections import Counter
from math import inf

from hive import limits
from hive.wire.codec import unpack
from hive.wire.records import Cancel, Items, Open, Presence, Report, Results, Retry, Seal
from hive.wire.tasks import is_data_lost
from tests.sim.tuples import EXCUSED_WHEN_TUPLES_ARE_LOST, Farm

PATIENCE = 400.0
STORMS = ("storm", "long")
SETUP_FAILURES = ("SetupError", "ImportError", "OSError")
DAMAGE_PER_JOB = 3
"""A result that is lost more often than this may fail."""


class Checker:
    def __init__(self, hive, conditions):
        self.callers = {}
        """The author of each job."""
        self.excused = set()
        """Jobs that have lost every copy of a record that their client was told is stored."""
        self.expired = set()
        self.withdrawn = set()
        self._hive = hive
        self._conditions = conditions
        self.is_storm = conditions in STORMS
        self._repeatable = set()
        self._acknowledged = {}
        self._damaged = set()
        self._damage_times = set()
        self._deaths = {}
        self._cancelled = set()
        self._closed = set()
        self._wiped = False
        self.killed = set()
        self._evicted = {}
        hive.on_restore, hive.on_evicted = self._on_restore, self._on_evicted
        hive.on_start, hive.on_drop = self._on_start, self._on_drop

    def expect_repeats(self, job):
        self._repeatable.add(job)

    def inputs(self):
        return set().union(*(caller.inputs for caller in self.callers.values()))

    # While faults happen

    def on_stored(self, caller):
        """The client has been told that some of its records are stored."""
        hive, job, outbox = self._hive, caller.job, caller.channel.outbox
        origin, written = outbox.position
        told = self._acknowledged.setdefault(job, set())
        roomy = [disk for disk in hive.disks.values() if disk.blobs.capacity == inf]
        all_in_reach = self._conditions in ("drones", "broken", "small disk")
        needed = min(hive.replicas, len(roomy)) if all_in_reach else 1
        for key in {(origin, n) for n in range(written) if n not in outbox.unacknowledged} - told:
            copies = sum(key in disk.keys(job) for disk in hive.disks.values())
            discarded = not copies and job in self._cancelled
            assert copies >= needed or discarded or self._may_be_gone(job), (
                f"{job} was accepted with a record on {copies} disk(s), not {needed}"
            )
            told |= {key} if copies or not discarded else set()
            self.excused |= set() if copies or discarded else {job}

    def on_cancel(self, job):
        self._cancelled.add(job)

    def on_death(self, job):
        self._deaths[job] = self._hive.network.now

    def on_wipe(self, lost):
        self._wiped = True
        for job in lost.jobs:
            if not self._acknowledged.get(job, set()) <= self._stored_keys(job):
                self.excused.add(job)
        # Another disk may have had the record, and have been waiting to be repaired from this one.
        self._damaged |= {d for d in lost.blobs.sound if not self._is_on_an_overlord(d)}

    def may_damage(self, disk, digest):
        """Outside a storm, an input keeps a sound copy on some overlord."""
        self._damage_times.add(self._hive.network.now)
        if self.is_storm:
            self._damaged.add(digest)
            return True
        if len(self._damage_times) > DAMAGE_PER_JOB:
            return False
        return digest not in self.inputs() or self._is_on_an_overlord(digest, besides=disk)

    def _on_start(self, job, task):
        hive, calm = self._hive, self._conditions == "calm"
        late = hive.network.now - self._deaths.get(job, inf)
        assert late < 10 or self.is_storm, f"{job} began a task {late:.0f} s after its program died"
        if job in self._repeatable or hive.starts[job, task] == 1:
            return
        assert not calm, f"task {task.hex()} of {job} ran twice without a fault"
        if self._conditions == "drones":
            stored = (r for disk in hive.disks.values() for r in disk.jobs.get(job, ()))
            reports = (
                unpack(record.body, Report)
                for record in stored
                if isinstance(record.head, Results) and task in record.head.ids()
            )
            outcomes = (o for report in reports for o in report.outcomes if o.id == task)
            ended = any(not self._went_with_a_drone(outcome) for outcome in outcomes)
            assert not ended, f"task {task.hex()} of {job} ran again after its outcome was stored"

    def _on_evicted(self, machine, job, task, step):
        self._evicted[job, task] = machine, step

    def _on_restore(self, job, task, step):
        """While only drones fail, no stored checkpoint is lost, nor one that left in good order."""
        machine, least = self._evicted.pop((job, task), ("", 0))
        if self._conditions != "drones" or job in self._repeatable or job in self._cancelled:
            return
        stored = (disk.checkpoints.get(job, {}).get(task) for disk in self._hive.disks.values())
        steps = [pickle.loads(checkpoint.data)[1] for checkpoint in stored if checkpoint]
        least = max([0 if machine in self.killed else least, *steps])
        assert step >= least, f"task {task.hex()} of {job} went on from {step}, not {least}"

    def keeps_no_checkpoint(self):
        """A holder that had no room for a job never hears of its end, and keeps it all."""
        hive = self._hive
        return not any(
            replica.checkpoints.newest or hive.disks[node.host.machine].checkpoints.get(job)
            for node in hive.living(hive.overlords)
            for job, replica in node.core.ownership.replicas.items()
            if node.core.context.has_room_for(job) or replica.state.status != "running"
        )

    def _went_with_a_drone(self, outcome):
        """Its result was only on a drone that has died, or so was the value that it was to read."""
        living = {node.core.uplink.name for node in self._hive.living(self._hive.drones)}
        return is_data_lost(outcome.failure) or any(
            value.drone not in living and not self._is_on_an_overlord(value.digest)
            for value in outcome.on_drones
        )

    def _on_drop(self, disk, job, records):
        """An overlord deletes its replica of its own accord, so the job must have ended."""
        seen = [records, *(each.jobs.get(job, ()) for each in self._hive.disks.values())]
        if job in self.expired or any(map(_has_ended, seen)):
            self.expired.add(job)
            return
        away = any(isinstance(r.head, Presence) for each in seen for r in each)
        assert away or job in self._closed, f"{job} expired while it was running"
        self._closed.add(job)
        staying = (d for d in self._hive.disks.values() if d is not disk and job not in d.dropping)
        others = set().union(*(d.keys(job) for d in staying))
        if not self._acknowledged.get(job, set()) <= others:
            self.expired.add(job)  # its client was away for longer than --keep

    # Once they have stopped

    def await_(self, what, condition):
        patience = PATIENCE * self._hive.network.slowness
        assert self._hive.run(patience, condition), f"never came true: {what}"

    def check_outcomes(self, caller, total, cancelled=False, earlier=None):
        job, program = caller.job, self._hive.programs[caller.job]
        for index, outcome in caller.outcomes.items():
            if outcome == "CancelledError" and job in self.withdrawn:
                began = self._hive.starts[job, index.to_bytes(8)]
                # One that was stopped for memory can be withdrawn while it waits to start again.
                stopped = self._conditions != "calm" or program.leaf_memory or program.parent_memory
                assert not began or stopped, f"task {index} of {job} had begun"
            elif index in program.bad_import | program.overgrown and self._conditions == "broken":
                # No drone can run it. Each has a true reason, and the last one's is reported.
                assert outcome in (program.expected(index), *SETUP_FAILURES), outcome
            elif outcome != program.expected(index):
                assert self._is_excusable(job, outcome), (
                    f"task {index} of {job} gave {outcome}, not {program.expected(index)}"
                )
            if failure := caller.failures.get(index):
                assert failure.drone or outcome in ("CancelledError", "DataLost"), "no drone named"
            else:
                self._check_products(caller, index, program)
        if isinstance(program, Farm) and self._conditions == "calm" and job not in self._repeatable:
            twice = [fields for fields, runs in program.blocks.items() if runs > 1]
            assert not twice, f"the blocks of {twice} of {job} ran twice without a fault"
        assert cancelled or len(caller.outcomes) == total, (
            f"{job} ended with {len(caller.outcomes)} outcomes of {total}"
        )
        for index, outcome in earlier.outcomes.items() if earlier else ():
            later = caller.outcomes.get(index, outcome)
            ran_again = self._damage_times or self._wiped
            assert isinstance(outcome, str) or later == outcome or ran_again, (
                f"task {index} of {job} had succeeded, and later gave {later}"
            )

    def _check_products(self, caller, index, program):
        numbers = Counter(program.numbers(index))
        for what, wanted, got in (
            ("output", program.prints, Counter(caller.printed[index])),
            ("files", program.saves, Counter(caller.files[index])),
        ):
            if not wanted:
                right = not got
            elif self.is_storm:  # a subtask's may be lost with both its drone and the home
                right = got.keys() <= numbers.keys() and (index in got or self._wiped)
            elif (
                self._conditions == "calm"
                and caller.job not in self._repeatable
                and what == "output"
            ):
                right = got == numbers
            else:
                right = got.keys() == numbers.keys()
            assert right, f"task {index} of {caller.job} has the wrong {what}: {sorted(got)}"

    def is_replicated(self, job):
        """On enough disks, each with every record and every blob that any has."""
        hive = self._hive
        disks = [hive.disks[node.host.machine] for node in hive.living(hive.overlords)]
        records = {(r.origin, r.number): r for disk in disks for r in disk.jobs.get(job, ())}
        blobs = {digest for record in records.values() for digest in _blobs_of(record)}
        blobs = {digest for digest in blobs if any(digest in disk.blobs.sound for disk in disks)}
        whole = sum(
            disk.keys(job) == records.keys() and blobs <= disk.blobs.sound for disk in disks
        )
        return whole >= min(hive.replicas, sum(disk.blobs.capacity == inf for disk in disks))

    def is_at_rest(self):
        hive = self._hive
        drones = [node.core.context for node in hive.living(hive.drones)]
        return not any(
            each.jobs or each.runners.busy or each.runners.parents or not each.values.is_empty
            for each in drones
        ) and (not any(node.core.lender.queues for node in hive.living(hive.overlords)))

    def is_gone(self, job):
        hive = self._hive
        return not any(
            job in node.core.ownership.replicas
            or job in node.core.ownership.views
            or job in node.core.ownership.index.jobs()
            or job in hive.disks[node.host.machine].jobs
            for node in hive.living(hive.overlords)
        )

    def is_marked_forgotten(self, job):
        return any(job in disk.forgotten for disk in self._hive.disks.values())

    def _may_be_gone(self, job):
        return self._wiped or job in self.expired or self.is_marked_forgotten(job)

    def _is_excusable(self, job, failure):
        if failure == "DroneLost":  # bad luck three times over looks like a task that kills drones
            return (
                self._conditions in ("drones", *STORMS) and len(self._hive.drones) >= limits.KILLS
            )
        if failure in EXCUSED_WHEN_TUPLES_ARE_LOST:
            return self.is_storm and self._wiped
        if failure == "DataLost":
            return self.is_storm and bool(self._damaged)
        # In a storm, the only drones within reach may be broken ones.
        return failure in SETUP_FAILURES and self.is_storm

    def _stored_keys(self, job):
        return set().union(*(disk.keys(job) for disk in self._hive.disks.values()))

    def _is_on_an_overlord(self, digest, besides=None):
        disks = (disk.blobs for disk in self._hive.disks.values())
        return any(digest in disk.sound for disk in disks if disk is not besides)


def _blobs_of(record):
    """Read from the body too, so as not to rely on what the overlords rely on."""
    if isinstance(record.head, Open):
        return [record.head.spec.bundle]
    if not isinstance(record.head, Results):
        return record.blobs
    report = unpack(record.body, Report)
    return [*(s.blob for s in report.saved), *(d for o in report.outcomes for d in o.stored_blobs)]


def _has_ended(records):
    heads = [record.head for record in records]
    rounds = [head.round for head in heads if isinstance(head, Retry)]
    latest = max(rounds, default=0)
    if any(isinstance(head, Cancel) and head.round >= latest for head in heads):
        return True
    totals = [head.total for head in heads if isinstance(head, Seal)]
    items = {n for head in heads if isinstance(head, Items) for n in range(head.start, head.stop)}
    ended = {task for head in heads if isinstance(head, Results) for task in head.ids(latest)}
    complete = any(total in (None, len(items)) for total in totals)
    return complete and all(n.to_bytes(8) in ended for n in items)
