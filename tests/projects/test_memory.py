"""Memory limits, and a drone that protects its machine, with real processes."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager, suppress

import psutil
import pytest

from hive.limits import MIB
from hive.net.key import Key
from hive.system.linux.cgroups import own_cgroups
from tests.cluster import Cluster, wait_for
from tests.standing import run_program

TAKE = """
    import sys, time
    def take(megabytes, pause=0.005):
        return [(b"x" * (10 << 20), time.sleep(pause)) for _ in range(int(megabytes) // 10)]
    if __name__ == "__main__":
        held = take(sys.argv[-2])
        time.sleep(float(sys.argv[-1]))
"""
"""A script whose last arguments are the MiB that it takes, and the seconds that it keeps them."""
WITHOUT_CGROUPS = """
import hive.cli, hive.system.memory
hive.system.memory.limit_memory = lambda pid, size: None
hive.cli.main()
"""
OWN_GROUP = next(iter(own_cgroups("/proc")), None)
needs_cgroups = pytest.mark.skipif(
    not (OWN_GROUP and OWN_GROUP.version == 1 and os.access(OWN_GROUP.folder, os.W_OK)),
    reason="needs to make groups of cgroup v1's memory controller",
)


@contextmanager
def small_hive(folder, command, *flags):
    """Gives the variables that lead to an overlord, with a drone of six slots."""
    settings = {"HIVE_HOME": str(folder / "home"), "HIVE_BIND": "127.0.0.1"}
    settings |= {"HIVE_KEY": Key.generate().text, "HIVE_DEAD_AFTER": "60"}
    with Cluster(folder) as nodes:
        words = [*command, "overlord", "--port", 0, "--slots", 6, *flags]
        node = nodes.start_program(words, "overlord", settings | {"HIVE_CONNECT": "127.0.0.1:1"})
        node.wait_for_log("working as")
        yield settings | {"HIVE_CONNECT": node.address}
        node.popen.terminate()
        node.wait()


def joined(cluster, settings, monkeypatch):
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    cluster.script("take.py", TAKE)
    return cluster


@pytest.fixture(scope="module")
def watching_hive(tmp_path_factory):
    command = sys.executable, "-c", WITHOUT_CGROUPS
    with small_hive(tmp_path_factory.mktemp("watching"), command, "--memory", "400M") as settings:
        yield settings


@pytest.fixture
def watching(cluster, watching_hive, monkeypatch):
    """A drone that offers 400 MiB, and enforces limits by watching."""
    return joined(cluster, watching_hive, monkeypatch)


@pytest.fixture(scope="module")
def group():
    """A cgroup of 640 MiB, which stands for a container."""
    folder = OWN_GROUP.folder / f"hive-test-{os.urandom(4).hex()}"
    folder.mkdir()
    (folder / "memory.limit_in_bytes").write_text(str(640 * MIB))
    yield folder

    def removed():
        with suppress(OSError):
            for each in (*folder.glob("*/"), folder):
                each.rmdir()
        return not folder.exists()

    wait_for(removed, "the cgroup to be empty")


def inside(group):
    return "sh", "-c", 'echo $$ > "$0/cgroup.procs" && exec "$@"', str(group)


@pytest.fixture(scope="module")
def contained_hive(tmp_path_factory, group):
    command = *inside(group), sys.executable, "-m", "hive"
    with small_hive(tmp_path_factory.mktemp("contained"), command) as settings:
        yield settings
    assert not list(group.glob("hive-runner-*"))


@pytest.fixture
def contained(cluster, contained_hive, monkeypatch):
    """A drone with no flag, in that container. It makes cgroups for its runners."""
    return joined(cluster, contained_hive, monkeypatch)


@pytest.fixture(params=["watching", pytest.param("contained", marks=needs_cgroups)])
def either(request):
    return request.getfixturevalue(request.param)


def last_job(hive):
    jobs = json.loads(hive.run("jobs", "--json").stdout)
    return max(jobs, key=lambda job: job["created"])


def test_a_limit_stops_only_the_task_that_exceeds_it(either):
    either.script("one.py", "import sys, take\nheld = take.take(sys.argv[1]), take.time.sleep(0.5)")
    done = either.run("map", "--grid", "mb=50,300", "--memory", "120M", "python", "one.py", "{mb}")
    assert "1 succeeded, 1 failed" in done.stderr
    assert "limit of 120 MiB" in done.stderr
    assert "Raise --memory" in done.stderr


@pytest.mark.parametrize(
    "line",
    [
        "{python} take.py 80 20 & {python} take.py 80 20; wait",
        "({python} take.py 200 20 &); sleep 20",
        "{python} take.py 200 20 | cat",
    ],
    ids=["two children", "an orphan", "a kill that the shell ignores"],
)
def test_a_limit_covers_the_tasks_child_processes(either, line):
    done = either.run("run", "--memory", "120M", "--shell", line.format(python=sys.executable))
    assert done.returncode == 137
    assert "limit of 120 MiB" in done.stderr


def test_pages_that_forks_share_and_mapped_files_do_not_count_against_a_limit(either):
    source = """
        import mmap, os, subprocess, time, take
        held = take.take(120)
        with open("large", "w+b") as file:
            file.truncate(200 << 20)
            mapped = mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ)
            os.unlink("large")
        assert mapped.find(b"x") < 0
        for _ in range(50):
            subprocess.run(["true"])
        children = [os.fork() or (time.sleep(1), os._exit(0)) for _ in range(4)]
        print(*(os.waitpid(child, 0)[1] for child in children))
    """
    done = either.run("run", "--memory", "200M", either.script("forks.py", source))
    assert (done.returncode, done.stdout) == (0, "0 0 0 0\n"), done.stderr


def test_a_task_is_not_failed_for_what_an_earlier_one_left_in_its_runner(watching):
    source = """
        import colorsys, time, take
        vars(colorsys).setdefault("cache", []).append(take.take(140))
        time.sleep(0.3)
    """
    watching.script("leaky.py", source)
    done = watching.run("map", "--range", 2, "--memory", "250M", "leaky.py")
    assert "2 succeeded" in done.stderr


def test_memory_in_python_and_in_spawn(watching):
    source = """
        from tasksupport import TaskError, finalize, spawn
        spawn("take.py", "200", "0", memory="350M").result()
        try:
            spawn("take.py", "200", "20", memory=100 << 20).result()
        except TaskError as error:
            finalize([error.type, error.code])
    """
    done = watching.run("run", "--memory", "350M", watching.script("parent.py", source))
    assert json.loads(done.stdout) == ["OutOfMemory", 137], done.stderr
    program = """
        import hive, take, time
        def hold(megabytes):
            return len(take.take(megabytes)), time.sleep(megabytes / 300)
        with hive.Executor(memory="100M") as pool:
            print(pool.submit(hold, 300).exception(), pool.submit(hold, 30).result())
    """
    printed = run_program(watching.folder, program).stdout
    assert "limit of 100 MiB" in printed
    assert printed.endswith("(3, None)\n")


def test_a_task_that_fits_no_drone_is_told_why(watching):
    assert [drone["memory"] for drone in watching.status()["drones"]] == [400 * MIB]
    waiting = watching.start("run", "--memory", "1G", "take.py", 1, 0)
    waiting.wait_for_log(r"a drone with 1.0 GiB of memory \(the largest has 400 MiB\)")
    waiting.signal(2)
    waiting.wait()


@pytest.mark.parametrize("command", [["python"], [sys.executable]], ids=["script", "program"])
def test_a_short_tasks_peak_is_its_own(watching, command):
    for megabytes in (200, 60):
        assert watching.run("run", *command, "take.py", megabytes, 0).returncode == 0
        assert megabytes < last_job(watching)["peak_memory"] / MIB < megabytes + 40


def test_a_sweep_whose_tasks_each_need_a_third_finishes(either):
    done = either.run("map", "--range", 8, "python", "take.py", "{}", 150, 0.5)
    assert "8 succeeded" in done.stderr
    assert "ran short" in done.stderr


def test_with_no_flag_a_runaway_task_fails_with_the_figures(either):
    done = either.run("run", "python", "take.py", 700, 20)
    assert done.returncode == 137
    assert "MiB for tasks" in done.stderr


@needs_cgroups
def test_a_task_waits_free_of_charge_while_the_owner_has_the_memory(contained, group):
    source = """
        import os, sys, time, take
        held = take.take(250)
        if not os.path.exists(sys.argv[1]):
            open(sys.argv[1], "w").close()
            time.sleep(60)
    """
    mark = contained.folder / "holding"
    task = contained.start("run", contained.script("steady.py", source), mark)
    wait_for(mark.exists, "the task to have its memory")
    words = [*inside(group), sys.executable, "take.py", "330", "60"]
    with subprocess.Popen(words, cwd=contained.folder) as owner:
        try:
            task.wait_for_log("other programs on its machine leave only")
            assert owner.poll() is None
        finally:
            owner.kill()
    assert task.wait() == 0


@needs_cgroups
@pytest.mark.parametrize(
    ("command", "where"),
    [("python", "runner"), ("python", "pool"), (sys.executable, "program")],
    ids=["a runner", "a pool's worker", "a program"],
)
def test_a_kill_by_the_kernel_is_recognised(contained, group, command, where):
    """The task stops its drone for a moment, as a machine that is short of memory can."""
    source = """
        import multiprocessing, os, signal, subprocess, sys, time, take
        def outrun(drone):
            held = take.take(60)
            time.sleep(1.5)
            os.kill(int(drone), signal.SIGSTOP)
            wake = f"while grep -qs RssAnon /proc/{os.getpid()}/status; do sleep 0.05; done; "
            subprocess.Popen(wake + f"kill -CONT {drone}", shell=True)
            # With this in the way it is killed before it has so much that it would fail.
            words = [sys.executable, "-c", "x = b'x' * (180 << 20); print(flush=True); input()"]
            other = subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
            other.stdout.readline()
            take.take(700, pause=0)
        mark, drone, where = sys.argv[1:]
        if not os.path.exists(mark):
            open(mark, "w").close()
            if where == "pool":
                multiprocessing.get_context("fork").Pool(1).apply(outrun, [drone])
            outrun(drone)
    """
    members = [psutil.Process(int(pid)) for pid in (group / "cgroup.procs").read_text().split()]
    [drone] = (each.pid for each in members if each.ppid() == os.getpid())
    contained.script("quick.py", source)
    done = contained.run("run", command, "quick.py", contained.folder / "once", drone, where)
    assert "the kernel's out-of-memory killer ended one" in done.stderr
    assert done.returncode == 0
