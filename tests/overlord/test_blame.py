"""A badly set-up drone must not ruin a job, and a plain bug must still be reported quickly."""

import pytest

from hive.limits import GIB
from hive.wire.tasks import TaskOptions
from tests.sim.machines import SimHive
from tests.sim.programs import Program

EVERY_TASK = frozenset(range(100))


def hive_with(seed, broken, overlords=2):
    hive = SimHive(seed).grow(overlords, 1)
    drone = hive.start_drone(slots=4, broken=broken)
    if broken == "disk":
        drone.host.blobs.disk.capacity = 0
    hive.run(3)
    return hive, drone.core.uplink.name


@pytest.mark.parametrize("broken", ["start", "import", "disk"])
@pytest.mark.parametrize("seed", range(2))
def test_the_job_finishes_on_the_good_drone_with_one_notice(seed, broken):
    hive, name = hive_with(seed, broken)
    caller = hive.submit(100, Program(seconds=0.1))
    assert hive.run(30, lambda: caller.finished)
    assert caller.outcomes == {n: n for n in range(100)}
    [notice] = caller.notices
    assert f"drone {name} cannot run" in notice


def test_an_import_that_no_drone_has_fails_at_once_and_names_a_drone():
    hive = SimHive(2).grow(2, 3)
    caller = hive.submit(100, Program(bad_import=EVERY_TASK))
    assert hive.run(3, lambda: caller.finished)
    assert set(caller.outcomes.values()) == {"ModuleNotFoundError"}
    assert {failure.drone for failure in caller.failures.values()} <= {
        n.core.uplink.name for n in hive.drones.values()
    }


def test_a_script_that_always_raises_is_not_repeated_or_slowed():
    hive = SimHive(3).grow(2, 3)
    caller = hive.submit(100, Program(failing=EVERY_TASK))
    assert hive.run(3, lambda: caller.finished)
    assert set(caller.outcomes.values()) == {"ValueError"}
    assert (set(hive.starts.values()), caller.notices) == ({1}, [])


@pytest.mark.parametrize(("retries", "most_failures"), [(0, 10), (1, 0)])
def test_a_drone_that_fails_what_others_finish_stops_getting_tasks(retries, most_failures):
    hive, name = hive_with(4, "raise")
    caller = hive.submit(100, Program(seconds=0.1), options=TaskOptions(retries=retries))
    assert hive.run(30, lambda: caller.finished)
    assert len(caller.failures) <= most_failures
    assert {failure.drone for failure in caller.failures.values()} <= {name}
    [notice] = caller.notices
    assert f"drone {name} fails every task" in notice


def test_retries_wait_for_a_busy_drone_rather_than_go_back_to_one_that_fails_everything():
    hive, _ = hive_with(6, "raise")
    program = Program(straggling=frozenset(range(12)))
    caller = hive.submit(12, program, options=TaskOptions(retries=3))
    assert hive.run(100, lambda: caller.finished)
    assert caller.outcomes == {n: n for n in range(12)}


def test_a_drone_that_has_been_mended_is_used_again():
    hive, name = hive_with(5, "import")
    caller = hive.submit(400, Program(seconds=0.1))
    hive.run(3)
    [drone] = [node.core for node in hive.drones.values() if node.core.uplink.name == name]
    assert drone.context.finished == 0
    drone.context.runners.port.broken = None
    assert hive.run(60, lambda: caller.finished)
    assert drone.context.finished > 100


def test_copies_are_compared_elsewhere_when_their_results_do_not_fit():
    hive = SimHive(7).grow(1, 2)
    small = hive.start_drone(slots=3)
    hive.run(2)
    program = Program(seconds=0.2, blobs=True)
    caller = hive.submit(12, program, options=TaskOptions(copies=3))
    disk = small.host.blobs.disk
    assert hive.run(2, lambda: disk.used)
    disk.capacity = disk.used
    assert hive.run(60, lambda: caller.finished)
    assert caller.outcomes == {n: n for n in range(12)}


@pytest.mark.parametrize("good_drone_leaves", [False, True])
def test_a_task_does_not_wait_for_a_good_drone_that_is_too_small_for_it(good_drone_leaves):
    hive = SimHive(20, dead_after=60).grow(1, 0)
    first = hive.start_drone(memory=(GIB,))
    hive.run(1)
    broken = hive.start_drone(memory=(4 * GIB,), broken="start")
    hive.run(1)
    caller = hive.submit(2, Program(seconds=0.1, overgrown=frozenset([0])))
    assert hive.run(5, lambda: caller.notices)
    broken.host.freeze()  # so that it tries the large task only after the other has ended
    assert hive.run(20, lambda: "OutOfMemory" in caller.notices[-1])
    first.host.do(first.core.leave)
    good = hive.start_drone(memory=(GIB,))
    assert hive.run(20, lambda: caller.outcomes == {1: 1})
    if good_drone_leaves:
        good.host.do(good.core.leave)
    broken.host.thaw()
    assert hive.run(60, lambda: caller.finished)
    assert caller.outcomes[0] == "SetupError"
