import os
from types import SimpleNamespace

import pytest
import trio

from hive.runner.protocol import CancelSubtask, ProgressMade, Spawn, UserNotice, Waiting, Working
from hive.runner.spawn_habit import STREAK, SpawnHabit
from tasksupport._values import dump, rebuild_error

PRELUDE = "from tasksupport import *\n"


@pytest.fixture
def run(rig):
    rig.write("echo.py", PRELUDE + "finalize(CurrentTask.args)")
    rig.write("fail.py", "raise KeyError('lost')")

    async def run(source, *args, **options):
        rig.write("main.py", source)
        rig.write("main.py", PRELUDE + (rig.bundle / "main.py").read_text())
        return await rig.run("main.py", *args, **options)

    return run


async def test_inline_tasks_a_hundred_deep_each_have_the_whole_recursion_limit(rig, run):
    attempt = await run(
        """
        def down(n):
            return n and down(n - 1)
        down(990)
        (n,) = CurrentTask.args
        print(n, end="")
        finalize(n and n + spawn(__file__, n - 1).result())
        """,
        100,
    )
    assert rig.value(attempt) == 5050
    assert len(rig.ready) == 1
    assert [int(a.output[1]) for a in rig.attempts.values()] == list(range(100, -1, -1))


async def test_the_original_error_comes_up_a_deep_chain(rig, run):
    attempt = await run(
        "n = CurrentTask.args[0]; spawn(__file__ if n else 'fail.py', n - 1).result()", 50
    )
    error = rebuild_error(attempt.done.fault, attempt.done.value, rig.store)
    assert str(error) == "KeyError: 'lost'"
    assert isinstance(error.__cause__, KeyError)
    assert error.traceback.endswith("raise KeyError('lost')\nKeyError: 'lost'\n")
    assert error.traceback.count("main.py") == 51
    assert "tasksupport" not in error.traceback


async def test_a_scripts_own_classes_are_the_same_in_parent_and_child(rig, run):
    attempt = await run(
        """
        import dataclasses, enum
        class Colour(enum.Enum):
            RED = 1
        @dataclasses.dataclass(frozen=True)
        class Point:
            x: int
            colour: Colour = Colour.RED
        class Refusal(Exception):
            def __init__(self, a, *, b):
                super().__init__(f"{a} {b}")
        match CurrentTask.args:
            case (Point(0),):
                raise Refusal(1, b=2)
            case (Point(x, Colour.RED),):
                finalize(Point(x + 1))
            case ():
                assert spawn(__file__, Point(1)).result() == Point(2)
                assert spawn("echo.py", {Point(1)}).result() == ({Point(1)},)
                try:
                    spawn(__file__, Point(0)).result()
                except TaskError as error:
                    finalize((isinstance(error.__cause__, Refusal), Point(5)))
        """
    )
    refused, point = rig.value(attempt)
    assert refused and repr(point) == "Point(x=5, colour=<Colour.RED: 1>)"


async def test_ids_come_out_the_same_in_another_process(rig):
    rig.write("echo.py", "")
    rig.write(
        "main.py",
        """
        import dataclasses, tasksupport
        @dataclasses.dataclass
        class Bag:
            words: set
        for value in [1, 1, 1.0, True, Bag(set("abcdefgh")), Bag(set("a")), lambda: Bag]:
            tasksupport.spawn("echo.py", value)
        """,
    )
    for seed in "12":
        rig.runner = rig.start(env=(("PYTHONHASHSEED", seed),))
        await rig.result("main.py")
    ids = [spawn.id for spawn in rig.of_kind(Spawn)]
    assert ids[:7] == ids[7:] and len(set(ids)) == 7


async def test_handles_are_replaced_by_results_and_failures_pass_down(rig, run):
    attempt = await run(
        """
        a, big = spawn("echo.py", 1), spawn("echo.py", share(bytes(100_000)))
        assert spawn("echo.py", [a, {"k": big}]).result() == ([(1,), {"k": (bytes(100_000),)}],)
        last = spawn("fail.py")
        for _ in range(2000):
            last = spawn("echo.py", last)
        last.result()
        """
    )
    assert attempt.done.fault[1] == "KeyError"
    assert len(rig.of_kind(Spawn)) == 4
    assert rig.of_kind(Spawn)[2].blobs


@pytest.mark.parametrize(
    "waiting",
    [
        "h.result(timeout=50)",
        "next(as_completed([h]))",
        "import time\nwhile not h.done(): time.sleep(0.001)",
        "import concurrent.futures as f; list(f.ThreadPoolExecutor().map(Handle.result, [h] * 3))",
        "import asyncio\nasync def main(): h.result()\nasyncio.run(main())",
    ],
)
async def test_a_wait_that_may_end_otherwise_names_no_target(rig, run, waiting):
    attempt = await run(f"h = spawn('echo.py', 1)\n{waiting}\nfinalize(h.result())")
    assert rig.value(attempt) == (1,)
    waiting, working = rig.of_kind(Waiting | Working)
    assert (type(waiting), waiting.serial, waiting.target) == (Waiting, attempt.serial, None)
    assert (type(working), working.serial) == (Working, attempt.serial)
    assert working.number, "it did not wait to get its slot back"


async def test_a_subtask_can_be_timed_out_on_and_cancelled(rig, run):
    rig.write("stuck.py", "import signal; signal.pause()")
    attempt = await run(
        """
        h = spawn("stuck.py", timeout=60, needs="gpu=1")
        try:
            h.result(0.01)
        except TimeoutError:
            assert h.cancel() and h.done()
        h.result()
        """
    )
    (spawn,) = rig.of_kind(Spawn)
    assert spawn.options == {"timeout": 60.0, "needs": (("gpu", 1),)}
    assert rig.of_kind(CancelSubtask) == [(attempt.serial, spawn.id)]
    assert attempt.done.fault[1] == "Cancelled"


async def test_a_parent_that_succeeds_waits_for_forgotten_subtasks(rig, run):
    attempt = await run("spawn('fail.py'); finalize(1)")
    assert rig.value(attempt) == 1
    assert "KeyError" in rig.of_kind(UserNotice)[0].text


async def test_a_parent_that_fails_does_not_wait(rig, run):
    assert (await run("spawn('echo.py'); 1 / 0")).done.fault[1] == "ZeroDivisionError"
    assert not rig.of_kind(Waiting)


async def test_map_keeps_order_and_reads_lazily(rig, run):
    attempt = await run(
        """
        import itertools
        print(list(itertools.islice(map("echo.py", itertools.count(), "x"), 3)))
        exit(9)
        """
    )
    assert attempt.output[1] == b"[(0, 'x'), (1, 'x'), (2, 'x')]\n"


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("spawn('missing.py')", "--dep"),
        ("spawn('/etc/passwd')", "--dep"),
        ("import_('missing')", "--dep"),
        ("spawn(print)", "is a script"),
        ("spawn('echo.py', copies=17)", "from 1 to 16"),
        ("spawn('echo.py', timeout=float('nan'))", "positive"),
        ("spawn('echo.py', colour=1)", "not an option"),
        ("finalize(1); finalize(2)", "second time"),
        ("import threading; finalize([threading.Lock()])", "_thread.lock"),
        ("finalize(spawn('echo.py'))", "result()"),
        ("CurrentTask.save('../x', b'')", "inside the output folder"),
    ],
)
@pytest.mark.parametrize("as_json", [False, True])
async def test_a_mistake_is_named(run, source, words, as_json):
    assert words in (await run(source, as_json=as_json)).done.fault[2]


async def test_nesting_has_a_limit(rig, run):
    assert (await run("spawn('echo.py')", id=bytes(8 * 2000))).done.fault is None
    assert "2,000 deep" in (await rig.run("main.py", id=bytes(8 * 2001))).done.fault[2]


async def test_progress_is_thinned_out_but_ends_on_the_last_figure(rig, run):
    attempt = await run("for i in range(10_001): CurrentTask.progress(i, 10_000)")
    assert len(rig.of_kind(ProgressMade)) <= 13 + attempt.done.seconds * 10
    assert rig.of_kind(ProgressMade)[-1][1:] == (10_000, 10_000)


async def test_import_takes_a_module_or_file_name(rig, run):
    rig.write("tools.py", "")
    rig.write("lib/odd-name.py", "n = 3")
    attempt = await run(
        "import tools; finalize((import_('tools.py') is import_('tools') is tools, "
        "import_('lib/odd-name.py').n))"
    )
    assert rig.value(attempt) == (True, 3)


async def test_a_function_is_called(rig):
    offset = 10
    function = dump(lambda a, b: a + b + offset, rig.store)[0]
    assert await rig.result("", function, (1,), {"b": 2}) == 13
    assert (await rig.run("", function, (1, "x"), {})).done.fault[1] == "TypeError"


@pytest.mark.parametrize(("chains", "inline"), [(1, True), (2, False)])
async def test_a_subtask_runs_inline_only_if_it_cannot_hold_up_another_chain(
    rig, run, chains, inline
):
    attempt = await run(
        """
        firsts = [spawn("echo.py", n) for n in range(CurrentTask.args[0])]
        seconds = [spawn("echo.py", first) for first in firsts]
        finalize([second.result() for second in seconds])
        """,
        chains,
    )
    assert rig.value(attempt) == [((n,),) for n in range(chains)]
    assert (rig.of_kind(Waiting)[0].target is not None) == inline


async def test_a_recursion_with_several_pipelines_does_not_take_a_process_per_level(rig, run):
    attempt = await run(
        """
        (n,) = CurrentTask.args
        if n:
            below = spawn(__file__, n - 1)
            first, second = spawn("echo.py", below), spawn("echo.py", below)
            n = 1 + min(*first.result(), *second.result())
        finalize(n)
        """,
        30,
    )
    assert rig.value(attempt) == 30
    assert len(rig.ready) <= 10


async def test_a_forked_child_can_read_a_result_that_is_on_another_drone(rig, run, tmp_path):
    async def fetch(digest):
        (tmp_path / "away").rename(rig.store.locate(digest))

    rig.fetch = lambda d: trio.sleep(0) if os.path.exists(rig.store.locate(d)) else fetch(d)
    rig.write("large.py", PRELUDE + "finalize(bytes(100_000))")
    attempt = await run(
        """
        import glob, os
        blobs, away = CurrentTask.args
        [handle] = as_completed([spawn("large.py")])
        os.rename(*glob.glob(f"{blobs}/*"), away)
        if not os.fork():
            os._exit(len(handle.result()) // 1000)
        finalize(os.waitstatus_to_exitcode(os.wait()[1]))
        """,
        rig.store.path,
        str(tmp_path / "away"),
    )
    assert rig.value(attempt) == 100


async def test_the_drone_hears_of_a_spawn_that_is_not_awaited(rig):
    source = """
        import signal, tasksupport as t
        if n := t.CurrentTask.args[0]:
            t.spawn(__file__, n - 1).result()
        t.spawn("last.py")
        signal.pause()
    """
    rig.write("main.py", source)
    rig.write("last.py", "")
    rig.send(rig.start(), "main.py", (5 * STREAK,))
    await rig.until(lambda: len(rig.of_kind(Spawn)) > 5 * STREAK)
    assert rig.of_kind(Spawn)[-1].script == "last.py"


def test_spawns_wake_the_drone_until_waits_have_kept_following_them_at_once(monkeypatch):
    clock, habit = [0.0], SpawnHabit()
    monkeypatch.setattr(
        "hive.runner.spawn_habit.time", SimpleNamespace(perf_counter=lambda: clock[0])
    )

    def spawn_and_wait(pause):
        expected = habit.on_spawn()
        clock[0] += pause
        habit.on_wait()
        return expected

    assert [spawn_and_wait(0) for _ in range(STREAK + 1)] == [False] * STREAK + [True]
    assert [spawn_and_wait(1), spawn_and_wait(0)] == [True, False]
