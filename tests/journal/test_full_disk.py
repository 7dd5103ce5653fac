import shutil
from types import SimpleNamespace

import pytest

from hive.journal import writer
from tests.journal.awaitable import JOB, OTHER, append, read_all, result, running, until
from tests.journal.small_disk import fill, small_disk


@pytest.fixture
def disk(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "RETRY_SECONDS", 0.02)
    with small_disk(tmp_path / "disk", 64) as folder:
        yield folder


def heavy(start, stop):
    return [result(number, bytes([number % 256]) * 100_000) for number in range(start, stop)]


async def test_the_reserve_lets_accepted_jobs_finish(disk):
    reasons = []
    async with running(disk, reasons.append) as journal:
        await append(journal, JOB, [result(1000)]).wait()
        filler = fill(disk)
        for record in heavy(0, 50):
            await append(journal, JOB, [record]).wait()
        assert len(reasons) == 1
        assert f"{disk} is full" in reasons[0]
        filler.unlink()
        await until(lambda: len(reasons) == 2)
        assert reasons[1] is None
        assert (disk / "journal.ballast").exists()


async def test_writes_that_do_not_fit_wait_in_sight_until_there_is_room(disk):
    async with running(disk) as journal:
        await append(journal, JOB, []).wait()
        filler = fill(disk)
        safe = [append(journal, JOB, [record]) for record in heavy(0, 150)]
        await safe[30].wait()
        assert await read_all(journal, JOB) == heavy(0, 150)
        assert not safe[-1].is_set()
        assert (
            sum(r.weight for r, s in zip(heavy(0, 150), safe, strict=True) if not s.is_set()) > 5e6
        )
        filler.unlink()
        await safe[-1].wait()
    async with running(disk) as journal:
        assert await read_all(journal, JOB) == heavy(0, 150)


async def test_forgetting_makes_room_even_after_the_reserve_is_spent(disk):
    reasons = []
    async with running(disk, reasons.append) as journal:
        await append(journal, OTHER, [result(n, bytes(1000)) for n in range(28_000)]).wait()
        fill(disk)
        safe = [append(journal, JOB, [record]) for record in heavy(0, 150)]
        await safe[30].wait()
        await until(lambda: journal._writer._stuck)
        journal.forget(OTHER, lambda: None)
        await safe[-1].wait()
        await until(lambda: reasons[-1] is None)
    async with running(disk) as journal:
        assert journal.forgotten == [OTHER]
        assert await read_all(journal, JOB) == heavy(0, 150)


async def test_an_overlord_restarts_on_a_disk_with_no_room_at_all(disk):
    async with running(disk) as journal:
        await append(journal, JOB, heavy(0, 10)).wait()
    (disk / "journal.ballast").unlink()
    fill(disk)
    async with running(disk) as journal:
        assert await read_all(journal, JOB) == heavy(0, 10)
        assert journal.notice is None
        journal.forget(JOB, lambda: None)
    async with running(disk) as journal:
        assert journal.forgotten == [JOB]


async def test_room_is_found_again_on_a_file_system_that_reports_no_size(disk, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(total=0, free=0))
    reasons = []
    async with running(disk, reasons.append) as journal:
        await append(journal, JOB, []).wait()
        filler = fill(disk)
        await append(journal, JOB, heavy(0, 1)).wait()
        assert "is full" in reasons[0]
        filler.unlink()
        await until(lambda: reasons[-1] is None)
