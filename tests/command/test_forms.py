import pytest

from hive.command.forms import as_drones_run_it, is_script
from hive.errors import InputError
from hive.runner.command.python_line import read_python_line


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("name", "content", "mode", "script"),
    [
        ("a.py", b"#!/bin/sh\nnot python", 0o755, True),
        ("task", b"print(1)", 0o644, True),
        ("task", b"print(1)", 0o755, True),
        ("sort", b"print(1)", 0o644, True),
        ("task.txt", b"def broken(:", 0o644, True),
        ("task", b"#!/usr/bin/env python3\nbroken(", 0o755, True),
        ("task", b"#!/usr/bin/env -S uv run --script\nprint(1)", 0o755, True),
        ("task", b'#!/bin/sh\n"exec" "python" "$0"\nimport sys', 0o755, True),
        ("task", b"#!/bin/sh\nls -l", 0o755, False),
        ("task", b"echo a b", 0o755, False),
        ("task.sh", b"ls", 0o644, False),
        ("task", b"\x7fELF\0\0", 0o755, False),
        ("sort", b"some notes here", 0o644, False),
    ],
)
def test_a_file_is_a_script_if_it_holds_python(tmp_path, name, content, mode, script):
    (tmp_path / name).write_bytes(content)
    (tmp_path / name).chmod(mode)
    assert is_script(name) == script


def test_a_word_that_is_no_file(tmp_path):
    for name in ("test", "folder"):
        (tmp_path / name).mkdir()
    for name in ("train.py", "sort.py", "python.py"):
        (tmp_path / name).touch()
    mistakes = ["missing.py", "train.py --lr 1", "train", "folder"]
    commands = ["python", "python3", "sort", "test", "only-on-drones", "A=b.py", "./{}.py"]
    assert [word for word in mistakes + commands if is_script(word)] == mistakes


def test_the_first_word_is_put_as_a_drone_needs_it(tmp_path):
    (tmp_path / ".venv/bin").mkdir(parents=True)
    for name in (".venv/bin/python3", ".venv/pyvenv.cfg", "run.sh"):
        (tmp_path / name).touch()
    assert as_drones_run_it([".venv/bin/python3", "a"]) == ["python", "a"]
    assert as_drones_run_it(["run.sh", "a"]) == ["./run.sh", "a"]
    assert as_drones_run_it(["A=1", "ls"]) == ["env", "A=1", "ls"]
    with pytest.raises(InputError, match="--shell"):
        as_drones_run_it(["ls | wc"])


@pytest.mark.parametrize(
    ("words", "line"),
    [
        ("a.py -m x", ("file", "a.py", 1, "")),
        ("-u -- -a.py", ("file", "-a.py", 3, "u")),
        ("-um lab.x -c", ("module", "lab.x", 2, "u")),
        ("-mlab", ("module", "lab", 1, "")),
        ("-W ignore -Xdev -OO -c pass", ("code", "pass", 6, "WXOO")),
        ("--check-hash-based-pycs never a.py", ("file", "a.py", 3, "-")),
        *[(words, None) for words in ("", "-", "-V", "--version", "-m", "-u", "-W")],
    ],
)
def test_pythons_own_words_are_read_as_it_reads_them(words, line):
    assert read_python_line(["python", *words.split()]) == line
