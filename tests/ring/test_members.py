import pytest

from tests.sim.machines import SimHive
from tests.sim.programs import Program

PAPER = {
    *("EnterRing", "SetPredecessor", "Who", "Located", "Replicate", "Consume"),
    *("Hello", "Register", "GetTask", "PutTask", "TaskResult"),
}


def sever(hive, side, others):
    pairs = {(a, b) for a in side for b in others}
    hive.network.blocked |= pairs | {(b, a) for a, b in pairs}


def heal(hive):
    hive.network.blocked.clear()
    hive.network.release()


@pytest.mark.parametrize("seed", range(5))
def test_overlords_that_start_at_the_same_moment_end_in_one_ring(seed):
    hive = SimHive(seed)
    for _ in range(8):
        hive.start_overlord()
    assert hive.run(2, hive.is_one_ring)


def test_overlords_told_of_one_another_find_the_rest_without_broadcasts():
    hive = SimHive(0, broadcasts=False)
    hive.start_overlord()
    first = hive.seeds()
    hive.seeds = lambda: first
    for _ in range(5):
        hive.start_overlord()
    assert hive.run(2, hive.is_one_ring)


def test_an_ordinary_job_uses_all_eleven_messages_of_the_paper():
    hive = SimHive(0)
    for _ in range(3):
        hive.start_overlord()
    hive.run(1)
    hive.grow(0, 4)
    caller = hive.submit(1, Program(seconds=0.1, depth=4))
    assert hive.run(30, lambda: caller.finished)
    assert set(hive.network.sent) >= PAPER
    assert all(node.core.context.finished for node in hive.drones.values())


def test_the_ring_closes_over_several_gaps_down_to_one_survivor():
    hive = SimHive(1).grow(6, 6)
    in_order = sorted(hive.overlords.values(), key=lambda node: node.core.ring.name)
    for victims in (in_order[:2], in_order[2:5]):
        for node in victims:
            node.host.end(power_cut=True)
        assert hive.run(hive.dead_after + 1, hive.is_one_ring)
        assert hive.run(hive.dead_after + 2, hive.is_level)


@pytest.mark.parametrize("broadcasts", [True, False])
def test_rings_merge_after_a_long_partition(broadcasts):
    hive = SimHive(2, broadcasts=broadcasts).grow(4, 0)
    machines = list(hive.overlords)
    sever(hive, machines[:2], machines[2:])
    hive.run(900)
    assert [len(node.core.ring.peers) for node in hive.overlords.values()] == [1] * 4
    heal(hive)
    assert hive.run(15, hive.is_one_ring)


def test_a_broken_link_between_two_overlords_loses_neither_and_repeats_no_task():
    hive = SimHive(3).grow(3, 3)
    caller = hive.submit(90, Program(seconds=1.0))
    hive.run(1)
    home = hive.home_of(caller.job)
    [replica] = (m for m, d in hive.disks.items() if d.jobs and m != home.host.machine)
    sever(hive, [home.host.machine], [replica])
    assert hive.run(60, lambda: caller.finished)
    assert hive.is_one_ring()
    assert hive.home_of(caller.job) is home
    assert set(hive.starts.values()) == {1}


def test_drones_spread_to_an_overlord_that_comes_late():
    hive = SimHive(4).grow(1, 9)
    caller = hive.submit(27, Program(seconds=2.0))
    hive.run(1)
    hive.grow(2, 0)
    assert [len(node.core.lender.drones) for node in hive.overlords.values()] == [3, 3, 3]
    assert hive.run(30, lambda: caller.finished)
    assert set(hive.starts.values()) == {1}


def test_a_drone_that_cannot_reach_the_overlord_it_is_sent_to_stays_where_it_is():
    hive = SimHive(5).grow(2, 0)
    near, far = hive.overlords
    drones = [hive.start_drone() for _ in range(4)]
    sever(hive, [far], [node.host.machine for node in drones])
    hive.run(10)
    assert len(hive.overlords[near].core.lender.drones) == 4


def test_a_drone_keeps_its_name_through_a_freeze_and_the_loss_of_every_overlord():
    hive = SimHive(6).grow(3, 1)
    [drone] = hive.drones.values()
    name = drone.core.uplink.name
    drone.host.freeze()
    for node in list(hive.overlords.values()):
        node.host.end()
    hive.run(20)
    newcomer = hive.start_overlord()
    drone.host.thaw()
    assert hive.run(5, lambda: list(newcomer.core.lender.drones) == [name])


def test_spokes_do_not_spin_on_an_overlord_that_is_slow_to_leave():
    hive = SimHive(7).grow(2, 2)
    leaving = next(iter(hive.overlords.values())).core
    leaving.on_left = lambda: None
    hive.network.sent.clear()
    leaving.leave()
    hive.run(3)
    assert sum(len(node.core.lender.drones) for node in hive.overlords.values()) == 2
    assert hive.network.sent["Register"] <= 3


def test_a_slow_tunnel_is_waited_for_once_somebody_has_vouched():
    hive = SimHive(8).grow(3, 0)
    caller = hive.submit(1)
    hive.run(1)
    home = hive.home_of(caller.job)
    [replica] = (m for m, d in hive.disks.items() if d.jobs and m != home.host.machine)
    hive.network.delay = lambda: 0.2
    sever(hive, [home.host.machine], [replica])
    hive.run(15)
    assert hive.home_of(caller.job) is home
