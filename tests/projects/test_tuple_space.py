"""The tuple space on real nodes. tests/faults/test_tuple_space.py kills some."""

import json
from contextlib import suppress

import pytest

import hive
from tests.tasksupport.space_programs import PROGRAMS, write


def results(done):
    assert done.returncode == 0, done.stderr
    return [json.loads(line)["result"] for line in done.stdout.splitlines()]


@pytest.mark.parametrize("name", PROGRAMS)
def test_on_a_hive(name, shared):
    source, expected = PROGRAMS[name]
    write(shared.folder, source)
    done = shared.run("run", "--cpus", 2, "main.py")  # so one task runs at a time
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == expected


def test_the_last_root_task_starts_though_all_the_others_wait_for_it(shared):
    write(shared.folder, "fout('go', 7) if role == 29 else None\nfinalize(frd('go', int)[1])")
    assert results(shared.run("map", "--cpus", 2, "--range", 30, "main.py")) == [7] * 30


def test_a_crash_or_a_timeout_in_a_block_puts_its_tuple_back(shared):
    source = """
        import os
        if role == "main":
            fout("job")
            crash = error_of(spawn("main.py", "crash").result)[1]
            hang = error_of(spawn("main.py", "hang", timeout=2).result)[1]
            finalize(["3 times" in crash, "limit of 2 s" in hang, frd("job"), scan("dropped")])
        else:
            with fin("job"):
                fout("dropped")
                os._exit(1) if role == "crash" else frd("never")
    """
    write(shared.folder, source)
    assert json.loads(shared.run("run", "main.py").stdout) == [True, True, ["job"], []]


def test_hive_retry_goes_on_with_the_tuples_that_are_left(shared):
    source = """
        import os
        fout("job", role)
        with fin("job", role):
            fout("done", role)
            assert role or os.path.exists(args[0])
        finalize(None if role else sorted(scan(str, int)))
    """
    write(shared.folder, source)
    flag = shared.folder.parent / f"{shared.folder.name}.mended"
    job = shared.run("submit", "--range", 3, "main.py", flag).stdout.strip()
    assert shared.run("result", job).returncode == 1
    flag.touch()
    assert shared.run("retry", job).returncode == 0
    assert results(shared.run("result", job))[0] == [["done", 0], ["done", 1], ["done", 2]]


def test_copies_add_each_tuple_once(shared):
    source = """
        fout("from", role)
        if role == "main":
            spawn("main.py", "child").result()
            finalize(scan("from", str))
    """
    write(shared.folder, source)
    done = shared.run("run", "--copies", 2, "main.py")
    assert json.loads(done.stdout) == [["from", "main"], ["from", "child"]]


@pytest.mark.parametrize("option", [["--copies", 2], ["--speculate"]], ids=["copies", "speculate"])
def test_runs_of_one_task_may_not_take_tuples(option, shared):
    write(shared.folder, "fout('a')\nwith fin('a'): pass")
    done = shared.run("run", *option, "main.py")
    assert done.returncode == 1
    assert f"fin cannot be used with {option[0]}" in done.stderr


def test_resume_runs_again_the_items_whose_tuples_the_others_need(shared):
    write(shared.folder, "fout('n', role)\nfinalize(frd('n', 0, timeout=20)[1])")
    assert results(shared.run("map", "--resume", "--range", 2, "main.py")) == [0, 0]
    done = shared.run("map", "--resume", "--range", 3, "main.py")
    assert results(done) == [0, 0, 0]
    assert "tuple space" in done.stderr


def test_an_open_job_is_never_deadlocked_and_each_job_has_its_own_space(shared):
    write(shared.folder, "finalize(frd('late', int) if role == 'wait' else fout('late', *args))")
    with hive.connect() as client:
        waiting = client.submit("main.py", "wait")
        assert shared.run("run", "main.py", "add", "other").returncode == 0
        with suppress(TimeoutError):
            waiting.result(timeout=2)
        assert not waiting.done()
        client.submit("main.py", "add", 5).result()
        assert waiting.result() == ("late", 5)


def test_a_program_that_a_task_starts_is_refused(shared):
    source = """
        import subprocess
        fout("a") if role == "child" else subprocess.run([sys.executable, "main.py", "child"])
    """
    write(shared.folder, source)
    assert "own process can use the tuple space" in shared.run("run", "main.py").stderr
