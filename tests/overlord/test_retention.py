"""Only evidence destroys a job: not a stale replica, and not a client that is merely away."""

import pytest

from hive.wire.messages import Forget, Refusal
from hive.wire.records import Cancel
from tests.sim.checker import Checker
from tests.sim.machines import SimHive
from tests.sim.programs import Program


@pytest.fixture(autouse=True)
def short_silence(monkeypatch):
    monkeypatch.setattr("hive.overlord.core.home.presence.ABANDONED_SECONDS", 30.0)


def started_tasks(hive):
    return sum(hive.starts.values())


@pytest.mark.parametrize("kind", ["map", "calls"])
def test_a_replica_that_was_cut_off_for_longer_than_keep_harms_nothing(kind):
    hive = SimHive(0)
    hive.keep = 40.0
    hive.grow(2, 2)
    caller = hive.submit(60, Program(seconds=1.0), chunk=1, pause=4.0, kind=kind, keep=1.0)
    hive.run(5)
    [replica] = [n for n in hive.holders_of(caller.job) if n is not hive.home_of(caller.job)]
    hive.cut_off(replica)
    hive.run(160)
    hive.reconnect()
    assert hive.run(120, lambda: caller.finished)
    assert caller.outcomes == {n: n for n in range(60)}
    assert caller.ended is None


def test_a_half_filled_holder_that_is_left_alone_deletes_nothing_elsewhere():
    hive = SimHive(1)
    hive.keep = 40.0
    hive.grow(1, 1)
    caller = hive.submit(40, Program(seconds=5.0, blobs=True), chunk=1)
    assert hive.run(5, lambda: caller.accepted)
    hive.network.bandwidth = 1e6
    newcomer = hive.start_overlord()
    assert hive.run(10, lambda: newcomer in hive.holders_of(caller.job))
    hive.cut_off(newcomer)
    hive.network.bandwidth = 1e9
    hive.run(150)
    assert not caller.finished
    hive.reconnect()
    assert hive.run(150, lambda: caller.finished)
    assert caller.outcomes == {n: n for n in range(40)}


def test_a_forgotten_job_stays_so_after_every_overlord_that_heard_of_it_is_replaced():
    hive = SimHive(2).grow(2, 0)
    caller = hive.submit(3)
    assert hive.run(5, lambda: caller.accepted)
    absent, witness = hive.overlords.values()
    absent.host.end()
    caller.node.host.end()
    hive.start_client().core.forget(caller.job, lambda: None)
    hive.run(3)
    hive.start_overlord()
    hive.run(5)
    witness.host.end()
    hive.start_overlord(absent.host.machine)
    hive.run(5)
    hive.start_drone()
    hive.run(10)
    assert (hive.holders_of(caller.job), started_tasks(hive)) == ([], 0)


def test_a_job_is_forgotten_by_an_overlord_that_the_first_one_cannot_reach():
    hive = SimHive(3).grow(3, 1)
    caller = hive.submit(1)
    assert hive.run(5, lambda: caller.finished)
    asked, unreached, _ = hive.overlords.values()
    a, b = asked.host.machine, unreached.host.machine
    hive.network.blocked |= {(a, b), (b, a)}
    asked.host.do(asked.core.retention.forget, caller.job, lambda: None)
    assert hive.run(1, lambda: Checker(hive, "storm").is_gone(caller.job))
    assert hive.run(1, lambda: isinstance(caller.ended, Forget))


def test_the_calls_of_a_program_that_has_died_stop_starting_within_ten_seconds():
    hive = SimHive(4).grow(2, 2)
    caller = hive.submit(500, Program(seconds=0.5), chunk=500, kind="calls", keep=60.0)
    hive.run(2)
    caller.node.host.end()
    hive.run(10)
    by_then = started_tasks(hive)
    hive.run(30)
    assert started_tasks(hive) == by_then < 100


@pytest.mark.parametrize("kind", ["map", "calls"])
@pytest.mark.parametrize("how", ["asleep", "cut off"])
def test_a_client_that_is_only_away_keeps_its_job_and_sees_it_end(kind, how):
    hive = SimHive(5).grow(2, 2)
    caller = hive.submit(30, Program(seconds=0.5), chunk=10, pause=3.0, kind=kind, keep=1.0)
    hive.run(1)
    caller.node.host.freeze() if how == "asleep" else hive.cut_off(caller.node)
    hive.run(150)
    caller.node.host.thaw()
    hive.reconnect()
    assert hive.run(60, lambda: caller.finished)
    assert caller.outcomes == {n: n for n in range(30)}


def test_a_program_that_closed_its_link_because_it_heard_nothing_keeps_its_job():
    hive = SimHive(8).grow(1, 1)
    caller = hive.submit(30, Program(seconds=1.0), chunk=30, kind="calls", keep=1.0)
    hive.run(1)
    home, client = hive.home_of(caller.job), caller.node.host.machine
    state = home.core.ownership.replicas[caller.job].state
    hive.network.blocked.add((home.host.machine, client))
    assert hive.run(60, lambda: state.presence.client == "gone")
    hive.run(150)
    hive.reconnect()
    assert hive.run(90, lambda: caller.finished)
    assert caller.outcomes == {n: n for n in range(30)}


def test_the_job_of_a_program_that_has_said_it_is_done_is_deleted_early():
    hive = SimHive(9).grow(2, 1)
    caller = hive.submit(3, kind="calls", keep=1.0)
    assert hive.run(5, lambda: caller.finished)
    caller.node.host.do(caller.channel.close)
    assert hive.run(150, lambda: not hive.holders_of(caller.job))


def test_a_program_that_slept_for_longer_than_keep_is_told_that_its_job_was_deleted():
    hive = SimHive(10)
    hive.keep = 40.0
    hive.grow(1, 1)
    caller = hive.submit(4, chunk=2, pause=10.0, kind="calls", keep=1.0)
    hive.run(2)
    caller.node.host.freeze()
    assert hive.run(300, lambda: not hive.holders_of(caller.job))
    events = []
    caller.channel._deliver = events.append
    caller.node.host.thaw()
    hive.run(20)
    assert any("deleted it" in event.reason for event in events if isinstance(event, Refusal))


def test_a_cancellation_does_not_wait_behind_an_upload():
    hive = SimHive(6).grow(1, 1)
    caller = hive.submit(40, Program(blobs=True), chunk=1, pause=0.1)
    reader = hive.read(caller.job)
    hive.run(1)
    hive.network.bandwidth = 1e3
    hive.run(1)
    caller.stop_sending()
    caller.channel.write(Cancel(0))
    home = hive.home_of(caller.job)
    state = home.core.ownership.replicas[caller.job].state
    assert hive.run(1, lambda: state.status == "cancelled")
    assert reader.outcomes.keys() < set(range(40))


def test_withdrawn_tasks_do_not_start_and_those_that_have_begun_finish():
    hive = SimHive(7).grow(2, 2)
    caller = hive.submit(50, Program(seconds=2.0), chunk=50, kind="calls")
    hive.run(0.3)
    begun = {int.from_bytes(task) for _, task in hive.starts}
    caller.channel.withdraw(((0, 50),))
    assert hive.run(10, lambda: caller.finished)
    assert len(begun) == len(hive.starts) == 2
    assert caller.outcomes == {n: n if n in begun else "CancelledError" for n in range(50)}


def test_no_supervisor_keeps_a_note_of_a_job_that_has_expired():
    hive = SimHive(0)
    hive.keep = 10.0
    hive.grow(3, 3)
    caller = hive.submit(30, Program(seconds=1.0))
    assert hive.run(30, lambda: caller.finished)
    interests = [node.core._interests._jobs for node in hive.overlords.values()]
    assert all(any(jobs.values()) for jobs in interests)
    for client in hive.clients:
        client.host.end()
    hive.run(60)
    assert not hive.holders_of(caller.job)
    assert not any(any(jobs.values()) for jobs in interests)
