"""The folder that tasks work in."""

import os

import pytest

from hive.runner.workspace import Workspace, copy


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
