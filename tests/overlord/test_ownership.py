"""Homes, replicas and what survives."""

import pickle

import pytest

from hive.errors import ProtocolError
from hive.overlord.core.home import presence
from hive.overlord.core.scheduling.roles import JobRoles
from hive.wire.messages import Claim, Confirmed, Forget, Refusal
from hive.wire.tasks import Task
from tests.sim.checker import Checker
from tests.sim.machines import SimHive
from tests.sim.programs import Program


def longest_silence(times):
    return max(later - earlier for earlier, later in zip(times, times[1:], strict=False))  # noqa: RUF007


@pytest.mark.parametrize("power_cut", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_replica_takes_over_promptly_and_repeats_nothing(seed, power_cut):
    hive = SimHive(seed).grow(3, 4)
    caller = hive.submit(1500, Program(seconds=0.02))
    hive.run(2)
    hive.home_of(caller.job).host.end(power_cut)
    assert hive.run(60, lambda: caller.finished)
    assert longest_silence(caller.times) < 1 + hive.dead_after * power_cut
    assert set(hive.starts.values()) == {1}
    assert hive.run(5, lambda: Checker(hive, "storm").is_replicated(caller.job))
    assert len(hive.holders_of(caller.job)) == 2


def test_a_job_is_not_accepted_before_a_second_disk_has_it():
    hive = SimHive(0).grow(2, 0)
    for disk in hive.disks.values():
        disk.full = True  # and its overlord has not noticed: commits simply do not finish
    caller = hive.submit(1)
    hive.run(1)
    hive.disks[hive.home_of(caller.job).host.machine].full = False
    assert not hive.run(5, lambda: caller.accepted)
    for disk in hive.disks.values():
        disk.full = False
    assert hive.run(1, lambda: caller.accepted)


def test_jobs_go_on_from_where_they_were_after_every_node_is_killed():
    hive = SimHive(1).grow(3, 3)
    caller = hive.submit(60, Program(seconds=0.5))
    hive.run(5)
    for node in (*hive.overlords.values(), *hive.drones.values(), caller.node):
        node.host.end()
    for machine in list(hive.overlords):
        hive.start_overlord(machine)
    hive.start_drone()
    reader = hive.read(caller.job)
    assert hive.run(60, lambda: reader.finished)
    assert reader.outcomes == {n: n for n in range(60)}
    assert sum(hive.starts.values()) <= 60 + 3 + 1


def test_records_that_came_before_a_job_was_opened_again_are_asked_for():
    hive = SimHive(2).grow(1, 1)
    [(machine, disk)] = hive.disks.items()
    disk.full = True
    caller = hive.submit(1, Program(seconds=1.0))
    hive.run(0.1)
    hive.overlords[machine].host.end()
    caller.node.host.freeze()
    disk.full = False
    hive.start_overlord(machine)
    hive.run(2)
    caller.node.host.thaw()
    assert hive.run(10, lambda: caller.finished and Checker(hive, "storm").is_at_rest())


def test_a_returning_overlord_does_not_revive_a_forgotten_job():
    hive = SimHive(3).grow(3, 1)
    caller = hive.submit(2)
    hive.run(2)
    absent = hive.holders_of(caller.job)[0]
    absent.host.end()
    hive.start_client().core.forget(caller.job, lambda: None)
    hive.run(2)
    hive.start_overlord(absent.host.machine)
    hive.run(2)
    assert not hive.holders_of(caller.job)
    reader = hive.read(caller.job)
    assert hive.run(2, lambda: isinstance(reader.ended, Forget))


def test_a_finished_job_expires_on_time_whatever_the_wall_clock_does():
    hive = SimHive(4)
    overlord = hive.start_overlord(keep=100)
    hive.start_drone()
    caller = hive.submit(1)
    assert hive.run(5, lambda: caller.finished)
    caller.node.host.end()
    overlord.host.wall_offset += 10**9
    hive.run(90)
    assert hive.holders_of(caller.job)
    hive.run(40)
    assert not hive.holders_of(caller.job)


def test_a_job_whose_client_vanished_half_way_is_closed(monkeypatch):
    monkeypatch.setattr(presence, "ABANDONED_SECONDS", 100.0)
    hive = SimHive(5).grow(1, 1)
    caller = hive.submit(10, chunk=4, pause=1000)
    reader = hive.read(caller.job)
    assert not hive.run(200, lambda: reader.finished)
    caller.node.host.end()
    assert hive.run(200, lambda: reader.finished)
    assert (len(reader.outcomes), reader.tracker.summary.sealed) == (4, False)


def test_a_full_disk_refuses_new_jobs():
    hive = SimHive(6).grow(1, 1)
    [overlord] = hive.overlords.values()
    overlord.core.on_disk_trouble("no space left")
    caller = hive.submit(1)
    assert hive.run(2, lambda: caller.finished)
    assert isinstance(caller.ended, Refusal)
    assert "no space left" in caller.ended.reason


def test_the_oldest_finished_job_makes_room_and_unfinished_ones_never_do(monkeypatch):
    monkeypatch.setattr("hive.limits.JOBS", 2)
    hive = SimHive(7).grow(1, 1, slots=3)
    callers = []
    for seconds in (0.01, 1000, 1000, 0.01):
        callers.append(hive.submit(1, Program(seconds=seconds)))
        hive.run(1)
    assert [type(caller.ended) for caller in callers] == [Forget, type(None), type(None), Refusal]


def test_a_retiring_home_hands_its_job_over_before_it_exits():
    hive = SimHive(8, replicas=1).grow(2, 2)
    caller = hive.submit(40, Program(seconds=0.3))
    hive.run(2)
    home = hive.home_of(caller.job)
    home.core.leave()
    assert hive.run(3, lambda: not home.host.alive)
    assert hive.run(20, lambda: caller.finished)
    assert len(caller.outcomes) == 40
    assert set(hive.starts.values()) == {1}


def test_a_job_opened_again_outlives_the_failed_invitation_from_its_first_home():
    hive = SimHive(9).grow(2, 2)
    stalled = []
    for node in hive.overlords.values():
        node.host.blobs.fetch = lambda digests, sources, then: stalled.append(then)
    caller = hive.submit(1, Program(seconds=3.0))
    assert hive.run(1, lambda: stalled)
    hive.home_of(caller.job).host.end()
    assert hive.run(1, lambda: caller.accepted)
    for then in stalled:
        then("nobody has it")
    assert hive.home_of(caller.job)
    assert hive.run(10, lambda: caller.finished)


def test_a_late_claim_does_not_bring_a_finished_subtask_back():
    hive = SimHive(10).grow(1, 1)
    caller = hive.submit(1, Program(seconds=1.0, depth=1, fanout=8))
    assert hive.run(10, lambda: len(hive.starts) == 4)
    finished = list(hive.starts)[1][1]
    latecomer = hive.start_drone()
    assert hive.run(1, lambda: latecomer.core.uplink.overlord)
    task = Task(finished, pickle.dumps((1, 0, False)), script="child.py")
    latecomer.core.uplink.send(Claim(caller.job, 0, (task,)))
    hive.run(0.1)
    latecomer.host.end()
    assert hive.run(30, lambda: caller.finished)
    assert hive.starts[caller.job, finished] == 1


@pytest.mark.parametrize("receiver", ["overlord", "drone", "client"])
def test_a_message_with_no_handler_is_an_error(receiver):
    hive = SimHive(11).grow(1, 1)
    client = hive.start_client().core
    assert hive.run(1, lambda: client.uplink.overlord)
    [overlord], [drone] = hive.overlords.values(), hive.drones.values()
    name = (drone.core if receiver == "drone" else client).uplink.name
    sender = client.uplink if receiver == "overlord" else overlord.core.context.spokes[name]
    sender.send(Confirmed("0" * 12))
    with pytest.raises(ProtocolError, match="no use for a Confirmed message"):
        hive.run(1)


def test_a_submission_does_not_look_at_every_queued_job(monkeypatch):
    hive = SimHive(12).grow(2, 0)
    looked_at, after_lending = [], JobRoles.after_lending
    monkeypatch.setattr(
        JobRoles, "after_lending", lambda *args: (looked_at.append(args), after_lending(*args))
    )

    def cost_behind(jobs):
        for _ in range(jobs):
            hive.submit(1)
        hive.run(2)
        looked_at.clear()
        caller = hive.submit(1)
        assert hive.run(2, lambda: caller.accepted)
        return len(looked_at)

    assert 0 < cost_behind(40) < 20
    assert 0 < cost_behind(80) < 20
