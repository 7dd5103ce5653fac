"""The first tests run against ProcessPoolExecutor too, which is what defines the behaviour."""

import asyncio
import logging
import math
import multiprocessing
import operator
import os
import pickle
import signal
import sys
import textwrap
import threading
import time
import types
import weakref
from concurrent import futures
from concurrent.futures.process import BrokenProcessPool

import pytest

import hive
from hive.client.api import call_job
from tasksupport import TaskError
from tests.cluster import wait_for
from tests.standing import NAPPER, napping, run_program, wait_until_gone

pytestmark = pytest.mark.usefixtures("few_local_modules")


@pytest.fixture(params=["hive", "processes"])
def pool(request, shared):
    if request.param == "hive":
        made = hive.Executor()
    else:
        made = futures.ProcessPoolExecutor(2, multiprocessing.get_context("forkserver"))
    with made:
        yield made


def hold(pool, gate):
    """A task that runs until the file exists."""
    code = f"import os, time\nwhile not os.path.exists({str(gate)!r}): time.sleep(0.01)"
    return pool.submit(exec, code, {})


class Unpicklable:
    def __reduce__(self):
        raise pickle.PicklingError("not this one")


def test_submit_and_map(pool):
    assert pool.submit(int, "11", base=2).result() == 3
    assert pool.submit(dict, fn=1, self=2).result() == {"fn": 1, "self": 2}
    assert list(pool.map(pow, range(50), [2] * 40, chunksize=7)) == [n * n for n in range(40)]
    assert list(pool.map(abs, [])) == []
    with pytest.raises(ValueError, match="chunksize"):
        pool.map(abs, [1], chunksize=0)


def test_the_original_exception_is_raised_with_the_remote_traceback(pool):
    error = pool.submit(os.stat, "/no/such/file").exception()
    assert (type(error), error.errno, error.filename) == (FileNotFoundError, 2, "/no/such/file")
    assert error.__cause__ is not None
    assert pool.submit(sys.exit, 3).exception().code == 3
    results = pool.map(math.sqrt, [4, -1, 9])
    assert next(results) == 2
    with pytest.raises(ValueError, match=r"domain|nonnegative"):
        next(results)


def test_a_value_that_cannot_travel_fails_its_future_alone(pool):
    assert isinstance(pool.submit(id, threading.Lock()).exception(), TypeError)
    assert isinstance(pool.submit(threading.Lock).exception(), TypeError)
    assert isinstance(pool.submit(id, Unpicklable()).exception(), pickle.PicklingError)
    results = pool.map(threading.Lock().acquire, [False])
    with pytest.raises(TypeError):
        next(results)
    assert pool.submit(abs, -1).result() == 1


def test_waiting_timeouts_and_callbacks(pool, tmp_path):
    slow, called = hold(pool, tmp_path / "gate"), futures.Future()
    try:
        quick = pool.submit(abs, -1)
        slow.add_done_callback(called.set_result)
        assert futures.wait([slow, quick], return_when=futures.FIRST_COMPLETED).done == {quick}
        for timeout in (0, -1, 0.01):
            with pytest.raises(TimeoutError):
                slow.result(timeout)
        with pytest.raises(TimeoutError):
            next(pool.map(time.sleep, [0.3], timeout=0.01))
        completed = futures.as_completed([slow, quick])
        assert next(completed) is quick
    finally:
        (tmp_path / "gate").touch()
    with futures.ThreadPoolExecutor(3) as threads:
        assert list(threads.map(futures.Future.result, [slow] * 3)) == [None] * 3
    assert next(completed) is called.result() is slow


def test_cancelling_spares_running_tasks_and_never_starts_the_others(pool, tmp_path):
    try:
        running = [hold(pool, tmp_path / "gate") for _ in range(2)]
        wait_for(lambda: all(future.running() for future in running))
        waiting = [pool.submit(os.mkdir, tmp_path / f"ran-{n}") for n in range(10)]
        assert waiting[-1].cancel() and waiting[-1].cancel() and waiting[-1].cancelled()
        assert not running[0].cancel()
        pool.shutdown(wait=False, cancel_futures=True)
        wait_for(waiting[-2].cancelled)
        with pytest.raises(RuntimeError, match="after shutdown"):
            pool.submit(abs, 1)
        if isinstance(pool, hive.Executor):  # a cancellation takes a moment to cross the network
            wait_for(lambda: set(pool._calls.pending()) == set(running))
    finally:
        (tmp_path / "gate").touch()
    assert [future.result() for future in running] == [None, None]
    assert not (tmp_path / "ran-9").exists()


def test_shutdown_waits_for_what_was_submitted(pool):
    submitted = [pool.submit(time.sleep, 0.05) for _ in range(4)]
    pool.shutdown()
    assert [future.result(0) for future in submitted] == [None] * 4
    pool.shutdown()


def test_run_in_executor(pool):
    async def main():
        loop = asyncio.get_running_loop()
        return await asyncio.gather(*(loop.run_in_executor(pool, operator.neg, n) for n in (1, 2)))

    assert asyncio.run(main()) == [-1, -2]


def test_a_crash_or_a_timeout_fails_one_future_and_not_the_pool(shared):
    with hive.Executor() as pool:
        error = pool.submit(os._exit, 7).exception()
        assert isinstance(error, TaskError) and isinstance(error, BrokenProcessPool)
        assert error.kind == "crash"
        assert pool.submit(abs, -1).result() == 1
    with hive.Executor(timeout=0.1) as pool:
        assert pool.submit(time.sleep, 300).exception().kind == "timeout"


def test_a_callback_may_shut_the_pool_down(shared, tmp_path):
    with hive.Executor() as pool:
        first, second = hold(pool, tmp_path / "one"), hold(pool, tmp_path / "two")
        first.add_done_callback(lambda _: (pool.shutdown(), (tmp_path / "two").touch()))
        (tmp_path / "one").touch()
        assert second.result() is None


def test_closures_classes_and_the_callers_own_modules_travel(shared, tmp_path):
    shared.script("shapes/__init__.py", "")
    shared.script("shapes/area.py", "from .unit import UNIT\ndef square(x): return x * x * UNIT")
    shared.script("shapes/unit.py", "UNIT = 10")
    shared.script("later.py", "def where(): return __file__")
    run_program(
        tmp_path,
        """
        import dataclasses, importlib, pathlib, hive
        from shapes.area import square

        @dataclasses.dataclass
        class Point:
            x: int

        class Refused(Exception):
            def __init__(self, who, why):
                super().__init__(f"{who}: {why}")

        def refuse():
            raise Refused("me", "no")

        with hive.Executor() as pool:
            offset = 5
            moved = pool.submit(lambda p: Point(square(p.x) + offset), Point(3))
            assert moved.result() == Point(95)
            assert type(pool.submit(refuse).exception()) is Refused
            assert pool.submit(sum, pool.share([1, 2])).result() == 3
            later = importlib.import_module("la" + "ter")
            assert pool.submit(later.where).result() != later.__file__
            pathlib.Path("later.py").write_text("def where(): return 'edited since'")
            assert pool.submit(importlib.reload(later).where).result() == "edited since"
        """,
    )


def test_compiled_code_waits_for_a_drone_of_the_same_python(shared, monkeypatch, capsys):
    monkeypatch.setattr("hive.client.api.functions.packer._THIS_PYTHON", "==3.99.*")
    with hive.Executor() as pool:
        assert pool.submit(math.factorial, 4).result() == 24
        future, said = pool.submit(lambda: 1), []
        wait_for(lambda: said.append(capsys.readouterr().err) or "Python ==3.99.*" in "".join(said))
        assert future.cancel()
    with hive.Executor(local=True, slots=1) as pool:
        assert "needs a drone with Python ==3.99.*" in str(pool.submit(lambda: 1).exception())


@pytest.mark.parametrize("kind", [hive.Executor, futures.ProcessPoolExecutor])
def test_arguments_are_checked_as_by_a_process_pool(kind):
    for wrong in ({"max_workers": 0}, {"max_tasks_per_child": 0}):
        with pytest.raises(ValueError, match=next(iter(wrong))):
            kind(**wrong)
    for wrong in ({"max_workers": "2"}, {"max_tasks_per_child": 1.5}, {"initializer": 1}):
        with pytest.raises(TypeError):
            kind(**wrong)


def test_max_workers_caps_the_calls_at_once_and_keeps_their_order(shared, tmp_path):
    def alone(number):
        os.mkdir(tmp_path / "busy")
        time.sleep(0.02)
        with open(tmp_path / "order", "a") as order:
            order.write(str(number))
        os.rmdir(tmp_path / "busy")
        return number

    with hive.Executor(1) as pool:
        assert pool._max_workers == 1
        first = hold(pool, tmp_path / "gate")
        held = [pool.submit(alone, number) for number in range(4)]
        # It belongs to another job than the closures do, as it needs no particular Python.
        between = pool.submit(os.path.getsize, tmp_path / "order")
        rest = pool.map(alone, range(4, 9), chunksize=2)
        assert held[1].cancel()
        (tmp_path / "gate").touch()
    assert (first.result(), between.result(), list(rest)) == (None, 3, [4, 5, 6, 7, 8])
    assert (tmp_path / "order").read_text() == "02345678"


def test_libraries_see_how_many_calls_the_hive_has_room_for(shared):
    for options, room in [({}, 2), ({"cpus": 2}, 1), ({"needs": "gpu=1"}, 1)]:
        with hive.Executor(**options) as pool:
            assert pool._max_workers == room


def test_map_reads_only_as_far_ahead_as_its_buffersize(shared):
    numbers = iter(range(1000))
    results = hive.Executor().map(abs, numbers, buffersize=3)
    assert [next(results), next(results), next(numbers)] == [0, 1, 5]


def test_an_interrupted_map_stops_its_calls_and_the_pool_goes_on(shared, tmp_path):
    code = f"import sys; sys.argv = [{str(tmp_path / 'mark')!r}]\n{textwrap.dedent(NAPPER)}"
    started = []

    def interrupt():
        started.append(napping(tmp_path / "mark"))
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    with hive.Executor(cpus=2) as pool:
        results = pool.map(exec, [code] * 3, [{}] * 3)
        with pytest.raises(KeyboardInterrupt):
            threading.Timer(0.05, interrupt).start()
            next(results)
        wait_until_gone(started[0])
        assert pool.submit(abs, -1).result() == 1


def test_a_dropped_executor_finishes_its_calls_and_leaves_no_thread(shared, tmp_path):
    pool = hive.Executor(1)
    calls = [hold(pool, tmp_path / "gate"), pool.submit(abs, -1)]
    dropped, threads = weakref.ref(pool), [pool._calls._thread, pool._session._thread]
    del pool
    assert dropped() is None
    (tmp_path / "gate").touch()
    assert [call.result() for call in calls] == [None, 1]
    wait_for(lambda: not any(thread.is_alive() for thread in threads))


def test_the_folder_of_dasks_disk_shuffle_is_refused_with_the_setting_to_use(shared, monkeypatch):
    folder = type("File", (), {"__module__": "partd.file"})
    for name in ("dask", "partd", "partd.file"):
        monkeypatch.setitem(sys.modules, name, types.ModuleType(name))
    sys.modules["partd.file"].File = folder
    with hive.Executor() as pool:
        assert "dataframe.shuffle.method" in str(pool.submit(id, [folder()]).exception())
        assert pool.submit(len, "see partd.file").result() == 14


@pytest.mark.parametrize("how", ["cancel", "shutdown", "close a map", "cancel in a callback"])
def test_cancelling_never_kills_a_call_that_has_just_begun(
    shared, tmp_path, capsys, monkeypatch, how
):
    for patience in ("ANSWER_SECONDS", "SERIES_SECONDS"):
        monkeypatch.setattr(call_job, patience, 60.0)

    def work(name):
        (tmp_path / f"{name}-began").touch()
        while not (tmp_path / "gate").exists():
            time.sleep(0.01)
        (tmp_path / f"{name}-ended").touch()

    def cancel_as_it_begins():
        wait_for((tmp_path / "first-began").exists)
        return [call.cancel() for call in calls]

    with hive.Executor(cpus=2) as pool:
        try:
            if how == "close a map":
                results = pool.map(lambda name: name and work(name), ["", "first", "second"])
                next(results)
                calls = sorted(pool._calls.pending(), key=lambda call: call._index)
                wait_for((tmp_path / "first-began").exists)
                results.close()
            elif how == "cancel in a callback":
                trigger, answers, calls = hold(pool, tmp_path / "trigger"), futures.Future(), []

                def callback(_):
                    calls.extend(pool.submit(work, name) for name in ("first", "second"))
                    answers.set_result(cancel_as_it_begins())

                trigger.add_done_callback(callback)
                (tmp_path / "trigger").touch()
                assert answers.result() == [True, True]
            else:
                calls = [pool.submit(work, name) for name in ("first", "second")]
                if how == "cancel":
                    assert cancel_as_it_begins() == [False, True]
                else:
                    wait_for((tmp_path / "first-began").exists)
                    pool.shutdown(wait=False, cancel_futures=True)
            wait_for(lambda: calls[1] not in pool._calls.pending())
        finally:
            (tmp_path / "gate").touch()
    assert calls[1].cancelled() and not (tmp_path / "second-began").exists()
    assert (tmp_path / "first-ended").exists()
    assert ("ran to its end" in capsys.readouterr().err) == (how == "cancel in a callback")


def test_a_logging_filter_that_stays_behind_is_told_of_once(shared, monkeypatch, capsys):
    def log():
        logging.getLogger("filtered").warning("noise")

    monkeypatch.setattr(logging.getLogger("filtered"), "filters", [lambda record: False])
    with hive.Executor(1) as pool:
        assert [pool.submit(log).result() for _ in range(2)] == [None, None]
    assert capsys.readouterr().err.count("filters for logging do not travel") == 1


def test_a_shuffles_folder_outlives_the_worker_that_made_it(shared, tmp_path):
    def make_folder():
        partd = sys.modules["partd.file"] = types.ModuleType("partd.file")
        partd.cleanup_files = [str(tmp_path)]

    with hive.Executor(1) as pool:
        pool.submit(make_folder).result()
        code = "__import__('sys').modules['partd.file'].cleanup_files"
        assert pool.submit(eval, code, {}).result() == []
