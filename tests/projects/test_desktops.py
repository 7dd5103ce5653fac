"""Drones that share their machine with its owner."""

import json
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from tests.cluster import HIVE, wait_for
from tests.standing import NAPPER, napping, wait_until_gone

OWN_PROCESSES = ("unshare", "--pid", "--fork", "--kill-child", "--mount-proc")


def drones(cluster):
    return [(drone["state"], drone["reason"]) for drone in cluster.status()["drones"]]


def test_tasks_are_niced_and_see_the_gpus_that_were_detected(cluster, monkeypatch):
    monkeypatch.delenv("HIVE_NICE")
    node = cluster.overlord("--slots", 2, env={"CUDA_VISIBLE_DEVICES": "3,5"})
    node.wait_for_log("offering gpu=2, as detected")
    monkeypatch.setenv("HIVE_CONNECT", node.address)
    for needs, visible in (((), "3,5"), (("--needs", "gpu=1"), "3")):
        done = cluster.run("run", "-q", *needs, "printenv", "CUDA_VISIBLE_DEVICES")
        assert done.stdout == f"{visible}\n"
    cluster.start("run", cluster.script("nap.py", NAPPER), cluster.folder / "mark")
    task, own = napping(cluster.folder / "mark"), psutil.Process()
    assert task.nice() == max(10, own.nice())
    assert tuple(task.ionice()) == (psutil.IOPRIO_CLASS_BE, 7)
    assert psutil.Process(node.popen.pid).nice() == own.nice()
    if (autogroup := Path(f"/proc/{task.pid}/autogroup")).exists():
        wait_for(lambda: autogroup.read_text().endswith("nice 13\n"), "its session to be niced")


def test_a_paused_drone_hands_its_task_back_and_waits_to_be_resumed(cluster):
    cluster.grow()
    mark = cluster.folder / "mark"
    job = cluster.start("run", cluster.script("nap.py", NAPPER), mark)
    first = napping(mark)
    mark.unlink()
    assert "is paused until `hive resume`" in cluster.run("pause").stderr
    wait_until_gone(first)
    assert drones(cluster) == [("paused", "somebody ran `hive pause`")]
    job.wait_for_log("waiting for a drone that is not paused")
    assert not mark.exists()
    assert "is working" in cluster.run("resume", os.uname().nodename).stderr
    assert napping(mark).pid != first.pid


def test_a_waiting_command_says_that_its_drone_was_lost(cluster):
    _, (drone,) = cluster.grow()
    job = cluster.start(
        "run", "--verbose", cluster.script("nap.py", NAPPER), cluster.folder / "mark"
    )
    job.wait_for_log(f"is running on {drone.name}")
    drone.kill()
    job.wait_for_log(f"lost drone {drone.name}. Unless it comes back, its task starts again")


def test_several_drones_are_paused_and_resumed_at_once(cluster):
    cluster.grow(drones=3)
    first, second, third = sorted(drone["name"] for drone in cluster.status()["drones"])

    def paused():
        return {each["name"] for each in cluster.status()["drones"] if each["state"] == "paused"}

    assert "no drone or host named 'typo'" in cluster.run("pause", first, "typo").stderr
    assert paused() == set()
    cluster.run("pause", first, third, first)
    assert paused() == {first, third}
    cluster.run("resume", first, second, third)
    assert paused() == set()


def can_unshare():
    return subprocess.run([*OWN_PROCESSES, "true"], capture_output=True).returncode == 0


@pytest.mark.skipif(not can_unshare(), reason="needs root, to hide the machine's other processes")
def test_a_task_is_suspended_while_another_program_works(cluster):
    """The drone sees only the processes of its namespace. Its task keeps starting short ones."""
    overlord = cluster.overlord()
    cluster.script(
        "desktop.py",
        """
        import os, subprocess, sys, time

        subprocess.Popen(sys.argv[1:])
        deadline = time.monotonic() + 120
        if os.fork():
            os.wait()
        while time.monotonic() < deadline:
            if os.path.exists("owner"):
                subprocess.run([sys.executable, "-S", "-c", "sum(range(10**6))"])
            else:
                time.sleep(0.2)
        """,
    )
    cluster.script(
        "task.py",
        """
        import os, subprocess, sys
        from tasksupport import CurrentTask, finalize

        while not os.path.exists(f"{sys.argv[1]}/enough"):
            subprocess.run([sys.executable, "-S", "-c", "sum(range(10**6))"])
        finalize(CurrentTask.attempt)
        """,
    )
    flags = "--when-idle", "--idle-after", 2, "--idle-load", 0.05, "--connect", overlord.address
    desktop = cluster.start_program(
        [*OWN_PROCESSES, sys.executable, "desktop.py", *HIVE, "drone", "--slots", 1, *flags],
        "desktop",
        env={"DISPLAY": ":9999"},
        start_new_session=True,
    )
    desktop.wait_for_log("taking tasks")
    job = cluster.start("run", "task.py", cluster.folder)

    def statuses():
        inside = psutil.Process(desktop.popen.pid).children(recursive=True)
        return [each.as_dict(["status", "cpu_times"]) for each in inside]

    def seconds_of_ended_children():
        with suppress(psutil.NoSuchProcess):
            return max(each["cpu_times"].children_user for each in statuses())

    def is_any_stopped():
        with suppress(psutil.NoSuchProcess):
            return any(each["status"] == psutil.STATUS_STOPPED for each in statuses())

    wait_for(lambda: (seconds_of_ended_children() or 0) > 2, "the task to have worked")
    assert "paused" not in desktop.stderr.partition("taking tasks")[2]
    (cluster.folder / "owner").touch()
    wait_for(is_any_stopped, "the task to be suspended")
    job.wait_for_log("has suspended this job's tasks")
    assert drones(cluster) == [("paused", "other programs are using its machine")]
    (cluster.folder / "enough").touch()
    (cluster.folder / "owner").unlink()
    assert job.wait() == 0
    assert json.loads(job.stdout) == 1
