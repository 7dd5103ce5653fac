import numpy as np
import pytest

from hive.cli.output.advice import MissedFileAdvice
from hive.wire.tasks import Failure


def advice_after(read, path):
    with pytest.raises(FileNotFoundError) as caught:
        read(path)
    failure = Failure("error", "FileNotFoundError", str(caught.value))
    return lambda: MissedFileAdvice().after(failure)


@pytest.mark.parametrize("read", [open, np.loadtxt])
def test_a_missing_file_gets_advice_only_if_it_is_here(read, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    relative = advice_after(read, "my data.txt")
    absolute = advice_after(read, str(tmp_path / "my data.txt"))
    assert relative() == absolute() == ""
    (tmp_path / "my data.txt").touch()
    assert relative().endswith("`--dep 'my data.txt'` before the script or command")
    assert absolute().endswith("by a relative path")


def test_following_the_advice_makes_the_script_work(shared, tmp_path):
    (tmp_path / "data.txt").write_text("seen")
    shared.script("read.py", "print(open('DATA.TXT'.lower()).read())")
    done = shared.run("run", "read.py")
    assert done.returncode == 1
    assert "--dep data.txt" in done.stderr.splitlines()[-1]
    assert shared.run("run", "--dep", "data.txt", "read.py").stdout == "seen\n"


@pytest.mark.parametrize(
    ("source", "words"),
    [("import not_installed", "PEP 723"), ("import sys; sys.argv[1]", "CurrentTask.args[0]")],
)
def test_a_map_advises_once(shared, tmp_path, source, words):
    (tmp_path / "rows.csv").write_text("name,x\na,1\nb,2\n")
    done = shared.run("map", "--csv", "rows.csv", shared.script("task.py", source))
    assert done.returncode == 1
    assert done.stderr.count(words) == 1
