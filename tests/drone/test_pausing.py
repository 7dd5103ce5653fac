"""Paused drones and resumed parents, on simulated machines."""

import pytest

from hive.drone.core.subtasks import own_values, resuming
from hive.wire.messages import Pause
from hive.wire.records import Cancel
from hive.wire.tasks import Demand, TaskOptions
from tests.sim.machines import SimHive
from tests.sim.programs import Program

IN_USE = "somebody is using its machine"


def finish(hive, caller):
    assert hive.run(3000, lambda: caller.finished)
    return caller.outcomes


def only(nodes):
    (node,) = nodes.values()
    return node


def owner(node, reason):
    node.host.do(node.core.pausing.on_owner, reason)


def command(hive, node, paused):
    client = hive.start_client()
    assert hive.run(10, lambda: client.core.uplink.overlord)
    client.host.do(client.core.uplink.send, Pause(node.core.uplink.name, paused))
    hive.run(0.5)


def test_a_short_interruption_costs_neither_progress_nor_timeout():
    hive = SimHive(0).grow(1, 1)
    caller = hive.submit(1, Program(seconds=20), options=TaskOptions(timeout=6))  # it takes 4 s
    hive.run(1)
    owner(only(hive.drones), IN_USE)
    hive.run(25)
    assert not caller.outcomes
    owner(only(hive.drones), "")
    assert finish(hive, caller) == {0: 0}
    assert set(hive.starts.values()) == {1}


def test_a_timeout_still_comes_after_an_interruption():
    hive = SimHive(0).grow(1, 1)
    caller = hive.submit(1, Program(hanging=frozenset({0})), options=TaskOptions(timeout=6))
    hive.run(4)
    owner(only(hive.drones), IN_USE)
    hive.run(20)
    owner(only(hive.drones), "")
    hive.run(3)
    assert caller.outcomes == {0: "TimeoutError"}


@pytest.mark.parametrize(("has_run", "waits"), [(2, 30), (100, 100), (900, 600)])
def test_a_task_is_suspended_for_as_long_as_starting_again_would_cost(has_run, waits, monkeypatch):
    monkeypatch.setattr("hive.drone.core.drone.TICK_SECONDS", 0.5)
    hive = SimHive(1, dead_after=100).grow(1, 1)
    first, caller = only(hive.drones), hive.submit(1, Program(seconds=10_000))
    hive.run(has_run)
    hive.start_drone()
    owner(first, IN_USE)
    hive.run(waits - 2)
    assert hive.starts[caller.job, bytes(8)] == 1
    hive.run(9)
    assert hive.starts[caller.job, bytes(8)] == 2
    assert not first.core.busy


def test_unstarted_tasks_leave_at_once_and_a_suspended_one_can_be_cancelled():
    hive = SimHive(2).grow(2, 2)
    node, caller = hive.living(hive.drones)[0], hive.submit(2000, Program(seconds=0.01))
    hive.run(2)
    assert len(node.core.context.jobs[caller.job].tasks) > 10
    owner(node, IN_USE)
    hive.run(0.1)
    assert len(node.core.context.jobs[caller.job].tasks) == 1
    caller.channel.write(Cancel(0))
    hive.run(1)
    assert not node.core.context.runners.busy


@pytest.mark.parametrize("seed", range(4))
def test_a_pause_is_reported_to_the_job_and_outlasts_the_overlord(seed):
    hive = SimHive(seed).grow(3, 1)
    node, caller = only(hive.drones), hive.submit(3, Program(seconds=10))
    hive.run(1)
    command(hive, node, True)
    hive.run(6)
    assert caller.tracker.summary.waiting_for == "a drone that is not paused"
    next(n for n in hive.overlords.values() if n.core.lender.drones).host.end()
    hive.run(30)
    assert caller.tracker.summary.waiting_for == "a drone that is not paused"
    assert sum(hive.starts.values()) == 1
    command(hive, node, False)
    assert finish(hive, caller) == {0: 0, 1: 1, 2: 2}


def test_a_job_says_when_the_only_drone_that_would_do_is_paused():
    hive = SimHive(3).grow(2, 1)
    node = hive.start_drone(1, (("gpu", 1),))
    hive.run(2)
    command(hive, node, True)
    caller = hive.submit(1, options=TaskOptions(Demand(1, (("gpu", 1),))))
    hive.run(2)
    assert caller.tracker.summary.waiting_for == "a drone with gpu=1 that is not paused"


def test_a_paused_drone_can_be_switched_off_without_losing_values(monkeypatch):
    monkeypatch.setattr("hive.limits.LARGE_VALUE_BYTES", 1)
    monkeypatch.setattr(own_values, "HOLDERS", 10**6)  # so none is worth a copy
    hive = SimHive(4).grow(1, 1)
    program = Program(seconds=1, depth=1, fanout=12, blobs=True, passes_on=True)
    node, caller = only(hive.drones), hive.submit(1, program)
    hive.run(9)
    assert node.core.context.values.digests()
    ended = set(list(hive.starts)[1:-1])
    command(hive, node, True)
    hive.run(10)
    node.host.end(power_cut=True)
    hive.start_drone()
    assert finish(hive, caller) == {0: program.answer(0)}
    assert {hive.starts[task] for task in ended} == {1}


class Race(Program):
    """Spawns a search that never ends, and then one that does, and takes the first answer."""

    def run(self, task, args, starts):
        if len(task) > 8:
            yield "work", 1e6 if task.endswith(b"endless!") else 1.0
            return 7
        searches = [task + b"endless!", task + b"finishes"]
        for number, search in enumerate(searches):
            yield "spawn", search, (number, 0, False), []
        return (yield "wait", None, searches)[1]


def test_a_parent_does_not_wait_for_ever_behind_its_own_subtask():
    hive = SimHive(5).grow(1, 2)
    caller = hive.submit(1, Race())
    hive.run(resuming.OVERDUE_SECONDS - 1)
    assert not caller.outcomes
    hive.run(5)
    assert caller.outcomes == {0: 7}


class RaceOfParents(Race):
    """The search that ends is a parent, whose slot the other takes while it waits."""

    def run(self, task, args, starts):
        if len(task) == 8:
            searches = [task + b"a parent", task + b"endless!"]
            for number, search in enumerate(searches):
                yield "spawn", search, (number, 0, False), []
            return (yield "wait", None, searches)[1]
        if not task.endswith(b"a parent"):
            return (yield from super().run(task, args, starts))
        yield "spawn", task + b"on a GPU", (0, 0, False), [], {"needs": (("gpu", 1),)}
        return (yield "wait", task + b"on a GPU", [task + b"on a GPU"])[1]


def test_a_subtask_does_not_wait_for_ever_behind_one_that_its_result_would_cancel():
    hive = SimHive(5).grow(1, 1)
    caller = hive.submit(1, RaceOfParents())
    hive.run(2)
    hive.start_drone(1, (("gpu", 1),))
    hive.run(resuming.OVERDUE_SECONDS - 1)
    assert not caller.outcomes
    hive.run(resuming.OVERDUE_SECONDS + 10)  # the root task waits its turn too
    assert caller.outcomes == {0: 7}


class Afterwork(Program):
    """Computes after its first subtask has ended on another drone, while its second runs here."""

    def run(self, task, args, starts):
        if len(task) == 8:
            children = [task + b"the slow", task + b"the fast"]
            for number, child in enumerate(children):
                yield "spawn", child, (number, 0, False), []
            yield "work", 0.5
            yield "wait", children[1] if self.patient else None, children
        yield "work", 5.0 if task.endswith(b"slow") else 1.0
        return 0


@pytest.mark.parametrize("patient", [True, False])
def test_the_simulator_notices_parents_that_do_not_wait_for_slots(patient, monkeypatch):
    def run():
        hive = SimHive(6).grow(1, 2)
        assert finish(hive, hive.submit(1, Afterwork(patient=patient))) == {0: 0}

    run()
    monkeypatch.setattr(resuming.ParentResumer, "_fits", lambda *_: True)
    with pytest.raises(AssertionError, match="more tasks compute"):
        run()


def test_hive_pause_repeats_no_short_task_that_had_ended():
    hive = SimHive(7).grow(1, 1)
    node, caller = only(hive.drones), hive.submit(3000, Program(seconds=0.0005))
    for _ in range(4):
        hive.run(0.2)
        node.host.do(node.core.pausing.on_command, True)
        hive.run(0.1)
        node.host.do(node.core.pausing.on_command, False)
    assert not caller.finished
    assert len(finish(hive, caller)) == 3000
    assert hive.starts.total() <= 3000 + 4


def test_a_parent_that_has_lost_its_runner_does_not_wait_on_a_paused_drone():
    hive = SimHive(8).grow(1, 1)
    node, program = only(hive.drones), Program(seconds=10, depth=1, fanout=1, patient=False)
    caller = hive.submit(1, program)
    assert hive.run(10, lambda: len(hive.starts) == 2)
    owner(node, IN_USE)
    hive.run(1)
    runners = node.core.context.runners
    for runner in list(runners.busy.values()):
        node.host.do(runners.kill, runner)  # as when the owner needs the memory
    hive.start_drone()
    assert hive.run(15, lambda: caller.finished)
