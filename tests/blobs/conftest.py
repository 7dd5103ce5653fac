import pytest

from hive.net.channel import Channel
from tests.blobs.nodes import Node


@pytest.fixture(autouse=True)
def separate_machines(monkeypatch):
    """Nodes on loopback would copy each other's files. A module can override this to let them."""
    monkeypatch.setattr(Channel, "is_local", False)


@pytest.fixture
def node(nursery, tmp_path):
    return lambda name, **options: Node(nursery, tmp_path / name, **options)
