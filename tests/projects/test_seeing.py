"""`hive top`, `hive jobs` and fair shares, with real nodes and several owners."""

import json
import re
import time
from collections import Counter

from tests.cluster import wait_for
from tests.standing import run_program

HOLD = """
    import os, sys, time
    ballast = bytearray(b"x") * (100 << 20)
    began = time.monotonic()
    while not os.path.exists(sys.argv[-1]) and time.monotonic() - began < 100:
        time.sleep(0.05)
"""
CALLS = """
    import json, subprocess, sys, time, hive

    class Settings:
        def __init__(self, lr):
            self.lr = lr

    def simulate(settings, gate):
        import os
        while not os.path.exists(gate):
            time.sleep(0.05)

    if __name__ == "__main__":
        import os, pathlib
        with hive.Executor() as executor:
            gate = os.environ["GATE"]
            futures = [executor.submit(simulate, Settings(n), gate=gate) for n in range(5)]
            top, rows = [sys.executable, "-m", "hive", "top", "--json"], []
            while [row["state"] for row in rows] != ["running"] * 2:
                rows = json.loads(subprocess.check_output(top))
            print(*sorted(row["input"] for row in rows), sep="\\n")
            assert all(future.cancel() for future in futures[2:])
            while not any(
                job["withdrawn"] == 3
                for job in json.loads(subprocess.check_output([*top[:3], "jobs", "--json"]))
            ):
                pass
            pathlib.Path(gate).touch()
"""


def as_user(name):
    return {"LOGNAME": name}


def listed(cluster, *words):
    return json.loads(cluster.run(*words, "--json").stdout)


def job_line(cluster, job):
    return next(line for line in cluster.run("jobs").stdout.splitlines() if line.startswith(job))


def test_a_job_is_seen_running_another_queued_and_then_both_with_their_figures(
    shared, tmp_path_factory
):
    gate = tmp_path_factory.mktemp("gate") / "open"
    shared.script("hold.py", HOLD)
    began = time.monotonic()
    words = "submit", "--grid", "lr=0.1,0.2", "python", "hold.py", "{lr}", gate
    job = shared.run(*words, env=as_user("ana")).stdout.strip()

    def measured():
        rows = listed(shared, "top", job[:8])
        return len(rows) == 2 and all(row["memory"] > 100 << 20 for row in rows) and rows

    wait_for(measured, "both tasks to be measured")
    running_since = time.monotonic()
    waiting = shared.start("map", "--range", 2, "--shell", "exit {}", env=as_user("bo"))
    waiting.wait_for_log(r"queued: all 2 slots are busy with jobs of ana@\S+\n")

    at_least = time.monotonic() - running_since
    rows = sorted(listed(shared, "top"), key=lambda row: row["task"])
    assert [(row["job"], row["task"], row["input"]) for row in rows] == [
        (job, 0, {"lr": "0.1"}),
        (job, 1, {"lr": "0.2"}),
    ]
    assert all(at_least < row["seconds"] < time.monotonic() - began for row in rows)
    assert {row["drone"] for row in rows} == {shared.status()["drones"][0]["name"]}
    snapshot = shared.run("top").stdout
    assert re.search(rf"{job}  ana@.* 1\d\d MiB +lr=0.2\n", snapshot)
    first, second = listed(shared, "jobs")[-2:]
    assert (first["owner"][:4], first["running"], first["queued"]) == ("ana@", 2, False)
    assert (second["owner"][:3], second["running"], second["queued"]) == ("bo@", 0, True)
    assert second["state"] == "running"
    assert re.search(r" queued .*\(all 2 slots are busy", job_line(shared, second["id"]))

    gate.touch()
    assert waiting.wait() == 1
    assert "CommandFailed: exited with code 1" in waiting.stderr
    done = shared.run("result", job)
    assert done.stdout == ""
    assert re.search(
        r"tasks took \S+ on average \(\S+ at most\) and used up to 1\d\d MiB", done.stderr
    )
    first = listed(shared, "jobs")[-2]
    assert at_least < first["mean_seconds"] <= first["longest_seconds"]
    assert (first["running"], first["peak_memory"] > 100 << 20) == (0, True)
    assert listed(shared, "top") == []


def test_calls_are_labelled_and_cancelling_some_does_not_fail_their_job(shared, tmp_path_factory):
    done = run_program(shared.folder, CALLS, GATE=str(tmp_path_factory.mktemp("gate") / "open"))
    calls = [line.partition("'")[0] for line in done.stdout.splitlines()]
    assert calls == ["simulate(Settings(lr=0), gate=", "simulate(Settings(lr=1), gate="]
    job = listed(shared, "jobs")[-1]
    assert (job["state"], job["failed"], job["withdrawn"]) == ("failed", 3, 3)
    assert job_line(shared, job["id"]).split()[1:4] == ["done", "5/5", "0"]


def test_an_owner_with_one_job_gets_as_many_slots_as_one_with_three(cluster, tmp_path_factory):
    gate = tmp_path_factory.mktemp("gate") / "open"
    cluster.grow(overlords=2, drones=2, slots=2)
    cluster.script("hold.py", HOLD.replace("100 << 20", "1"))
    cluster.run("submit", "--range", 4, "hold.py", gate, env=as_user("cy"))
    wait_for(lambda: len(listed(cluster, "top")) == 4, "the slots to be taken")
    for owner in ("ana", "ana", "ana", "bo"):
        cluster.run("submit", "--range", 40, "hold.py", "never", env=as_user(owner))
    gate.touch()

    def owners():
        found = Counter(row["owner"].partition("@")[0] for row in listed(cluster, "top"))
        return found.total() == 4 and not found["cy"] and found

    assert wait_for(owners, "the slots to change hands") == {"ana": 2, "bo": 2}
