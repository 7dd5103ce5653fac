"""Reserving memory and protecting the machine, with simulated machines."""

import pytest

from hive.drone.core.memory.budget import MemoryBudget
from hive.drone.core.port import Measurement
from hive.drone.core.runner import Usage
from hive.limits import GIB, MIB
from hive.overlord.core.scheduling.job_queue import JobQueue
from hive.wire.messages import MachineLoad, Preparing
from hive.wire.tasks import Demand, JobRound, Spec, Task, TaskOptions
from tests.sim.checker import Checker
from tests.sim.machines import SimHive
from tests.sim.programs import Program


def hive_with(*sizes, slots=8, cgroups=False, overlords=1):
    """A drone on a machine of 1 GiB offers 832 MiB."""
    hive = SimHive(0)
    hive.network.checks_invariants = True
    for size in sizes:
        hive.start_drone(slots, memory=(size * GIB, cgroups))
    hive.grow(overlords, 0)
    hive.machines = [node.host.memory for node in hive.drones.values()]
    hive.waits = []

    def listen(message):
        if isinstance(message, Preparing):
            hive.waits.append(message.text)
        return message

    hive.network.tamper = listen
    return hive


def submit(hive, total, program, memory=0, **options):
    options = TaskOptions(Demand(memory=memory * MIB), **options)
    return hive.submit(total, program, options=options)


def taking(megabytes, seconds=1.0, **others):
    return Program(seconds, leaf_memory=megabytes * MIB, step_seconds=0.05, **others)


def finish(hive, caller, seconds=600):
    assert hive.run(seconds, lambda: caller.finished)
    return caller.outcomes


def answers(program, total):
    return {n: program.answer(n) for n in range(total)}


def repeats(hive):
    return sum(hive.starts.values()) - len(hive.starts)


def take_as_owner(hive, megabytes):
    host = next(iter(hive.drones.values())).host
    host.do(host.memory.set_owners, megabytes * MIB)


def test_no_more_tasks_run_at_once_than_their_reservations_allow():
    hive = hive_with(1)
    assert len(finish(hive, submit(hive, 12, taking(150), memory=208))) == 12
    assert 3 * 160 * MIB < hive.machines[0].highest < 5 * 160 * MIB
    assert repeats(hive) == 0


def test_tasks_with_no_reservation_use_the_slots_that_memory_leaves_idle():
    hive = hive_with(1)
    submit(hive, 4, taking(10, seconds=100.0), memory=800)
    hive.run(1)
    assert len(finish(hive, submit(hive, 20, Program(0.5)), seconds=5)) == 20


def test_a_stream_of_small_reservations_does_not_starve_a_large_one():
    hive = hive_with(1)
    small = submit(hive, 400, taking(10), memory=100)
    hive.run(3)
    finish(hive, submit(hive, 1, taking(10), memory=700), seconds=10)
    assert not small.finished


@pytest.mark.parametrize("cgroups", [False, True])
def test_a_task_over_its_limit_fails_once_with_the_figures(cgroups):
    hive = hive_with(1, cgroups=cgroups)
    caller = submit(hive, 3, taking(50, overgrown=frozenset([1])), memory=200, retries=2)
    assert finish(hive, caller) == {0: 0, 1: "OutOfMemory", 2: 2}
    assert "limit of 200 MiB" in caller.failures[1].message
    assert "--memory" in caller.failures[1].message
    assert repeats(hive) == 0


def test_a_job_that_fits_no_drone_is_told_so_and_runs_when_one_comes():
    hive = hive_with(1)
    caller = submit(hive, 1, Program(), memory=1024)
    hive.run(5)
    wanted = "a drone with 1.0 GiB of memory (the largest has 832 MiB)"
    assert caller.tracker.summary.waiting_for == wanted
    hive.start_drone(memory=(2 * GIB,))
    assert finish(hive, caller) == {0: 0}


@pytest.mark.parametrize("drones", [1, 3])
@pytest.mark.parametrize("patient", [True, False])
def test_parents_that_reserve_all_the_memory_still_get_their_subtasks_run(drones, patient):
    hive = hive_with(*[1] * drones, overlords=min(2, drones))
    program = taking(100, 0.1, depth=3, patient=patient)
    assert finish(hive, submit(hive, 4, program, memory=800)) == answers(program, 4)
    assert repeats(hive) == 0


def test_a_waiting_parent_holds_its_memory_against_other_root_tasks():
    hive = hive_with(1)
    program = Program(2.0, depth=1, fanout=1)
    first, second = submit(hive, 1, program, memory=500), submit(hive, 1, program, memory=500)
    assert hive.run(60, lambda: len(hive.starts) == 3)
    assert [len(task) for _, task in hive.starts] == [8, 16, 8]
    assert finish(hive, first) == finish(hive, second) == answers(program, 1)


def test_a_parent_makes_way_for_a_subtask_that_does_not_fit_beside_it():
    hive = hive_with(1)
    program = taking(500, depth=1, parent_memory=500 * MIB)
    assert finish(hive, submit(hive, 1, program, memory=600)) == answers(program, 1)
    assert hive.machines[0].kills == 0


@pytest.mark.parametrize(("drones", "overlords"), [(1, 1), (2, 2)])
@pytest.mark.parametrize("depth", [0, 1])
def test_a_sweep_whose_tasks_each_need_a_third_finishes_on_many_slots(drones, overlords, depth):
    hive = hive_with(*[1] * drones, slots=12, overlords=overlords)
    program = Program(0.2, depth, 30, leaf_memory=GIB // 3, step_seconds=0.1)
    total = 1 if depth else 30
    assert finish(hive, caller := submit(hive, total, program)) == answers(program, total)
    assert repeats(hive) <= 15 * drones
    assert hive.network.now < 30 * 1.7 / drones  # which is what one at a time would take
    assert hive.network.sent["Recall"] < 100
    assert not any(machine.kills for machine in hive.machines)
    assert sum("ran short" in notice for notice in caller.notices) <= drones


def test_the_task_to_blame_is_stopped_and_its_neighbours_are_not():
    hive = hive_with(1)
    neighbours = submit(hive, 3, taking(80, seconds=10.0))
    hive.run(2)
    runaway = submit(hive, 1, taking(0, overgrown=frozenset([0])))
    assert finish(hive, runaway) == {0: "OutOfMemory"}
    assert "has only 832 MiB for tasks" in runaway.failures[0].message
    assert len(finish(hive, neighbours)) == 3
    assert all(runs == 1 for (job, _), runs in hive.starts.items() if job == neighbours.job)
    assert hive.machines[0].kills == 0


def test_small_tasks_make_way_for_one_that_keeps_to_its_reservation():
    hive = hive_with(1)
    large = submit(hive, 1, taking(800, seconds=10.0), memory=832)
    hive.run(0.1)
    assert len(finish(hive, submit(hive, 7, taking(20)))) == 7
    assert finish(hive, large) == {0: 0}
    assert hive.starts[large.job, bytes(8)] == 1


def test_a_runaway_task_fails_though_other_programs_always_use_a_part(monkeypatch):
    hive = hive_with(1)
    monkeypatch.setattr("hive.drone.core.memory.budget.USUAL_ROOM_SECONDS", 1.0)
    take_as_owner(hive, 350)
    hive.run(12)
    caller = submit(hive, 1, taking(0, overgrown=frozenset([0])))
    assert finish(hive, caller, seconds=5) == {0: "OutOfMemory"}
    assert "but other programs use the rest" in caller.failures[0].message


def test_memory_that_a_killed_task_is_giving_up_is_not_taken_for_more_room():
    budget = MemoryBudget(14 * GIB)
    for now, (tasks, ending, freed) in enumerate([(9, 0, 0), (0, 9, 0), (0, 9, 5), (0, 9, 9)] * 2):
        load = MachineLoad(memory=(6 + 9 - freed) * GIB, total_memory=16 * GIB)
        budget.on_measured(load, 0, tasks * GIB, ending * GIB, now)
        assert budget.usual_room == pytest.approx(9.2 * GIB, rel=0.02)


def test_one_runaway_task_does_not_slow_the_rest_of_its_job_for_long():
    hive = hive_with(1)
    outcomes = finish(hive, submit(hive, 64, taking(60, overgrown=frozenset([0]))), seconds=35)
    assert outcomes == {n: n for n in range(64)} | {0: "OutOfMemory"}


def test_a_task_that_outgrows_its_drone_moves_to_a_larger_one():
    hive = hive_with(1, 4, slots=1)
    assert finish(hive, submit(hive, 4, taking(1500))) == {n: n for n in range(4)}
    assert repeats(hive) > 0


def test_a_reservation_learnt_on_a_large_drone_does_not_keep_a_task_from_a_small_one():
    hive = hive_with(2, slots=4)
    [large] = hive.drones.values()
    caller = submit(hive, 4, taking(700, seconds=5.0))
    assert hive.run(5, lambda: caller.notices)
    large.host.do(large.core.leave)
    hive.start_drone(4, memory=(GIB,))
    assert finish(hive, caller) == {n: n for n in range(4)}


def test_a_borrower_queues_a_root_task_by_its_learnt_reservation():
    queue = JobQueue("job", JobRound(Spec("map", "", "", "a.py")))
    demand = Demand(learnt_memory=GIB)
    queue.add_roots([Task(bytes(8), b"", options=TaskOptions(demand))])
    assert [kind.demand for kind, lane in queue.lanes.items() if lane] == [demand]


def test_a_task_that_outgrows_every_drone_fails_whatever_its_retries():
    hive = hive_with(1, 2, 2, slots=1)
    caller = submit(hive, 1, taking(0, overgrown=frozenset([0])), retries=5)
    assert finish(hive, caller) == {0: "OutOfMemory"}
    assert repeats(hive) <= 1
    assert hive.run(10, Checker(hive, "calm").is_at_rest)


@pytest.mark.parametrize("memory", [0, 600])
def test_a_task_is_not_charged_for_what_the_owner_takes_and_its_user_is_told(memory):
    hive = hive_with(1)
    caller = submit(hive, 1, taking(500, seconds=30.0), memory)
    for _ in range(5):
        hive.run(5)
        take_as_owner(hive, 480)
        hive.run(8)
        assert not next(iter(hive.drones.values())).core.context.runners.busy
        take_as_owner(hive, 0)
    assert finish(hive, caller) == {0: 0}
    assert repeats(hive) == 5
    assert "other programs on its machine leave only" in hive.waits[0]


@pytest.mark.parametrize("when", [3.0, 3.25, 3.5, 3.75])
def test_a_task_does_not_fail_when_the_owner_takes_nearly_all_memory_at_once(when):
    hive = hive_with(16, slots=1)
    caller = submit(hive, 1, Program(30.0, leaf_memory=500 * MIB, step_seconds=0.002), 600)
    hive.run(when)
    take_as_owner(hive, 16 * 1024 - 100)
    hive.run(10)
    take_as_owner(hive, 0)
    assert finish(hive, caller) == {0: 0}


def test_a_reservation_that_other_programs_are_in_the_way_of_is_no_silent_wait():
    hive = hive_with(1, 1)
    for node in hive.drones.values():
        node.host.do(node.host.memory.set_owners, 600 * MIB)
    hive.run(5)
    caller = submit(hive, 3, Program(), memory=500)
    hive.run(10)
    assert not hive.starts
    assert hive.waits[0].startswith("waiting for 500 MiB of memory, since other programs")
    assert hive.network.sent["Recall"] == 0
    take_as_owner(hive, 0)
    assert len(finish(hive, caller, seconds=10)) == 3


def test_a_task_that_only_the_kernel_was_quick_enough_for_runs_again():
    hive = hive_with(1)
    program = Program(1.0, leaf_memory=400 * MIB, step_seconds=1e-5)
    assert finish(hive, caller := submit(hive, 8, program)) == answers(program, 8)
    assert hive.machines[0].kills > 0
    assert any("out-of-memory killer" in notice for notice in caller.notices)


def test_a_crash_is_not_taken_for_lack_of_memory():
    hive = hive_with(1)
    caller = submit(hive, 1, taking(100, crashing=frozenset([0])), memory=200)
    assert finish(hive, caller) == {0: "RunnerCrashed"}


def test_a_drone_that_is_fetching_takes_no_more_tasks_than_its_memory_holds():
    hive = hive_with(1)
    (node,), caller = hive.drones.values(), submit(hive, 8, Program(5.0), memory=300)
    hive.run(0.5)
    assert sorted(task[-1] for task in node.core.context.jobs[caller.job].tasks) == [0, 1]


@pytest.mark.parametrize("sizes", [(1,), (1, 1)])
def test_parents_that_do_not_all_fit_do_not_stop_each_other_for_ever(sizes):
    """After a pause, subtasks go through the home, so those queued on the drone are all parents."""
    hive = hive_with(*sizes, slots=3, overlords=len(sizes))
    program = Program(
        0.4,
        depth=3,
        patient=False,
        leaf_memory=280 * MIB,
        parent_memory=200 * MIB,
        checkpoints=3,
        step_seconds=0.02,
    )
    caller = submit(hive, 2, program, memory=330)
    for paused in (True, False):
        hive.run(0.5)
        for node in hive.drones.values():
            node.host.do(node.core.pausing.on_command, paused)
    assert finish(hive, caller, seconds=200) == answers(program, 2)


@pytest.mark.parametrize("has_died", [False, True])
def test_a_runner_that_the_kernel_has_killed_is_not_stopped_for_what_it_still_holds(has_died):
    hive = hive_with(1)
    submit(hive, 1, taking(300, seconds=100.0))
    [drone] = hive.drones.values()
    assert hive.run(60, lambda: hive.machines[0].highest > 200 * MIB)
    [runner] = drone.core.context.runners.busy.values()
    full, lost = MachineLoad(1.0, 4, GIB, GIB), {runner.number} if has_died else set()
    measurement = Measurement({runner.number: Usage(1.0, 180 * MIB)}, full, lost_runners=lost)
    drone.host.do(drone.core.attempts.on_measured, measurement)
    assert runner.killed != has_died
