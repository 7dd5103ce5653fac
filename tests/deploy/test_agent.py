"""`hive down` on a host where the user installed Hive, or another program of that name."""

import pytest

from hive.deploy.agent import HostAgent


@pytest.fixture
def remove_with(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("PATH", str(tmp_path))

    def remove_with(said, code):
        (tmp_path / "hive").write_text(f"#!/bin/sh\necho '{said}' >&2; exit {code}\n")
        (tmp_path / "hive").chmod(0o755)
        return HostAgent().remove_service(b"", "drone")

    return remove_with


def test_a_hive_that_knows_no_services_has_none(remove_with):
    assert remove_with("No such command", 2) is False


def test_a_service_that_cannot_be_read_does_not_pass_for_none(remove_with):
    with pytest.raises(RuntimeError, match=r"settings\.json is damaged"):
        remove_with("hive: settings.json is damaged", 125)
