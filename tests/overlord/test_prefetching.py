"""Large blobs move on to drones and holders while a client is still uploading them."""

import pytest

from tests.sim.blobs import size_of
from tests.sim.checker import Checker
from tests.sim.machines import SimHive
from tests.sim.programs import Program

CROSSING = 2.0
"""The simulated seconds that each blob takes over one link."""


@pytest.fixture
def hive(monkeypatch):
    start_client = SimHive.start_client

    def start_and_connect(hive):
        node = start_client(hive)
        assert hive.run(5, lambda: node.core.uplink.overlord)
        return node

    monkeypatch.setattr(SimHive, "start_client", start_and_connect)
    monkeypatch.setattr("hive.limits.LARGE_VALUE_BYTES", 1)
    monkeypatch.setattr("tests.sim.blobs.size_of", lambda digest: size_of("0"))
    hive = SimHive(1).grow(2, 4)
    hive.network.bandwidth = size_of("0") / CROSSING
    return hive


def drones_with(hive, digests):
    return [node for node in hive.drones.values() if node.host.blobs.disk.ever & set(digests)]


def test_what_every_drone_needs_reaches_them_in_about_one_crossing(hive):
    caller = hive.submit(8, Program(seconds=0.01))
    assert hive.run(1.4 * CROSSING, lambda: len(drones_with(hive, caller.inputs)) == 4)
    assert hive.run(10, lambda: caller.finished)
    assert caller.outcomes == {n: n for n in range(8)}


def test_a_job_with_fewer_tasks_than_drones_is_sent_to_no_drone_in_vain(hive):
    caller = hive.submit(2, Program(seconds=0.01))
    assert hive.run(20, lambda: caller.finished)
    hive.run(10)
    assert len(drones_with(hive, caller.inputs)) == 2


def test_a_holder_has_a_large_item_about_as_soon_as_the_home(hive):
    caller = hive.submit(2, Program(seconds=0.01, blobs=True), chunk=1, pause=5 * CROSSING)
    item = caller.input_of(1)

    def copies():
        return sum(item in disk.blobs.sound for disk in hive.disks.values())

    assert hive.run(20, copies)
    assert hive.run(CROSSING / 2, lambda: copies() == 2)


def test_the_next_upload_begins_before_the_last_is_stored_and_records_keep_their_order(hive):
    caller = hive.submit(4, Program(seconds=0.01, blobs=True), chunk=1)
    moving, orders = caller.node.host.blobs._moving, []
    assert hive.run(20, lambda: len(moving) == 2)
    assert hive.run(60, lambda: len(moving) > 2 or caller.finished)
    assert caller.outcomes == {n: n for n in range(4)}
    for disk in hive.disks.values():
        own = (r for r in disk.jobs[caller.job] if r.origin == caller.channel.outbox.origin)
        orders.append([record.number for record in own])
    assert list(range(6)) in orders
    hive.run(10)
    assert Checker(hive, "calm").is_at_rest()
