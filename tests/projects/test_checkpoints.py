"""Checkpoints with real nodes. The scripts crash themselves, so the first tests share one hive."""

import json
import re
import signal
import sqlite3
from contextlib import closing

from tests.cluster import wait_for
from tests.standing import napping, run_program, wait_until_gone


def test_value_files_and_output_are_as_if_nothing_had_happened(shared):
    shared.script(
        "walk.py",
        """
        import os, sys
        from tasksupport import CurrentTask

        state = CurrentTask.restore({"step": 0, "seen": []})
        with open("rows.txt", "a") as rows:
            for step in range(state["step"], 50):
                state["seen"].append(step)
                print(step, file=rows)
                print(step)
                if step % 10 == 7 and step // 10 + 1 == CurrentTask.attempt:
                    rows.flush()
                    os.kill(os.getpid(), 9)
                state["step"] = step + 1
                CurrentTask.checkpoint(state)
        print(state["seen"] == list(range(50)), CurrentTask.attempt)
        """,
    )
    command = "map", "--range", 1, "--resume", "--out-dir", "out", "python", "walk.py"
    rows = "".join(f"{step}\n" for step in range(50))
    for _ in range(2):  # the second time, from the first job
        done = shared.run(*command)
        assert (done.returncode, done.stdout) == (0, f"{rows}True 6\n"), done.stderr
        assert (shared.folder / "out" / "1" / "rows.txt").read_text() == rows
    assert "reused 1 of 1" in done.stderr


def test_a_task_that_does_not_advance_still_fails_and_a_retry_starts_afresh(shared):
    shared.script(
        "stuck.py",
        """
        import os
        from tasksupport import CurrentTask

        print("from", CurrentTask.restore(0))
        CurrentTask.checkpoint(1)
        os.kill(os.getpid(), 9)
        """,
    )
    job = shared.run("submit", "stuck.py").stdout.strip()
    done = shared.run("result", job)
    assert done.stdout.split("\n") == ["from 0", "from 1", "from 1", ""]
    assert "3 times" in done.stderr
    assert shared.run("retry", job).returncode in (0, 137)
    assert shared.run("result", job).stdout.endswith("from 0\nfrom 1\nfrom 1\n")


def test_a_timeout_says_that_it_costs_the_checkpoint(shared):
    shared.script(
        "slow.py",
        """
        import time
        from tasksupport import CurrentTask

        CurrentTask.checkpoint(1)
        time.sleep(60)
        """,
    )
    done = shared.run("run", "--timeout", 3, "slow.py")
    assert done.returncode == 124
    assert "a retry starts from the beginning" in done.stderr


def test_a_restored_task_is_warned_of_a_log_that_it_starts_again(shared):
    shared.script(
        "log.py",
        """
        from tasksupport import CurrentTask

        with open("log.txt", "w") as log:
            for step in range(CurrentTask.restore(0), 4):
                print(step, file=log)
                CurrentTask.checkpoint(step + 1)
                assert step != 1
        """,
    )
    done = shared.run("run", "--quiet", "--retries", 1, "log.py")
    assert done.returncode == 0
    assert "wrote log.txt afresh" in done.stderr


def test_a_restored_parent_gets_each_result_once_and_loses_no_subtask(shared):
    shared.script(
        "draw.py",
        """
        import os
        from tasksupport import CurrentTask, finalize

        for step in range(CurrentTask.restore(0), 2):
            CurrentTask.checkpoint(step + 1)
            assert CurrentTask.attempt > 1, "fails once, on its parent's stack or beside it"
        with open(CurrentTask.args[0], "a") as runs:
            print(number := os.urandom(8).hex(), file=runs)
        finalize(number)
        """,
    )
    shared.script(
        "parent.py",
        """
        import os
        from tasksupport import CurrentTask, as_completed, finalize, spawn

        def draw():
            return spawn("draw.py", CurrentTask.args[0], retries=1)

        first = draw().result()
        drawn = CurrentTask.restore([])
        while len(drawn) < 3:
            drawn.append(draw().result())
            if len(drawn) == 2 and CurrentTask.attempt == 1:
                os.kill(os.getpid(), 9)
            CurrentTask.checkpoint(drawn)
        for handle in list(as_completed([draw() for _ in range(6 - len(drawn))])):
            drawn.append(handle.result())
            CurrentTask.checkpoint(drawn)
            if CurrentTask.attempt == 2:
                os.kill(os.getpid(), 9)
        finalize([first, *drawn])
        """,
    )
    runs = shared.folder.parent / f"{shared.folder.name}-runs"
    done = shared.run("run", "parent.py", runs)
    assert done.returncode == 0, done.stderr
    assert sorted(json.loads(done.stdout)) == sorted(runs.read_text().split())
    assert len(set(json.loads(done.stdout))) == 7


def test_function_calls_restore_large_values_of_the_programs_own_classes(shared):
    source = """
        import dataclasses, os, hive
        from tasksupport import CurrentTask

        @dataclasses.dataclass
        class State:
            step: int
            grid: bytearray

        def simulate(name):
            state = CurrentTask.restore(State(0, bytearray(300_000)))
            assert isinstance(state, State)
            began = state.step
            while state.step < 4:
                state.grid[state.step] = state.step = state.step + 1
                with open(name, "a") as file:
                    file.write(str(state.step))
                CurrentTask.checkpoint(state)
                state.grid[100] += 1
                if state.step == 2:
                    os.kill(os.getpid(), 9)
                state.grid[100] -= 1
            return began, sum(state.grid), open(name).read()

        with hive.Executor(max_workers=1) as pool:
            print(list(pool.map(simulate, "ab")))
    """
    assert run_program(shared.folder, source).stdout == f"{[(2, 10, '1234')] * 2}\n"


def test_copies_have_checkpoints_of_their_own(shared):
    shared.script(
        "count.py",
        """
        from tasksupport import CurrentTask, finalize

        owners = CurrentTask.restore([])
        CurrentTask.checkpoint(owners := [*owners, CurrentTask.id])
        assert len(owners) == 3
        finalize(owners == [CurrentTask.id] * 3)
        """,
    )
    done = shared.run("run", "--copies", 2, "--retries", 2, "count.py")
    assert (done.returncode, done.stdout) == (0, "true\n"), done.stderr


SIMULATION = """
    import os, pathlib, sys, time
    from tasksupport import CurrentTask, finalize

    control = pathlib.Path(sys.argv[1])
    step, starts, _ = CurrentTask.restore((0, [], b""))
    starts.append(step)
    (control / f"began-{len(starts)}").touch()
    while not (control / "end").exists():
        step += 1
        CurrentTask.checkpoint((step, starts, os.urandom(200_000)))
        time.sleep(0.02)
    finalize(starts)
"""


def stored_checkpoints(drone):
    return len(re.findall(r"checkpoint \d+ stored", drone.stderr))


def test_a_task_outlives_its_drones_and_overlords_and_leaves_nothing_behind(cluster, tmp_path):
    control, folders = tmp_path / ".control", [tmp_path / f".data-{n}" for n in range(3)]
    control.mkdir()
    cluster.script("simulation.py", SIMULATION)

    def large_blobs(folder):
        return [p for p in folder.glob("blobs/[!.]*") if p.exists() and p.stat().st_size > 200_000]

    ring = [cluster.overlord("--data-dir", folder) for folder in folders]
    cluster.wait_for_hive(3, 0)
    job = cluster.run("submit", "simulation.py", control).stdout.strip()
    for life in range(1, 5):
        drone = cluster.drone("--verbose")
        wait_for((control / f"began-{life}").exists, "the task to go on")
        wait_for(lambda drone=drone: stored_checkpoints(drone) >= 2, "two checkpoints")
        drone.kill()
        if life == 2:
            for overlord in ring:
                overlord.kill()
            ring = [cluster.overlord("--data-dir", folder) for folder in folders]
            cluster.wait_for_hive(3, 0)
    assert 2 <= sum(len(large_blobs(folder)) for folder in folders) <= 8
    (control / "end").touch()
    cluster.drone()
    done = cluster.run("result", job)
    starts = json.loads(done.stdout)
    assert len(starts) == 5
    assert starts == sorted(set(starts))
    wait_for(lambda: sum(len(large_blobs(folder)) for folder in folders) <= 4, "the deletion")
    for overlord, folder in zip(ring, folders, strict=True):
        overlord.signal(signal.SIGTERM)
        overlord.wait()
        with closing(sqlite3.connect(folder / "journal.sqlite")) as journal:
            assert journal.execute("SELECT count(*) FROM checkpoints").fetchone() == (0,)


ANSWERS_BY_CALL = """
    import pathlib, signal, sys, time
    from tasksupport import CurrentTask, finalize

    def stop(*_):
        CurrentTask.checkpoint("saved by the handler")
        finalize("cut short")
        sys.exit(0)

    if state := CurrentTask.restore(None):
        finalize(state)
    else:
        signal.signal(signal.SIGTERM, stop)
        pathlib.Path(sys.argv[1]).touch()
        time.sleep(300)
"""
ADDS_TUPLES = """
    import pathlib, signal, sys, time
    from tasksupport import CurrentTask, finalize, space

    def stop(*_):
        space.fout("before the checkpoint")
        CurrentTask.checkpoint(True)
        space.fout("cut short")
        sys.exit(0)

    if not CurrentTask.restore(False):
        signal.signal(signal.SIGTERM, stop)
        pathlib.Path(sys.argv[1]).touch()
        time.sleep(300)
    finalize(space.scan(str))
"""
ANSWERS_BY_FILE = """
    [ -f state/a ] && exec cat state/a state/b
    mkdir state; echo scratch > other.txt
    trap 'echo one > state/a; sleep 0.3; echo two > state/b; exit 0' TERM
    touch "$1"
    sleep 300 & wait
"""
DIES_IN_MID_WRITE = """
    import os, pathlib, sys, time

    if os.path.exists("state"):
        sys.exit(print(open("state").read()))
    pathlib.Path("state").write_text("whole")
    while not os.path.exists(sys.argv[1] + "-collected"):
        time.sleep(0.02)
    with open("state", "w") as file:
        print("half", file=file, flush=True)
        pathlib.Path(sys.argv[1]).touch()
        time.sleep(300)
"""


def test_a_leaving_drone_keeps_what_tasks_leave_and_none_of_their_outcomes(cluster, tmp_path):
    marks = [tmp_path / f".mark-{n}" for n in range(5)]
    cluster.script("tuples.py", ADDS_TUPLES)
    cluster.script("by_call.py", ANSWERS_BY_CALL)
    cluster.script("by_file.sh", ANSWERS_BY_FILE)
    cluster.script("torn.py", DIES_IN_MID_WRITE)
    deaf = f'[ -e {marks[3]} ] && exec echo again; trap "" TERM; touch {marks[3]}; sleep 300'
    cluster.overlord()
    drone = cluster.drone("--verbose", slots=5)
    cluster.wait_for_hive(1, 1)
    commands = (
        ("--grace", 60, "by_call.py", marks[0]),
        ("--grace", "1m", "--checkpoint", "state", "bash", "by_file.sh", marks[1]),
        ("--checkpoint", "st*", "python", "torn.py", marks[2]),
        ("--grace", 0.5, "--shell", deaf),
        ("--grace", 60, "tuples.py", marks[4]),
    )
    jobs = [cluster.run("submit", *command).stdout.strip() for command in commands]
    wait_for(lambda: stored_checkpoints(drone), "the whole file to be collected")
    marks[2].with_name(f"{marks[2].name}-collected").touch()
    wait_for(lambda: all(mark.exists() for mark in marks), "the tasks to be ready")
    drone.signal(signal.SIGTERM)
    assert drone.wait(40) == 0
    assert "unfinished" not in drone.stderr
    cluster.drone(slots=4)
    results = [cluster.run("result", job) for job in jobs]
    assert [(done.returncode, done.stdout) for done in results] == [
        (0, '"saved by the handler"\n'),
        (0, "one\ntwo\n"),
        (0, "whole\n"),
        (0, "again\n"),
        (0, '[["before the checkpoint"]]\n'),
    ]
    assert "lacks other.txt" in results[1].stderr
    assert all(f"drone {drone.name} is stopping, so the tasks" in done.stderr for done in results)


def test_cancelling_cuts_the_grace_short(cluster, tmp_path):
    cluster.script(
        "deaf.py",
        """
        import os, pathlib, signal, sys, time
        mark = pathlib.Path(sys.argv[1])
        signal.signal(signal.SIGTERM, lambda *_: mark.with_suffix(".term").touch())
        mark.with_suffix(".new").write_text(str(os.getpid()))
        mark.with_suffix(".new").replace(mark)
        time.sleep(3000)
        """,
    )
    _, (drone,) = cluster.grow(1, 1)
    job = cluster.run("submit", "--grace", "30m", "deaf.py", tmp_path / "pid").stdout.strip()
    task = napping(tmp_path / "pid")
    drone.signal(signal.SIGTERM)
    wait_for((tmp_path / "pid.term").exists, "the signal")
    assert cluster.run("cancel", job).returncode == 0
    wait_until_gone(task)
    assert drone.wait() == 0


def test_a_trajectory_that_is_kept_open_goes_with_the_restart_file(cluster):
    cluster.script(
        "md.sh",
        """
        exec 3>>trajectory
        if [ -e state ]; then echo last >&3; exit; fi
        for step in $(seq 2000); do
            echo $step >&3
            [ $((step % 10)) = 0 ] && echo $step > new && mv new state
            sleep 0.05
        done
        """,
    )
    cluster.overlord()
    drone = cluster.drone("--verbose")
    cluster.wait_for_hive(1, 1)
    patterns = "--checkpoint", "state", "--checkpoint", "trajectory"
    job = cluster.run("submit", *patterns, "bash", "md.sh").stdout.strip()
    wait_for(lambda: stored_checkpoints(drone), "the files to be collected")
    drone.signal(signal.SIGKILL)
    cluster.drone()
    done = cluster.run("result", "--out-dir", "out", job)
    *steps, last = (cluster.folder / "out" / "trajectory").read_text().split()
    assert (steps, last) == ([str(step + 1) for step in range(len(steps))], "last")
    assert len(steps) >= int((cluster.folder / "out" / "state").read_text())
    assert "went on with trajectory as copied" in done.stderr
    assert "attempt 2 of the task took" in done.stderr
