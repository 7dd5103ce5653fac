"""Stories of a job's tuple space on simulated nodes."""

import pytest

from hive.drone.core import context
from hive.limits import GIB, MIB
from hive.overlord.core.home import tuple_space
from hive.wire.messages import Replicate
from hive.wire.records import Tuples
from hive.wire.tasks import Demand, TaskOptions
from tests.sim import bugs
from tests.sim.machines import SimHive
from tests.sim.network import Network
from tests.sim.programs import Program
from tests.sim.tuples import Farm


def finish(hive, caller, seconds=120):
    assert hive.run(seconds, lambda: caller.finished)
    return caller.outcomes


def drones_in_blocks(hive, job):
    jobs = {node: node.core.context.jobs.get(job) for node in hive.living(hive.drones)}
    return [
        node
        for node, local in jobs.items()
        if local and local.space and any(map(local.space.has_taken, local.tasks.values()))
    ]


@pytest.mark.parametrize("has_bug", [False, True])
def test_claims_keep_a_block_from_running_twice_when_the_home_hands_over(has_bug, monkeypatch):
    if has_bug:
        bugs.taken_tuples_are_never_claimed(monkeypatch)
    hive = SimHive(0).grow(3, 3)
    farm = Farm(seconds=8.0, fanout=4, pieces=2)
    caller = hive.submit(1, farm)
    assert hive.run(10, lambda: len(drones_in_blocks(hive, caller.job)) == 2)
    hive.home_of(caller.job).core.leave()
    assert finish(hive, caller) == {0: farm.answer(0)}
    assert (max(farm.blocks.values()) > 1) == has_bug


def run_a_block_twice():
    hive = SimHive(0).grow(1, 2)
    farm = Farm(seconds=20.0, fanout=2, pieces=6)
    caller = hive.submit(1, farm)
    assert hive.run(10, lambda: len(drones_in_blocks(hive, caller.job)) == 2)
    (node,) = [
        n for n in hive.drones.values() if bytes(8) not in n.core.context.jobs[caller.job].tasks
    ]
    hive.cut_off(node)
    assert hive.run(400, lambda: max(farm.blocks.values()) == 2)
    hive.run(45)
    hive.reconnect()
    return finish(hive, caller, 400)[0], caller.notices


def test_of_two_runs_of_a_block_one_counts_and_the_user_is_told():
    outcome, notices = run_a_block_twice()
    assert outcome == sum(range(6))
    assert any("only the first one's fouts count" in notice for notice in notices)


def test_the_farm_would_notice_if_both_counted(monkeypatch):
    bugs.every_run_of_a_block_counts(monkeypatch)
    assert run_a_block_twice()[0] == "BlockCountedTwice"


def test_a_task_runs_again_if_its_stored_tuples_are_lost_with_their_only_holder():
    hive = SimHive(0).grow(2, 1)
    farm = Farm(seconds=2.0, fanout=1)
    caller = hive.submit(1, farm)
    hive.drones.popitem()[1].host.end()
    assert hive.run(10, lambda: caller.accepted)
    home = hive.home_of(caller.job)
    (stale,) = [node for node in hive.overlords.values() if node is not home]
    stale.host.end()
    drone = hive.start_drone()
    assert hive.run(20, lambda: drones_in_blocks(hive, caller.job))
    hive.run(0.3)
    home.host.end()
    hive.start_overlord(stale.host.machine)
    assert finish(hive, caller) == {0: farm.answer(0)}
    assert drone.host.alive and hive.starts[caller.job, bytes(8)] >= 2
    assert any("the latest tuples are out of reach" in notice for notice in caller.notices)


def test_a_worker_that_gets_on_outlives_any_number_of_drones():
    hive = SimHive(0).grow(1, 1)
    farm = Farm(seconds=1.0, fanout=1, pieces=40)
    caller = hive.submit(1, farm)
    for _ in range(5):
        hive.run(8)
        (node,) = drones_in_blocks(hive, caller.job)
        node.host.end()
        hive.start_drone()
    assert finish(hive, caller) == {0: farm.answer(0)}


def test_no_deadlock_is_declared_while_more_items_may_come():
    hive = SimHive(0).grow(2, 2)
    farm = Farm(last_root=1)
    caller = hive.submit(2, farm, chunk=1, pause=30.0)
    assert finish(hive, caller) == {n: farm.answer(n) for n in range(2)}
    assert caller.notices == ["no tuple has come for 10 s, and tasks wait for ('here', 1)"]


def test_waiting_tasks_start_gradually_while_others_are_at_work():
    hive = SimHive(0).grow(1, 1, slots=2)
    farm = Farm(seconds=20.0, fanout=1, pieces=1)
    hive.submit(200, farm)
    hive.run(5)
    (drone,) = hive.drones.values()
    assert len(drone.core.context.runners.all) < 30


def test_too_many_waiting_tasks_get_an_error_and_the_others_then_run(monkeypatch):
    monkeypatch.setattr(context, "WAITING_RUNNERS", 12)
    hive = SimHive(0).grow(1, 1)
    farm = Farm(pieces=0, fanout=0, last_root=29)
    outcomes = finish(hive, hive.submit(30, farm))
    assert list(outcomes.values()) == ["Deadlock"] * 20 + [0] * 10


@pytest.mark.parametrize(
    ("limit", "words"),
    [
        ("TUPLES", "more than 5 tuples"),
        ("TUPLE_BYTES", "GiB"),
        ("ERASED_TUPLES", "5 tuples erased"),
    ],
)
def test_a_job_that_overfills_its_space_is_cancelled_and_told_why(limit, words, monkeypatch):
    monkeypatch.setattr(tuple_space, limit, 5)
    hive = SimHive(0).grow(1, 1)
    caller = hive.submit(1, Farm(pieces=10))
    assert finish(hive, caller) == {}
    assert caller.tracker.summary.state == "cancelled"
    assert words in caller.notices[0]


def test_a_watcher_is_not_sent_the_tuples(monkeypatch):
    sent = []
    monkeypatch.setattr(Network, "tamper", staticmethod(lambda m: sent.append(m) or m))
    hive = SimHive(0).grow(1, 1)
    finish(hive, hive.submit(1, Farm(blobs=True)))
    records = [record for m in sent if isinstance(m, Replicate) for record in m.records]
    assert {(r.body, r.blobs) for r in records if isinstance(r.head, Tuples)} == {(b"", ())}


def test_waiting_tasks_that_have_reserved_all_the_memory_get_an_error():
    hive = SimHive(0)
    hive.start_drone(8, memory=(GIB, False))
    options = TaskOptions(Demand(memory=300 * MIB))
    caller = hive.grow(1, 0).submit(4, Farm(pieces=0, fanout=0, last_root=3), options=options)
    assert finish(hive, caller) == {0: "Deadlock", 1: "Deadlock", 2: 0, 3: 0}


class LateHelper(Program):
    """Waits for a tuple from its subtask, which needs a GPU."""

    def run(self, task, args, starts):
        if len(task) > 8:
            yield "fout", 0, ("help",)
            return 0
        yield "spawn", task + b"a helper", (0, 0, False), [], {"needs": (("gpu", 1),)}
        return 0 if (yield "ask", "read", ("help",), None)[1] else "Deadlock"


def test_full_memory_is_no_deadlock_while_a_subtask_has_yet_to_start():
    hive = SimHive(0)
    hive.start_drone(2, memory=(GIB, False))
    options = TaskOptions(Demand(memory=500 * MIB))
    caller = hive.grow(1, 0).submit(1, LateHelper(), options=options)
    hive.run(5)
    hive.start_drone(1, (("gpu", 1),), memory=(GIB, False))
    assert finish(hive, caller) == {0: 0}


@pytest.mark.parametrize("seed", range(3))
def test_it_is_no_deadlock_while_a_drone_fetches_a_large_tuple(seed):
    hive = SimHive(seed).grow(1, 3)
    hive.network.bandwidth = 200_000
    farm = Farm(fanout=3, pieces=4, blobs=True, patient=False)
    assert finish(hive, hive.submit(1, farm), 400) == {0: farm.answer(0)}


def test_a_guessed_reservation_does_not_keep_out_the_task_that_the_others_wait_for():
    hive = SimHive(0).grow(1, 0)
    drone = hive.start_drone(2, memory=(GIB,)).core.context
    farm = Farm(fanout=1, pieces=1, last_root=5)
    caller = hive.submit(6, farm, chunk=1, pause=1.0)
    assert hive.run(5, lambda: hive.starts)
    [first] = drone.jobs[caller.job].tasks.values()
    drone.memory.learn(first, 300 * MIB)
    assert finish(hive, caller) == {n: farm.answer(n) for n in range(6)}
