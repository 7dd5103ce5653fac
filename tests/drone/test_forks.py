"""Runners that are forked, beside those that are started as new Pythons."""

import os
import signal
import sys

import psutil
import pytest
import trio

from hive.drone.processes import forks
from hive.runner import start_files
from tests.drone.test_processes import all_end, rig, send

__all__ = ["rig"]

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has fork servers")

NOT_FORKED = (("PYTHONHASHSEED", "random"),)
PARENT = "import os; tasksupport.finalize(os.getppid())"
LOOK = """
import os, random, signal, threading
own = "HIVE_RUNNER", "PYTHONHASHSEED"
shown = dict(v.split("=", 1) for v in open("/proc/self/environ").read().split("\\0") if v)
links = [f"/proc/self/fd/{fd}" for fd in os.listdir("/proc/self/fd")]
alike = {
    "leads": (os.getsid(0), os.getpgrp()) == (os.getpid(),) * 2,
    "marked": shown["HIVE_RUNNER"] == os.environ["HIVE_RUNNER"],
    "variables": {name: value for name, value in os.environ.items() if name not in own},
    "signals": [str(signal.getsignal(number)) for number in signal.valid_signals()],
    "wakeup": signal.set_wakeup_fd(-1),
    "descriptors": sorted(
        (int(link[14:]) < 200, os.get_inheritable(int(link[14:])), os.readlink(link)[:5])
        for link in links if os.path.lexists(link)
    ),
    "streams": [(os.get_blocking(s.fileno()), s.seekable()) for s in (sys.stdin, sys.stdout)],
    "threads": threading.active_count(),
    "path": sys.path[1:],
    "left": hasattr(os, "left"),
}
os.left = os.set_blocking(0, False)
tasksupport.finalize((os.getppid(), alike, (os.getpid(), os.getcwd(), random.random())))
"""


@pytest.fixture(autouse=True)
def patient_servers(monkeypatch):
    """So that a slow machine does not decide which runners share a server."""
    monkeypatch.setattr(forks, "SERVING_SECONDS", 60)
    monkeypatch.delenv("PYTHONHASHSEED", raising=False)


async def in_new_runner(rig, source, **settings):
    rig.runner = rig.start(**settings)
    return await rig.result("obey.py", source)


def with_sitecustomize(folder, source):
    (folder / "site/__pycache__").mkdir(parents=True)
    (folder / "site/sitecustomize.py").write_text(source)
    return (("PYTHONPATH", str(folder / "site")),)


async def test_a_fork_is_like_a_new_python_and_has_nothing_of_an_earlier_task(rig):
    first, second = [await in_new_runner(rig, LOOK) for _ in range(2)]
    new = await in_new_runner(rig, LOOK, env=NOT_FORKED)
    assert first[0] == second[0] != new[0] == os.getpid()
    assert first[1] == second[1] == new[1]
    assert new[1]["leads"] and new[1]["marked"]
    assert all(a != b for a, b in zip(first[2], second[2], strict=True))


async def test_few_runners_share_a_hash_seed_and_their_server_ends_after_them(rig, monkeypatch):
    monkeypatch.setattr(forks, "FORKS", 2)
    look = "import os; tasksupport.finalize((os.getppid(), hash('text')))"
    found = [await in_new_runner(rig, look) for _ in range(3)]
    assert found[0] == found[1] and found[1][1] != found[2][1]
    for runner in rig.ready[:2]:
        rig.processes.retire(runner)
    await all_end([found[0][0]])
    await rig.until(lambda: len(rig.exits) == 2)
    assert [cause for _, cause in rig.exits.values()] == ["exit code 0"] * 2


async def test_only_the_newest_server_goes_on_making_runners(rig, monkeypatch):
    monkeypatch.setattr(forks, "SERVING_SECONDS", 0)
    first = await in_new_runner(rig, PARENT)
    other = await in_new_runner(rig, PARENT, env=(("OTHER", "kind"),))
    assert len({first, other, await in_new_runner(rig, PARENT), os.getpid()}) == 4


async def test_a_plain_job_uses_the_server_that_was_started_ahead_of_it(rig):
    before = set(psutil.Process().children())
    rig.processes.prepare_for_plain_jobs()
    with trio.fail_after(20):
        while not (servers := servers_among(set(psutil.Process().children()) - before)):
            await trio.sleep(0.01)
    assert [await in_new_runner(rig, PARENT)] == servers


def servers_among(processes):
    return [each.pid for each in processes if "--fork-server" in each.cmdline()]


async def test_a_server_that_has_waited_is_not_used_once_python_would_start_differently(
    rig, tmp_path
):
    env = with_sitecustomize(tmp_path, "import os; os.edition = 1")
    await trio.sleep(start_files.START_SECONDS)
    look = "import os; tasksupport.finalize((os.getppid(), os.edition))"
    server, _ = await in_new_runner(rig, look, env=env)
    await trio.sleep(start_files.TRUSTED_SECONDS)
    assert await in_new_runner(rig, look, env=env) == (server, 1) and server != os.getpid()
    (tmp_path / "site/sitecustomize.py").write_text("import os; os.edition = 22")
    await trio.sleep(start_files.TRUSTED_SECONDS)
    for _ in range(2):
        assert (await in_new_runner(rig, look, env=env))[1] == 22


@pytest.mark.parametrize(
    "source",
    [
        "import threading; threading.Thread(target=threading.Event().wait, daemon=True).start()",
        "log = open(__file__)",
        "import mmap; shared = mmap.mmap(-1, 1)",
        "import signal; signal.alarm(1000)",
        "import signal; signal.signal(signal.SIGCHLD, print)",
        "import os; os.environ['HIVE_RUNNER'] += ''",
        "raise ImportError",
    ],
)
async def test_what_forks_would_lose_or_share_gives_each_runner_a_new_python(rig, tmp_path, source):
    env = with_sitecustomize(tmp_path, source)
    assert await in_new_runner(rig, PARENT, env=env) == os.getpid()


async def test_runners_outlive_a_killed_server_and_new_ones_start(rig):
    server, survivor = await in_new_runner(rig, PARENT), rig.runner
    assert server != os.getpid()
    os.kill(server, signal.SIGKILL)
    assert await rig.result("obey.py", "tasksupport.finalize(1)") == 1 and not rig.exits
    assert await in_new_runner(rig, PARENT) != server
    send(rig, survivor, "import os; os._exit(3)")
    await rig.until(lambda: rig.exits)
    assert "unknown" in rig.exits[survivor][1]


async def test_a_runner_that_is_killed_while_it_is_forked_does_not_live_on(rig):
    server = psutil.Process(await in_new_runner(rig, PARENT))
    assert server.pid != os.getpid()
    [first] = server.children()
    server.suspend()
    runner = rig.start()
    send(rig, runner, "import time; time.sleep(100)")
    with trio.fail_after(20):
        while not list(rig.work.glob(f"*/{runner}/bundle")):
            await trio.sleep(0.01)
    await trio.sleep(0.05)  # The request is most likely on its way by now.
    rig.processes.kill(runner)
    await rig.until(lambda: rig.exits)
    server.resume()
    last = await in_new_runner(rig, "import os; tasksupport.finalize(os.getpid())")
    await all_end({child.pid for child in server.children()} - {first.pid, last})


async def test_kill_reaches_a_daemon_that_was_forked_and_ran_no_program(rig):
    daemon = """if True:
        import os, time
        if not (child := os.fork()):
            os.setsid()
            if not (grandchild := os.fork()):
                time.sleep(100)
            os.write(1, b"%d" % grandchild)
            os._exit(0)
        os.waitpid(child, 0)
    """
    attempt = await rig.run("obey.py", daemon)
    rig.processes.kill(rig.runner)
    await all_end([int(attempt.output[1])])


@pytest.mark.parametrize(
    ("site", "source"),
    [
        ("", "import os; os.log = open({path!r}, 'w'); os.log.write('whole')"),
        ("", "import os; os.mark = type('Mark', (), {{'__del__': staticmethod(write)}})()"),
        ("def write_later(): atexit.register(write)", "sys.modules['sitecustomize'].write_later()"),
        ("atexit.register(write)", ""),
        ("", "import ctypes as c; libc = c.CDLL(None); libc.fopen.restype = c.c_void_p\n"
             "libc.fputs(b'whole', c.c_void_p(libc.fopen({path!r}.encode(), b'w')))"),
    ],
)  # fmt: skip
async def test_a_forks_end_does_all_that_the_end_of_python_does(rig, tmp_path, site, source):
    path = tmp_path / "written at the end"
    writer = f"""import atexit, os
def write(open=os.open, write=os.write, flags=os.O_CREAT | os.O_WRONLY):
    write(open({str(path)!r}, flags), b"whole")
"""
    env = with_sitecustomize(tmp_path, writer + site)
    source = f"from sitecustomize import write\n{source.format(path=str(path))}\n{PARENT}"
    assert await in_new_runner(rig, source, env=env) != os.getpid()
    rig.on_output = lambda *_: None  # Python warns of a file that was left open.
    rig.processes.retire(rig.runner)
    await rig.until(lambda: rig.exits)
    assert path.read_text() == "whole"
