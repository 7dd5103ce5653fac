"""The API shows nothing but what is public. tests/release pins the public names themselves."""

import subprocess
import sys

import pytest

import hive


def test_dir_lists_only_the_public_names():
    assert dir(hive) == sorted([*hive.__all__, "__version__"])


@pytest.mark.parametrize("name", ["Client", "AsyncClient", "AsyncFuture"])
def test_classes_with_no_public_constructor_say_where_they_come_from(name):
    with pytest.raises(TypeError, match="comes from"):
        getattr(hive, name)()


def test_instances_show_no_state(shared):
    with hive.connect() as client, hive.Executor() as pool:
        for instance in (client, pool, client.submit(shared.script("empty.py", ""))):
            assert all(name.startswith("_") for name in vars(instance))


def test_a_client_loads_neither_the_command_line_nor_the_nodes():
    code = "import sys, hive; assert 'trio' not in sys.modules; hive.connect; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"typer", "rich", "sqlite3", "hive.overlord", "hive.drone"}.intersection(loaded)
