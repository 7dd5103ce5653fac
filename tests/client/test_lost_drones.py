import pytest

from hive.client.session.lost_drones import LostDroneNotices
from hive.wire.messages import Progress, Replicate
from tests.sim.machines import SimHive
from tests.sim.programs import Program


def watched(hive, count, seconds):
    """A job, and what its user is told."""
    caller, texts = hive.submit(count, Program(seconds=seconds)), []
    notices = LostDroneNotices(caller.node.core, caller.job, lambda n: texts.append(n.text))
    deliver = caller.channel._deliver

    def on_event(event):
        if isinstance(event, Progress):
            notices.on_progress(event)
        elif isinstance(event, Replicate):
            notices.on_records(event.records)
        deliver(event)

    caller.channel._deliver = on_event
    return caller, texts


def lost(drone, tasks):
    return (
        f"lost drone {drone.core.uplink.name}. Unless it comes back, {tasks} again on another "
        "drone, from the last checkpoint if there is one"
    )


@pytest.mark.parametrize("how", ["killed", "unplugged"])
@pytest.mark.parametrize("overlords", [1, 3])
def test_a_lost_drone_is_named_once_while_the_others_are_still_busy(overlords, how):
    hive = SimHive(1).grow(overlords, 3, slots=2)
    caller, texts = watched(hive, 6, 60)
    hive.run(10)
    drone = hive.living(hive.drones)[0]
    drone.host.end() if how == "killed" else hive.cut_off(drone)
    hive.run(15)
    assert texts == [lost(drone, "its 2 tasks start")]
    assert hive.run(200, lambda: caller.finished)
    assert len(texts) == 1


def test_a_drone_that_is_lost_with_the_jobs_home_is_named():
    hive = SimHive(1).grow(2, 1)
    caller, texts = watched(hive, 1, 60)
    hive.run(10)
    (drone,) = hive.living(hive.drones)
    hive.home_of(caller.job).host.end()
    drone.host.end()
    hive.run(15)
    assert texts == [lost(drone, "its task starts")]


@pytest.mark.parametrize("event", ["drain", "failover"])
def test_nothing_is_said_of_a_drone_that_finishes_its_tasks(event):
    hive = SimHive(1).grow(2, 2)
    caller, texts = watched(hive, 6, 20)
    hive.run(10)
    if event == "drain":
        hive.living(hive.drones)[0].core.drain()
    else:
        hive.home_of(caller.job).host.end()
    assert hive.run(200, lambda: caller.finished)
    assert texts == []
