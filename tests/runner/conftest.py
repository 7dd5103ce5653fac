import textwrap

import pytest

from tests.runner.rig import open_rig
from tests.standing import standing_hive

__all__ = ["standing_hive"]


@pytest.fixture
async def rig(tmp_path):
    async with open_rig(tmp_path) as rig:
        yield rig


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Writes a module where runners find it, as they would an installed library."""

    def install(name, source):
        path = tmp_path / "installed" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(textwrap.dedent(source))

    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "installed"), prepend=":")
    return install
