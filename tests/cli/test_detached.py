import json
import os
import re
import signal
import subprocess

from tests.cluster import HIVE, wait_for
from tests.standing import NAPPER, napping, wait_until_gone


def detach(shared, *args, **options):
    done = shared.run(*args, **options)
    assert re.fullmatch(r"[0-9a-f]{12}\n", done.stdout), done.stderr
    return done.stdout.strip()


def results(done):
    return [(row["input"], row.get("result")) for row in map(json.loads, done.stdout.splitlines())]


def test_a_submitted_job_is_listed_read_elsewhere_and_forgotten(shared, tmp_path):
    script = shared.script(
        "note.py",
        "import tasksupport as t; print('hi'); t.CurrentTask.save('a', b'x'); t.finalize(5)",
    )
    job = detach(shared, "submit", script, "\x1b[2J")
    script.unlink()
    done = shared.run("result", job[:9].upper(), env={"HIVE_HOME": str(tmp_path / "elsewhere")})
    assert (done.returncode, done.stdout) == (0, "hi\n5\n")
    assert (tmp_path / "hive-out" / job / "a").read_text() == "x"
    assert shared.run("logs", job).stdout == "hi\n"
    assert re.search(rf"{job} +done +1/1 +0 .* note.py '\\x1b\[2J'", shared.run("jobs").stdout)
    assert shared.run("forget", job).returncode == 0
    gone = shared.run("result", job)
    assert gone.returncode == 2
    assert f"no job {job}" in gone.stderr


def test_a_submitted_job_goes_on_if_nobody_reads_its_id(shared):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as unread:
        streams = {"stdin": subprocess.DEVNULL, "stdout": unread, "stderr": subprocess.PIPE}
        done = subprocess.run([*HIVE, "submit", "echo", "hi"], text=True, check=True, **streams)
    [job] = re.findall(r"hive result ([0-9a-f]{12})", done.stderr)
    assert shared.run("result", job).stdout == "hi\n"


def test_retry_runs_only_what_failed(shared, tmp_path):
    shared.script(
        "flaky.py",
        """
        import os, tasksupport
        item, folder = tasksupport.CurrentTask.args
        with open(f"{folder}/runs", "a") as runs:
            runs.write(item)
        assert item != "b" or os.path.exists(f"{folder}/mended"), "not mended"
        tasksupport.finalize(item * 2)
        """,
    )
    job = detach(shared, "map", "--detach", "--lines", "-", "flaky.py", tmp_path, input="a\nb\nc")
    done = shared.run("result", job)
    assert (done.returncode, results(done)) == (1, [("a", "aa"), ("b", None), ("c", "cc")])
    assert "AssertionError: not mended" in shared.run("logs", job).stderr
    (tmp_path / "mended").touch()
    done = shared.run("retry", job)
    assert (done.returncode, results(done)) == (0, [("a", "aa"), ("b", "bb"), ("c", "cc")])
    assert sorted((tmp_path / "runs").read_text()) == list("abbc")


def test_cancel_keeps_the_results_so_far_and_retry_finishes_the_rest(shared, tmp_path):
    shared.script("nap.py", NAPPER)
    shared.script(
        "some.py",
        """
        import os, tasksupport
        n, mark = tasksupport.CurrentTask.args
        if n == 1 and not os.path.exists(mark):
            import nap
        print(n)
        tasksupport.finalize(n)
        """,
    )
    job = detach(shared, "map", "--detach", "--range", 4, "some.py", tmp_path / "pid")
    task = napping(tmp_path / "pid")
    waiting, logs = shared.start("result", job), shared.start("logs", "--follow", job)
    wait_for(lambda: waiting.stdout and sorted(logs.stdout.split()) == ["0", "2", "3"])
    waiting.signal(signal.SIGINT)
    assert waiting.wait() == 130
    assert "still running" in shared.run("retry", job).stderr
    assert shared.run("cancel", job).returncode == logs.wait() == 0
    wait_until_gone(task)
    done = shared.run("result", job)
    assert (done.returncode, results(done)) == (130, [(0, 0), (2, 2), (3, 3)])
    assert results(shared.run("retry", job)) == [(n, n) for n in range(4)]


def test_a_higher_priority_goes_first(shared, tmp_path):
    shared.script("nap.py", NAPPER)
    shared.script("sign.py", "import sys; open(sys.argv[1], 'a').write(sys.argv[2])")
    blocker = detach(shared, "submit", "--cpus", 2, "nap.py", tmp_path / "pid")
    napping(tmp_path / "pid")
    order = tmp_path / "order"
    for priority in (1, 5):
        detach(shared, "submit", "--cpus", 2, "--priority", priority, "sign.py", order, priority)
    shared.run("forget", blocker)
    wait_for(lambda: order.exists() and len(order.read_text()) == 2)
    assert order.read_text() == "51"
