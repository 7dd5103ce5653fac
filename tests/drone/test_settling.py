"""Plays programs' writes to `Settling` on a made-up clock, and notes what it would collect."""

import pytest

from hive.drone.processes.checkpoints.settling import SET_SECONDS, FileState, Settling

POLL = 0.025


def collected(steps, rounds):
    """A step is a pause, or a file to write: ("a", the seconds for which it is open)."""
    settling, files, versions, seen = Settling(0.0), {}, {}, []
    now = 0.0

    def wait(seconds, is_open):
        nonlocal now
        for _ in range(round(seconds / POLL)):
            now += POLL
            settling.observe(now, dict(files), is_open)
            if files and settling.is_settled(now) and versions not in seen:
                seen.append(dict(versions))

    def change(name, version):
        nonlocal now
        now += 1e-4
        files[name], versions[name] = FileState(int(now * 1e9), 0, 0, 0), version

    for round_ in range(1, rounds + 1):
        for step in steps:
            if isinstance(step, tuple):
                change(step[0], "torn")
                wait(step[1], is_open=True)
                change(step[0], round_)
            else:
                wait(step, is_open=False)
    return seen


@pytest.mark.parametrize(
    "steps",
    [
        [("a", 0), 5],
        [("a", 0), 0.1],
        [("a", 3), 0.2],
        [("a", 0.5), ("b", 0.5), 0.2],
        [("a", 0), 0.3, ("b", 0), 2],
        [("a", 0), 0.3, ("b", 0), 0.3],
        [("a", 0), 0.5, ("b", 0), 0.5, ("c", 0), 0.5],
        [("a", 0), 4, ("b", 0), 4],
    ],
)
def test_only_whole_sets_are_collected_and_the_last_is_among_them(steps):
    seen = collected(steps, rounds=40)
    assert all(len(set(each.values())) == 1 and "torn" not in each.values() for each in seen)
    assert set(seen[-1].values()) == {40}


def test_a_file_that_is_written_in_two_openings_is_not_taken_between_them():
    settling, pause_ends = Settling(0.0), []
    for tick in range(800):
        now, (round_, phase) = tick * POLL, divmod(tick, 40)
        settling.observe(now, {"a": FileState(2 * round_ + (phase >= 10), 0, 0, 0)}, False)
        pause_ends += [phase] * settling.is_settled(now)
    assert pause_ends
    assert min(pause_ends) > 10


def test_a_file_that_stays_open_is_never_collected():
    assert collected([("a", 120)], rounds=1) == []


def test_a_file_that_was_written_only_once_stops_holding_the_others_up():
    settling, settled_at = Settling(0.0), []
    for now in range(60):
        files = {"state": FileState(now // 5 * 5, 0, 0, 0)}
        settling.observe(now, files | ({"mesh": FileState(1, 0, 0, 0)} if now else {}), False)
        settled_at += [now] * settling.is_settled(now)
    assert [now for now in settled_at if now > 5 + SET_SECONDS and now % 5 == 1] == [
        *range(21, 60, 5)
    ]


def settled_after(looks, restored=None):
    """Each look has the second at which each file was written, and is repeated for 2 s."""
    settling, answers = Settling(0.0, restored and {n: t * 10**9 for n, t in restored.items()}), []
    for number, look in enumerate(looks):
        files = {name: FileState(int(at * 10**9), 0, 0, 0) for name, at in look.items()}
        for now in (3 * number, 3 * number + 2):
            settling.observe(now, files, False)
        answers.append(settling.is_settled(3 * number + 2))
    return answers


def test_a_restored_program_may_have_begun_its_next_set_before_the_first_look():
    looks = [{"a": 3, "b": 2}, {"a": 3, "b": 4}, {"a": 5, "b": 4}, {"a": 5, "b": 6}]
    assert settled_after(looks, restored={"a": 1, "b": 2}) == [False, True, False, True]


def test_a_set_that_was_missed_does_not_shift_the_next_ones():
    looks = [
        {"a": 1, "b": 2, "c": 3},
        {"a": 7, "b": 5, "c": 6},
        {"a": 7, "b": 8, "c": 6},
        {"a": 7, "b": 8, "c": 9},
    ]
    assert settled_after(looks) == [True, False, False, True]


def test_files_that_are_written_at_once_may_come_in_any_order():
    looks = [{"a": 1, "b": 1.001}, {"a": 2.001, "b": 2}, {"a": 3, "b": 3}]
    assert settled_after(looks) == [True, True, True]
