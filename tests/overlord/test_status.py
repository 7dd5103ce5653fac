"""What a client is told of running tasks and finished jobs. Times are the simulator's."""

import pytest

from hive.display.job_states import HiveActivity
from hive.display.running import TaskRows
from hive.overlord.core import task_lists
from hive.overlord.core.replication.job_state import JobState
from hive.wire.figures import TaskFigures
from hive.wire.records import Record, Results, Retry
from tests.sim.machines import SimHive
from tests.sim.programs import Program


def ask(hive, jobs=None, tasks=None):
    answers = []
    hive.start_client().core.get_status(jobs, answers.append, tasks)
    assert hive.run(10, lambda: answers)
    return answers[0]


def test_a_viewer_who_has_just_come_sees_every_drones_tasks_with_their_true_age():
    hive = SimHive(1).grow(2, 2, slots=2)
    ana = hive.submit(3, Program(seconds=1000), owner="ana@a")
    hive.run(30)
    bo = hive.submit(2, Program(seconds=1000), owner="bo@b")
    hive.run(10)
    late = hive.submit(1, owner="bo@b")
    hive.run(1)
    assert not hive.network.sent["ListTasks"]
    status = ask(hive, "", "")
    rows = TaskRows().of(status.tasks)
    assert [row["owner"] for row in rows] == ["ana@a"] * 3 + ["bo@b"]
    assert [row["seconds"] for row in rows] == pytest.approx([41, 41, 41, 11], abs=1)
    assert sorted(row["input"] for row in rows[:3]) == [0, 1, 2]
    assert hive.network.sent["ListTasks"] == 2
    activity = HiveActivity(status.drones)
    seen = {s.job: (activity.running_tasks(s), activity.state_of(s).word) for s in status.jobs}
    assert seen == {ana.job: (3, "running"), bo.job: (1, "running"), late.job: (0, "queued")}
    assert {task.job for task in ask(hive, tasks=bo.job[:8]).tasks} == {bo.job}


def test_a_subtask_on_its_parents_stack_has_an_age_of_its_own():
    hive = SimHive(2).grow(1, 1)
    hive.submit(1, Program(seconds=100, depth=1))  # the parent works for 20 s, and then spawns
    hive.run(30)
    child, parent = TaskRows().of(ask(hive, tasks="").tasks)
    assert (child["label"][:13], child["state"]) == ("child.py(1, 0", "running")
    assert (parent["label"], parent["state"], parent["subtask"]) == ("0", "waiting", None)
    assert (child["seconds"], parent["seconds"]) == pytest.approx((10, 30), abs=1)


def test_a_drone_that_does_not_answer_is_named_and_hides_no_other():
    hive = SimHive(3, dead_after=60).grow(2, 2)
    hive.submit(2, Program(seconds=1000))
    hive.run(1)
    mute, other = hive.drones.values()
    hive.cut_off(mute)
    status = ask(hive, tasks="")
    assert status.silent == (mute.core.uplink.name,)
    assert [task.drone for task in status.tasks] == [other.core.uplink.name]


def test_an_overlord_that_does_not_answer_is_named_until_it_counts_as_lost():
    hive = SimHive(3, dead_after=20).grow(2, 0)
    client, answers = hive.start_client().core, []
    hive.run(1)
    [mute] = [n for n in hive.overlords.values() if n.core.context.name != client.uplink.overlord]
    hive.cut_off(mute)
    for _ in range(2):
        client.get_status("", answers.append)
        hive.run(30)
    assert [status.unanswered for status in answers] == [(mute.core.context.name,), ()]


def test_a_list_that_does_not_fit_says_how_much_is_missing(monkeypatch):
    hive = SimHive(4).grow(1, 1, slots=4)
    hive.submit(4, Program(seconds=1000))
    hive.run(1)
    task = ask(hive, tasks="").tasks[0]
    monkeypatch.setattr(task_lists, "LIST_BYTES", 3 * task.weight - 1)
    status = ask(hive, tasks="")
    assert ([bool(task.args) for task in status.tasks], status.unlisted) == ([True, True, False], 1)


def test_a_finished_job_has_the_times_of_its_root_tasks():
    hive = SimHive(5).grow(2, 2)
    caller = hive.submit(5, Program(seconds=1.0))  # 0.2, 0.6, 1.0, 1.4 and 1.8 s
    assert hive.run(20, lambda: caller.finished)
    figures = caller.tracker.summary.figures
    assert (figures.tasks, figures.seconds, figures.longest) == pytest.approx((5, 5.0, 1.8))


def state_after(*heads):
    state = JobState()
    for number, head in enumerate(heads):
        state.apply(Record("a", number, head))
    return state


def test_records_of_the_first_release_give_a_mean_and_no_false_longest():
    old = Results(0, "d", ((0, 2),), seconds=30.0)
    new = Results(0, "d", ((2, 3),), seconds=3.0, figures=TaskFigures(1, 3.0, 3.0, 500))
    assert (
        state_after(old, new).figures
        == state_after(new, old).figures
        == TaskFigures(3, 33.0, 0.0, 500)
    )


def test_withdrawn_tasks_are_told_from_failed_ones_and_a_retry_starts_afresh():
    withdrawn = Results(0, "", failed=((0, 3),))
    lost = Results(0, "", failed=((4, 5),), generations=((4, 4),))
    assert not state_after(withdrawn).started
    heads = withdrawn, lost, Results(0, "d", ((0, 1),), ((3, 4),))
    state = state_after(*heads)
    assert (len(state.failed), state.withdrawn, state.started) == (4, 2, True)
    state = state_after(*heads, Retry(1))
    assert (state.withdrawn, state.started) == (0, False)
