"""A drone is counted as lost, its long task starts again elsewhere, and then it comes back."""

import pytest

from hive.wire.messages import ClaimedElsewhere
from hive.wire.tasks import root_id
from tests.sim.machines import SimHive
from tests.sim.programs import Program
from tests.sim.tuples import Farm

LONG = Program(seconds=5000)


def at_work(hive):
    return [node for node in hive.living(hive.drones) if node.core.context.runners.busy]


def miss_a_drone(hive, program):
    """Returns once a second drone has begun the task too."""
    caller = hive.submit(1, program)
    hive.run(2)
    [missed] = at_work(hive)
    hive.cut_off(missed)
    assert hive.run(20, lambda: hive.starts[caller.job, root_id(0)] == 2)
    return caller, missed


@pytest.mark.parametrize("overlords", [1, 2, 3])
@pytest.mark.parametrize("seed", range(4))
def test_the_new_attempt_is_stopped_if_it_has_only_just_begun(seed, overlords):
    hive = SimHive(seed).grow(overlords, 2)
    caller, missed = miss_a_drone(hive, Program(seconds=150))
    hive.reconnect()
    hive.run(10)
    assert at_work(hive) == [missed]
    assert hive.run(30, lambda: caller.finished)
    assert caller.outcomes == {0: 0}
    assert hive.starts.total() == 2
    [notice] = caller.notices
    assert "is still running on a drone that was missed" in notice


def test_a_new_attempt_that_has_run_for_long_goes_on():
    """The missed drone may have been asleep, and so be far behind."""
    hive = SimHive(4).grow(1, 2)
    miss_a_drone(hive, LONG)
    hive.run(70)
    hive.reconnect()
    hive.run(10)
    assert len(at_work(hive)) == 2


def test_a_new_attempt_that_uses_tuples_goes_on():
    """It may have erased one that the first attempt would wait for."""
    hive = SimHive(5).grow(1, 2, slots=2)
    caller, _ = miss_a_drone(hive, Farm(seconds=500, fanout=1))
    hive.run(1)
    hive.reconnect()
    hive.run(10)
    assert all(root_id(0) in n.core.context.jobs[caller.job].tasks for n in hive.drones.values())


@pytest.mark.parametrize("overlords", [1, 2])
@pytest.mark.parametrize("how", ["is killed", "leaves"])
def test_the_task_starts_a_third_attempt_if_the_first_drone_then_goes(how, overlords):
    """Output is told apart by the attempt's number, so a drone must not use one twice."""
    hive = SimHive(6).grow(overlords, 2)
    caller, missed = miss_a_drone(hive, LONG)
    hive.reconnect()
    hive.run(10)
    missed.host.do(missed.host.end if how == "is killed" else missed.core.leave)
    hive.run(10)
    [other] = at_work(hive)
    assert other.core.context.jobs[caller.job].tasks[root_id(0)].task.attempt > 2


def test_a_late_claim_of_a_drones_own_loan_stops_nothing():
    """The overlord that it has just left may still claim that, as the attempt that it lent."""
    hive = SimHive(7).grow(1, 1)
    caller = hive.submit(1, LONG)
    hive.run(2)
    [runners] = (node.core.context.runners for node in hive.drones.values())
    runners.kill(*runners.busy.values())  # The task starts again on the same drone.
    assert hive.run(5, lambda: hive.starts.total() == 2)
    [taker] = hive.home_of(caller.job).core.lender.drones.values()
    taker.send(ClaimedElsewhere(caller.job, (root_id(0),), (1,)))
    hive.run(10)
    assert hive.starts.total() == 2
