import os
import socket
from contextlib import closing
from unittest.mock import MagicMock

import pytest

from hive import private_folder
from hive.locks import machine_id
from hive.private_folder import PrivateFolder, remove_abandoned
from tests.shared_home import nfs_locks, no_locks, on_machine, unseen_locks


@pytest.fixture
def as_if_in_other_processes(monkeypatch):
    monkeypatch.setattr(private_folder, "_own", MagicMock())


def abandoned(parent):
    """What a killed process leaves: a folder whose lock is free, with read-only content."""
    folder = parent / f"{machine_id()}-dead"
    (folder / "sub").mkdir(parents=True)
    for name in (".lock", "sub/file"):
        (folder / name).touch()
    (folder / "sub").chmod(0o500)
    return folder


def test_only_the_folders_of_dead_processes_are_removed(tmp_path, as_if_in_other_processes):
    with on_machine("a", nfs_locks), closing(PrivateFolder(tmp_path / "work")) as live:
        dead, told = abandoned(tmp_path / "work"), []
        remove_abandoned(tmp_path / "work", told.append)
        assert (list((tmp_path / "work").iterdir()), told) == ([live.path], [dead])
    assert os.listdir(tmp_path / "work") == []


@pytest.mark.parametrize(("host", "locks"), [("b", unseen_locks), (socket.gethostname(), no_locks)])
def test_where_a_lock_proves_nothing_a_folder_stays_while_it_is_renewed(
    tmp_path, host, locks, as_if_in_other_processes
):
    parent = tmp_path / "work"
    with closing(PrivateFolder(parent)) as live:
        dead = abandoned(parent)
        with on_machine(host, locks):
            remove_abandoned(parent)
            assert live.path.exists() and dead.exists()
            for folder in (live.path, dead):
                os.utime(folder, (0, 0))
            live.renew()
            remove_abandoned(parent)
            assert live.path.exists() and not dead.exists()
            PrivateFolder(parent).close()


def test_a_process_never_removes_its_own_folder(tmp_path):
    with on_machine("a", unseen_locks), closing(PrivateFolder(tmp_path / "work")) as own:
        remove_abandoned(tmp_path / "work")
        assert own.path.exists()
