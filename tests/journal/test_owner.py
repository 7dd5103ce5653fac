import os

import pytest
import trio

from hive.errors import sole_cause
from hive.journal import owner, writer
from hive.journal.owner import FolderInUse
from hive.journal.sqlite import SqliteJournal
from tests.journal.awaitable import JOB, append, read_all, result, running
from tests.shared_home import no_locks, on_machine


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    for module in (owner, writer):
        monkeypatch.setattr(module, "RENEW_SECONDS", 0.02)


async def test_a_folder_in_use_is_refused_to_a_machine_that_sees_no_lock(tmp_path):
    async with running(tmp_path) as journal:
        with on_machine("other"), pytest.raises(FolderInUse):
            SqliteJournal.open(tmp_path)
        await append(journal, JOB, [result(0)]).wait()


async def test_a_folder_goes_with_its_jobs_to_a_machine_of_another_name(tmp_path, monkeypatch):
    monkeypatch.setattr(owner, "WATCH_SECONDS", 0.1)
    async with running(tmp_path) as journal:
        await append(journal, JOB, [result(0)]).wait()
        left_by_a_kill = (tmp_path / "journal.owner").read_bytes()
    assert not (tmp_path / "journal.owner").exists()
    (tmp_path / "journal.owner").write_bytes(left_by_a_kill)
    with on_machine("other", no_locks):
        async with running(tmp_path) as journal:
            assert await read_all(journal, JOB) == [result(0)]


async def test_an_overlord_stops_if_its_folder_was_taken_while_it_was_frozen(tmp_path):
    theirs = os.urandom(12).hex().encode()
    with pytest.raises(ExceptionGroup) as caught:
        async with running(tmp_path):
            (tmp_path / "journal.owner").write_bytes(theirs)
            await trio.sleep_forever()
    assert isinstance(sole_cause(caught.value), FolderInUse)
    assert (tmp_path / "journal.owner").read_bytes() == theirs
