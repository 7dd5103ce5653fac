import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

import psutil
import pytest
import trio

from hive.bundle.storage import seal
from hive.drone.interpreter import Interpreter, ModuleIndex
from hive.errors import InputError
from tests.blobs.filling import put
from tests.journal.small_disk import small_disk
from tests.runner.rig import open_rig

OBEY = "import sys, tasksupport; exec(sys.argv[1])"
FAMILY = """
import ctypes, os, subprocess
bare = subprocess.Popen(["/bin/sleep", "100"], start_new_session=True, env={})
daemon = subprocess.run(
    "sleep 100 >/dev/null 2>&1 & echo $!", shell=True, start_new_session=True, capture_output=True
)
os.write(1, f"{os.getpid()} {bare.pid} {int(daemon.stdout)}\\n".encode())
ctypes.PyDLL(None).sleep(100)
"""


@pytest.fixture
async def rig(tmp_path):
    async with open_rig(tmp_path) as rig:
        rig.write("obey.py", OBEY)
        yield rig


def send(rig, runner, *sources):
    return rig.send(runner, "obey.py", *[(source,) for source in sources])


def is_alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


async def all_end(pids):
    with trio.fail_after(20):
        while any(map(is_alive, pids)):
            await trio.sleep(0.01)


async def test_each_task_of_a_full_batch_gets_its_own_output_and_result(rig):
    sources = [
        f"tasksupport.finalize('{i}' * 300); {i} % 7 or print({i}, end='') # {'x' * 200}"
        for i in range(1024)
    ]
    attempts = send(rig, rig.start(), *sources)
    await rig.until(lambda: attempts[-1].done)
    for i, attempt in enumerate(attempts):
        assert rig.value(attempt) == str(i) * 300
        assert attempt.output[1] == (b"" if i % 7 else b"%d" % i)


async def test_quick_outcomes_arrive_while_a_later_task_is_stuck(rig):
    attempts = send(rig, rig.start(), "", "import signal; signal.pause()", *[""] * 8)
    await rig.until(lambda: attempts[0].done)
    assert attempts[1].done is None


async def test_unstarted_tasks_are_revoked_from_a_stuck_runner(rig):
    runner = rig.start()
    gate = rig.bundle.parent / "gate"
    os.mkfifo(gate)
    first, stuck, *rest = send(rig, runner, "", f"print(1); open({str(gate)!r}).read()", "", "")
    await rig.until(lambda: stuck.output[1])
    rig.processes.revoke(runner)
    assert not rig.revoked
    await rig.until(lambda: rig.revoked)
    assert first.done and rig.revoked[runner] == [attempt.serial for attempt in rest]
    (later,) = send(rig, runner, "")
    await trio.Path(gate).write_text("")
    await rig.until(lambda: later.done)
    assert not any(attempt.done for attempt in rest)


async def test_a_runner_can_be_revoked_from_and_killed_before_it_exists(rig):
    rig.prepare = lambda setup: trio.sleep_forever()
    runner = rig.start()
    (first,) = send(rig, runner, "")
    rig.processes.revoke(runner)
    await rig.until(lambda: rig.revoked)
    (second,) = send(rig, runner, "")
    rig.processes.kill(runner)
    await rig.until(lambda: rig.exits)
    assert (rig.revoked[runner], rig.exits[runner][0]) == ([first.serial], [second.serial])


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("import os; os._exit(7)", "exit code 7"),
        ("import os; os.kill(os.getpid(), 9)", "signal SIGKILL"),
        ("import ctypes; ctypes.string_at(0)", "signal SIGSEGV"),
        ("import os; os.closerange(3, 1000)", "exit code"),
        (
            "import os, contextlib\nfor fd in range(3, 300):\n"
            "  with contextlib.suppress(OSError): os.write(fd, b'scribble')",
            "descriptors",
        ),
    ],
)
async def test_a_crash_loses_no_outcome_and_blames_one_task(rig, source, cause):
    runner = rig.start()
    attempts = send(rig, runner, *[""] * 20, source, *[""] * 100)
    await rig.until(lambda: rig.exits)
    assert [bool(attempt.done) for attempt in attempts] == [True] * 20 + [False] * 101
    assert rig.exits[runner][0] == [attempt.serial for attempt in attempts[21:]]
    assert cause in rig.exits[runner][1]
    assert await rig.result("obey.py", "tasksupport.finalize(1)") == 1


async def test_a_runner_with_leftovers_exits_after_that_task(rig):
    runner = rig.start()
    leave = "import subprocess as s; tasksupport.finalize(s.Popen(['sleep', '100']).pid)"
    first, second = send(rig, runner, leave, "")
    await rig.until(lambda: rig.exits)
    assert rig.exits[runner] == ([second.serial], "exit code 0")
    await all_end([rig.value(first)])


async def test_a_retired_runner_exits_in_good_order_and_leaves_no_folder(rig):
    await rig.run("obey.py", "")
    rig.processes.retire(rig.runner)
    await rig.until(lambda: rig.exits)
    assert rig.exits[rig.runner] == ([], "exit code 0")
    await rig.processes.aclose()
    assert not list(rig.work.iterdir())


async def test_kill_reaches_children_that_left_the_group(rig):
    runner, bystander = rig.start(), rig.start()
    (attempt,) = send(rig, runner, FAMILY)
    await rig.until(lambda: attempt.output[1])
    rig.processes.kill(runner)
    await rig.until(lambda: rig.exits)
    await all_end([int(pid) for pid in attempt.output[1].split()])
    (other,) = send(rig, bystander, "")
    await rig.until(lambda: other.done)
    assert list(rig.exits) == [runner]


@pytest.mark.parametrize("watchdog_too", [False, True])
async def test_a_killed_drone_leaves_nothing_behind(tmp_path, watchdog_too):
    program = f"""if True:
        import pathlib, trio
        from tests.runner.rig import open_rig
        async def main():
            async with open_rig(pathlib.Path({str(tmp_path)!r})) as rig:
                rig.write("family.py", {FAMILY!r})
                (attempt,) = rig.send(rig.start(), "family.py", ())
                await rig.until(lambda: attempt.output[1])
                print(attempt.output[1].decode(), flush=True)
                await trio.sleep(60)
        trio.run(main)
    """
    command = [sys.executable, "-c", program]
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=Path(__file__).parents[2]) as drone:
        pids = [int(pid) for pid in drone.stdout.readline().split()]
        children = [child.pid for child in psutil.Process(drone.pid).children()]
        if watchdog_too:
            [watchdog] = [p for p in children if "hive-watchdog" in psutil.Process(p).cmdline()]
            psutil.Process(watchdog).kill()
        drone.kill()
    assert len(pids) == 3
    if watchdog_too:
        assert list((tmp_path / "work").iterdir())
        async with open_rig(tmp_path) as next_drone:
            await next_drone.processes.sweep()
    await all_end(pids + children)
    assert not list((tmp_path / "work").iterdir())


async def test_throttling_holds_that_runner_alone_until_it_is_lifted(rig):
    runner = rig.start()
    rig.processes.throttle(runner, True)
    (loud,) = send(rig, runner, "tasksupport.CurrentTask.progress(0, 1); print('x' * 10**6)")
    await rig.until(lambda: rig.events)
    assert (await rig.run("obey.py", "print('another')")).output[1] == b"another\n"
    assert not loud.output[1] and not loud.done
    rig.processes.throttle(runner, False)
    await rig.until(lambda: loud.done)
    assert loud.output[1] == b"x" * 10**6 + b"\n"


async def test_the_environment_follows_the_setup(rig, monkeypatch, tmp_path):
    monkeypatch.setenv("HIVE_KEY", "secret")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,GPU-b,6")
    env = ("MKL_NUM_THREADS", "9"), ("HIVE_KEY", "secret")
    rig.runner = rig.start(cpus=3, devices=(1, 2), env=env, cwd=str(tmp_path))
    look = "import os; tasksupport.finalize((dict(os.environ), os.getcwd(), os.getsid(0)))"
    found, cwd, session = await rig.result("obey.py", look)
    assert "secret" not in found.values()
    assert (found["OMP_NUM_THREADS"], found["MKL_NUM_THREADS"]) == ("3", "9")
    assert found["CUDA_VISIBLE_DEVICES"] == "GPU-b,6"
    assert cwd == str(tmp_path) and session != os.getsid(0)


async def test_a_bare_interpreter_gets_tasksupport_and_nothing_else_of_the_drones(
    rig, tmp_path, monkeypatch
):
    monkeypatch.delenv("PYTHONPATH", raising=False)  # A runner is meant to inherit that.
    venv.create(tmp_path / "bare", symlinks=True)
    rig.python = tmp_path / "bare/bin/python"
    rig.write(
        "main.py",
        """
        import importlib.util, multiprocessing, tasksupport
        def visible(name):
            return importlib.util.find_spec(name) is not None
        if __name__ == "__main__":
            names = ["tasksupport", "trio", "hive", "protocol"]
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                seen = list(map(visible, names)), pool.map(visible, names)
            tasksupport.finalize(lambda: seen)
        """,
    )
    assert (await rig.result("main.py"))() == ([True, False, False, False],) * 2


async def test_a_runner_that_cannot_start_says_whose_fault_that_is(rig, tmp_path):
    async def failure(**settings):
        runner = rig.start(**settings)
        await rig.until(lambda: runner in rig.start_failures)
        return rig.start_failures[runner]

    async def refuse(setup):
        raise InputError("no such package")

    at_fault, reason = await failure(cwd="/no/such/folder")
    assert at_fault and "/no/such/folder" in reason
    at_fault, reason = await failure(env=(("PYTHONHASHSEED", "bad"),))
    assert at_fault and "PYTHONHASHSEED" in reason
    rig.python = tmp_path / "python"
    assert (await failure())[0] is False
    rig.python.write_text("#!/bin/sh\necho broken >&2; exit 3")
    rig.python.chmod(0o755)
    assert await failure() == (False, "Python did not start (exit code 3). broken")
    rig.prepare = refuse
    assert await failure() == (True, "no such package")
    assert not rig.exits and not rig.ready


async def test_no_room_for_a_copy_of_the_bundle_stops_only_that_job(tmp_path):
    with small_disk(tmp_path / "work", 1):
        async with open_rig(tmp_path) as rig:
            rig.write("large", bytes(2**21))
            runner = rig.start()
            await rig.until(lambda: runner in rig.start_failures)
            at_fault, reason = rig.start_failures[runner]
            assert at_fault and "no room" in reason


async def test_a_blob_that_a_runner_wrote_needs_no_second_hashing(rig):
    attempt = await rig.run("obey.py", "tasksupport.finalize(bytes(10**6))")
    assert attempt.done.blobs and rig.blobs.has(attempt.done.blobs)


@pytest.mark.parametrize("elsewhere", [True, False])
async def test_a_blob_harmed_after_the_drones_check_is_not_read_but_replaced(rig, elsewhere):
    rig.write("count.py", "import tasksupport as t; t.finalize(t.CurrentTask.args[0].count(0))")
    runner = rig.start()
    (attempt,) = rig.send(runner, "count.py", (bytes(10**5),))
    [file] = rig.blobs.folder.iterdir()
    sound = file.read_bytes()
    file.write_bytes(sound.replace(bytes(99), b"\1" + bytes(98), 5))

    async def fetch(digest):
        put(rig.blobs, sound)

    if elsewhere:
        rig.fetch = fetch
    await rig.until(lambda: attempt.done or rig.exits)
    if elsewhere:
        assert rig.value(attempt) == 10**5
    else:
        assert rig.exits[runner][1] == "the loss of its data (nobody has it)"


async def test_a_bundle_that_changes_after_its_check_is_prepared_again(rig, tmp_path):
    entries = [tmp_path / "harmed", tmp_path / "sound"]
    rig.write("main.py", "import tasksupport; tasksupport.finalize(1)")
    for entry in entries:
        shutil.copytree(rig.bundle, entry / seal.FILES)
        seal.seal(entry)
    (entries[0] / seal.FILES / "main.py").write_text("")

    async def prepare(setup):
        return entries.pop(0) / seal.FILES, Interpreter(rig.python)

    rig.prepare = prepare
    assert await rig.result("main.py") == 1


async def test_a_runner_ends_rather_than_restore_a_file_from_a_changed_bundle(rig):
    rig.write("data", "sound")
    await rig.run("obey.py", "")
    rig.write("data", "")
    assert (await rig.run("obey.py", "import os; os.remove('data')")).done
    await rig.until(lambda: rig.runner in rig.exits)


async def test_a_runner_ends_rather_than_copy_a_changed_bundle_for_a_subtask(rig):
    rig.write("child.py", "import tasksupport; tasksupport.finalize(1)")
    await rig.run("obey.py", "")
    rig.write("child.py", "")
    parent = await rig.run("obey.py", "open('x', 'w'); tasksupport.spawn('child.py').result()")
    assert parent.done is None and rig.exits[rig.runner][1] == "exit code 1"


@pytest.mark.parametrize("error", [OSError("no such disk"), KeyError("absent")])
async def test_an_error_in_providing_a_package_ends_only_that_runner_and_is_named(rig, error):
    class Failing(Interpreter):
        async def provide(self, name, for_library):
            raise error

    async def prepare(setup):
        interpreter = Failing(rig.python)
        interpreter.index = ModuleIndex({"absent": "absent"}, [], "")
        return rig.bundle, interpreter

    rig.prepare = prepare
    runner = rig.start()
    send(rig, runner, "import absent")
    await rig.until(lambda: rig.exits)
    assert rig.exits[runner][1] == f"the drone's failure to provide a package ({error!r})"
