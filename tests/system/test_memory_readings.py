"""Reading memory from each system. Cgroups, macOS and Windows are made up here."""

import os
import struct
import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest

from hive.drone import capacity
from hive.limits import GIB, MIB
from hive.system import usage
from hive.system.by_psutil import usage as psutil_usage
from hive.system.linux import limited_groups
from hive.system.linux import memory as linux
from hive.system.linux.cgroups import Cgroup
from hive.system.macos import peak_memory as macos_peaks
from hive.system.macos import process_memory as macos
from hive.system.peak_memory import take_peak
from hive.system.readings import MachineMemory
from hive.system.windows import process_memory as windows
from tasksupport._options import check_size

MEMINFO = "MemTotal:  16777216 kB\nMemFree: 1 kB\nMemAvailable: 8388608 kB\nSwapFree: 1024 kB\n"
UNLIMITED = 9223372036854771712


def forget_groups():
    for cached in (linux._own_groups, linux._limiting_groups, linux._delegated_group):
        cached.cache_clear()


@pytest.fixture
def tree(tmp_path, monkeypatch):
    """Writes files under a made-up root. It has 16 GiB, half of it available."""

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(str(text).replace("ROOT", str(tmp_path)))
        return tmp_path

    monkeypatch.setattr(linux, "_PROC", str(tmp_path / "proc"))
    write({"proc/meminfo": MEMINFO, "proc/vmstat": "oom_kill_other 1\noom_kill 7\n"})
    forget_groups()
    yield write
    forget_groups()


def version_2(path="/slice/drone"):
    mount = "30 23 0:26 / ROOT/my\\040cgroups rw shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
    return {"proc/self/cgroup": f"0::{path}\n", "proc/self/mountinfo": mount}


def group_2(path, most="max", high="max", current=0, cached=0):
    stat = f"anon 5\nfile 9\ninactive_file {cached // 2}\nactive_file {cached // 2}\n"
    files = {"max": most, "high": high, "current": current, "stat": stat, "events": "oom_kill 2"}
    return {f"my cgroups/{path}/memory.{name}": f"{text}\n" for name, text in files.items()}


def test_a_machine_without_cgroups(tree):
    assert linux.machine_memory() == (16 * GIB, 8 * GIB, MIB)
    assert linux.out_of_memory_kills() == 7
    assert linux.limit_memory(1, GIB) is None


def test_the_cache_of_zfs_counts_as_available(tree):
    tree({"proc/spl/kstat/zfs/arcstats": f"name type data\nc_min 4 {GIB}\nsize 4 {3 * GIB}\n"})
    assert linux.machine_memory().available == 10 * GIB


@pytest.mark.parametrize(
    ("own", "above", "expected"),
    [
        ({}, {}, (16 * GIB, 8 * GIB, MIB)),
        ({"most": 4 * GIB, "current": 3 * GIB, "cached": 2 * GIB}, {}, (4 * GIB, 3 * GIB, 0)),
        ({"most": 4 * GIB, "high": 2 * GIB}, {}, (2 * GIB, 2 * GIB, 0)),
        ({"most": 4 * GIB}, {"most": 6 * GIB, "current": 5 * GIB}, (4 * GIB, GIB, 0)),
        ({"most": 12 * GIB}, {"most": 64 * GIB}, (12 * GIB, 8 * GIB, 0)),
    ],
)
def test_the_tightest_of_the_version_2_groups_counts(tree, own, above, expected):
    tree(version_2() | group_2("slice/drone", **own) | group_2("slice", **above))
    assert linux.machine_memory() == expected
    assert linux.out_of_memory_kills() == 2


def test_a_disk_with_line_breaks_in_its_name_hides_no_group(tree):
    files = version_2("/") | group_2(".", most=GIB)
    files["proc/self/mountinfo"] += "9 8 8:1 / /media/a\rb\u2028c\fd rw - vfat /dev/sdb1 rw\n"
    tree(files)
    assert linux.machine_memory().total == GIB


def test_a_container_sees_its_own_group_as_the_top(tree):
    tree(version_2("/") | group_2(".", most=GIB))
    assert linux.machine_memory().total == GIB


@pytest.mark.parametrize(("limit", "expected"), [(GIB, (GIB, 724 * MIB)), (UNLIMITED, None)])
def test_a_container_of_version_1_whose_mount_starts_at_its_group(tree, limit, expected):
    stat = f"rss 1\nhierarchical_memory_limit {limit}\ntotal_rss_huge 9\ntotal_rss {200 * MIB}\n"
    tree(
        {
            "proc/self/cgroup": "4:memory:/docker/abc\n3:cpu,cpuacct:/docker/abc\n0::/\n",
            "proc/self/mountinfo": "1 2 0:3 /docker/abc ROOT/memory ro - cgroup cgroup rw,memory\n"
            "1 2 0:4 /docker/abc ROOT/cpu ro - cgroup cgroup rw,cpu,cpuacct\n",
            "memory/memory.stat": stat + f"total_shmem {100 * MIB}\ntotal_cache {GIB}\n",
        }
    )
    assert linux.machine_memory()[:2] == (expected or (16 * GIB, 8 * GIB))


@pytest.fixture
def delegated(tree, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    files = {"controllers": "cpu memory pids", "procs": os.getpid(), "subtree_control": ""}
    files = {f"my cgroups/slice/drone/cgroup.{name}": text for name, text in files.items()}
    return tree(version_2() | files) / "my cgroups/slice/drone"


def test_in_version_2_the_drone_moves_down_before_it_makes_a_group_for_a_runner(delegated):
    (delegated / "hive-runner-of-a-killed-drone").mkdir()
    limit = linux.limit_memory(1234, GIB)
    assert (delegated / "hive-drone/cgroup.procs").read_text() == str(os.getpid())
    assert (delegated / "cgroup.subtree_control").read_text() == "+memory"
    [group] = delegated.glob("hive-runner-*")
    assert {file.name: file.read_text() for file in group.iterdir()} == {
        "memory.max": str(GIB),
        "memory.swap.max": "0",
        "memory.oom.group": "1",
        "cgroup.procs": "1234",
    }
    (group / "memory.events").write_text("max 3\noom 0\noom_kill 1\noom_group_kill 1\n")
    assert (limit.has_killed(), limit.was_reached()) == (True, False)
    (group / "memory.events").write_text("max 3\noom 1\noom_kill 1\n")
    assert limit.was_reached()


@pytest.mark.parametrize("obstacle", ["another program", "no controller", "root and no mark"])
def test_a_group_that_is_not_the_drones_own_is_left_alone(delegated, obstacle, monkeypatch):
    if obstacle == "another program":
        (delegated / "cgroup.procs").write_text(f"{os.getppid()}\n{os.getpid()}\n")
    elif obstacle == "no controller":
        (delegated / "cgroup.controllers").write_text("pids")
    else:
        monkeypatch.setattr(os, "geteuid", lambda: 0)
    assert not limited_groups.prepare(Cgroup(delegated, 2))
    assert not list(delegated.glob("hive-*"))


@pytest.mark.parametrize(
    ("variables", "chosen", "megabytes"),
    [
        ({}, None, 14745),
        ({}, 2 * GIB, 2048),
        ({}, 64 * GIB, 15564),
        ({"SLURM_MEM_PER_NODE": "4000"}, None, 3600),
        ({"SLURM_MEM_PER_NODE": "0"}, None, 14745),
        ({"SLURM_MEM_PER_CPU": "1000", "SLURM_CPUS_ON_NODE": "4"}, 8 * GIB, 3800),
    ],
)
def test_what_a_drone_offers(monkeypatch, variables, chosen, megabytes):
    monkeypatch.setattr(capacity, "machine_memory", lambda: MachineMemory(16 * GIB, GIB))
    monkeypatch.setattr(capacity.os, "environ", variables)
    assert capacity.memory_to_offer(chosen) == megabytes * MIB


def test_pages_that_forks_share_count_once():
    source = (
        "import os; x = b'x' * (60 << 20); os.fork(); os.fork()\n"
        "os.write(1, b'%d\\n' % os.getpid()); os.read(0, 1)"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-S", "-c", source], **pipes) as parent:
        pids = [int(parent.stdout.readline()) for _ in range(4)]
        assert sum(each.memory for each in usage.usage_of(pids).values()) > 240 * MIB
        assert 60 * MIB < usage.memory_together(pids) < 80 * MIB


def test_a_peak_is_given_once():
    take_peak()
    assert len(b"x" * (60 * MIB))
    peak, kept = take_peak()
    assert peak > kept + 50 * MIB
    assert take_peak()[0] < kept + 10 * MIB


def test_on_macos_a_peak_below_an_earlier_one_is_unknown():
    macos_peaks.take_peak()
    assert macos_peaks.take_peak()[0] == 0


@pytest.mark.parametrize("is_allowed", [True, False])
def test_on_macos_memory_is_the_footprint_or_else_the_resident_size(monkeypatch, is_allowed):
    def proc_pid_rusage(pid, flavor, buffer):
        assert (pid, flavor, len(buffer)) == (os.getpid(), 0, 96)
        struct.pack_into("QQ", buffer, 64, 999, 123)  # ri_resident_size, ri_phys_footprint
        return 0 if is_allowed else -1

    monkeypatch.setattr(macos, "_libproc", lambda: SimpleNamespace(proc_pid_rusage=proc_pid_rusage))
    [found] = psutil_usage.usage_of([os.getpid(), 2**22 + 1]).values()
    resident = pytest.approx(psutil.Process().memory_info().rss, rel=0.2)
    assert found.memory == (123 if is_allowed else resident)


@pytest.mark.parametrize(("working_set", "committed"), [(50, 4000), (4000, 50)])
def test_on_windows_neither_mapped_files_nor_untouched_memory_count(working_set, committed):
    process = SimpleNamespace(memory_info=lambda: SimpleNamespace(rss=working_set, vms=committed))
    assert windows.memory_of(process) == 50


@pytest.mark.parametrize(
    "size", ["1.5G", "1.5g", "1536M", "1536 MB", "1.5GiB", "1536Mi", " 1610612736 ", 1.5 * GIB]
)
def test_sizes(size):
    assert check_size("memory", size) == 1536 * MIB


@pytest.mark.parametrize(
    "size",
    ["", "G", "4X", "4GG", "-4G", "1,5G", "1e9", "nan", "٤G", "512", "9" * 400, 0, float("nan")],
)
def test_what_is_no_size_is_refused(size):
    with pytest.raises(ValueError, match="memory"):
        check_size("memory", size)


@pytest.mark.parametrize("size", [True, b"4G", ["4G"]])
def test_a_size_of_the_wrong_type_is_refused(size):
    with pytest.raises(TypeError, match="such as 512M"):
        check_size("memory", size)
