"""The folder that tasks work in."""

import os
import stat
import sys
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hive.runner.workspace import Workspace, copy
from hive.system.files import remove_tree


@pytest.fixture
def workspace(tmp_path):
    (tmp_path / "bundle/src").mkdir(parents=True)
    (tmp_path / "bundle/src/shipped.txt").write_text("shipped")
    (tmp_path / "input").write_text("input")
    copy(str(tmp_path / "bundle"), str(tmp_path / "root"))
    return Workspace(str(tmp_path / "root"), str(tmp_path / "bundle"), "src", watched=True)


def test_a_placed_input_is_removed_and_is_not_output(workspace, tmp_path):
    path = workspace.place("reads/a.txt", str(tmp_path / "input"))
    assert (tmp_path / "root/src/reads/a.txt").read_text() == "input"
    assert workspace.clean() == []
    assert not os.path.exists(os.path.dirname(path))


def test_a_placed_input_is_output_once_the_task_changes_it(workspace, tmp_path):
    path = workspace.place("../a.txt", str(tmp_path / "input"))
    (tmp_path / "root/a.txt").write_text("INPUT")
    assert workspace.clean() == [path]


def test_a_shipped_file_is_restored_after_an_input_took_its_place(workspace, tmp_path):
    workspace.place("shipped.txt", str(tmp_path / "input"))
    workspace.clean()
    assert (tmp_path / "root/src/shipped.txt").read_text() == "shipped"


def test_an_input_is_never_placed_outside_the_workspace(workspace, tmp_path):
    with pytest.raises(ValueError, match="outside"):
        workspace.place("../../a.txt", str(tmp_path / "input"))


PATHS = st.sampled_from(["a", "src", "src/shipped.txt", "src/new", "src/new/b", "src/new/b/c"])
STEPS = st.tuples(
    st.sampled_from(["write", "mkdir", "remove", "move", "link", "look"]), PATHS, PATHS
)


def snapshot(root):
    """Each file's content, and None for a folder or a link."""
    paths = (Path(top, name) for top, folders, files in os.walk(root) for name in folders + files)
    return {str(p): None if p.is_symlink() or p.is_dir() else p.read_text() for p in paths}


def act(workspace, step, path, other, outside):
    path, other = Path(workspace.root, path), Path(workspace.root, other)
    if any(parent.is_symlink() for each in (path, other) for parent in each.parents):
        return
    with suppress(OSError):
        if step == "write" and not path.is_symlink():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text("written")
        elif step == "mkdir":
            path.mkdir(parents=True)
        elif step == "move":
            path.rename(other)
        elif step == "look":
            workspace.changed()
        else:
            remove_tree(path)
            if step == "link":
                path.symlink_to(outside)


TASKS = st.lists(st.lists(STEPS, max_size=6), max_size=3)


@settings(max_examples=150)
@given(tasks=TASKS, watched=st.booleans())
def test_every_written_file_is_found_and_none_is_left_for_the_next_task(tasks, watched):
    check_tasks(tasks, watched)


def check_tasks(tasks, watched):
    with TemporaryDirectory() as top:
        for folder in ("bundle/src", "outside"):
            Path(top, folder).mkdir(parents=True)
            Path(top, folder, "shipped.txt").write_text("shipped")
        os.utime(f"{top}/bundle/src/shipped.txt", (1, 1))
        copy(f"{top}/bundle", f"{top}/root")
        workspace = Workspace(f"{top}/root", f"{top}/bundle", "src", watched)
        before = snapshot(workspace.root)
        for steps in tasks:
            for step in steps:
                act(workspace, *step, f"{top}/outside")
            now, changes = snapshot(workspace.root), workspace.changes()
            found = {c.path for c in changes if c.status and stat.S_ISREG(c.status.st_mode)}
            assert found == {
                path for path, text in now.items() if text not in (None, before.get(path))
            }
            workspace.clean()
            assert snapshot(workspace.root) == before
            assert os.listdir(f"{top}/outside") == ["shipped.txt"]


@pytest.mark.skipif(sys.platform != "linux", reason="it needs inotify")
def test_a_task_costs_no_look_at_the_files_that_it_left_alone(workspace, tmp_path, monkeypatch):
    looked_at, lstat = [], os.lstat
    monkeypatch.setattr(os, "lstat", lambda path: looked_at.append(path) or lstat(path))
    assert not workspace.changed() and not looked_at
    workspace.place("reads/a.txt", str(tmp_path / "input"))
    (tmp_path / "root/src/out").write_text("made")
    assert [change.name for change in workspace.changes()] == ["out"]
    workspace.clean()
    assert looked_at and not any(str(path).endswith("shipped.txt") for path in looked_at)
