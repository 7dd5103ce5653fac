"""Starting a node again when its Python cannot be run."""

import signal

import pytest

from hive.errors import HiveError
from hive.service import control, supervisor
from hive.service.folder import ServiceFolder, ServiceSettings


@pytest.fixture
def folder(tmp_path):
    folder = ServiceFolder.of("drone")
    folder.path.mkdir(parents=True)
    settings = ServiceSettings("drone", str(tmp_path / "moved/python"), manager="background")
    folder.write(folder.settings_file, settings)
    return folder


def test_restart_says_so_before_it_stops_the_node(folder, monkeypatch):
    monkeypatch.setattr(control, "_stop", lambda folder: pytest.fail("it was stopped"))
    with pytest.raises(HiveError, match=r"cannot run .*moved/python.*hive service install drone"):
        control.restart("drone")


def test_the_supervisor_keeps_trying(folder, monkeypatch):
    def write_log(text):
        logged.append(text)
        if len(logged) == 2:
            folder.request_stop()

    logged = []
    monkeypatch.setattr(folder, "write_log", write_log)
    monkeypatch.setattr(supervisor, "RESTART_SECONDS", 0)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    supervisor.supervise(folder)
    assert ["cannot be started" in line and "moved/python" in line for line in logged] == [True] * 2
