"""Programs that were written against a release keep working. Hive may add, and not take away."""

import json
import os
from functools import partial

import pytest

import hive
import tasksupport
from tests.release.compatibility import command_breaks, python_breaks, value_breaks
from tests.release.observed import OBSERVATIONS, declared
from tests.release.releases import RELEASES

SURFACES = {path.name: json.loads((path / "surface.json").read_text()) for path in RELEASES}


@pytest.fixture(scope="module")
def today(tmp_path_factory):
    return declared(tmp_path_factory.mktemp("declared"))


@pytest.mark.parametrize("release", SURFACES)
def test_released_calls_still_fit_their_signatures(release, today):
    assert list(python_breaks(SURFACES[release]["python"], today["python"])) == []


@pytest.mark.parametrize("release", SURFACES)
def test_released_command_lines_still_parse_alike(release, today):
    assert list(command_breaks(SURFACES[release]["commands"], today["commands"])) == []


@pytest.mark.parametrize("observe", OBSERVATIONS, ids=lambda observe: observe.__name__)
def test_programs_see_what_they_saw(observe, shared, preloaded):
    shared.run = partial(preloaded.run, cwd=shared.folder)
    name, now = observe.__name__, observe(shared)
    for release, surface in SURFACES.items():
        if name in surface["observed"]:  # An observation may be newer than a release.
            assert list(value_breaks(surface["observed"][name], now, release)) == []


def test_every_recorded_observation_is_still_made():
    made = {observe.__name__ for observe in OBSERVATIONS}
    assert all(surface["observed"].keys() <= made for surface in SURFACES.values())


def test_an_address_is_taken_by_position_and_by_keyword(shared, monkeypatch):
    address = os.environ["HIVE_CONNECT"]
    monkeypatch.setenv("HIVE_CONNECT", "127.0.0.1:1")
    with hive.Executor(address) as first, hive.Executor(address=address) as second:
        assert first.submit(abs, -1).result() == 1
        assert list(second.map(abs, [-2], timeout=60, chunksize=5)) == [2]


def test_released_options_take_their_released_values(shared):
    """A signature shows only the names of the options, and nothing of an error's attributes."""
    task = {"timeout": 60, "retries": 0, "cpus": 1, "isolate": False, "copies": 1}
    source = f"""
        import os, tasksupport
        if tasksupport.CurrentTask.args:
            raise KeyError(os.environ["GIVEN"] + os.environ["CUDA_VISIBLE_DEVICES"])
        tasksupport.CurrentTask.save("saved.txt", "text")
        tasksupport.spawn("options.py", 1, needs="gpu=1", **{task}).result()
    """
    script = shared.script("options.py", source)
    job = {"deps": [shared.script("extra.py", "")], "env": {"GIVEN": "gpu "}, "needs": {"gpu": 1}}
    job |= {"cwd": shared.folder, "out_dir": "out", "priority": 1, "speculate": False}
    with hive.connect() as client, pytest.raises(tasksupport.TaskError) as raised:
        client.run(script, quiet=True, **job, **task)
    error = raised.value
    assert (error.type, error.message, error.kind, error.code) == (
        "KeyError",
        "'gpu 0'",
        "error",
        1,
    )
    assert "options.py" in error.traceback
    assert isinstance(error.__cause__, KeyError)
    assert (shared.folder / "out/saved.txt").read_text() == "text"


def test_the_version_is_an_attribute_and_an_option(cluster):
    assert cluster.run("--version").stdout == f"hive {hive.__version__}\n"
