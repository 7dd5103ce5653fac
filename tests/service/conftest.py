import os
import sys

import pytest


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    """A home folder whose name needs quoting everywhere."""
    folder = tmp_path / "a b%h$HOME'\"é"
    folder.mkdir()
    monkeypatch.setenv("HOME", str(folder))
    return folder


@pytest.fixture
def tool(tmp_path, monkeypatch):
    """Makes an imitation of a system's command, from Python source. The real ones are hidden.

    Returns the file in which it notes its arguments.
    """
    folder = tmp_path / "tools"
    folder.mkdir()
    monkeypatch.setenv("PATH", os.fspath(folder))

    def make(name, source=""):
        calls = tmp_path / f"{name}.calls"
        start = f"import sys; words = sys.argv[1:]; print(*words, file=open({str(calls)!r}, 'a'))"
        (folder / name).write_text(f"#!{sys.executable} -IS\n{start}\n{source}")
        (folder / name).chmod(0o755)
        return calls

    return make
