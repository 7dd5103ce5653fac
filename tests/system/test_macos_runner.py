"""What a drone and its runners do on macOS, run on Linux against the documented interfaces."""

import os
from functools import partial

import pytest
import trio
from hypothesis import HealthCheck, given, settings

from hive.drone.processes import starter
from hive.runner.workspace import Workspace, copy
from hive.system import folder_watch
from hive.system.descriptors import allow_descriptors
from hive.system.macos import folder_watch as macos_watch
from hive.system.macos import process_list
from hive.system.posix import process_tree
from tests.drone.test_processes import FAMILY, all_end
from tests.runner.rig import open_rig
from tests.runner.test_workspace import TASKS, check_tasks
from tests.system import kqueue


@pytest.fixture(params=[2, 1000], ids=["few descriptors", "enough descriptors"])
def descriptors(request, monkeypatch):
    allow_descriptors(4096)
    kqueue.install(partial(monkeypatch.setattr, raising=False))
    monkeypatch.setattr(macos_watch, "_descriptors_to_spare", lambda: request.param)
    queues = []

    def new_watch():
        while queues:  # Linux allows only 128.
            queues.pop().close()
        queues.append((watch := macos_watch.KqueueWatch())._queue)
        return watch

    monkeypatch.setattr(folder_watch, "_notified_watch", new_watch)
    yield request.param
    queues.pop().close()


@settings(max_examples=80, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(tasks=TASKS)
def test_kqueue_finds_every_written_file(descriptors, tasks):
    check_tasks(tasks, watched=True)


def test_only_files_without_a_descriptor_are_polled(descriptors, tmp_path, monkeypatch):
    (tmp_path / "bundle").mkdir()
    for number in range(20):
        (tmp_path / f"bundle/{number}.txt").write_text("shipped")
        os.utime(tmp_path / f"bundle/{number}.txt", (1, 1))
    copy(str(tmp_path / "bundle"), str(tmp_path / "root"))
    workspace = Workspace(str(tmp_path / "root"), str(tmp_path / "bundle"), ".", watched=True)
    looked_at, lstat = [], os.lstat
    monkeypatch.setattr(os, "lstat", lambda path: looked_at.append(path) or lstat(path))
    assert not workspace.changed()
    assert len(looked_at) == max(0, 21 - descriptors)
    (tmp_path / "root/7.txt").write_text("SHIPPED")
    assert [change.name for change in workspace.changes()] == ["7.txt"]


async def test_a_tree_is_found_and_killed_with_no_proc_and_no_fork_server(tmp_path, monkeypatch):
    monkeypatch.setattr(starter, "CAN_FORK", False)
    for name in ("all_processes", "parent_and_marking"):
        monkeypatch.setattr(process_tree, name, getattr(process_list, name))
    async with open_rig(tmp_path) as rig:
        rig.write("family.py", FAMILY)
        (attempt,) = rig.send(runner := rig.start(), "family.py", ())
        await rig.until(lambda: attempt.output[1])
        pids = {int(pid) for pid in attempt.output[1].split()}
        assert await trio.to_thread.run_sync(rig.processes._runners[runner].tree.pids) == pids
        rig.processes.kill(runner)
        await all_end(pids)
