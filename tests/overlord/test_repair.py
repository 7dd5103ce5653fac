"""Blobs that are large, damaged, lost or too big for one overlord's disk."""

import pytest

from hive.wire.codec import pack
from hive.wire.records import Report, Results
from hive.wire.tasks import Failure, Outcome, root_id
from tests.sim.checker import Checker
from tests.sim.machines import SimHive
from tests.sim.programs import Program

LARGE = Program(blobs=True, saves=True, deterministic=False)


def finished_job(hive, total=12, program=LARGE):
    caller = hive.submit(total, program, chunk=total)
    assert hive.run(30, lambda: caller.finished)
    assert hive.run(10, lambda: Checker(hive, "storm").is_replicated(caller.job))
    return caller


def blob_disks(hive):
    return [node.host.blobs.disk for node in (*hive.overlords.values(), *hive.drones.values())]


def test_a_draining_overlord_stays_until_another_has_every_blob():
    hive = SimHive(0, replicas=1).grow(1, 1)
    finished_job(hive)
    [old] = hive.overlords.values()
    hive.network.bandwidth = 1e6
    new = hive.start_overlord()
    assert hive.run(10, hive.is_one_ring)
    old.core.leave()
    assert not hive.run(3, lambda: not old.host.alive)
    assert "to be copied to" in old.core._handover.waiting_for
    blobs = set(old.host.blobs.disk.sound)
    assert hive.run(120, lambda: not old.host.alive)
    assert blobs <= new.host.blobs.disk.sound


def test_a_damaged_copy_does_not_count_for_a_drain():
    hive = SimHive(1).grow(2, 1)
    finished_job(hive)
    leaving, staying = hive.overlords.values()
    blobs = set(staying.host.blobs.disk.sound)
    for digest in blobs:
        staying.host.blobs.disk.damage(digest)
    leaving.core.leave()
    assert hive.run(20, lambda: not leaving.host.alive)
    assert staying.host.blobs.disk.sound == blobs


def test_damaged_copies_are_repaired_although_nobody_reads_them():
    hive = SimHive(2).grow(2, 1)
    finished_job(hive)
    for node in hive.overlords.values():
        disk = node.host.blobs.disk
        blobs = set(disk.sound)
        for digest in blobs:
            disk.damage(digest)
        assert hive.run(60, lambda disk=disk, blobs=blobs: disk.sound == blobs)
    assert set(hive.starts.values()) == {1}


def test_a_result_that_is_lost_everywhere_costs_its_own_task_another_run():
    hive = SimHive(3).grow(2, 2)
    caller = finished_job(hive, program=Program(saves=True, deterministic=False))
    lost = min(caller.node.host.blobs.disk.sound - caller.inputs)
    for disk in blob_disks(hive):
        disk.damage(lost)
    reader = hive.read(caller.job)
    assert hive.run(30, lambda: reader.finished)
    assert reader.outcomes == {n: n for n in range(12)}
    assert reader.files == {n: [n] for n in range(12)}
    assert sorted(hive.starts.values()) == [1] * 11 + [2]
    assert any("runs again" in notice for notice in reader.notices)


def test_a_result_that_is_spoilt_before_it_is_sent_is_made_again():
    hive = SimHive(4).grow(1, 1)
    [drone] = hive.drones.values()
    caller = hive.submit(4, Program(seconds=1.0, saves=True, deterministic=False))
    assert hive.run(5, lambda: hive.starts)
    disk = drone.host.blobs.disk
    push, spoilt = drone.host.blobs.push, set()

    def spoiling(digests, target, then, on_sent=None):
        if not spoilt:
            spoilt.update(digests)
            disk.delete(digests)
        push(digests, target, then)

    drone.host.blobs.push = spoiling
    assert hive.run(30, lambda: caller.finished)
    assert spoilt
    assert caller.outcomes == {n: n for n in range(4)}
    assert caller.files == {n: [n] for n in range(4)}


def test_an_input_that_is_lost_everywhere_fails_its_own_item_and_blocks_no_drain():
    hive = SimHive(5).grow(2, 0)
    caller = hive.submit(6, Program(blobs=True), chunk=6)
    assert hive.run(10, lambda: caller.accepted)
    caller.node.host.end()
    for disk in blob_disks(hive):
        disk.damage(caller.input_of(2))
    leaving = hive.home_of(caller.job)
    hive.start_overlord()
    leaving.core.leave()
    assert hive.run(30, lambda: not leaving.host.alive)
    hive.start_drone()
    reader = hive.read(caller.job)
    assert hive.run(60, lambda: reader.finished)
    assert reader.outcomes == {n: "DataLost" if n == 2 else n for n in range(6)}


def test_an_outcome_does_not_overtake_a_saved_file_that_the_home_had_to_refuse():
    hive = SimHive(7).grow(1, 1)
    [overlord], [drone] = hive.overlords.values(), hive.drones.values()
    push = drone.host.blobs.push

    def vanishing(digests, target, then, on_sent=None):
        drone.host.blobs.push = push
        push(
            digests, target, lambda failure: (overlord.host.blobs.disk.delete(digests), then(None))
        )

    drone.host.blobs.push = vanishing
    caller = hive.submit(1, Program(seconds=1.5, saves=True))
    assert hive.run(10, lambda: caller.finished)
    assert caller.files == {0: [0]}


def test_a_task_that_is_running_again_can_be_stopped_by_its_client():
    hive = SimHive(8).grow(1, 1)
    caller = hive.submit(1, Program(seconds=50.0, saves=True), chunk=1, kind="calls")
    assert hive.run(30, lambda: caller.finished)
    for disk in blob_disks(hive):
        for digest in disk.sound - caller.inputs:
            disk.damage(digest)
    hive.read(caller.job)
    assert hive.run(5, lambda: sum(hive.starts.values()) == 2)
    stopped = Outcome(root_id(0), failure=Failure("cancelled", "CancelledError", ""))
    caller.channel.write(Results(0, "", failed=((0, 1),)), pack(Report(outcomes=(stopped,))))
    hive.run(3)
    assert not any(drone.core.context.runners.busy for drone in hive.drones.values())
    assert sum(hive.starts.values()) == 2


@pytest.mark.parametrize("small", range(3))
@pytest.mark.parametrize("capacity", [0, 3e6])
def test_an_overlord_with_little_room_holds_up_no_job(small, capacity):
    hive = SimHive(6).grow(3, 3)
    list(hive.overlords.values())[small].host.blobs.disk.capacity = capacity
    for _ in range(3):
        assert finished_job(hive).outcomes == {n: n for n in range(12)}
