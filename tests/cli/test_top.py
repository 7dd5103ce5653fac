"""What `hive top` draws, and the words for a job's figures."""

import pickle

import pytest

from hive.cli.commands.top import screen_lines
from hive.cli.output.figures import describe_figures
from hive.display.running import TaskRows
from hive.wire.figures import TaskFigures
from hive.wire.messages import DroneState, HiveStatus, ListedTask, MachineLoad
from hive.wire.tasks import Offer, root_id

GIB = 2**30


def task(index, item, state="running", progress=None):
    args, used = pickle.dumps((item,), 5), (61.0 + index, 1.5, GIB)
    names = "a" * 12, "ana\x07@host", "title"
    return ListedTask(*names, root_id(index), "", False, args, "lab-1", state, 1, *used, progress)


def screen(tasks, width=120, height=24, drones=1):
    load = MachineLoad(1.25, 4, GIB, 8 * GIB)
    drone = DroneState("lab-1", "o", Offer(2), 0, 0, state="paused", reason="in use", load=load)
    status = HiveStatus(0, (), (drone,) * drones, (), tuple(tasks), silent=("lab-2",))
    return screen_lines(status, TaskRows().of(status.tasks), "", width, height)


def test_each_figure_is_shown_and_users_text_cannot_steer_the_terminal():
    tasks = task(0, "\x1b[2J\n", progress=(1, 4)), task(9, 5, "waiting", (float("nan"), 1))
    lines = [" ".join(line.split()) for line in screen(tasks)]
    assert "lab-1 0/2 1.2/4 1.0 GiB of 8.0 GiB paused: in use" in lines
    assert "drone lab-2 did not answer, so its tasks are missing" in lines
    assert lines[-2:] == [
        r"aaaaaaaaaaaa ana\x07@host lab-1 1m01s 1.5 1.0 GiB [25%] \x1b[2J\n",
        r"aaaaaaaaaaaa ana\x07@host lab-1 1m10s 1.5 1.0 GiB [waiting] 5",
    ]


def test_a_small_screen_keeps_the_inputs_and_counts_what_it_leaves_out():
    lines = screen([task(n, f"sample-number-{n}") for n in range(50)], 56, 20, drones=30)
    assert len(lines) == 20
    assert "and 26 more drones" in lines
    assert lines[-1] == "and 43 more tasks"
    assert lines[-2].endswith("sample-number-43")
    assert len(lines[-2]) <= 56


@pytest.mark.parametrize(
    ("figures", "words"),
    [
        (TaskFigures(), ""),
        (TaskFigures(1, 75.0, 75.0, GIB), "the task took 1m15s and used up to 1.0 GiB of memory"),
        (TaskFigures(4, 0.001, 0.02), "tasks took 0.25ms on average (20ms at most)"),
        (TaskFigures(2, 3.0), "tasks took 1.5s on average"),
        (TaskFigures(peak_memory=GIB), "tasks used up to 1.0 GiB of memory each"),
    ],
)
def test_the_words_for_a_jobs_figures(figures, words):
    assert describe_figures(figures) == words
