import os
import platform
import sys

import pytest
from msgspec.structs import replace
from packaging import tags

from hive.drone.environments.fit import check_may_fetch, fits
from hive.errors import JobSetupError
from hive.packages.installer_settings import uv_environment
from hive.packages.plan import Package, PackagePlan
from hive.system.machine import libc

OWN = platform.python_version()
PLAN = PackagePlan("auto", OWN, libc=libc())
SYSTEM = next(each for each in tags.platform_tags() if not each.startswith("linux_"))
ABI = "cp{}{}".format(*sys.version_info)


@pytest.fixture(autouse=True)
def no_settings(monkeypatch):
    for name in list(os.environ):
        if name.upper().endswith(("_PROXY", "_CA_BUNDLE")) or name.startswith(
            ("UV_", "PIP_", "SSL_")
        ):
            monkeypatch.delenv(name)
    monkeypatch.setenv("PIP_CONFIG_FILE", os.devnull)
    monkeypatch.setenv("XDG_CONFIG_HOME", os.devnull)


def package(tag, **details):
    return Package("thing", "1", "", tags=(tag,), **details)


@pytest.mark.parametrize(
    ("tag", "here", "on_a_later_python"),
    [
        ("py2.py3-none-any", True, True),
        (f"py3-none-{SYSTEM}", True, True),
        (f"cp39-abi3-{SYSTEM}", True, True),
        (f"{ABI}-{ABI}-{SYSTEM}", True, False),
        (f"{ABI}-{ABI}-win_amd64", False, False),
        (f"{ABI}-{ABI}-manylinux_9_0_{platform.machine()}", False, False),
        ("garbled", False, False),
    ],
)
def test_a_packages_tags_decide_where_its_files_work(tag, here, on_a_later_python):
    assert fits(package(tag), PLAN, OWN) == here
    assert fits(package(tag), PLAN, "3.40.0") == on_a_later_python


@pytest.mark.skipif(not libc(), reason="needs glibc")
def test_what_was_compiled_on_the_client_needs_a_c_library_as_new():
    built = package(f"{ABI}-{ABI}-linux_{platform.machine()}")
    assert fits(built, replace(PLAN, libc="2.5"), OWN)
    assert not fits(built, replace(PLAN, libc="9.0"), OWN)
    assert not fits(replace(built, origin="conda"), PLAN, OWN)


def test_a_package_for_a_newer_python_is_neither_copied_nor_fetched():
    newer = package("py3-none-any", python=">=3.40")
    assert not fits(newer, PLAN, OWN)
    with pytest.raises(JobSetupError, match=r"needs Python >=3\.40"):
        check_may_fetch(newer, PLAN, OWN)


@pytest.mark.parametrize("client", [{"has_own_index": True}, {"indexes": ("https://lab.test",)}])
def test_a_name_is_fetched_only_if_the_drone_has_indexes_like_the_clients(monkeypatch, client):
    with pytest.raises(JobSetupError, match="not fetched by name"):
        check_may_fetch(package("x-x-x"), replace(PLAN, **client), OWN)
    monkeypatch.setenv("UV_INDEX", "lab=https://drone:pw@lab.test/")
    check_may_fetch(package("x-x-x"), replace(PLAN, **client), OWN)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16"])
def test_pips_index_is_known_whatever_the_files_encoding(tmp_path, monkeypatch, encoding):
    (tmp_path / "pip.ini").write_text("[global]\r\n# año\rindex-url = https://lab.test", encoding)
    monkeypatch.setenv("PIP_CONFIG_FILE", str(tmp_path / "pip.ini"))
    assert uv_environment()["UV_DEFAULT_INDEX"] == "https://lab.test"


def test_pips_proxy_and_certificates_reach_uv_even_if_it_has_its_own_index(tmp_path, monkeypatch):
    settings = "proxy = gate.test:3128\ncert = /ca.pem\nclient-cert = /me.pem\ntrusted-host = a b"
    (tmp_path / "pip.conf").write_text(f"[global]\n{settings}\n")
    monkeypatch.setenv("PIP_CONFIG_FILE", str(tmp_path / "pip.conf"))
    monkeypatch.setenv("UV_DEFAULT_INDEX", "https://lab.test")
    expected = dict.fromkeys(["HTTP_PROXY", "HTTPS_PROXY"], "http://gate.test:3128")
    expected |= {
        "SSL_CERT_FILE": "/ca.pem",
        "SSL_CLIENT_CERT": "/me.pem",
        "UV_INSECURE_HOST": "a b",
    }
    assert uv_environment().items() >= expected.items()
    monkeypatch.setenv("https_proxy", "http://other.test")
    assert "HTTPS_PROXY" not in uv_environment()
    monkeypatch.setenv("PIP_CONFIG_FILE", os.devnull)
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(tmp_path))
    assert uv_environment()["SSL_CERT_DIR"] == str(tmp_path)
