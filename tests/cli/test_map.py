import json
import os
import re
import signal
import subprocess
import threading
from types import SimpleNamespace

import psutil
import pytest

from hive.cli.commands import read_ahead
from tests.cluster import EXAMPLES, HIVE, wait_for

SQUARE = EXAMPLES / "square.py"
ECHO = "import tasksupport as t; t.finalize(t.CurrentTask.args)"


def rows(text):
    return [json.loads(line) for line in text.splitlines()]


@pytest.mark.parametrize(
    ("flag", "content", "items"),
    [
        ("--lines", "é \r\n\r\na\u2028b\r\n".encode("utf-16"), ["é ", "a\u2028b"]),
        ("--csv", b"\xef\xbb\xbfid;x\n007;1,5\n", [{"id": "007", "x": "1,5"}]),
        ("--jsonl", b'null\n[1]\n"%s"\n' % (b"x" * 100_000), [None, [1], "x" * 100_000]),
        ("--lines", b"", []),
    ],
    ids=["lines", "csv", "jsonl", "empty"],
)
def test_each_item_is_the_first_argument(shared, tmp_path, flag, content, items):
    (tmp_path / "items").write_bytes(content)
    done = shared.run("map", flag, "items", shared.script("echo.py", ECHO), "more")
    assert done.returncode == 0
    assert rows(done.stdout) == [{"input": i, "ok": True, "result": [i, "more"]} for i in items]


def test_files_are_shipped_under_any_name(shared, tmp_path):
    names = ["a b.txt", os.fsdecode(b"\xe9.txt")]
    for name in names:
        (tmp_path / name).write_text(f"{len(name)}")
    shared.script("take.py", "import sys; print(open(sys.argv[1]).read(), end='')")
    printed = rows(shared.run("map", "--files", "*.txt", "take.py").stdout)
    assert [(row["input"], row["stdout"]) for row in printed] == list(zip(names, "75", strict=True))


def test_a_pattern_that_the_shell_may_have_expanded_to_scripts_gets_a_notice(shared):
    for name in ("a.py", "b.py", "lint.py"):
        shared.script(name, "")
    done = shared.run("map", "--files", "a.py", "b.py", "lint.py")
    assert done.returncode == 0
    assert "b.py is taken for the script" in done.stderr


def test_a_failed_item_stops_no_other_and_each_has_its_own_output(shared):
    shared.script(
        "invert.py",
        r"""
        import os, tasksupport as t
        n = t.CurrentTask.args[0]
        print(n)
        n == 1 and os.write(2, b"\xff")
        t.finalize(1 / n)
        """,
    )
    done = shared.run("map", "--range=-1:2", "invert.py")
    first, failed, last = rows(done.stdout)
    assert first == {"input": -1, "ok": True, "result": -1.0, "stdout": "-1\n"}
    assert (failed["ok"], failed["error"]) == (False, "ZeroDivisionError: division by zero")
    assert (last["stdout"], last["stderr"]) == ("1\n", r"\xff")
    assert done.returncode == 1
    assert re.search(r"2 succeeded, 1 failed; .*`hive retry \w{12}`", done.stderr)


def test_a_broken_file_is_refused_before_any_task_runs(shared, tmp_path):
    (tmp_path / "items").write_text("1\n{\n")
    done = shared.run("map", "--jsonl", "items", SQUARE)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.startswith("hive: items, line 2")


def test_a_pipe_streams_both_ways_until_a_broken_line(shared):
    command = shared.start("map", "--jsonl", "-", SQUARE, stdin=subprocess.PIPE, bufsize=0)
    for count, line in enumerate((b"2\n", b"3\n"), 1):
        command.popen.stdin.write(line)
        wait_for(lambda count=count: command.stdout.count("\n") == count)
    command.popen.stdin.write(b"4\n{\n5\n")
    assert command.wait() == 2
    assert [row["result"] for row in rows(command.stdout)] == [4, 9, 16]
    assert "standard input, line 4" in command.stderr.splitlines()[-1]


def test_ctrl_c_ends_a_map_that_waits_on_its_pipe(shared):
    command = shared.start("map", "--jsonl", "-", SQUARE, stdin=subprocess.PIPE)
    command.wait_for_log("on the hive at")
    command.signal(signal.SIGINT)
    assert command.wait() == 130


def test_a_huge_range_streams_in_flat_memory_and_ends_quietly_with_its_reader(shared):
    command = [*HIVE, "map", "--range", "10000000", SQUARE]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as mapping:
        try:
            for number in range(20_000):
                assert json.loads(mapping.stdout.readline())["result"] == number**2
            assert psutil.Process(mapping.pid).memory_info().rss < 150_000_000
            mapping.stdout.close()
            assert mapping.wait(60) == 0
        finally:
            mapping.kill()
        [job] = re.fullmatch(r"hive: job (\w+) on .*\n", mapping.stderr.read().decode()).groups()
    states = {each["id"]: each["state"] for each in json.loads(shared.run("jobs", "--json").stdout)}
    assert states[job] == "cancelled"


def test_results_that_overtake_a_slow_one_wait_on_disk_in_order(shared, tmp_path):
    shared.script(
        "late.py",
        """
        import os, time, tasksupport
        n, mark = tasksupport.CurrentTask.args
        if n == 799:
            open(mark, "w").close()
        while n == 0 and not os.path.exists(mark):
            time.sleep(0.01)
        tasksupport.finalize(f"{n:50000}")
        """,
    )
    done = shared.run("map", "--range", 800, "late.py", tmp_path / "mark")
    assert [int(row["result"]) for row in rows(done.stdout)] == list(range(800))


def test_speculation_rescues_a_task_that_hangs_once(cluster, tmp_path):
    cluster.grow(drones=2)
    cluster.script(
        "once.py",
        """
        import os, time, tasksupport
        n, mark = tasksupport.CurrentTask.args
        if n == 0 and not os.path.exists(mark):
            open(mark, "w").close()
            print("stuck")
            time.sleep(300)
        tasksupport.finalize(n)
        """,
    )
    done = cluster.run("map", "--speculate", "--range", 6, "once.py", tmp_path / "mark")
    assert rows(done.stdout) == [{"input": n, "ok": True, "result": n} for n in range(6)]


@pytest.mark.parametrize(
    ("count", "size"), [(read_ahead.PIPE_ITEMS, 0), (4, 2 * read_ahead.PIPE_BYTES)]
)
def test_a_pipe_is_read_no_further_until_tasks_end(count, size):
    limit = read_ahead.ReadAhead()
    reader = threading.Thread(target=limit.wait, args=[SimpleNamespace(count=count, size=size)])
    reader.start()
    reader.join(0.05)
    held = reader.is_alive()
    limit.on_ended(3)
    reader.join()
    assert held


def test_the_item_list_of_gnu_parallel_is_answered_with_hives_own(cluster):
    done = cluster.run("map", "gzip", ":::", "a", "b")
    assert (done.returncode, "--files 'GLOB'" in done.stderr) == (2, True)
