"""`python script.py`, with no hive."""

import subprocess
import sys
import textwrap

import pytest


@pytest.fixture
def python(tmp_path):
    (tmp_path / "echo.py").write_text("from tasksupport import *; finalize(CurrentTask.args)")

    def python(source, *args):
        (tmp_path / "main.py").write_text("from tasksupport import *\n" + textwrap.dedent(source))
        command = [sys.executable, "main.py", *args]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)

    return python


def test_subtasks_run_in_the_process_and_the_result_is_the_last_line(python):
    fib = """
        n = int(CurrentTask.args[0])
        finalize(n if n < 2 else sum(map("main.py", [n - 1, n - 2])))
        if n == 10:
            print("after")
    """
    assert python(fib, "10").stdout == "after\n55\n"


def test_handles_shares_threads_and_forgotten_subtasks_work(python, tmp_path):
    (tmp_path / "late.py").write_text("import tasksupport as t; t.CurrentTask.save('a/b', b'x')")
    ran = python(
        """
        from concurrent.futures import ThreadPoolExecutor
        dropped = spawn("echo.py")
        assert dropped.cancel()
        piped = spawn("echo.py", spawn("echo.py", share(1)))
        assert list(as_completed([piped])) == [piped]
        with ThreadPoolExecutor(4) as pool:
            echoes = list(pool.map(lambda n: spawn("echo.py", n).result()[0], range(20)))
        spawn("late.py")
        finalize([piped.result(), echoes == list(range(20))])
        """
    )
    assert (ran.stdout, ran.stderr) == ("[[[1]], true]\n", "")
    assert (tmp_path / "hive-out/a/b").read_bytes() == b"x"


def test_a_failure_shows_the_real_error_and_no_result(python, tmp_path):
    (tmp_path / "fail.py").write_text("1 / 0")
    ran = python("finalize(1); spawn('fail.py').result()")
    assert (ran.returncode, ran.stdout) == (1, "")
    assert ran.stderr.endswith("ZeroDivisionError: division by zero\n")


def test_a_pipeline_that_the_disk_has_stopped_raises_at_every_wait(python):
    ran = python(
        """
        import os, tasksupport._plain
        joined = spawn("echo.py", *(spawn("echo.py", bytes(40_000)) for _ in range(2)))
        tasksupport._plain.root.host.store.path = os.path.join(os.devnull, "blobs")
        waits = joined.result, joined.result, joined.done, lambda: next(as_completed([joined]))
        for wait in waits:
            try:
                wait()
            except NotADirectoryError:
                print("refused")
        """
    )
    assert ran.stdout == "refused\n" * 4


def test_importing_it_brings_in_nothing_heavy(python):
    heavy = "{'trio', 'typer', 'msgpack', 'hive', 'cloudpickle'}"
    assert python(f"import sys; finalize(list({heavy} & set(sys.modules)))").stdout == "[]\n"
