"""Slots are shared between owners first, and then between their jobs. Times are the simulator's."""

from collections import Counter

import pytest

from hive.ring.shares import OwnerShares
from hive.wire.tasks import Demand, TaskOptions
from tests.sim.machines import SimHive
from tests.sim.programs import Program


def slots_held(hive, seconds, key=lambda job: job.spec.owner):
    """The part of the hive's slots that each owner has had, on average over that time."""
    held, drones = Counter(), [node.core for node in hive.drones.values()]
    for _ in range(200):
        hive.run(seconds / 200)
        for drone in drones:
            for runner in drone.context.runners.working():
                if runner.job:
                    held[key(runner.job)] += runner.demand.cpus
    slots = 200 * sum(drone.uplink.offer.slots for drone in drones)
    return Counter({name: amount / slots for name, amount in held.items()})


@pytest.mark.parametrize(("overlords", "drones", "slots"), [(1, 1, 3), (3, 3, 1), (2, 2, 2)])
@pytest.mark.parametrize(("many", "one"), [(2.0, 0.2), (0.2, 2.0)])
def test_an_owner_gains_nothing_by_many_jobs_or_long_tasks(overlords, drones, slots, many, one):
    hive = SimHive(1).grow(overlords, drones, slots)
    for _ in range(6):
        hive.submit(1000, Program(seconds=many), owner="ana@a")
    hive.run(2)
    hive.submit(10_000, Program(seconds=one), owner="bo@b")
    hive.run(4)
    held = slots_held(hive, 20)
    assert min(held["ana@a"], held["bo@b"]) > 0.38, held


def test_an_owners_jobs_share_that_owners_part():
    hive = SimHive(2).grow(2, 2, slots=4)
    jobs = [hive.submit(1000, Program(seconds=1.0), owner=owner).job for owner in "aab"]
    hive.run(3)
    held = slots_held(hive, 10, key=lambda job: job.id)
    assert [held[job] for job in jobs] == pytest.approx([0.25, 0.25, 0.5], abs=0.05)


def test_a_higher_priority_comes_before_any_owners_share():
    hive = SimHive(3).grow(1, 2, slots=2)
    hive.submit(1000, Program(seconds=0.5), owner="ana@a")
    hive.submit(1000, Program(seconds=0.5), owner="bo@b", priority=1)
    hive.run(2)
    held = slots_held(hive, 5)
    assert held["ana@a"] == 0
    assert held["bo@b"] > 0.95


@pytest.mark.parametrize("seconds", [0.002, 1.0])
def test_a_newcomer_does_not_wait_for_a_turn_of_each_of_anothers_jobs(seconds):
    hive = SimHive(4).grow(1, 1, slots=2)
    for _ in range(50):
        hive.submit(10_000, Program(seconds=seconds), owner="ana@a")
    hive.run(2)
    small = hive.submit(3, Program(seconds=0.01), owner="bo@b")
    assert hive.run(2 * seconds + 1, lambda: small.finished)


def test_tasks_that_need_a_whole_drone_take_turns_with_another_owners():
    hive = SimHive(5).grow(1, 1, slots=4)
    hive.submit(1000, Program(seconds=1.0), owner="ana@a")
    hive.submit(1000, Program(seconds=1.0), owner="bo@b", options=TaskOptions(Demand(4)))
    held = slots_held(hive, 40)
    assert held["bo@b"] > 0.35
    assert held["ana@a"] > 0.1


def test_an_owner_saves_up_no_time_while_away():
    shares = OwnerShares()
    shares.count({"ana": 1}, 0.0)
    shares.count({}, 1000.0)
    assert shares.rank("bo") < shares.rank("ana")
    shares.on_served("ana", 1)
    shares.count({"bo": 1}, 1001.0)
    shares.count({}, 1003.0)
    assert shares.rank("ana") < shares.rank("bo")


def test_nobody_is_charged_for_the_time_before_a_second_owner_came():
    shares = OwnerShares()
    shares.clear()
    shares.on_served("ana", 1)
    shares.count({}, 1000.0)
    assert shares.rank("ana") == shares.rank("bo")


@pytest.mark.parametrize("seed", [3, 4])
def test_a_small_job_finds_the_one_overlord_whose_slots_come_free(seed):
    hive = SimHive(seed).grow(3, 3)
    hive.submit(2, Program(seconds=10_000), owner="cy@c")
    hive.run(1)
    hive.submit(10_000, Program(seconds=0.8), owner="ana@a")
    hive.run(2)
    small = hive.submit(1, owner="bo@b")
    assert hive.run(30, lambda: small.finished)
    assert sum(starts for (job, _), starts in hive.starts.items() if job == small.job) == 1
