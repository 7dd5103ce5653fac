"""Which losses count against a task with checkpoints, on a simulated hive."""

import pytest

from hive import limits
from hive.wire.tasks import TaskOptions, data_lost
from tests.sim.machines import SimHive
from tests.sim.programs import Program

LONG = Program(seconds=2.0, checkpoints=200, blobs=True)


def reboot(hive, how, seconds):
    """Lets the one drone's task run for that long, and replaces the drone."""
    starts = hive.starts.total()
    assert hive.run(30, lambda: hive.starts.total() > starts)
    hive.run(seconds)
    (drone,) = hive.living(hive.drones)
    drone.host.do(drone.core.leave if how == "in good order" else drone.host.end)
    assert hive.run(30, lambda: not drone.host.alive)
    hive.start_drone()


@pytest.mark.parametrize(("how", "seconds"), [("at once", 2.5), ("in good order", 0.2)])
def test_a_task_outlives_any_number_of_reboots(how, seconds):
    hive = SimHive(1).grow(2, 1)
    caller = hive.submit(1, LONG)
    for _ in range(20):
        reboot(hive, how, seconds)
    assert hive.run(300, lambda: caller.finished)
    assert caller.outcomes == {0: 0}


def test_losses_count_again_once_a_task_stops_advancing():
    hive = SimHive(1).grow(2, 1)
    caller = hive.submit(1, LONG)
    for seconds in (0.2, 0.2, 2.5, *[0.2] * limits.KILLS):
        assert not caller.finished
        reboot(hive, "at once", seconds)
    assert hive.run(30, lambda: caller.finished)
    assert caller.outcomes == {0: "DroneLost"}


def test_a_checkpoint_passes_from_one_leaving_overlord_to_the_next():
    hive, restored = SimHive(1, replicas=1).grow(1, 1), []
    hive.on_restore = lambda job, task, step: restored.append(step)
    hive.submit(1, LONG)
    hive.run(5.7)
    (drone,), (first,) = hive.living(hive.drones), hive.living(hive.overlords)
    drone.host.end()
    hive.start_overlord()
    assert hive.run(30, hive.is_one_ring)
    first.host.do(first.core.leave)
    assert hive.run(30, lambda: not first.host.alive)
    hive.start_drone()
    assert hive.run(30, lambda: len(restored) == 2)
    assert restored == [0, 5]


def test_a_lost_checkpoint_is_reported_and_later_ones_replace_it():
    hive, restored = SimHive(1).grow(1, 1), []
    hive.on_restore = lambda job, task, step: restored.append(step)
    caller = hive.submit(1, LONG)
    reboot(hive, "at once", 20.7)
    (disk,) = hive.disks.values()
    disk.blobs.delete(each.blob for each in disk.checkpoints[caller.job].values())
    reboot(hive, "at once", 2.7)
    assert hive.run(30, lambda: len(restored) == 3)
    assert restored == [0, 0, 2]
    assert any("its checkpoint cannot be had" in text for text in caller.notices)


def test_a_timeout_cuts_the_grace_short():
    hive = SimHive(1).grow(1, 1)
    program = Program(hanging=frozenset([0]), on_signal="goes on")
    caller = hive.submit(1, program, options=TaskOptions(timeout=5.0, grace=600.0))
    hive.run(2)
    (drone,) = hive.living(hive.drones)
    drone.host.do(drone.core.leave)
    assert hive.run(4, lambda: caller.finished)
    assert caller.outcomes == {0: "TimeoutError"}


def test_a_subtask_keeps_its_checkpoint_while_its_lost_argument_is_made_again():
    hive, restored = SimHive(1).grow(2, 1, slots=2), []
    hive.on_restore = lambda job, task, step: restored.append((task, step))
    caller = hive.submit(1, Program(seconds=2.0, checkpoints=8, depth=1, fanout=1, patient=False))
    hive.run(13)
    (drone,) = hive.living(hive.drones)
    _, subtask = drone.core.context.jobs[caller.job].tasks.values()
    drone.host.do(drone.core._lifecycle.fail, subtask, data_lost("its argument is lost"))
    assert hive.run(60, lambda: caller.finished)
    first, again = (step for task, step in restored if task == subtask.task.id)
    assert first == 0 < again
