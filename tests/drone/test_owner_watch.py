"""Telling whether somebody else is using the machine."""

import os

import pytest

from hive.drone import other_load
from hive.drone.other_load import OtherLoad
from hive.drone.owner_watch import OwnerJudge
from hive.drone.politeness import IdleRules
from hive.system.readings import ProcessTimes

DRONE, SHELL, RUNNER, NEW = os.getpid(), 10**8, 10**8 + 1, 10**8 + 2


def machine(**changes):
    """Each change is a process's parent, own seconds and ended children's seconds."""
    pids = {"init": 1, "shell": SHELL, "drone": DRONE, "runner": RUNNER, "new": NEW}
    table = {"init": (0, 1, 5), "shell": (1, 1, 5), "drone": (SHELL, 9, 0), "runner": (DRONE, 9, 0)}
    return {
        pids[name]: ProcessTimes(row[0], name, 0.0, *row[1:], terminal=pids[name])
        for name, row in (table | changes).items()
        if row
    }


@pytest.mark.parametrize(
    ("before", "after", "used"),
    [
        ({}, {"runner": (DRONE, 10, 3), "drone": (SHELL, 10, 0), "new": (RUNNER, 1, 0)}, {}),
        ({}, {"new": (SHELL, 1, 0)}, {"new": 1}),
        ({}, {"shell": (1, 1, 7)}, {"shell": 2}),  # programs too short to be seen
        ({"new": (SHELL, 50, 0)}, {"shell": (1, 1, 56)}, {"shell": 1}),  # counted only once
        ({}, {"runner": None, "init": (0, 1, 15)}, {}),  # a killed task's orphans
        ({"new": (RUNNER, 1, 0)}, {"new": (1, 2, 0)}, {}),  # a task's daemon
    ],
)
def test_only_other_programs_count(before, after, used):
    assert OtherLoad(machine(**before)).add(machine(**after)) == used


def test_the_terminals_that_tasks_open_are_not_watched():
    assert OtherLoad(machine()).terminals == {1, SHELL}


@pytest.mark.parametrize(
    ("words", "command"),
    [
        ("/opt/my env/bin/python3.13|/opt/my env/bin/hive|drone|--when-idle", "drone"),
        ("python|-P|-m|hive|overlord", "overlord"),
        ("C:\\env\\python.exe|C:\\env\\Scripts\\hive.exe|drone", "drone"),
        ("hive|status", "status"),
        ("vim|hive|drone", None),
        ("python|train.py|hive|drone", None),
        ("python|beehive|drone", None),
    ],
)
def test_hive_is_known_by_its_command_line(words, command):
    found = other_load._HIVE_COMMAND.match(words.replace("|", "\0"))
    assert (found and found[1]) == command


def test_load_must_last_to_count_and_input_counts_for_longer():
    judge, paused = OwnerJudge(IdleRules()), []
    for second, cores in enumerate([0, 3, 0, 0.4, 1, 1] + [0] * 12):
        judge.on_load(cores, second)
        paused += [second] * bool(judge.reason(second))
    assert paused == list(range(5, 15))
    judge.on_input(20)
    assert (judge.reason(79), judge.reason(80)) == ("somebody is using its machine", "")
