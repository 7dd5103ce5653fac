"""Which of Hive's dependencies are copied to a host, and which come from an index."""

import sys
import zipfile
from io import BytesIO

import pytest
from packaging import markers, tags

from hive.deploy.dependencies import HostPython, choose_dependencies, own_package
from hive.deploy.own_code import own_requirements
from hive.deploy.release import Releases
from hive.errors import HiveError


def host_with(minor, platform):
    version, name = (3, minor), f"cp3{minor}"
    fitting = [*tags.cpython_tags(version, [name], [platform])]
    fitting += tags.compatible_tags(version, name, [platform])
    values = {"python_version": f"3.{minor}", "python_full_version": f"3.{minor}.0"}
    values |= {"platform_machine": "aarch64"}
    return HostPython(
        "python", [*map(str, fitting)], markers.default_environment() | values, "", ""
    )


ARM = host_with(12, "manylinux_2_28_aarch64")


@pytest.fixture
def installed(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)

    def install(name, *lines, tag="py3-none-any", **files):
        (folder := tmp_path / f"{name}-1.0.dist-info").mkdir()
        metadata = "\n".join([f"Name: {name}", "Version: 1.0", *lines, ""])
        for file, text in {
            "METADATA": metadata,
            "WHEEL": f"Tag: {tag}",
            "RECORD": "",
            **files,
        }.items():
            (folder / file).write_text(text)

    yield install
    own_package.cache_clear()


def test_a_host_like_this_machine_needs_no_index():
    same = HostPython(
        sys.executable, [*map(str, tags.sys_tags())], markers.default_environment(), "", ""
    )
    chosen = choose_dependencies(own_requirements(), same)
    assert (chosen.unfit, chosen.lacking) == ([], [])
    names = {package.name for package in chosen.fitting}
    assert {"trio", "sniffio", "uv"} <= names and not names & {"pytest", "hive-farm"}


def test_the_hosts_own_markers_and_tags_decide(installed):
    installed(
        "top",
        "Requires-Dist: compiled[fast]",
        "Requires-Dist: for-arm>=2; platform_machine == 'aarch64'",
        "Requires-Dist: for-old; python_version < '3.12'",
        "Requires-Dist: too-new>=0.5",
    )
    extras = "Requires-Dist: fast; extra == 'fast'", "Requires-Dist: docs; extra == 'docs'"
    installed("compiled", "Requires-Dist: top", *extras, tag="cp312-cp312-manylinux_2_28_x86_64")
    installed("fast")
    installed("too_new", "Requires-Python: >=3.13")
    chosen = choose_dependencies(["top"], ARM)
    assert sorted(map(str, chosen.fitting)) == ["fast 1.0", "top 1.0"]
    assert [*map(str, chosen.unfit)] == ["compiled 1.0"]
    assert sorted(chosen.lacking) == ["for-arm>=2", "too-new>=0.5"]


def test_a_private_build_is_not_fetched_by_name(installed):
    installed("patched", tag="cp311-cp311-win_amd64", **{"direct_url.json": '{"url": "file:///a"}'})
    with pytest.raises(HiveError, match="came from a path, so it is not fetched by name"):
        choose_dependencies(["patched"], ARM)


async def test_a_download_that_fails_is_explained(monkeypatch):
    monkeypatch.setenv("UV_NO_INDEX", "1")
    monkeypatch.setattr("hive.deploy.release.own_requirements", lambda: ["msgspec"])
    with pytest.raises(
        HiveError, match=r"Python 3.12 on Linux aarch64.* other builds of msgspec=="
    ):
        await Releases().archives_for(host_with(12, "manylinux_2_17_aarch64"), print)


@pytest.mark.registry
async def test_another_kind_of_host_gets_its_own_builds(monkeypatch):
    monkeypatch.setattr("hive.deploy.release.own_requirements", lambda: ["msgspec", "uv"])
    host = host_with(13, "manylinux_2_17_aarch64")
    host.tags.append("py3-none-manylinux_2_28_aarch64")
    archives = await Releases().archives_for(host, print)
    names = [name for each in archives for name in zipfile.ZipFile(BytesIO(each)).namelist()]
    assert "site/msgspec/_core.cpython-313-aarch64-linux-gnu.so" in names
    assert "prefix/bin/uv" in names
