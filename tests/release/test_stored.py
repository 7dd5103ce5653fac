"""Today's Hive opens the key and the jobs that each release stored.

The jobs ran the scripts in programs/, as record.py submitted them. Each test has jobs of its own,
so the tests share one overlord and one drone, and may run in any order.
"""

import json
import os
import pickle
import shutil
import sys
from functools import partial

import pytest

import hive
from tests.cluster import Cluster
from tests.release.releases import RELEASES


class StoredHive:
    """An overlord on a copy of a release's home, and a new drone."""

    def __init__(self, release, cluster, preloaded):
        self.release = release
        self.recorded = json.loads((release / "jobs.json").read_text())
        self.same_python = self.recorded["python"] == list(sys.version_info[:2])
        self.key = (release / "home/key").read_text().strip()
        self.hive = partial(preloaded.run, cwd=cluster.folder)
        self._starts = cluster.folder / "starts"
        self._starts.touch()
        home = shutil.copytree(release / "home", cluster.folder / "home")
        for path in home.glob("key*"):
            path.chmod(0o600)  # Git does not keep this mode.
        # An address where nothing listens keeps the overlord from broadcasting.
        alone = {"HIVE_BIND": "127.0.0.1", "HIVE_CONNECT": "127.0.0.1:1", "HIVE_DEAD_AFTER": "60"}
        self.overlord = cluster.overlord(env={**alone, "HIVE_HOME": str(home), "HIVE_KEY": ""})
        # The others have the key's text and nothing else, as on another machine.
        self.env = {
            **alone,
            "HIVE_CONNECT": self.overlord.address,
            "HIVE_HOME": str(cluster.folder / "elsewhere"),
            "HIVE_KEY": self.key,
        }
        self.listing = json.loads(self.hive("jobs", "--json", env=self.env).stdout)
        stage = {"STAGE": "testing", "STARTS": str(self._starts), "PATH": os.defpath}
        cluster.drone("--has", "gpu=1", slots=2, env={**self.env, **stage})

    def run(self, command, job, *args, code=0):
        done = self.hive(command, *args, self.recorded["ids"][job], env=self.env)
        assert done.returncode == code, done.stderr
        return done

    def started(self, label):
        """The tasks that today's drone began, of those that noted their start with this label."""
        lines = (line.partition(" ") for line in self._starts.read_text().splitlines())
        return [name for first, _, name in lines if first == label]


@pytest.fixture(scope="module", params=RELEASES, ids=lambda release: release.name)
def stored(request, tmp_path_factory, preloaded):
    with Cluster(tmp_path_factory.mktemp("stored")) as cluster:
        yield StoredHive(request.param, cluster, preloaded)


def lines(done, *fields):
    return [tuple(map(json.loads(line).get, fields)) for line in done.stdout.splitlines()]


def test_the_key_is_read_and_left_as_it_is(stored, cluster):
    home = shutil.copytree(
        stored.release / "home", cluster.folder / "home", ignore=shutil.ignore_patterns("data")
    )
    (home / "key").chmod(0o600)
    assert stored.hive("key", env={"HIVE_HOME": str(home)}).stdout == f"{stored.key}\n"
    assert (home / "key").read_bytes() == (stored.release / "home/key").read_bytes()


def test_jobs_are_listed_as_the_release_listed_them(stored):
    assert "damaged" not in stored.overlord.stderr
    assert len(stored.listing) == len(stored.recorded["listing"])
    for today, then in zip(stored.listing, stored.recorded["listing"], strict=True):
        # These describe the nodes that are up, not the job.
        fields = then.keys() - {"home", "holders", "waiting_for"}
        assert {name: today[name] for name in fields} == {name: then[name] for name in fields}


def test_a_finished_job_has_its_output_result_files_and_notice(stored, tmp_path):
    done = stored.run("result", "finished", "--out-dir", tmp_path)
    printed, result = done.stdout.splitlines()
    assert printed == "out: a b ñ"
    assert json.loads(result) == {"factor": 7, "large": "ab" * 40_000}
    assert "err: año\n" in done.stderr
    assert "its parent never asked for its result: ZeroDivisionError" in done.stderr
    assert (tmp_path / "tables/small.csv").read_text() == "1,1\n2,4\n"
    assert (tmp_path / "large.bin").read_bytes() == bytes(range(256)) * 300


def test_quiet_hides_a_stored_notice_unless_it_is_urgent(stored, tmp_path):
    assert stored.run("result", "finished", "--quiet", "--out-dir", tmp_path).stderr == "err: año\n"
    assert "gave 2 different outcomes" in stored.run("result", "mismatch", "--quiet").stderr


def test_a_forgotten_job_stays_forgotten(stored):
    stored.run("result", "forgotten", code=2)


def test_a_job_that_never_started_runs_with_its_files_and_options(stored):
    assert json.loads(stored.run("result", "never started").stdout) == {
        "args": ["--flag", "x y"],
        "factor": 7,
        "colour": "red",
        "threads": "2",
        "gpus": "0",
        "subtask": 0.25,
    }


def test_a_half_run_map_runs_only_its_unfinished_item(stored):
    assert lines(stored.run("result", "half-run map"), "input", "result") == [
        (0, 0),
        (1, 1),
        (2, 4),
    ]
    assert stored.started("half-run") == ["2"]


def test_a_cancelled_map_keeps_its_results_and_is_retried(stored):
    assert lines(stored.run("result", "cancelled", code=130), "result") == [(0,), (1,)]
    assert stored.started("cancelled") == []
    assert lines(stored.run("retry", "cancelled"), "result") == [(0,), (1,), (4,)]
    assert stored.started("cancelled") == ["2"]


def test_a_failed_item_is_retried_with_its_stored_input_file(stored):
    failed = stored.run("result", "failed map", code=1)
    assert lines(failed, "input", "result", "error") == [
        ("texts/a.txt", 3, None),
        ("texts/b.txt", None, "ConnectionError: not yet"),
    ]
    assert "in fail_if_recording" in lines(failed, "traceback")[1][0]
    assert lines(stored.run("retry", "failed map"), "result") == [(3,), (2,)]
    assert stored.started("count") == ["b.txt"]


def steps_run(stored, label):
    """The id of a subtask whose arguments hold an object also hashes how Python pickles it, such
    as the line number of `copyreg.__newobj__`. On another Python, those subtasks may run again."""
    excused = () if stored.same_python else ("instances", "shared", "mapping")
    return [step for step in stored.started(label) if step not in excused]


def check_family_report(stored, report):
    """Compiled code runs only on the Python that compiled it. Elsewhere, an error says so."""
    functions = report.pop("functions")
    if stored.same_python:
        assert functions == [15, 19]
    else:
        assert functions.startswith("CannotTravel: The function triple was compiled by")
    assert report == {
        "last": "testing",
        "plain": True,
        "same again": True,
        "instances": [True, 3],
        "large": True,
        "handles": 80_000,
        "mapping": "x!",
        "shared": [{"cube": 27}, "TEXT"],
        "exception": [True, "desk refused", 3],
        "api": True,
        "foreign": ["hive", "HIVE" if stored.same_python else None],
    }


def test_a_half_run_parent_resumes_without_repeating_its_finished_subtasks(stored):
    report = json.loads(stored.run("result", "half-run parent").stdout.splitlines()[-1])
    assert steps_run(stored, "hang") == ["last"]
    assert report.pop("raises") == ["Refused", [True, "lab refused", 7]]
    check_family_report(stored, report)


def test_a_failed_parent_is_retried_without_repeating_the_subtasks_that_succeeded(stored):
    assert "ConnectionError: not yet" in stored.run("result", "failed parent", code=1).stderr
    report = json.loads(stored.run("retry", "failed parent").stdout)
    assert steps_run(stored, "fail") == ["last"]
    check_family_report(stored, report)


def test_the_results_of_an_executor_are_read(stored):
    assert lines(stored.run("result", "calls"), "result") == [(40,)]
    assert lines(stored.run("result", "failed calls", code=1), "result", "error") == [
        (["0", 80], None),
        (None, "ConnectionError: not yet"),
    ]
    if not stored.same_python:
        pytest.skip("the failed call is compiled code, which waits for a drone with its Python")
    assert lines(stored.run("retry", "failed calls"), "result") == [(["0", 80],), (["1", 270],)]
    assert stored.started("measure") == ["3"]


class Pickled:
    """Arrives in a task as whatever `data` loads as."""

    def __init__(self, data):
        self.data = data

    def __reduce__(self):
        return pickle.loads, (self.data,)


def test_arguments_that_held_handles_load_as_their_results(stored, cluster, monkeypatch):
    """A parent that runs again makes such arguments anew, so no stored job loads these."""
    for name, value in stored.env.items():
        monkeypatch.setenv(name, value)
    echo = cluster.script("echo.py", "import tasksupport as t; t.finalize(t.CurrentTask.args)")
    with hive.connect() as client:
        (args,) = client.run(echo, Pickled((stored.release / "handles.pickle").read_bytes()))
    assert args[2:] == ("handles", "x" * 40_000, {"second": "y" * 40_000})
