"""Who gets which task, and when. Times here are the simulator's, not the machine's."""

import pytest

from hive.wire.messages import Consume, PutTask
from hive.wire.tasks import Demand, TaskOptions
from tests.sim.machines import SimHive
from tests.sim.programs import Program

GPU = TaskOptions(Demand(1, (("gpu", 1),)))


def seconds_to_finish(hive, caller):
    start = hive.network.now
    assert hive.run(600, lambda: caller.finished)
    return hive.network.now - start


def test_an_idle_overlord_gets_half_of_a_busy_ones_queue():
    hive = SimHive(0).grow(2, 0)
    caller = hive.submit(101, Program(seconds=100))
    hive.run(1)
    home = hive.home_of(caller.job)
    lent = []

    def note(message):
        if isinstance(message, PutTask) and message.tasks and not message.job_round:
            lent.append(len(message.tasks))
        return message

    hive.network.tamper = note
    drone = hive.start_drone()
    hive.network.blocked.add((drone.host.machine, home.host.machine))
    hive.run(10)
    assert lent == [51]


def tasks_at_work(hive):
    return sorted(len(node.core.context.runners.working()) for node in hive.drones.values())


@pytest.mark.parametrize("overlords", [1, 2, 3])
@pytest.mark.parametrize("pause", [0, 0.5], ids=["at once", "one by one"])
@pytest.mark.parametrize(
    ("slots", "expected"), [(2, [1, 1, 2]), (8, [1, 1, 1]), (8, [2, 2, 2]), (4, [2, 2, 3, 3, 3])]
)
def test_a_few_long_tasks_are_spread_evenly_over_the_drones(overlords, pause, slots, expected):
    hive = SimHive(15).grow(overlords, len(expected), slots)
    hive.submit(sum(expected), Program(seconds=100), chunk=1 if pause else None, pause=pause)
    hive.run(8)
    assert tasks_at_work(hive) == expected


@pytest.mark.parametrize("overlords", [1, 2])
def test_a_larger_drone_gets_a_larger_part_of_a_few_long_tasks(overlords):
    hive = SimHive(16).grow(overlords, 1, slots=4).grow(0, 1, slots=16)
    hive.submit(10, Program(seconds=100))
    hive.run(1)
    assert tasks_at_work(hive) == [2, 8]


@pytest.mark.parametrize("overlords", [1, 3])
def test_jobs_of_one_long_task_go_to_different_drones(overlords):
    hive = SimHive(17).grow(overlords, 6, slots=8)
    for _ in range(6):
        hive.submit(1, Program(seconds=100))
        hive.run(0.5)
    assert tasks_at_work(hive) == [1] * 6


def test_a_new_job_does_not_wait_long_for_an_overlord_that_says_nothing():
    hive = SimHive(18).grow(2, 2, slots=2)
    hive.network.tamper = lambda message: None if isinstance(message, Consume) else message
    hive.submit(2, Program(seconds=100))
    hive.run(0.5)
    assert tasks_at_work(hive) == [0, 2]


def test_work_that_comes_later_wakes_an_idle_overlord_at_once():
    hive = SimHive(1).grow(2, 2)
    caller = hive.submit(4, Program(seconds=0.001), chunk=2, pause=10)
    assert hive.run(10.2, lambda: len(caller.outcomes) == 4)


@pytest.mark.parametrize("overlords", [1, 3])
@pytest.mark.parametrize(
    "huge", [Program(seconds=0.001), Program(seconds=1.0), Program(seconds=0.05, depth=14)]
)
def test_a_small_job_behind_a_huge_one_starts_within_about_one_task(overlords, huge):
    hive = SimHive(2).grow(overlords, 3)
    hive.submit(10**9, huge)
    hive.run(2.5)
    small = hive.submit(1, Program(seconds=0.001))
    assert seconds_to_finish(hive, small) < 1.8 * huge.seconds + 0.5


def test_a_job_of_higher_priority_takes_every_slot_that_comes_free():
    hive = SimHive(3).grow(1, 2)
    low = hive.submit(100, Program(seconds=1.0))
    hive.run(0.5)
    high = hive.submit(20, Program(seconds=1.0), priority=1)
    seconds_to_finish(hive, high)
    assert len(low.outcomes) <= 5


def test_two_jobs_of_equal_priority_share_the_slots():
    hive = SimHive(4).grow(1, 2, slots=2)
    first, second = (hive.submit(1000, Program(seconds=0.5)) for _ in range(2))
    hive.run(30)
    assert min(len(first.outcomes), len(second.outcomes)) > 100


def test_a_wide_task_is_not_starved_by_a_stream_of_narrow_ones():
    hive = SimHive(5).grow(1, 1, slots=4)
    hive.submit(10**6, Program(seconds=0.5))
    hive.run(2)
    wide = hive.submit(1, options=TaskOptions(Demand(4)))
    assert seconds_to_finish(hive, wide) < 2.0


@pytest.mark.parametrize("overlords", [1, 3])
def test_heavy_items_that_were_prefetched_as_light_ones_are_taken_back(overlords):
    hive = SimHive(6).grow(overlords, 3, slots=2)
    caller = hive.submit(3000, Program(seconds=0.0005, straggling=frozenset(range(2988, 3000))))
    best = (12 * 3.0 + 3000 * 0.0005) / 6
    assert seconds_to_finish(hive, caller) < 1.15 * best
    assert set(hive.starts.values()) == {1}


def test_a_need_that_no_drone_meets_is_told_and_waited_for():
    hive = SimHive(7).grow(2, 2)
    caller = hive.submit(3, options=GPU)
    hive.run(0.5)
    assert caller.tracker.summary.waiting_for == "a drone with gpu=1"
    hive.start_drone(4, (("gpu", 1),))
    seconds_to_finish(hive, caller)
    assert caller.outcomes == {0: 0, 1: 1, 2: 2}


def test_no_more_tasks_run_at_once_than_a_drone_has_gpus():
    hive = SimHive(8).grow(1, 0)
    drone = hive.start_drone(8, (("gpu", 2),))
    devices = []
    hive.on_start = lambda job, task: devices.append(
        [runner.setup.devices for runner in drone.core.context.runners.working()]
    )
    seconds_to_finish(hive, hive.submit(12, Program(seconds=0.3), options=GPU))
    assert {tuple(sorted(used)) for used in devices if len(used) > 1} == {((0,), (1,))}


def test_a_straggler_is_raced_only_when_asked_and_the_loser_is_stopped():
    for speculate, runs in ((False, 1), (True, 2)):
        hive = SimHive(9).grow(1, 2)
        caller = hive.submit(10, Program(straggling=frozenset([4])), speculate=speculate)
        seconds_to_finish(hive, caller)
        assert max(hive.starts.values()) == runs
        hive.run(0.2)
        assert not any(drone.core.context.runners.busy for drone in hive.drones.values())


def test_copies_run_on_different_drones():
    hive = SimHive(10).grow(1, 3, slots=4)
    caller = hive.submit(2, options=TaskOptions(copies=3))
    seconds_to_finish(hive, caller)
    assert [node.core.context.finished for node in hive.drones.values()] == [2, 2, 2]
    assert caller.outcomes == {0: 0, 1: 1}
    assert not caller.notices


def test_a_huge_range_occupies_only_a_window_of_memory():
    hive = SimHive(11).grow(3, 3)
    caller = hive.submit(10**12, Program(seconds=0.001))
    assert hive.run(10, lambda: len(caller.outcomes) > 6000)
    queues = [node.core.lender.queues[caller.job] for node in hive.overlords.values()]
    assert max(len(queue.entries) for queue in queues) < 16_000


@pytest.mark.parametrize(("script", "waits"), [("a.py", False), ("", True)])
def test_a_script_may_use_another_installed_python_but_a_function_only_the_drones_own(
    script, waits
):
    hive = SimHive(12).grow(1, 0)
    hive.start_drone(pythons=("3.12.0", "3.11.0"))
    caller = hive.submit(1, script=script, python="==3.11.*")
    assert hive.run(3, lambda: caller.finished) != waits
    assert caller.tracker.summary.waiting_for == "a drone with Python ==3.11.*" * waits


def test_many_queued_jobs_share_the_window_and_all_finish():
    hive = SimHive(13).grow(2, 0)
    callers = [hive.submit(10**6 if n < 30 else 2, priority=n) for n in range(60)]
    hive.run(1)
    queues = [s for node in hive.overlords.values() for s in node.core.lender.queues.values()]
    assert sum(len(queue.entries) for queue in queues) < 30 * 4096 / 3
    hive.grow(0, 2)
    assert hive.run(20, lambda: all(caller.finished for caller in callers[30:]))


@pytest.mark.parametrize(("overlords", "drones", "slots"), [(1, 1, 1), (1, 1, 4), (3, 2, 1)])
def test_short_tasks_travel_in_batches_on_every_hop(overlords, drones, slots):
    hive = SimHive(14).grow(overlords, drones, slots)
    hive.network.sent.clear()
    seconds_to_finish(hive, hive.submit(5000, Program(seconds=0.00005), chunk=1000))
    assert hive.network.sent.total() < 5000 / 10
