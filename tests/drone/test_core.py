"""The drone's core, with simulated runners."""

import pytest

from hive.drone.core.reporter import NOTICES
from hive.wire.messages import Claim, Recall
from hive.wire.records import Cancel
from hive.wire.tasks import TaskOptions
from tests.sim.checker import Checker
from tests.sim.machines import SimHive
from tests.sim.programs import Program


def finish(hive, caller):
    assert hive.run(600, lambda: caller.finished)
    return caller.outcomes


def peak_runners(hive):
    peak = [0]

    def note(job, task):
        peak[0] = max(peak[0], *(len(d.core.context.runners.all) for d in hive.drones.values()))

    hive.on_start = note
    return peak


@pytest.mark.parametrize(
    ("program", "most"),
    [
        (Program(seconds=0.001, depth=8), 1),
        (Program(seconds=0.001, depth=1, fanout=300), 2),
        (Program(seconds=0.001, depth=250, fanout=1), 3),
        (Program(seconds=0.001, depth=6, patient=False), 7),
    ],
)
def test_recursion_of_any_shape_finishes_on_one_slot_with_few_runners(program, most):
    hive = SimHive(0).grow(1, 1)
    peak = peak_runners(hive)
    assert finish(hive, hive.submit(1, program)) == {0: program.answer(0)}
    assert peak[0] <= most


def test_many_parents_do_not_each_take_a_runner():
    hive = SimHive(1).grow(2, 2, slots=2)
    peak = peak_runners(hive)
    assert len(finish(hive, hive.submit(100, Program(0.002, 1, 10, patient=False)))) == 100
    assert peak[0] <= 12


def test_waiting_parents_in_processes_of_their_own_meet_a_limit():
    hive = SimHive(2).grow(1, 1)
    caller = hive.submit(1, Program(0.001, depth=400, fanout=1), options=TaskOptions(isolate=True))
    assert finish(hive, caller) == {0: "RecursionError"}


def test_a_parent_that_runs_again_picks_up_its_finished_and_running_subtasks():
    hive = SimHive(3).grow(2, 3)
    program = Program(seconds=2.0, depth=1, fanout=12)
    caller = hive.submit(1, program)
    hive.run(5)
    [host] = (
        d.host for d in hive.drones.values() if bytes(8) in d.core.context.jobs[caller.job].tasks
    )
    host.end()
    assert finish(hive, caller) == {0: program.answer(0)}
    repeated = [task for (_, task), runs in hive.starts.items() if runs > 1]
    assert bytes(8) in repeated
    assert len(repeated) <= 2  # and the subtask that was running beside it


def test_a_subtask_that_fails_on_its_parents_stack_is_retried():
    hive = SimHive(4).grow(1, 1)
    caller = hive.submit(
        1, Program(depth=1, failing=frozenset([0])), options=TaskOptions(retries=2)
    )
    assert finish(hive, caller) == {0: "ValueError"}
    assert sorted(hive.starts.values()) == [1, 3, 3]


def test_a_crash_in_the_middle_of_a_batch_blames_one_task():
    hive = SimHive(5).grow(1, 1)
    outcomes = finish(hive, hive.submit(200, Program(0.0001, crashing=frozenset([100]))))
    assert outcomes == {n: n for n in range(200)} | {100: "RunnerCrashed"}
    assert {task: runs for (_, task), runs in hive.starts.items() if runs > 1} == {
        (100).to_bytes(8): 3
    }


@pytest.mark.parametrize("seed", range(3))
def test_a_task_that_kills_three_drones_fails_alone(seed):
    hive = SimHive(seed).grow(2, 2, slots=3)
    caller = hive.submit(200, Program(0.01, killing_drones=frozenset([100])))
    assert finish(hive, caller) == {n: n for n in range(200)} | {100: "DroneLost"}
    assert hive.starts[caller.job, (100).to_bytes(8)] == 3
    assert caller.notices[0].startswith("alarm: 3 drones vanished")


def test_a_long_waiting_parent_is_not_blamed_for_the_drones_lost_under_it():
    hive = SimHive(6).grow(1, 1)
    program = Program(seconds=0.2, depth=1, fanout=150)
    caller = hive.submit(1, program)
    for _ in range(5):
        hive.run(3)
        hive.living(hive.drones)[0].host.end()
        hive.start_drone()
    assert finish(hive, caller) == {0: program.answer(0)}


@pytest.mark.parametrize("meanwhile", ["nothing", "cancel", "source lost", "target lost"])
@pytest.mark.parametrize("program", [Program(0.05, 1, 6), Program(0.001, 1, 6, failing={0})])
def test_a_steal_survives_what_happens_during_it(meanwhile, program):
    hive = SimHive(7).grow(1, 2)
    caller = hive.submit(1, program)
    stolen = []

    def interfere():
        source, target = sorted(hive.drones.values(), key=lambda d: not d.core.busy)
        if meanwhile == "cancel":
            caller.channel.write(Cancel(0))
        elif meanwhile != "nothing":
            (source if meanwhile == "source lost" else target).host.end()

    def tamper(message):
        if isinstance(message, Recall) and not stolen:
            stolen.append(message)
            hive.network.at(0.001, interfere)
        return message

    hive.network.tamper = tamper
    outcomes = finish(hive, caller)
    assert stolen
    assert outcomes == {0: program.expected(0)} or (meanwhile == "cancel" and not outcomes)
    assert hive.run(5, Checker(hive, "storm").is_at_rest)


def test_a_drone_that_cannot_start_runners_says_so_and_leaves_the_work_to_others():
    hive = SimHive(8).grow(1, 2)
    broken = next(iter(hive.drones.values()))
    runners = broken.core.context.runners.port
    runners.start = lambda runner, setup: broken.host.later(
        0.01, runners.listener.on_start_failed, runner, False, "no such file"
    )
    caller = hive.submit(50)
    assert finish(hive, caller) == {n: n for n in range(50)}
    assert caller.notices == [
        f"drone {broken.core.uplink.name} cannot start a runner: no such file"
    ]


def test_a_drained_drone_finishes_its_parents_before_it_exits():
    hive = SimHive(9).grow(1, 1)
    [drone] = hive.drones.values()
    program = Program(seconds=0.2, depth=3)
    caller = hive.submit(5, program)
    hive.run(1)
    drone.core.drain()
    assert hive.run(20, lambda: not drone.host.alive)
    assert caller.outcomes == {0: program.answer(0)}
    assert set(hive.starts.values()) == {1}


def test_a_job_that_comes_in_driblets_keeps_one_origin_per_drone():
    hive = SimHive(10).grow(1, 1)
    caller = hive.submit(8, chunk=1, pause=3.0)
    finish(hive, caller)
    [disk] = hive.disks.values()
    assert len({origin for origin, _ in disk.keys(caller.job)}) == 2  # and the client's


def test_data_that_nobody_has_fails_its_task_and_holds_up_no_other_job():
    hive = SimHive(11).grow(1, 0)
    doomed = hive.submit(1)
    hive.run(1)
    [disk] = hive.disks.values()
    disk.blobs.sound.clear()
    hive.start_drone()
    hive.run(4)
    healthy = hive.submit(20, Program(seconds=0.1))
    assert hive.run(4, lambda: healthy.finished)
    assert finish(hive, doomed) == {0: "DataLost"}


def test_large_results_that_cannot_be_delivered_stop_the_job_on_that_drone(monkeypatch):
    monkeypatch.setattr("tests.sim.blobs.SimBlobs.size", lambda self, blobs: 10**8 * len(blobs))
    hive = SimHive(12).grow(1, 1)
    [drone] = hive.drones.values()
    drone.host.blobs.push = lambda *_: None
    hive.submit(10**6, Program(seconds=1.0, blobs=True))
    hive.run(100)
    assert 5 < sum(hive.starts.values()) < 100 / 2


@pytest.mark.parametrize("slots", [2, 4])
def test_a_branching_recursion_with_no_base_case_fails_without_exploring_the_tree(slots):
    hive = SimHive(13).grow(1, 1, slots)
    caller = hive.submit(1, Program(seconds=0.001, depth=300, no_base_case=True))
    assert finish(hive, caller) == {0: "RecursionError"}
    assert len(hive.starts) < 300 * slots * 3


def test_two_jobs_of_short_tasks_take_turns_on_one_slot():
    hive = SimHive(14).grow(1, 1)
    callers = [hive.submit(400, Program(seconds=0.01)) for _ in range(2)]
    hive.run(4)
    assert all(100 < len(caller.outcomes) < 300 for caller in callers)
    assert hive.run(6, lambda: all(caller.finished for caller in callers))


def test_the_answer_to_a_claim_of_another_round_leaves_this_rounds_tasks_running():
    hive = SimHive(15).grow(1, 1)
    [drone] = hive.drones.values()
    caller = hive.submit(1, Program(seconds=5.0))
    hive.run(0.5)
    drone.core.uplink.send(Claim(caller.job, 7, ()))
    assert finish(hive, caller) == {0: 0}


@pytest.mark.parametrize("copies", [1, 3])
def test_output_that_was_cut_does_not_pass_for_a_result(monkeypatch, copies):
    monkeypatch.setattr("hive.limits.TASK_OUTPUT_BYTES", 1)
    hive = SimHive(16).grow(1, 1)
    caller = hive.submit(1, Program(prints=True), options=TaskOptions(copies=copies), format="text")
    assert finish(hive, caller) == {0: "OutputTooLarge"}


def test_the_user_is_told_when_a_drone_begins_to_drop_notices():
    hive = SimHive(17).grow(1, 1)
    [drone] = hive.drones.values()
    caller = hive.submit(1, Program(seconds=2.0))
    assert hive.run(5, lambda: hive.starts)
    for number in range(NOTICES + 5):
        drone.core.context.jobs[caller.job].reporter.notice(f"notice {number}")
    finish(hive, caller)
    *kept, last = caller.notices
    assert kept == [f"notice {number}" for number in range(NOTICES)]
    assert last.endswith(f"has given {NOTICES} notices about this job, and leaves out the rest")


@pytest.mark.parametrize(
    ("options", "count"),
    [(TaskOptions(), 2), (TaskOptions(timeout=0.2), 2), (TaskOptions(copies=3), 6)],
)
def test_a_drone_counts_the_tasks_that_end_on_it(options, count):
    hive = SimHive(18).grow(1, 1)
    [drone] = hive.drones.values()
    finish(hive, hive.submit(2, Program(seconds=2.0), options=options))
    assert drone.core.context.finished == count
