"""Which hosts get an overlord. What a host does is imitated, except for its services' folders."""

import os

import pytest

from hive.deploy import rollout, steps
from hive.deploy.hosts import HostGroup
from hive.deploy.requests import StartedNode
from hive.service.folder import ServiceFolder


@pytest.mark.parametrize(
    ("removed", "expected"),
    [
        ([], False),
        (["drone"], False),
        (["overlord"], True),
        (["drone", "overlord"], True),
        (["overlord", "drone"], False),
    ],
)
def test_only_the_last_hive_down_counts(removed, expected, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    for moment, role in enumerate(removed):
        file = ServiceFolder.of(role).removed_file
        file.parent.mkdir(parents=True)
        file.touch()
        os.utime(file, (moment, moment))
    assert steps._had_overlord() is expected


@pytest.mark.parametrize(
    ("has", "had", "asked", "started", "told"),
    [
        ("", "", None, "ab", ""),
        ("", "d", None, "d", ""),
        ("", "bcd", None, "bcd", ""),
        ("", "d", 2, "ad", ""),
        ("", "cd", 1, "c", "d"),
        ("c", "cd", None, "c", "d"),
    ],
)
async def test_former_overlords_come_first(has, had, asked, started, told, monkeypatch):
    async def prepare(self, host):
        host.has_overlord, host.had_overlord = host.name in has, host.name in had

    async def step(host, request, answer):
        if answer is StartedNode:
            return StartedNode(f"{host.name}-{request.role}", "host:1", "started", "", "")
        return getattr(request, "names", None)  # All that are looked for have joined.

    monkeypatch.setattr(rollout, "Releases", object)
    monkeypatch.setattr(rollout.Rollout, "_prepare", prepare)
    monkeypatch.setattr(rollout, "_step", step)
    said = []
    hosts = HostGroup("abcd", said.append)
    await rollout.Rollout(hosts, None).run(asked)
    for host in hosts.all:
        await host.link.close()
    assert "".join(host.name for host in hosts.working if "overlord" in host.nodes) == started
    assert "".join(line[0] for line in said if "former overlord" in line) == told
