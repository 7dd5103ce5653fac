"""`--resume` runs only what no earlier, equal job has finished."""

import gzip
import json
import shutil
import signal

import pytest

from tests.cluster import wait_for


class Trial:
    """A project whose tasks note, outside it, that they ran."""

    def __init__(self, cluster, outside):
        self.cluster, self.folder, self.outside = cluster, cluster.folder, outside
        self.ran = outside / "ran"
        self.write = cluster.script
        self.write("pyproject.toml", "")

    def map(self, *words, code=0):
        """Returns the items that ran."""
        self.ran.write_text("")
        self.done = self.cluster.run("map", "--env", f"RAN={self.ran}", *words)
        assert self.done.returncode == code, self.done.stderr
        return sorted(self.ran.read_text().split())


@pytest.fixture
def trial(shared, tmp_path_factory):
    return Trial(shared, tmp_path_factory.mktemp("outside"))


def test_files_that_came_back_are_neither_items_nor_edits(trial):
    for name in ("reads/a/x", "reads/b/x", "reads/y"):
        trial.write(name, name)
    command = "--files", "reads/**/*", "--in-place", "--shell", 'echo {} >> "$RAN"; gzip -k {}'
    assert len(trial.map(*command)) == 3
    assert trial.map("--resume", *command) == []
    assert "reused 3 of 3 items" in trial.done.stderr
    (trial.folder / "reads/y.gz").unlink()
    trial.write("reads/a/x", "edited")
    trial.write("reads/a/new", "new")
    assert trial.map("--resume", *command) == ["reads/a/new", "reads/a/x"]
    assert gzip.decompress((trial.folder / "reads/y.gz").read_bytes()) == b"reads/y"
    assert gzip.decompress((trial.folder / "reads/a/x.gz").read_bytes()) == b"edited"
    assert trial.map("--resume", *command) == []


def test_an_input_that_was_edited_in_place_is_not_edited_again(trial):
    trial.write("a.txt", "a")
    command = "--files", "*.txt", "--in-place", "--resume", "sed", "-i", "s/a/aa/", "{}"
    for _ in range(2):
        trial.map(*command)
        assert (trial.folder / "a.txt").read_text() == "aa"


def test_the_list_may_grow_and_be_reordered_but_code_and_data_may_not_change(trial):
    trial.write("settings.cfg", "1")
    for name in "abc":
        trial.write(f"data/{name}.txt", name)
    shell = 'echo {} >> "$RAN"; mkdir -p out; cp data/{}.txt out/{}.txt && cat out/{}.txt'
    command = "--lines", "list.txt", "--resume", "--in-place", "--shell", shell
    trial.write("list.txt", "a\nb\nd\n")
    assert trial.map(*command, code=1) == ["a", "b", "d"]
    trial.write("list.txt", "c\nd\nb\na\na\n")
    trial.write("data/d.txt", "d")
    assert trial.map(*command) == ["a", "c", "d"]
    assert trial.done.stdout == "cdbaa"
    assert trial.map(*command) == []
    assert trial.map("--env", "MODE=2", *command) == list("aabcd")
    trial.write("settings.cfg", "2")
    assert trial.map(*command) == list("aabcd")
    assert "reused 0 of 5 items: settings.cfg has changed since job" in trial.done.stderr


def test_an_item_is_run_again_at_another_position_if_it_is_told_its_number(trial):
    command = "--lines", "list", "--resume", "--shell", 'echo {} >> "$RAN"; echo {#}{}'
    trial.write("list", "a\nb\nc\n")
    trial.map(*command)
    trial.write("list", "c\nb\na\n")
    assert trial.map(*command) == ["a", "c"]
    assert trial.done.stdout == "1c\n2b\n3a\n"


SCRIPT = """
    import os, pathlib, time, tasksupport as t
    (n,) = t.CurrentTask.args
    ran = pathlib.Path(os.environ["RAN"])
    while n == 4 and ran.with_name("hold").exists():
        time.sleep(0.05)
    with ran.open("a") as file:
        print(n, file=file)
    print("at", n)
    pathlib.Path("large").write_text(str(n) * 100_000)
    t.CurrentTask.save(f"saved-{n}", "text")
    t.finalize([n] * 40_000)
"""


@pytest.mark.parametrize("hive", [(), ("--local", "--slots", 2)], ids=["real", "embedded"])
def test_an_interrupted_range_goes_on(trial, hive, monkeypatch):
    if hive:
        monkeypatch.delenv("HIVE_CONNECT")
    trial.write("work.py", SCRIPT)
    (trial.outside / "hold").touch()
    words = *hive, "--out-dir", "got", "work.py"
    asked = ["--resume"] if hive else []
    first = trial.cluster.start("map", "--env", f"RAN={trial.ran}", "--range", 5, *asked, *words)
    wait_for(lambda: first.stdout.count("\n") == 4, "four results")
    first.signal(signal.SIGINT)
    assert first.wait() == 130
    (trial.outside / "hold").unlink()
    shutil.rmtree(trial.folder / "got")
    assert trial.map("--range", "2:6", "--resume", *words) == ["4", "5"]
    assert trial.map("--range", 7, "--resume", *words) == ["6"]
    assert "reused 6 of 7 items" in trial.done.stderr
    for n, line in zip(range(7), map(json.loads, trial.done.stdout.splitlines()), strict=True):
        assert line == {"input": n, "ok": True, "result": [n] * 40_000, "stdout": f"at {n}\n"}
        assert (trial.folder / f"got/{n + 1}/large").read_text() == str(n) * 100_000
        assert (trial.folder / f"got/saved-{n}").read_text() == "text"
    trial.write("work.py", SCRIPT + "    # edited")
    assert trial.map("--range", 1, "--resume", *words) == ["0"]


def test_a_resumed_job_needs_the_earlier_one_no_more(trial):
    words = "--range", 2, "--shell", 'echo {} >> "$RAN"; head -c 99999 /dev/zero > z; echo {}'
    trial.map("--detach", *words)
    earlier = trial.done.stdout.strip()
    printed = trial.cluster.run("result", "--in-place", earlier).stdout
    assert trial.map("--detach", "--resume", *words) == []
    trial.cluster.run("forget", earlier)
    done = trial.cluster.run("result", trial.done.stdout.strip(), "--out-dir", "got")
    assert done.stdout == printed == "0\n1\n"
    assert (trial.folder / "got/2/z").stat().st_size == 99999
    assert trial.ran.read_text() == ""
