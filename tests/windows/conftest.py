"""Windows Python under Wine, on a LAN of namespaces with a Linux machine.

The rig is the folder in WINE_RIG, or else `.wine`. `scripts/wine-python` makes it. All tests share
its Wine server, so they run one after another.
"""

import os
import shutil
from contextlib import closing
from pathlib import Path

import pytest

from tests.cluster import Cluster
from tests.lan.namespaces import TOOLS, Lan
from tests.windows.machines import ROOT, Machine, WindowsMachine, wine_server


@pytest.fixture(scope="session")
def network(tmp_path_factory):
    """The LAN, its Windows host with Wine's server running, and its Linux host."""
    give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
    rig = Path(os.environ.get("WINE_RIG", ROOT / ".wine")).absolute()
    if not (rig / "python").exists():
        give_up(f"needs the rig: scripts/wine-python {rig}")
    if os.geteuid() or not all(map(shutil.which, TOOLS)):
        give_up("needs root, iproute2 and util-linux, to make network namespaces")
    with Cluster(tmp_path_factory.mktemp("network")) as cluster, closing(Lan(cluster)) as lan:
        windows, linux = lan.host("windows"), lan.host("linux")
        linux.hide(rig / "prefix")  # or its drones could read the Windows user's files
        with wine_server(rig, windows):
            yield lan, rig, windows, linux


@pytest.fixture
def windows(network, cluster):
    """The Windows machine, with the hive's key, an empty folder on C:, and no nodes yet."""
    lan, rig, host, _ = network
    with closing(WindowsMachine(host, cluster, lan.key, rig)) as machine:
        yield machine


@pytest.fixture
def linux(network, cluster):
    """The Linux machine, likewise."""
    lan, _, _, host = network
    return Machine(host, cluster, lan.key)


def pytest_collection_modifyitems(items):
    """Starting Wine and each Windows Python is slow, and counts towards the limit for a hang."""
    for item in items:
        if Path(__file__).parent in item.path.parents:
            item.add_marker(pytest.mark.timeout(400))
