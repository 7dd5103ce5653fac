"""Parents that go on after a wait, on a drone with two slots and one GPU."""

import json

import pytest

ALONE = """
    import os, time

    def work_alone(folder):
        "Fails if another task is in here too."
        os.mkdir(f"{folder}/taken")
        time.sleep(0.1)
        os.rmdir(f"{folder}/taken")
"""


@pytest.mark.parametrize("demand", [("--needs", "gpu=1"), ("--cpus", 2)])
def test_a_parent_never_works_beside_another_task(shared, demand):
    shared.script("alone.py", ALONE)
    shared.script("child.py", "import alone, sys; alone.work_alone(sys.argv[1])")
    shared.script(
        "parent.py",
        """
        import sys, time
        from concurrent.futures import ThreadPoolExecutor
        from alone import work_alone
        from tasksupport import Handle, as_completed, finalize, spawn

        way, folder = sys.argv[1:]
        # A subtask that needs less than its parent runs beside the other parents' work.
        quick = spawn("quick.py", cpus=1, needs={})
        if way == "result":
            quick.result()
        elif way == "timeout":
            quick.result(timeout=50)
        elif way == "done":
            while not quick.done():
                time.sleep(0.01)
        elif way == "threads":
            list(ThreadPoolExecutor().map(Handle.result, [quick] * 3))
        else:
            for _ in as_completed([quick, *(spawn("child.py", folder) for _ in range(2))]):
                work_alone(folder)
        work_alone(folder)
        finalize(way)
        """,
    )
    shared.script("quick.py", "import time; time.sleep(0.05)")
    ways = ["result", "timeout", "done", "threads", "as_completed"]
    shared.script("ways.txt", "\n".join(ways))
    done = shared.run("map", *demand, "--lines", "ways.txt", "parent.py", shared.folder)
    assert done.returncode == 0, done.stdout + done.stderr
    assert sorted(json.loads(line)["result"] for line in done.stdout.splitlines()) == sorted(ways)


def test_a_parent_can_cancel_the_subtasks_that_have_its_slots(shared):
    shared.script("search.py", "import sys, time; time.sleep(float(sys.argv[1]))")
    shared.script(
        "parent.py",
        """
        from tasksupport import as_completed, finalize, spawn

        searches = [spawn("search.py", seconds) for seconds in ("0", "300", "301")]
        first = next(as_completed(searches))
        cancelled = [each.cancel() for each in searches]
        stuck = spawn("search.py", "302")
        try:
            stuck.result(timeout=0.3)
        except TimeoutError:
            finalize([*cancelled, stuck.cancel()])
        """,
    )
    done = shared.run("run", "--needs", "gpu=1", "parent.py")
    assert json.loads(done.stdout) == [False, True, True, True]
    assert "waiting to get back" not in done.stderr
