import os
import threading
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from itertools import count, islice
from pathlib import Path

import numpy as np
import pytest

import hive
from hive.client.api import call_job, script_map
from hive.client.session import entries, job, reorder_buffer
from tasksupport import CannotTravel, TaskError
from tests.cluster import EXAMPLES, wait_for
from tests.standing import NAPPER, napping, wait_until_gone

SQUARE = EXAMPLES / "square.py"


@pytest.fixture
def client(shared):
    shared.script("nap.py", NAPPER)
    shared.script("echo.py", "import tasksupport as t; t.finalize(t.CurrentTask.args)")
    shared.script("invert.py", "import tasksupport as t; t.finalize(1 / t.CurrentTask.args[0])")
    with hive.connect() as connected:
        yield connected


def test_values_come_back_with_their_types(client):
    args = (1 << 200, {(1, 2): {3}}, b"\xff", "\udc80", None)
    assert client.run("echo.py", *args) == args
    array = np.arange(100_000)
    assert (client.run("echo.py", array)[0] == array).all()
    assert client.run("echo.py", [client.share({"a": 1})]) == ([{"a": 1}],)


def test_a_call_gets_its_own_large_folder_after_many_other_options(client, shared, monkeypatch):
    monkeypatch.setattr("hive.client.api.client.OPEN_JOBS", 1)
    monkeypatch.setattr("hive.bundle.argument_files.MAX_FOLDER_ENTRIES", 1)
    shared.script(
        "ls.py", "import os, tasksupport as t; t.finalize(os.listdir(*t.CurrentTask.args))"
    )
    for folder in ("first", "second"):
        Path(folder).mkdir()
        Path(folder, "file").touch()
    assert client.run("ls.py", "first") == ["file"]
    for priority in (1, 2):
        client.run("echo.py", priority=priority)
    assert client.run("ls.py", "second") == ["file"]


def test_a_failure_carries_the_remote_error(client):
    with pytest.raises(TaskError) as caught:
        client.run("invert.py", 0)
    assert caught.value.type == "ZeroDivisionError"
    assert "invert.py" in caught.value.traceback
    assert isinstance(caught.value.__cause__, ZeroDivisionError)
    assert client.run("invert.py", 4) == 0.25


def test_mistakes_are_raised_by_the_call_that_makes_them(client):
    for call in (client.run, client.submit, client.map):
        with pytest.raises(hive.InputError, match=r"missing\.py does not exist"):
            call("missing.py", [1])
        with pytest.raises(TypeError, match="'timeot' is not an option"):
            call("echo.py", [1], timeot=1)
        with pytest.raises(hive.InputError, match="timeout must be a positive"):
            call("echo.py", [1], timeout=-1)
        with pytest.raises(TypeError, match="Executor runs functions"):
            call(sum, [1])
        with pytest.raises(hive.InputError, match=r"Did you mean echo\.py"):
            call("echo", [1])
        with pytest.raises(hive.InputError, match="arguments separately"):
            call("echo.py 5", [1])
    with pytest.raises(CannotTravel, match="lock"):
        client.submit("echo.py", threading.Lock())
    with pytest.raises(TypeError, match="slots=N"):
        hive.connect(4)
    with pytest.raises(hive.InputError, match="slots must be"):
        hive.local(0)
    with pytest.raises(hive.HiveError, match="cannot reach a hive"):
        hive.connect("127.0.0.1:1")


def test_each_call_sees_the_code_of_its_moment(client, shared, monkeypatch):
    futures = []
    for number in range(3):
        shared.script("edited.py", f"import tasksupport; tasksupport.finalize({number})")
        futures.append(client.submit("edited.py"))
    monkeypatch.chdir(shared.script("other/edited.py", "").parent)
    futures.append(client.submit("edited.py"))
    assert [future.result() for future in futures] == [0, 1, 2, None]


def test_output_and_saved_files_reach_the_caller(client, shared, capsys):
    shared.script("talk.py", "import tasksupport as t; print('olé'); t.CurrentTask.save('a', b'x')")
    client.run("talk.py", out_dir="got")
    assert capsys.readouterr().out == "olé\n"
    assert Path("got/a").read_bytes() == b"x"


def test_threads_get_their_own_results_as_jobs_fill_up(client, monkeypatch):
    monkeypatch.setattr(call_job, "JOB_TASKS", 700)

    def work(base):
        numbers = range(base, base + 500)
        futures = [client.submit(SQUARE, n) for n in numbers]
        return [f.result() for f in futures], list(client.map(SQUARE, iter(numbers)))

    bases = range(0, 2000, 500)
    with ThreadPoolExecutor(4) as threads:
        for base, (single, mapped) in zip(bases, threads.map(work, bases), strict=True):
            assert single == mapped == [n * n for n in range(base, base + 500)]


def test_callbacks_may_submit_while_the_caller_is_held_back(client, monkeypatch):
    monkeypatch.setattr(job, "UNSENT_BYTES", 1000)
    monkeypatch.setattr(job, "UNSTORED_BYTES", 1000)
    monkeypatch.setattr(job, "UNSTORED_RECORDS", 1)
    seconds = [Future() for _ in range(40)]

    def again(first):
        number, padding = first.result()
        client.submit("echo.py", number, padding).add_done_callback(seconds[number].set_result)

    for number in range(40):
        client.submit("echo.py", number, bytes(30_000)).add_done_callback(again)
    assert [second.result().result()[0] for second in seconds] == list(range(40))


def test_a_callback_that_exits_leaves_the_client_usable(client, shared, tmp_path):
    shared.script(
        "gate.py", "import os, sys, time\nwhile not os.path.exists(sys.argv[1]): time.sleep(.01)"
    )
    refused = Future()

    def misbehave(_):
        try:
            client.run(SQUARE, 2)
        except RuntimeError as error:
            refused.set_result(str(error))
        raise SystemExit

    client.submit("gate.py", str(tmp_path / "open")).add_done_callback(misbehave)
    (tmp_path / "open").touch()
    assert "cannot wait" in refused.result()
    assert client.run(SQUARE, 3) == 9


def test_an_interrupted_submit_never_shifts_later_results(client, monkeypatch):
    assert client.run(SQUARE, 2) == 4
    queue = job.RemoteJob._queue

    def interrupted(self, entry):
        queue(self, entry)
        monkeypatch.setattr(job.RemoteJob, "_queue", queue)
        raise KeyboardInterrupt

    monkeypatch.setattr(job.RemoteJob, "_queue", interrupted)
    with pytest.raises(KeyboardInterrupt):
        client.submit(SQUARE, 3)
    assert [client.run(SQUARE, n) for n in (4, 5)] == [16, 25]


def test_closing_stops_running_tasks_and_cancels_waiting_ones(client, tmp_path):
    futures = [client.submit("nap.py", str(tmp_path / f"{n}"), cpus=2) for n in range(3)]
    process = napping(tmp_path / "0")
    wait_for(futures[0].running)
    assert not futures[0].cancel()
    client.close()
    wait_until_gone(process)
    assert not wait(futures, timeout=0).not_done
    assert "closed" in str(futures[0].exception())
    with pytest.raises(CancelledError):
        futures[2].result()
    for call in (client.submit, client.map):
        with pytest.raises(hive.HiveError, match="closed"):
            call(SQUARE, [1])


def test_a_job_cancelled_from_outside_fails_its_futures(client, shared, tmp_path):
    future = client.submit("nap.py", str(tmp_path / "pid"))
    napping(tmp_path / "pid")
    [running] = client._session.jobs()
    shared.run("cancel", running.id)
    assert "was cancelled" in str(future.exception())
    assert client.run(SQUARE, 3) == 9


def test_map_takes_any_iterable_and_trailing_arguments(client):
    assert list(client.map("echo.py", "ab", 7)) == [("a", 7), ("b", 7)]
    assert list(client.map(SQUARE, [])) == list(client.map(SQUARE, range(0))) == []
    for numbers in (range(9, -9, -4), range(2**70, 2**70 + 2), range(5000)):
        assert list(client.map(SQUARE, numbers)) == [n * n for n in numbers]


def test_map_reads_an_endless_iterable_lazily_and_lets_go_of_its_job(client):
    numbers = count()
    assert list(islice(client.map(SQUARE, numbers), 3)) == [0, 1, 4]
    assert next(numbers) < 2 * script_map.WINDOW
    client.map(SQUARE, count())
    wait_for(lambda: not client._session.jobs())


def test_map_yields_what_came_before_an_error(client):
    def broken():
        yield from (1, 2)
        raise OSError("the source broke")

    for items, kind in ((broken(), OSError), ([1, 2, threading.Lock()], CannotTravel)):
        results = client.map("invert.py", items)
        assert [next(results), next(results)] == [1, 0.5]
        with pytest.raises(kind):
            next(results)
    results = client.map("invert.py", [1, 0, 2])
    assert next(results) == 1
    with pytest.raises(TaskError, match="item 1 of the map"):
        next(results)


def test_map_runs_past_a_slow_first_task_holding_results_on_disk(client, shared, monkeypatch):
    monkeypatch.setattr(script_map, "FIRST_WINDOW", 8)
    monkeypatch.setattr(reorder_buffer, "MEMORY_BYTES", 10_000)
    shared.script(
        "late.py",
        """
        import os, time, tasksupport
        n, mark = tasksupport.CurrentTask.args
        if n == 199:
            open(mark, "w").close()
        while n == 0 and not os.path.exists(mark):
            time.sleep(0.01)
        tasksupport.finalize(bytes([n]) * 5000)
        """,
    )
    results = client.map("late.py", range(200), os.path.abspath("mark"))
    assert list(results) == [bytes([n]) * 5000 for n in range(200)]


def test_map_reads_fewer_items_ahead_when_they_are_large(client, shared, monkeypatch):
    monkeypatch.setattr(script_map, "WINDOW_BYTES", 1_000_000)
    shared.script("slow.py", "import time; time.sleep(0.05)")
    numbers = count()
    next(client.map("slow.py", (bytes(200_000) + str(n).encode() for n in numbers)))
    assert next(numbers) < 100


def test_a_map_outlives_the_expiry_of_jobs_while_its_caller_is_slow(client):
    results = client.map(SQUARE, range(3))
    assert next(results) == 0
    [running] = client._session.jobs()

    def summary():
        return client._session.get_status(running.id).jobs[0]

    wait_for(lambda: summary().succeeded == 3)
    assert summary().state == "running"
    assert list(results) == [1, 4]
    wait_for(lambda: summary().state == "done")


def test_closing_the_client_wakes_a_thread_that_waits_on_a_map(client, tmp_path):
    with ThreadPoolExecutor(1) as threads:
        waiting = threads.submit(list, client.map("nap.py", [str(tmp_path / "pid")]))
        process = napping(tmp_path / "pid")
        client.close()
        assert isinstance(waiting.exception(), hive.HiveError)
    wait_until_gone(process)


def test_large_items_go_in_records_of_their_own_and_a_shared_value_counts_once():
    sizes = {"shared": 5_000_000, "a": 5_000_000, "b": 3_000_000, "c": 3_000_000}
    blobs = [("shared",), ("shared",), (), ("a",), ("shared", "b"), ("c",), ()]
    items = tuple(entries.Item(b"", each) for each in blobs)
    parts = list(entries._cut_by_blobs(items, lambda digests: sum(map(sizes.get, digests))))
    assert parts == [items[:1], items[1:4], items[4:6], items[6:]]
