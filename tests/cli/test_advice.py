import re
import shlex

import numpy as np
import pytest
from typer.testing import CliRunner

from hive.cli.app import app
from hive.cli.output.advice import OFTEN_MISPLACED, StderrAdvice
from hive.wire.tasks import Failure


def advice_after(read, path):
    with pytest.raises(FileNotFoundError) as caught:
        read(path)
    failure = Failure("error", "FileNotFoundError", str(caught.value))
    return lambda: StderrAdvice().after(failure)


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


@pytest.mark.parametrize("command", [["read.py"], ["python", "read.py", "{}"]])
def test_items_that_are_files_here_are_sent_once_the_advice_is_followed(shared, tmp_path, command):
    folder = tmp_path / "my [data]"
    folder.mkdir()
    for name in "ab":
        (folder / f"{name}.txt").write_text(f"in {name}")
    (tmp_path / "list").write_text(f"{folder}/a.txt\n{folder}/b.txt\n")
    shared.script(
        "read.py",
        f"""
        import sys

        if sys.argv[1].startswith({str(folder)!r}):  # as on another machine
            sys.exit(f"read: {{sys.argv[1]}}: No such file or directory")
        print(open(sys.argv[1]).read())
        """,
    )
    done = shared.run("map", "--lines", "list", *command)
    (advice,) = re.findall(r"a\.txt is a file here.* `(--files .*)`", done.stderr)
    done = shared.run("map", "--format", "text", *shlex.split(advice), *command)
    assert done.stdout == "in a\nin b\n"


@pytest.mark.parametrize(
    ("source", "words"),
    [("import not_installed", "PEP 723"), ("import sys; sys.argv[1]", "CurrentTask.args[0]")],
)
def test_a_map_advises_once(shared, tmp_path, source, words):
    (tmp_path / "rows.csv").write_text("name,x\na,1\nb,2\n")
    done = shared.run("map", "--csv", "rows.csv", shared.script("task.py", source))
    assert done.returncode == 1
    assert done.stderr.count(words) == 1


@pytest.mark.parametrize(
    ("printed", "option"),
    [
        ("fit.py: error: unrecognized arguments: --format table", "--format"),
        ("cat: unrecognized option '--in-place'", "--in-place"),
        ("Error: No such option: --resume", "--resume"),
        ("error: unexpected argument '--cpus' found", "--cpus"),
        ("fit.py: error: unrecognized arguments: --formats", None),
        ("usage: fit.py [--format F]\nfit.py: error: unrecognized arguments: --lr", None),
    ],
)
def test_an_option_of_hive_that_the_program_refused_gets_advice(printed, option):
    advice = StderrAdvice().after(Failure("error", "CommandFailed", printed))
    assert advice.startswith(f"if {option} was meant for Hive") if option else not advice


def test_the_options_that_are_called_misplaced_exist():
    listed = CliRunner().invoke(app, ["map", "--help"]).output.split()
    assert set(OFTEN_MISPLACED) <= set(listed)


@pytest.mark.parametrize(
    ("option", "words"),
    [("-j4", "--slots N"), ("--jobs=4", "--slots N"), ("-k", "input order"), ("--tag", "--format")],
)
def test_an_option_of_gnu_parallel_gets_its_counterpart(option, words):
    done = CliRunner().invoke(app, ["map", "--range", "2", option, "echo"])
    assert done.exit_code == 2
    assert words in done.output


def test_habits_from_gnu_parallel_are_explained(shared):
    done = shared.run("map", "--grid", "x=são", "ls", "{x}", ":::", "--in-place")
    assert "Hive has no `:::`" in done.stderr
    assert 'item 1 ({"x": "são"}) failed' in done.stderr
    assert "if --in-place was meant for Hive" in done.stderr
