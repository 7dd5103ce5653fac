import os
import signal
import socket

import hypothesis
import pytest

from hive.system.signals import HANGUP
from tests.cluster import Cluster

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")

# Under `&` or nohup these are ignored, and the commands that tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(HANGUP, signal.SIG_DFL)

# Other work on the machine, such as other tests, would starve niced tasks.
os.environ["HIVE_NICE"] = "0"


@pytest.fixture(autouse=True)
def confined(tmp_path_factory, monkeypatch):
    """Keeps every test on loopback, with a home and a discovery port of its own."""
    for name in list(os.environ):
        if name.startswith("HIVE_") and name != "HIVE_NICE":
            monkeypatch.delenv(name)
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    # A starting drone looks for Pythons, and each of pyenv's shims is a slow shell script.
    folders = (folder for folder in os.get_exec_path() if os.path.basename(folder) != "shims")
    monkeypatch.setenv("PATH", os.pathsep.join(folders))
    monkeypatch.setenv("HIVE_BIND", "127.0.0.1")
    monkeypatch.setenv("HIVE_HOME", str(tmp_path_factory.mktemp("home")))
    monkeypatch.setenv("HIVE_DISCOVERY_PORT", str(port))


@pytest.fixture
def cluster(confined, tmp_path):
    """Real `hive` processes on loopback, all ended when the test is."""
    with Cluster(tmp_path) as running:
        yield running
