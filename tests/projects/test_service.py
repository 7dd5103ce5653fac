"""A real node as a service. It is a background process, so no crontab or unit is touched."""

import os
import signal
import socket

import psutil
import pytest

from hive.errors import HiveError
from hive.net.key import ensure_key
from hive.service import control
from hive.service.checking import kept_variables, notices_of_other_nodes, settings_for
from hive.service.folder import ServiceFolder
from hive.service.inside import LOG_BYTES
from hive.system.posix.service import BackgroundProcess
from tests.cluster import wait_for


@pytest.fixture
def install(cluster, monkeypatch):
    monkeypatch.setenv("HOME", str(cluster.folder))
    ensure_key()
    yield lambda *flags: control.install(
        settings_for("overlord", flags, kept_variables()), BackgroundProcess()
    )
    control.remove("overlord")


def test_it_outlives_a_bad_change_and_a_crash_but_not_a_drain(install, cluster):
    folder = ServiceFolder.of("overlord")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = f"--port={taken.getsockname()[1]}"
        with pytest.raises(HiveError, match=r"(?s)already in use.*Nothing was installed"):
            install(port)
        assert control.status("overlord") is None
        install("--port=0")
        with pytest.raises(HiveError, match=r"(?s)already in use.*earlier service runs again"):
            install(port)
    first = control.status("overlord")
    assert first.settings.flags == ("--port=0",)
    assert "has left the ring" in folder.log.read_text()

    by_hand = cluster.drone()
    by_hand.wait_for_log(f"for overlord {first.node.name}")
    notices = "".join(notices_of_other_nodes(["drone", "overlord"]))
    assert f"drone that was started by hand, process {by_hand.popen.pid}," in notices
    assert f"process {first.node.pid}," not in notices

    with folder.log.open("ab") as log:
        log.write(b"\n" * LOG_BYTES)
    wait_for(lambda: folder.log.stat().st_size < LOG_BYTES, "the log to be cut")
    assert first.node.name in folder.log.with_suffix(".old").read_text()

    os.kill(first.node.pid, signal.SIGKILL)
    wait_for(lambda: "ended with code -9" in folder.log.read_text(), "the crash to be logged")
    name = wait_for(lambda: control.wait_for_name("overlord", 0), "a new overlord")
    assert cluster.run("drain", name).returncode == 0
    wait_for(lambda: not folder.running(folder.supervisor_file), "the supervisor to end")
    assert control.status("overlord").node is None
    assert control.restart("overlord") and control.status("overlord").node.has_started


def test_a_frozen_node_is_killed(install, monkeypatch):
    node = psutil.Process(install("--port=0").node.pid)
    node.suspend()
    monkeypatch.setattr(control, "STOP_SECONDS", 2)
    assert control.remove("overlord")
    assert not node.is_running() or node.status() == psutil.STATUS_ZOMBIE
    assert f"killed process {node.pid}" in ServiceFolder.of("overlord").log.read_text()
