import pytest

from tests.standing import shared, standing_hive

__all__ = ["shared", "standing_hive"]


@pytest.fixture
def few_local_modules(monkeypatch):
    """Otherwise every test module that happens to be loaded would ship."""
    monkeypatch.setattr("hive.bundle.loaded._local_files", dict)
