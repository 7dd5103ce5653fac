"""What counts of all that evicted tasks do, and what becomes of their kin, on a simulated hive."""

import pickle
from dataclasses import dataclass

import pytest

from hive.wire.tasks import TaskOptions, setup_error
from tests.sim.machines import SimHive
from tests.sim.programs import Program

CHILD = b"subtask!"


def pause(node, paused=True):
    node.host.do(node.core.pausing.on_command, paused)


def finish(hive, caller):
    assert hive.run(300, lambda: caller.finished)
    return caller.outcomes


def evict_once(program, **options):
    """Pauses its drone a second into the job, and lets another drone finish."""
    hive = SimHive(0).grow(1, 1)
    hive.network.checks_invariants = True
    (first,), caller = hive.drones.values(), hive.submit(1, program, options=TaskOptions(**options))
    hive.run(1)
    pause(first)
    hive.start_drone()
    return finish(hive, caller)[0]


@dataclass
class Adder(Program):
    """Adds a tuple with the number of its start, and returns the sum of those that it finds."""

    in_block: bool = False
    then_checkpoints: bool = False

    def run(self, task, args, starts):
        if not (yield ("restore",)):
            block = 0
            if self.in_block:
                yield "fout", 0, ("work",)
                block, _ = yield "ask", "take", ("work",), None
            yield "work", 2.0
            yield "fout", block, ("result", 10**starts)
            if block:
                yield "end block", block, True
            if self.then_checkpoints:
                yield "ask", "sync", (...,), 0
                yield "checkpoint", 1
        _, found = yield "ask", "scan", ("result", int), 0
        return sum(number for _, number in found)


@pytest.mark.parametrize("in_block", [False, True])
def test_a_tuple_from_a_task_that_the_signal_may_have_cut_short_is_dropped(in_block):
    assert evict_once(Adder(checkpoints=1, on_signal="goes on", in_block=in_block)) == 100


@pytest.mark.parametrize("in_block", [False, True])
def test_a_tuple_counts_if_a_checkpoint_follows_it_in_the_grace(in_block):
    program = Adder(checkpoints=1, on_signal="goes on", in_block=in_block, then_checkpoints=True)
    assert evict_once(program) == 10


def test_the_tuples_of_a_task_with_restart_files_count_until_it_ends():
    assert evict_once(Adder(checkpoints=1, on_signal="goes on"), checkpoint=("state",)) == 110


class InlineThenCheckpoint(Program):
    """Returns 1 if it went on from the checkpoint that follows its subtask."""

    def run(self, task, args, starts):
        if len(task) > 8:
            yield "work", 2.0
            return 0
        if not (restored := (yield ("restore",))):
            yield "spawn", task + CHILD, (0, 0, False), []
            yield "wait", task + CHILD, [task + CHILD]
            yield "checkpoint", 1
        return restored


def test_no_checkpoint_counts_on_a_subtask_whose_outcome_and_files_were_dropped():
    assert evict_once(InlineThenCheckpoint(checkpoints=1, on_signal="goes on")) == 0


class SlowSubtask(Program):
    def run(self, task, args, starts):
        if len(task) > 8:
            yield "work", 60.0
            return 7
        yield "spawn", task + CHILD, (pickle.loads(args)[0], 0, False), []
        yield "work", 1.0
        return (yield "wait", None, [task + CHILD])[1]


def drone_with(hive, job, task):
    (node,) = [
        node
        for node in hive.living(hive.drones)
        if job in node.core.context.jobs and task in node.core.context.jobs[job].tasks
    ]
    return node


def test_a_parent_that_comes_while_its_subtask_has_its_grace_still_gets_the_result():
    hive, options = SimHive(0).grow(1, 1), TaskOptions(grace=20.0)
    pause(spare := hive.start_drone())
    hive.run(1)
    caller = hive.submit(1, SlowSubtask(on_signal="goes on"), options=options)
    hive.run(0.3)
    of_parent, of_child = drone_with(hive, caller.job, bytes(8)), hive.start_drone(2)
    hive.run(3)
    assert drone_with(hive, caller.job, bytes(8) + CHILD) is of_child
    for node in hive.living(hive.drones):
        pause(node)
    hive.run(1)
    pause(of_child, False)
    of_parent.host.end()
    hive.run(10)
    assert drone_with(hive, caller.job, bytes(8)) is of_child
    pause(spare, False)
    assert hive.run(20, lambda: spare.core.busy)
    assert finish(hive, caller) == {0: 7}


def test_a_parent_that_was_being_stopped_for_lack_of_disk_leaves_a_paused_drone():
    hive = SimHive(0).grow(1, 1)
    (first,) = hive.drones.values()
    caller = hive.submit(1, SlowSubtask(), options=TaskOptions(retries=1))
    hive.run(3)
    context = first.core.context
    parent = context.jobs[caller.job].tasks[bytes(8)]

    def abort_and_pause():
        parent.aborted = setup_error("the disk is full")
        context.runners.kill(context.runners.parents[parent][0])
        first.core.pausing.on_command(True)

    first.host.do(abort_and_pause)
    hive.run(10)
    assert not first.core.busy
    hive.start_drone()
    assert finish(hive, caller) == {0: 7}
