"""Large values stay on the drones that made them, and tasks go to their data."""

import pickle

import pytest

from hive.drone.core.placement import Placer
from hive.drone.core.subtasks import own_values
from hive.drone.core.subtasks.routing import SubtaskRouter
from hive.overlord.core.scheduling.value_places import nearest_drone
from hive.wire.messages import Preparing
from tests.sim.blobs import blob_name, size_of
from tests.sim.checker import Checker
from tests.sim.machines import SimHive
from tests.sim.programs import Program

CHAIN = Program(seconds=0.5, depth=1, fanout=12, blobs=True, passes_on=True, deterministic=False)
FAN = Program(seconds=0.5, depth=1, fanout=12, blobs=True)


@pytest.fixture(autouse=True)
def every_blob_is_large(monkeypatch):
    monkeypatch.setattr("hive.limits.LARGE_VALUE_BYTES", 1)
    monkeypatch.setattr(own_values, "HOLDERS", 10**6)  # so none is worth a copy


def subtask_blobs(hive, caller, nodes):
    """Those that have ever been on these nodes, apart from the job's input and result."""
    results = {d for disk in hive.disks.values() for r in disk.jobs[caller.job] for d in r.blobs}
    seen = set().union(*(node.host.blobs.disk.ever for node in nodes.values()))
    return seen - results - caller.inputs


def results_on(node):
    jobs = node.core.context.values._jobs.values()
    return {d for job in jobs for root in job.roots.values() for d in root if root[d].only_here}


def parent_of(hive, caller):
    jobs = {node: node.core.context.jobs.get(caller.job) for node in hive.living(hive.drones)}
    return next(node for node, job in jobs.items() if job and bytes(8) in job.tasks)


def another_with_results(hive, caller):
    def found():
        others = (n for n in hive.living(hive.drones) if results_on(n))
        return next((node for node in others if node is not parent_of(hive, caller)), None)

    assert hive.run(10, found)
    return found()


def finish(hive, caller, program):
    assert hive.run(120, lambda: caller.finished)
    assert caller.outcomes == {0: program.answer(0)}


def copied_blobs(hive, caller):
    records = (record for disk in hive.disks.values() for record in disk.jobs[caller.job])
    return {
        d for r in records if getattr(r.head, "drone", "") and not r.head.ids() for d in r.blobs
    }


@pytest.mark.parametrize("program", [CHAIN, FAN])
def test_values_of_subtasks_reach_no_overlord_and_are_deleted_afterwards(program):
    hive = SimHive(0).grow(2, 4)
    caller = hive.submit(1, program)
    finish(hive, caller, program)
    made = subtask_blobs(hive, caller, hive.drones)
    assert len(made) >= 6
    assert subtask_blobs(hive, caller, hive.overlords) == copied_blobs(hive, caller) == set()
    assert set(hive.starts.values()) == {1}
    hive.run(3)
    assert all(made.isdisjoint(node.host.blobs.disk.sound) for node in hive.drones.values())
    assert Checker(hive, "calm").is_at_rest()


def test_only_the_subtasks_whose_results_went_with_a_drone_run_again():
    hive = SimHive(2).grow(2, 3)
    caller = hive.submit(1, FAN)
    hive.run(0.1)
    victim = another_with_results(hive, caller)
    lost = len(results_on(victim))
    victim.host.end()
    finish(hive, caller, FAN)
    repeats = [task for (_, task), count in hive.starts.items() if count > 1]
    assert bytes(8) in repeats
    assert lost <= len(repeats) - 1 <= lost + 2  # it may have been running one, with one waiting
    assert max(hive.starts.values()) == 2


@pytest.mark.parametrize("how", ["drain", "leave"])
def test_a_drone_that_leaves_in_good_order_hands_its_results_over(how):
    hive = SimHive(2).grow(2, 3)
    caller = hive.submit(1, FAN)
    hive.run(0.1)
    leaver = another_with_results(hive, caller)
    results = results_on(leaver)
    leaver.host.do(getattr(leaver.core, how))
    finish(hive, caller, FAN)
    assert not leaver.host.alive
    assert results <= copied_blobs(hive, caller)
    assert hive.starts[caller.job, bytes(8)] == 1


def test_drones_behind_firewalls_exchange_values_through_the_overlords():
    hive = SimHive(3).grow(2, 3)
    for node in hive.drones.values():
        node.host.blobs.firewalled = True
    caller = hive.submit(1, FAN)
    finish(hive, caller, FAN)
    assert copied_blobs(hive, caller)
    assert set(hive.starts.values()) == {1}


def test_a_result_that_is_costly_to_make_is_copied_to_the_holders(monkeypatch):
    monkeypatch.setattr(own_values, "HOLDERS", 2)
    hive = SimHive(4).grow(2, 1)
    program = Program(seconds=5.0, depth=1, fanout=8, blobs=True, passes_on=True)
    caller = hive.submit(1, program)
    finish(hive, caller, program)
    copied = copied_blobs(hive, caller)
    assert copied and all(copied <= disk.blobs.sound for disk in hive.disks.values())


def test_a_drone_with_no_room_for_values_sends_them_to_the_holders():
    hive = SimHive(5)
    hive.value_bytes = 0
    hive.grow(1, 1)
    caller = hive.submit(1, CHAIN)
    finish(hive, caller, CHAIN)
    [disk] = hive.disks.values()
    assert any(record.blobs and record.head.subtasks for record in disk.jobs[caller.job][3:])


def test_a_waiting_client_gets_a_large_result_before_the_home_has_it():
    hive = SimHive(6).grow(2, 2)
    caller = hive.submit(8, Program(seconds=1.0, blobs=True))
    hive.run(0.5)
    for disk in hive.disks.values():
        disk.blobs.capacity = disk.blobs.used
    hive.run(3)
    assert (
        caller.node.host.blobs.disk.sound
        - caller.inputs
        - subtask_blobs(hive, caller, hive.overlords)
    )
    assert len(caller.outcomes) < 8


def test_the_user_hears_of_a_long_transfer_to_a_drone_until_it_ends():
    hive = SimHive(7).grow(1, 0)
    caller = hive.submit(1)
    hive.run(1)
    said, deliver = [], caller.channel._deliver
    caller.channel._deliver = lambda e: said.append(e) if isinstance(e, Preparing) else deliver(e)
    [bundle] = caller.inputs
    hive.network.bandwidth = size_of(bundle) / 10
    drone = hive.start_drone()
    assert hive.run(15, lambda: caller.finished)
    hive.run(10)
    assert [each.drone for each in said] == [drone.core.uplink.name] * 3


def test_the_user_hears_of_a_long_transfer_from_a_drone_until_it_ends():
    hive = SimHive(7).grow(1, 1)
    caller = hive.submit(2, Program(seconds=5.0, blobs=True))  # one of the results is a blob
    hive.run(1)
    said, deliver = [], caller.channel._deliver
    caller.channel._deliver = lambda e: said.append(e) if isinstance(e, Preparing) else deliver(e)
    hive.network.bandwidth = 1000  # so the smallest blob takes 10 s
    assert hive.run(60, lambda: len(said) == 3)
    assert all(each.text.startswith("sending a task's data: ") for each in said)
    assert len({each.text for each in said}) == 3
    assert hive.run(5000, lambda: caller.finished)
    said.clear()
    hive.run(10)
    assert not said


def test_an_idle_drone_is_chosen_for_each_large_item_and_then_gets_its_task():
    hive = SimHive(8).grow(2, 4)
    caller = hive.submit(8, Program(seconds=0.05, blobs=True), chunk=1, pause=0.5)
    assert hive.run(10, lambda: caller.finished)
    assert caller.outcomes == {n: n for n in range(8)}
    items = {d for disk in hive.disks.values() for r in disk.jobs[caller.job] for d in r.blobs}
    items &= caller.inputs - {blob_name(caller.job.encode())}
    fetched = [items & node.host.blobs.disk.ever for node in hive.drones.values()]
    assert sum(map(len, fetched)) == len(items) >= 4
    assert sum(map(bool, fetched)) >= 3


def test_a_sweep_may_take_the_results_that_a_parent_has_fetched():
    hive = SimHive(2).grow(2, 3)
    caller = hive.submit(1, FAN)
    hive.run(0.1)
    parent = parent_of(hive, caller)

    def fetched():
        others = (results_on(node) for node in hive.drones.values() if node is not parent)
        return set().union(*others) & parent.host.blobs.disk.sound

    assert hive.run(10, fetched)
    assert results_on(parent) <= parent.core.blobs_in_use()
    assert fetched().isdisjoint(parent.core.blobs_in_use())
    finish(hive, caller, FAN)


class ManyReaders(Program):
    """Gives the results of 12 subtasks to each of 100 more."""

    def run(self, task, args, starts):
        if len(task) > 8:
            yield "work", 0.5 if pickle.loads(args)[0] < 12 else 0.001
            return pickle.loads(args)[0]
        ids, total = [task + n.to_bytes(8) for n in range(112)], 0
        for group, inputs in ((ids[:12], []), (ids[12:], ids[:12])):
            for id in group:
                yield "spawn", id, (id[-1],), inputs
            while group:
                done, result = yield "wait", None, group
                group.remove(done)
                total += result
        return total


@pytest.mark.parametrize("lost", [False, True])
def test_a_parents_drone_fetches_a_value_that_many_of_its_subtasks_read(monkeypatch, lost):
    monkeypatch.setattr("hive.drone.core.subtasks.routing.PUBLISH_SECONDS", 0.01)
    kept, take = [], SubtaskRouter.take_readers

    def take_readers(router):
        readers = take(router)
        if readers and lost and not kept:
            others = (n for n in hive.drones.values() if n is not parent_of(hive, caller))
            next(filter(results_on, others)).host.end()
        kept.extend(local for each in readers.values() for local in each)
        return readers

    monkeypatch.setattr(SubtaskRouter, "take_readers", take_readers)
    hive = SimHive(2).grow(2, 3)
    caller = hive.submit(1, ManyReaders(blobs=True))
    assert hive.run(120, lambda: caller.finished)
    assert caller.outcomes == {0: sum(range(112))}
    assert 90 <= len(kept) < 100
    assert max(hive.starts.values()) == 1 + lost


class FewReaders(Program):
    """Six subtasks make a value each, one after another, and four more read each value."""

    def run(self, task, args, starts):
        if len(task) > 8:
            number = pickle.loads(args)[0]
            yield "work", 0.5 + number if number < 6 else 0.001
            return number
        makers = [task + n.to_bytes(8) for n in range(6)]
        pending = list(makers)
        for id in makers:
            yield "spawn", id, (id[-1],), []
        while pending:
            done, result = yield "wait", None, pending
            pending.remove(done)
            for n in range(4) if done in makers else ():
                pending.append(task + (10 + 4 * result + n).to_bytes(8))
                yield "spawn", pending[-1], (pending[-1][-1],), [done]
        return 0


def test_a_borrower_keeps_a_task_for_its_own_drone_that_has_the_data(monkeypatch):
    monkeypatch.setattr("hive.limits.LINK_BYTES_PER_SECOND", 1000)  # so that no move pays
    places, assign = [], Placer._assign

    def note(placer, local, *args, **options):
        if nearest := nearest_drone(local.task):
            places.append((nearest, placer._context.uplink.name))
        return assign(placer, local, *args, **options)

    monkeypatch.setattr(Placer, "_assign", note)
    for seed in range(4):
        hive = SimHive(seed).grow(2, 6)
        caller = hive.submit(1, FewReaders(blobs=True))
        hive.run(30)
        assert caller.outcomes == {0: 0}
    assert len(places) >= 50
    assert [place for place in places if place[0] != place[1]] == []
