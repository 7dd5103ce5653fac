"""Restart files beside files that the program keeps open."""

import os

import pytest

from hive.drone.processes.checkpoints.restart_files import RestartFiles
from hive.runner.checkpoints import layout
from hive.runner.frames import WatchFiles
from tasksupport._blobs import BlobFolder


class Program:
    """This process as a task, with a clock that only looks advance."""

    def __init__(self, tmp_path, logs=()):
        self.folder, self._tmp, self._now = tmp_path / "task", tmp_path, 0.0
        self.folder.mkdir()
        for name in logs:
            (self.folder / name).touch()
        folder, bundle = str(self.folder), str(tmp_path / "bundle")
        watch = WatchFiles(1, ("*",), None, folder, folder, bundle, 0, {}, logs)
        self.files = RestartFiles(watch, lambda: [os.getpid()], lambda: self._now)

    def open(self, name, mode="ab"):
        return (self.folder / name).open(mode, buffering=0)

    def settles(self, log=None):
        for _ in range(4):
            self._now += 1
            if log:
                log.write(b".")
            is_settled = self.files.look()
        return is_settled

    def save(self, text):
        (self.folder / "state").write_text(text)


def test_a_growing_file_is_copied_once_the_restart_file_has_been_written_twice(tmp_path):
    program = Program(tmp_path)
    with program.open("log") as log:
        assert not program.settles(log)
        program.save("1")
        assert not program.settles(log)
        program.save("2")
        assert program.settles(log)
        made = program.files.take(BlobFolder(tmp_path), lambda: log.write(b"later"))
        program.files.on_taken(made)
        assert program.settles(log)
    assert program.settles()
    assert not program.files.has_news(), "the log alone must not get ahead of the restart file"

    (restored := tmp_path / "restored").mkdir()
    (tmp_path / "made").write_bytes(made.data)
    with (tmp_path / "made").open("rb") as file:
        *_, notes = layout.unpack(file, str(restored), str(restored))
    assert {path.name: path.read_text() for path in restored.iterdir()} == {
        "log": "." * 12,
        "state": "2",
    }
    assert [name for name, note in notes.files.items() if note.is_log] == ["log"]


def test_a_restored_log_is_known_at_once_until_it_is_written_anew(tmp_path):
    program = Program(tmp_path, logs=("log",))
    with program.open("log") as log:
        program.save("1")
        assert program.settles(log)
        log.truncate(0)
        program.save("2")
        assert not program.settles(log)


@pytest.mark.parametrize("kind", ["updated in place", "beside a closed log", "one of a set"])
def test_other_open_files_never_settle(tmp_path, kind):
    program = Program(tmp_path)
    with program.open("data", "wb") as data:
        for step in range(5):
            if kind == "updated in place":
                data.seek(0)
                data.write(b"%d" % step)
                data.seek(0, os.SEEK_END)
                program.save(str(step))
            else:
                with program.open(f"part{step}" if kind == "one of a set" else "log") as other:
                    other.write(b"line")
            assert not program.settles(data)
