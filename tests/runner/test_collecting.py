"""Which of a task's files go back, and in what form."""

import os

import pytest

from hive.runner import collecting
from hive.runner.collecting import FileCollector, matches
from hive.runner.workspace import Workspace, copy
from tasksupport._values import BlobFolder


@pytest.fixture
def workspace(tmp_path, monkeypatch):
    made = Workspace(str(tmp_path / "root"), str(tmp_path / "bundle"), "", watched=True)
    monkeypatch.chdir(made.folder)
    return made


def write(name, data, mode="wb"):
    with open(name, mode) as file:
        file.write(data)


@pytest.mark.parametrize(
    ("pattern", "matching", "other"),
    [
        ("*.csv", "a.csv", "out/a.csv"),
        ("**/*.csv", "a.csv", "a.csv.gz"),
        ("out/**/*.pt", "out/a/b/.c.pt", "other/out/c.pt"),
        ("out", "out/a/b", "output/a"),
        ("a[1].txt", "a[1].txt", "a2.txt"),
        ("../out", "../out/a", "out/a"),
    ],
)
def test_patterns(pattern, matching, other):
    assert matches(pattern, matching)
    assert not matches(pattern, other)


def test_what_is_over_a_limit_or_no_file_is_named_and_the_rest_goes(workspace, monkeypatch):
    monkeypatch.setattr(collecting, "TASK_BYTES", 10)
    for name, size in (("a", 9), ("b", 2), ("c", 3), ("d", 50)):
        write(name, bytes(size))
    os.symlink("b", "link")
    os.symlink("/etc/passwd", "outside")
    store = BlobFolder("../blobs")
    files = FileCollector(store, None, {}).collect(workspace.changes())
    assert [(f.path, len(f.data)) for f in files[:3]] == [(b"b", 2), (b"c", 3), (b"link", 2)]
    left = {file.path: file.data.decode() for file in files[3:] if file.kind == "left"}
    assert left.keys() == {b"a", b"outside"}
    assert "1 more" in left[b"a"] and "--output" in left[b"a"]
    named = FileCollector(store, ("a", "d"), {}).collect(workspace.changes())
    assert [(file.path, file.kind) for file in named] == [(b"a", "file"), (b"d", "file")]
    monkeypatch.setattr(collecting, "TASK_FILES", 1)
    fewer = FileCollector(store, ("?",), {}).collect(workspace.changes())
    assert [(file.path, file.kind) for file in fewer] == [(b"b", "file"), (b"c", "left")]


@pytest.mark.parametrize("watched", [True, False])
def test_a_worker_sends_each_change_once_and_of_a_longer_file_only_the_end(
    tmp_path, monkeypatch, watched
):
    workspace, sent = Workspace(str(tmp_path / "root"), "", "", watched), {}
    monkeypatch.chdir(workspace.folder)

    def call(task):
        changes = filter(None, workspace.recent_changes().values())
        files = FileCollector(BlobFolder("../blobs"), None, {}, task, sent).collect(changes)
        return [(file.data, file.offset, file.first_task) for file in files]

    write("log", b"a")
    assert call(b"1") == [(b"a", 0, b"1")]
    assert call(b"2") == []
    write("log", b"b", "ab")
    assert call(b"3") == [(b"b", 1, b"1")]
    write("log", b"xy")
    assert call(b"4") == [(b"xy", 0, b"4")]


@pytest.mark.parametrize("watched", [True, False])
@pytest.mark.parametrize("patterns", [None, ("model", "input")])
def test_a_file_goes_back_even_if_it_is_written_as_it_was_shipped(
    tmp_path, monkeypatch, watched, patterns
):
    """As when a sweep repeats the run that its user first tried by hand."""
    (tmp_path / "bundle").mkdir()
    for name in ("model", "only read"):
        write(tmp_path / "bundle" / name, b"same")
        os.utime(tmp_path / "bundle" / name, (1000, 1000))
    copy(str(tmp_path / "bundle"), str(tmp_path / "root"))
    workspace = Workspace(str(tmp_path / "root"), str(tmp_path / "bundle"), "", watched)
    monkeypatch.chdir(workspace.folder)
    for name in ("input", "input only read"):
        workspace.place(name, str(tmp_path / "bundle/model"))
    write("model", b"same")
    write("input", b"same")
    files = FileCollector(BlobFolder("../blobs"), patterns, {}).collect(workspace.changes())
    assert [(file.path, file.data) for file in files] == [(b"input", b"same"), (b"model", b"same")]
