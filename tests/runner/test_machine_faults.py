"""A runner on a machine that lacks something, and with tasks that leak."""

import os
import textwrap

import pytest

from hive.runner.leaks import Growth
from hive.runner.protocol import UserNotice
from tasksupport._values import File

NO_INOTIFY = """
    import ctypes, types
    ctypes.CDLL = lambda name: types.SimpleNamespace(inotify_init1=lambda flags: -1)
"""
SMALL_FILES = """
    import resource, tasksupport
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, resource.RLIM_INFINITY))
"""


async def test_tasks_run_and_are_cleaned_up_after_when_inotify_has_run_out(rig, install):
    install("sitecustomize.py", NO_INOTIFY)
    rig.write("write.py", "import os, tasksupport as t; open('new', 'x'); t.finalize(os.getpid())")
    assert await rig.result("write.py") == await rig.result("write.py")


async def test_a_failure_says_whether_the_machine_may_be_to_blame(rig, install):
    install("broken.py", "raise RuntimeError('no driver')")
    install("library.py", "def fail(): 1 / 0")
    rig.write("buggy.py", "1 / 0")
    rig.write("child.py", "import absent")
    parent = "import tasksupport as t\ntry: t.spawn('child.py').result()\nexcept t.TaskError as e: "
    cases = {
        "import absent": True,
        "from os import absent": True,
        "import broken": True,
        "import pickle; pickle.loads(b'cbroken\\nthing\\n.')": True,
        "import buggy": False,
        "import library; library.fail()": False,
        "try: import absent\nexcept ImportError: pass\n1 / 0": False,
        "import tasksupport as t, pathlib; t.CurrentTask.save('a', pathlib.Path('absent'))": False,
        parent + "raise": False,
        parent + "raise e.__cause__": False,
        textwrap.dedent(SMALL_FILES) + "tasksupport.finalize(bytes(200_000))": True,
        "import tasksupport; tasksupport.CurrentTask.save('a', bytes(200_000))": True,
        "import tasksupport; tasksupport.spawn('child.py', bytes(200_000))": True,
        "open('own', 'wb').write(bytes(2_000_000))": False,
    }
    for number, source in enumerate(cases):
        rig.write(f"{number}.py", source)
    rig.write("empty.py", "")
    for number, (source, setup) in enumerate(cases.items()):
        done = (await rig.run(f"{number}.py")).done
        assert done.fault and done.setup is setup, source
    # The limit on files' sizes carries over, so this input cannot be copied.
    done = (await rig.run("empty.py", File("in", rig.store.add(bytes(200_000))))).done
    assert done.fault[1] == "OSError" and done.setup
    assert not (await rig.run("empty.py")).done.setup


async def test_a_runner_is_replaced_for_a_leak_and_not_for_a_model(rig):
    rig.write("library.py", "held = []")
    rig.write(
        "hold.py",
        """
        import library, mmap, os, tasksupport
        for megabytes in tasksupport.CurrentTask.args:
            flags = mmap.MAP_PRIVATE | getattr(mmap, "MAP_POPULATE", 0)
            library.held.append(mmap.mmap(-1, megabytes << 20, flags))
        tasksupport.finalize(os.getpid())
        """,
    )
    first = await rig.result("hold.py", 600)
    assert {await rig.result("hold.py") for _ in range(10)} == {first}
    assert not rig.of_kind(UserNotice)
    assert len({await rig.result("hold.py", 50) for _ in range(15)}) == 2
    assert "leak" in rig.of_kind(UserNotice)[0].text


@pytest.mark.parametrize(
    ("sizes", "leaks"),
    [([900] * 50, False), ([900, 0] * 25, False), ([0, 500, 999], False), (range(0, 200, 5), True)],
)
def test_only_growth_over_many_tasks_is_a_leak(sizes, leaks):
    growth = Growth(limit=100)
    assert any(map(growth.is_leak, sizes)) is leaks


@pytest.mark.parametrize(
    "breakage",
    [
        "import _thread; _thread._count = lambda: -1",
        "import warnings; warnings._filters_mutated = lambda: None",
    ],
)
async def test_each_task_gets_a_process_when_a_private_hook_fails(rig, install, breakage):
    install("sitecustomize.py", breakage)
    rig.write("config.py", "import random; random.seed(1)")
    rig.write(
        "draw.py",
        """
        import atexit, concurrent.futures, config, random, tasksupport, time
        atexit.register(print, "at exit")
        pool = concurrent.futures.ThreadPoolExecutor()
        pool.submit(lambda: (time.sleep(0.01), print(random.random())))
        tasksupport.finalize(tasksupport.CurrentTask.args or tasksupport.spawn("one.py").result())
        """,
    )
    rig.write("one.py", "import tasksupport; tasksupport.finalize(1)")
    printed = b"0.13436424411240122\nat exit\n"
    for args, result in ((), 1), ((2,), (2,)):
        attempt = await rig.run("draw.py", *args)
        assert (rig.value(attempt), attempt.output[1]) == (result, printed)
    assert "new process" in rig.of_kind(UserNotice)[0].text


async def test_every_private_hook_works_on_this_python(rig):
    libraries = "asyncio, logging, multiprocessing.util, tempfile"
    rig.write("pid.py", f"import {libraries}, os, tasksupport; tasksupport.finalize(os.getpid())")
    assert await rig.result("pid.py") == await rig.result("pid.py") != os.getpid()


async def test_a_runner_is_replaced_when_a_library_keeps_its_state_elsewhere(rig):
    rig.write("pid.py", "import os, tasksupport; tasksupport.finalize(os.getpid())")
    rig.write("other.py", "import asyncio.events as e; del e._event_loop_policy")
    first = await rig.result("pid.py")
    await rig.result("other.py")
    assert await rig.result("pid.py") != first
