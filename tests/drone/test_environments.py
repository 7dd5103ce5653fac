import json
import os
import platform
import socket
import subprocess
import sys
import threading
import zipfile
from contextlib import closing
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import psutil
import pytest
import trio

from hive.drone.environments import cache
from hive.drone.environments.cache import Environments
from hive.drone.environments.recipe import Recipe
from hive.errors import InputError, JobSetupError, NoRoomForJob
from hive.packages.installer_settings import index_options, uv_environment
from hive.packages.plan import Package
from tests.blobs.filling import overwrite
from tests.journal.small_disk import small_disk
from tests.packages.made_up import contents, publish, record_hash

OWN = platform.python_version()
STALLING_BACKEND = """
import json, os, pathlib, time
def build_wheel(*args, **settings):
    here = pathlib.Path(__file__).parent
    (here / "draft").write_text(f"{os.getpid()} {'HIVE_KEY' in os.environ}")
    (here / "draft").rename(here / "started")
    time.sleep(60)
"""


@pytest.fixture(autouse=True)
def wheels(tmp_path, monkeypatch):
    for name in list(os.environ):
        if name.startswith(("UV_", "PIP_")):
            monkeypatch.delenv(name)
    folder = tmp_path / "wheels"
    folder.mkdir()
    for version in "123":
        with zipfile.ZipFile(folder / f"tiny-{version}-py3-none-any.whl", "w") as wheel:
            info = f"tiny-{version}.dist-info"
            wheel.writestr("tiny.py", f"VERSION = {version}")
            wheel.writestr(
                f"{info}/METADATA", f"Metadata-Version: 2.1\nName: tiny\nVersion: {version}\n"
            )
            wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
            rows = [f"{name},sha256={record_hash(wheel.read(name))}," for name in wheel.namelist()]
            wheel.writestr(f"{info}/RECORD", "\n".join([*rows, f"{info}/RECORD,,"]))
    monkeypatch.setenv("UV_FIND_LINKS", str(folder))
    monkeypatch.setenv("UV_NO_INDEX", "1")
    monkeypatch.setenv("UV_OFFLINE", "1")
    monkeypatch.setenv("PIP_CONFIG_FILE", os.devnull)
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "config"))
    return folder


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "entornos de año"


@pytest.fixture
def drone(folder):
    with closing(Environments(folder, folder.with_name("uv"))) as own:
        yield own


@pytest.fixture
def stalling(tmp_path):
    """A package whose build never ends."""
    source = tmp_path / "stalling"
    source.mkdir()
    (source / "backend.py").write_text(STALLING_BACKEND)
    (source / "pyproject.toml").write_text(
        '[project]\nname = "stalling"\nversion = "1"\n'
        '[build-system]\nrequires = []\nbuild-backend = "backend"\nbackend-path = ["."]\n'
    )
    return f"stalling @ {source.as_uri()}", source / "started"


def ask(python, expression):
    code = f"print({expression})"
    return subprocess.check_output([python, "-c", code], text=True).strip()


async def until(condition):
    with trio.fail_after(60):
        while not condition():
            await trio.sleep(0.02)


def is_gone(pid):
    try:
        return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


async def test_our_own_python_needs_no_environment(drone, folder):
    assert drone.pythons() == (OWN,)
    assert await drone.python_for(OWN, ()) == Path(sys.executable)
    assert not folder.exists()


async def test_every_python_on_offer_is_that_version(drone):
    versions = await drone.find_pythons()
    assert versions[0] == OWN and len(set(versions)) == len(versions)
    for version in versions:
        python = await drone.python_for(version, ())
        assert ask(python, "__import__('platform').python_version()") == version
    with pytest.raises(JobSetupError, match=r"no Python 3\.99\.0"):
        await drone.python_for("3.99.0", ())


async def test_packages_are_installed_once_however_many_ask(drone, folder, monkeypatch):
    installs, pythons, install = [], set(), cache.installer.install

    async def counted(*arguments):
        installs.append(arguments)
        await install(*arguments)

    async def want(asker, package):
        pythons.add(await asker.python_for(OWN, (package,)))

    monkeypatch.setattr(cache.installer, "install", counted)
    with closing(Environments(folder, folder.with_name("uv"))) as other:
        async with trio.open_nursery() as nursery:
            for asker, package in [(drone, "tiny<3"), (drone, "tiny < 3"), (other, "tiny<3")]:
                nursery.start_soon(want, asker, package)
    [python] = pythons
    assert len(installs) == 1
    assert ask(python, "__import__('tiny').VERSION") == "2"


async def test_a_failed_install_has_the_installers_words_and_is_not_kept(drone, folder):
    with pytest.raises(JobSetupError, match=r"(?s)Cannot install tiny>5\. uv said:.*No solution"):
        await drone.python_for(OWN, ("tiny>5",))
    assert os.listdir(folder) == [".locks"]


@pytest.mark.parametrize("package", ["--target=x", "-r requirements.txt", ""])
async def test_a_package_cannot_be_an_option(drone, folder, package):
    with pytest.raises(InputError, match="package name"):
        await drone.python_for(OWN, (package,))
    assert not folder.exists()


async def test_cancelling_stops_a_build_which_never_sees_the_key(
    drone, folder, stalling, monkeypatch
):
    package, started = stalling
    monkeypatch.setenv("HIVE_KEY", "made-up")
    async with trio.open_nursery() as nursery:
        nursery.start_soon(drone.python_for, OWN, (package,))
        await until(started.exists)
        drone.sweep()
        assert len(os.listdir(folder)) == 2
        nursery.cancel_scope.cancel()
    pid, saw_key = started.read_text().split()
    await until(lambda: is_gone(pid))
    assert saw_key == "False"
    assert os.listdir(folder) == [".locks"]


async def test_a_drone_killed_half_way_leaves_no_process_and_no_environment(
    drone, folder, stalling
):
    package, started = stalling
    code = (
        "import pathlib, sys, trio\nfrom hive.drone.environments.cache import Environments\n"
        "folder = pathlib.Path(sys.argv[1])\n"
        "drone = Environments(folder, folder.with_name('uv'))\n"
        "trio.run(drone.python_for, sys.argv[2], sys.argv[3:])"
    )
    with subprocess.Popen([sys.executable, "-c", code, folder, OWN, package]) as killed:
        try:
            await until(started.exists)
        finally:
            killed.kill()
    await until(lambda: is_gone(started.read_text().split()[0]))
    assert all(name.startswith(".") for name in os.listdir(folder))
    drone.sweep()
    assert [path.name for path in folder.rglob("*")] == [".locks"]


async def test_a_sweep_bounds_the_cache_but_spares_what_is_in_use(drone, folder, monkeypatch):
    monkeypatch.setattr(cache, "MAX_ENVIRONMENTS", 0)
    with closing(Environments(folder, folder.with_name("uv"))) as sweeper:
        theirs = await drone.python_for(OWN, ("tiny==1",))
        kept, idle = [await sweeper.python_for(OWN, (f"tiny=={n}",)) for n in (2, 3)]
        for python in (theirs, kept, idle):
            os.utime(python.parents[2], (1, 1))
        sweeper.sweep([kept, Path(sys.executable)])
    assert [python.exists() for python in (theirs, kept, idle)] == [True, True, False]


async def test_an_environment_that_has_changed_is_built_again(drone, folder):
    python = await drone.python_for(OWN, ("tiny==2",))
    [module] = folder.rglob("tiny.py")
    built = python.parents[1].stat().st_ino
    module.with_name("added.txt").touch()
    assert ask(python, "__import__('tiny').VERSION") == "2"
    assert (await drone.python_for(OWN, ("tiny==2",))).parents[1].stat().st_ino == built
    for damage in (lambda: overwrite(module, b"VERSION = 7"), module.unlink, python.unlink):
        damage()
        assert await drone.python_for(OWN, ("tiny==2",)) == python
        assert ask(python, "__import__('tiny').VERSION") == "2"


@pytest.mark.parametrize("emptied", ["tiny.py", "*.dist-info/*"])
async def test_damage_in_uvs_cache_does_not_reach_an_environment(drone, folder, emptied):
    first = await drone.python_for(OWN, ("tiny==2",))
    cached = list(folder.with_name("uv").glob(f"*/archive-*/*/{emptied}"))
    assert cached
    for file in cached:
        overwrite(file, b"")
    for python in (first, await drone.python_for(OWN, ("tiny<3",))):
        assert ask(python, "__import__('tiny').VERSION") == "2"


async def test_uvs_cache_is_emptied_once_it_is_over_its_bound(folder, monkeypatch):
    monkeypatch.setattr(cache, "MAX_UV_BYTES", 1)
    with closing(Environments(folder, folder.with_name("uv"))) as drone:
        python = await drone.python_for(OWN, ("tiny==2",))
    assert os.listdir(folder.with_name("uv")) == [".locks"]
    assert ask(python, "__import__('tiny').VERSION") == "2"


async def test_an_index_that_cannot_be_reached_is_named_as_the_cause(drone, monkeypatch):
    for name in ("UV_NO_INDEX", "UV_OFFLINE", "UV_FIND_LINKS"):
        monkeypatch.delenv(name)
    monkeypatch.setenv("UV_HTTP_RETRIES", "0")
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    with socket.socket() as not_listening:
        not_listening.bind(("127.0.0.1", 0))
        monkeypatch.setenv("UV_DEFAULT_INDEX", f"http://127.0.0.1:{not_listening.getsockname()[1]}")
        with pytest.raises(JobSetupError, match="Cannot reach the package index to install tiny"):
            await drone.python_for(OWN, ("tiny",))


async def test_an_environment_that_does_not_fit_says_so(tmp_path, wheels):
    with zipfile.ZipFile(wheels / "tiny-3-py3-none-any.whl", "a") as wheel:
        wheel.writestr("weights.bin", bytes(2**21))
    with (
        small_disk(tmp_path / "disk", 1) as disk,
        closing(Environments(disk / "environments", disk / "uv")) as drone,
        pytest.raises(NoRoomForJob, match="no room for the job's environment"),
    ):
        await drone.python_for(OWN, ("tiny==3",))


def test_pips_settings_reach_uv_unless_uv_has_its_own(tmp_path, wheels, monkeypatch):
    (tmp_path / "pip.conf").write_text("[global]\nindex-url = file:///a%20b\nno-index = true\n")
    monkeypatch.setenv("PIP_CONFIG_FILE", str(tmp_path / "pip.conf"))
    monkeypatch.setenv("PIP_FIND_LINKS", f"{wheels} {tmp_path / 'missing'}")
    monkeypatch.delenv("UV_FIND_LINKS")
    monkeypatch.delenv("UV_NO_INDEX")
    assert uv_environment()["UV_DEFAULT_INDEX"] == "file:///a%20b"
    assert uv_environment()["UV_FIND_LINKS"] == str(wheels)
    assert index_options() == ["--no-index"]
    (tmp_path / "config/uv").mkdir(parents=True)
    (tmp_path / "config/uv/uv.toml").write_text('[[index]]\nurl = "file:///c"\n')
    assert "UV_DEFAULT_INDEX" not in uv_environment()


async def test_pips_extra_index_does_not_hide_the_main_one(drone, tmp_path, wheels, monkeypatch):
    for setting, version in (("PIP_EXTRA_INDEX_URL", 1), ("PIP_INDEX_URL", 3)):
        wheel = wheels / f"tiny-{version}-py3-none-any.whl"
        page = tmp_path / setting / "tiny" / "index.html"
        page.parent.mkdir(parents=True)
        page.write_text(f'<a href="{wheel.as_uri()}">{wheel.name}</a>')
        monkeypatch.setenv(setting, page.parents[1].as_uri())
    monkeypatch.delenv("UV_FIND_LINKS")
    monkeypatch.delenv("UV_NO_INDEX")
    python = await drone.python_for(OWN, ("tiny>2",))
    found = await trio.run_process([python, "-c", "import tiny; exit(tiny.VERSION)"], check=False)
    assert found.returncode == 3


@pytest.mark.parametrize("setting", ["UV_INDEX", "PIP_EXTRA_INDEX_URL", "UV_FIND_LINKS"])
@pytest.mark.parametrize("explicit", [False, True])
async def test_a_jobs_index_outranks_the_drones(drone, tmp_path, monkeypatch, setting, explicit):
    theirs = publish(tmp_path / "public", "ours", "a stranger", "9")
    monkeypatch.setenv(setting, f"{theirs}/ours" if setting == "UV_FIND_LINKS" else theirs)
    url = publish(tmp_path / "our lab", "ours", "ours")
    settings = {"index": [{"name": "lab", "url": url, "explicit": explicit}]}
    settings |= {"sources": {"ours": [{"index": "lab"}]}} if explicit else {}
    python = await drone.build(OWN, ("ours",), Recipe(settings=json.dumps(settings)))
    assert ask(python, "__import__('ours').WHO") == "ours"


async def test_uv_installs_through_pips_proxy(drone, wheels, monkeypatch):
    class Proxy(SimpleHTTPRequestHandler):
        def translate_path(self, path):
            return str(wheels / path.rpartition("/")[2])

    for name in list(os.environ):
        if name.upper().endswith("_PROXY") or name.startswith("UV_"):
            monkeypatch.delenv(name)
    with ThreadingHTTPServer(("127.0.0.1", 0), Proxy) as proxy, socket.socket() as not_listening:
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        not_listening.bind(("127.0.0.1", 0))
        monkeypatch.setenv("PIP_PROXY", f"127.0.0.1:{proxy.server_port}")
        monkeypatch.setenv("PIP_INDEX_URL", f"http://127.0.0.1:{not_listening.getsockname()[1]}")
        try:
            python = await drone.python_for(OWN, ("tiny",))
        finally:
            proxy.shutdown()
    assert ask(python, "__import__('tiny').VERSION") == "3"


@pytest.mark.parametrize("matches_its_record", [True, False])
async def test_another_package_of_the_same_name_is_refused(drone, wheels, matches_its_record):
    with zipfile.ZipFile(wheels / "ours-1.0-py3-none-any.whl", "w") as wheel:
        files = contents("ours", "1.0", metadata="Author: somebody else")
        files["ours.py"] += "" if matches_its_record else "# edited"
        for name, text in files.items():
            wheel.writestr(name, text)
    ours = Package("ours", "1.0", "", identity="of our own")
    with pytest.raises(JobSetupError, match="not the one that you have installed"):
        await drone.build(OWN, (), Recipe(fetched=(ours,)))
