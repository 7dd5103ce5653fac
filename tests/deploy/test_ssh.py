"""Reaching a host. Here `ssh` is a script, and the host a shell on this machine."""

import os
import signal
import sys

import pytest

from hive.deploy.hosts import MAX_HOSTS, HostGroup
from hive.deploy.ssh import NeedsAnswer, SshLink
from hive.errors import HiveError, InputError
from tests.cluster import wait_for


@pytest.fixture
def ssh(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}/usr/bin{os.pathsep}/bin")

    def make(script, name="ssh"):
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)

    return make


@pytest.mark.parametrize(
    "name",
    [
        "-oProxyCommand=id",
        "a@-b",
        "-a@b",
        "a;id",
        "$(id)",
        "`id`",
        "a b",
        "a\n",
        "a'",
        "",
        "lab:22",
    ],
)
def test_what_could_be_code_or_an_option_is_no_host(name):
    with pytest.raises(InputError):
        HostGroup(["lab1", name], print)


def test_the_names_that_ssh_takes_are_hosts_up_to_a_limit():
    names = ["lab_1", "a.b@c.org@lab-2.example", "10.0.0.1", "fe80::1%eth0", "ssh://a@[::1]:22"]
    assert [host.name for host in HostGroup(names * 2, print).all] == names
    with pytest.raises(InputError, match="at most"):
        HostGroup([f"lab{n}" for n in range(MAX_HOSTS + 1)], print)


@pytest.mark.parametrize(
    ("script", "kind", "message"),
    [
        (
            "echo Hi >&2; echo 'a@b: Permission denied (password).' >&2; exit 255",
            NeedsAnswer,
            "^a@b",
        ),
        ("echo HAS CHANGED, Host key verification failed >&2; exit 255", HiveError, "has changed"),
        ("echo \"'sh' is not recognized\" >&2; exit 1", HiveError, "On Windows"),
        ("echo This account is not available; exit 1", HiveError, "code 1. This account is not"),
        ("exec sh", HiveError, "3.11 or newer, and /old is 3.8.10. Install one"),
    ],
)
async def test_a_failure_is_told_with_its_cause(ssh, script, kind, message):
    ssh(script)
    ssh("printf '/old is 3.8.10'", "old $python")
    link = SshLink("lab")
    with pytest.raises(HiveError, match=message) as raised:
        await link.open("~/old $python", may_ask=False)
    await link.close()
    assert raised.type is kind


async def test_noise_is_passed_over_and_an_error_leaves_the_link_usable(ssh, tmp_path):
    ssh(r"printf 'Welcome\377\n{}\nto the lab'; exec sh")
    link = SshLink("lab")
    await link.open(sys.executable, may_ask=False)
    with pytest.raises(HiveError, match="not a zip file"):
        await link.ask("describe", payload=b"\n" * 1_000_000)
    assert await link.ask("has", "0.1") is False
    await link.ask("begin")
    with pytest.raises(HiveError, match="No module named 'hive'"):
        await link.ask("finish", "0.1")
    await link.close()
    assert os.listdir(tmp_path / ".local/share/hive-farm/releases") == []


def test_ctrl_c_ends_ssh_and_says_how_to_go_on(ssh, cluster, tmp_path):
    ssh(f"echo $$ > {tmp_path}/draft; mv {tmp_path}/draft {tmp_path}/pid; exec sleep 100")
    command = cluster.start("down", "lab")
    wait_for((tmp_path / "pid").exists, "ssh to start")
    command.signal(signal.SIGINT)
    assert command.wait() == 130
    assert command.stderr.endswith("run the same command again to finish\n")
    with pytest.raises(ProcessLookupError):
        os.kill(int((tmp_path / "pid").read_text()), 0)
