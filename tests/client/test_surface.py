"""The public API. A change to what is listed here is a change for users."""

import inspect
import subprocess
import sys

import pytest

import hive
from hive.client.options import JobOptions

SCRIPT = "(self, script, /, *args, **options)"
MAP = "(self, script, items, /, *args, **options)"
PUBLIC = {
    "connect": "(address=None)",
    "local": "(slots=None)",
    "open_client": "(address=None, *, local=False, slots=None)",
    "Client": "()",
    "Client.run": SCRIPT,
    "Client.submit": SCRIPT,
    "Client.map": MAP,
    "Client.share": "(self, value)",
    "Client.close": "(self)",
    "AsyncClient": "()",
    "AsyncClient.run": SCRIPT,
    "AsyncClient.submit": SCRIPT,
    "AsyncClient.map": MAP,
    "AsyncClient.share": "(self, value)",
    "AsyncFuture": "()",
    "AsyncFuture.result": "(self)",
    "AsyncFuture.done": "(self)",
    "AsyncFuture.cancel": "(self)",
    "Executor": "(address=None, *, local=False, slots=None, **options)",
    "Executor.submit": "(self, fn, /, *args, **kwargs)",
    "Executor.map": "(self, fn, *iterables, **how)",
    "Executor.share": "(self, value)",
    "Executor.shutdown": "(self, wait=True, *, cancel_futures=False)",
}


def shape(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def test_names_and_signatures():
    found = {}
    for name in set(hive.__all__) - {"HiveError", "InputError"}:
        value = getattr(hive, name)
        found[name] = shape(value)
        members = vars(value).items() if isinstance(value, type) else ()
        found |= {f"{name}.{key}": shape(member) for key, member in members if key[0] != "_"}
    assert found == PUBLIC
    assert dir(hive) == sorted([*hive.__all__, "__version__"])
    assert issubclass(hive.InputError, hive.HiveError) and issubclass(hive.InputError, ValueError)
    assert " ".join(sorted(JobOptions.__annotations__)) == (
        "copies cpus cwd deps env isolate needs out_dir priority quiet retries speculate timeout"
    )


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
