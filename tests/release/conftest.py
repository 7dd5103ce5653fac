from contextlib import closing

import pytest

from tests.release.preloaded import Preloaded
from tests.standing import shared, standing_hive

__all__ = ["shared", "standing_hive"]


@pytest.fixture(scope="session")
def preloaded(tmp_path_factory):
    with closing(Preloaded(tmp_path_factory.mktemp("preloaded"))) as commands:
        yield commands
