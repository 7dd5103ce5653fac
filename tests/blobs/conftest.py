import pytest

from tests.blobs.nodes import Node


@pytest.fixture
def node(nursery, tmp_path):
    return lambda name, **options: Node(nursery, tmp_path / name, **options)
