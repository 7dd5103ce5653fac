import random
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from hive.errors import HiveError
from hive.journal import schema
from hive.journal.owner import FolderInUse
from hive.journal.sqlite import SqliteJournal
from hive.wire.records import Cancel, Items, Open, Record, Results, Retry, Seal
from hive.wire.tasks import Spec
from tests.journal.awaitable import JOB, OTHER, append, ask, read_all, result, running

RECORDS = [result(n, b"precious body %d" % n * 30, (b"subtask%d" % n,)) for n in range(40)]

VERSION_1 = [
    Record("client", 0, Open(Spec("map", "título", "1" * 64, "a.py", blobs=("2" * 64,))), at=1.5),
    Record("client", 1, Items(0, 10, first=3, step=2), b"items"),
    Record("client", 2, Seal(10)),
    Record("drone", 0, Results(0, "d", ((0, 9),), ((9, 10),), (b"s" * 16,)), b"out", ("3" * 64,)),
    Record("home", 0, Cancel(0)),
    Record("home", 1, Retry(1)),
]


async def written(folder):
    async with running(folder) as journal:
        await append(journal, JOB, RECORDS).wait()
    return folder / "journal.sqlite"


def execute(file, script):
    with closing(sqlite3.connect(file)) as database:
        database.executescript(script)


def test_a_folder_serves_one_overlord_at_a_time(tmp_path):
    first = SqliteJournal.open(tmp_path)
    with pytest.raises(FolderInUse, match="--data-dir"):
        SqliteJournal.open(tmp_path)
    first.close()
    SqliteJournal.open(tmp_path).close()


def test_a_folder_that_cannot_be_made_is_a_clear_error(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(HiveError, match="cannot open the journal"):
        SqliteJournal.open(tmp_path / "file")


async def test_a_version_1_journal_is_still_read(tmp_path):
    script = Path(__file__).with_name("version_1.sql").read_text(encoding="utf-8")
    execute(tmp_path / "journal.sqlite", script)
    async with running(tmp_path) as journal:
        assert (journal.notice, journal.forgotten) == (None, [OTHER])
        assert [(job.job, job.idle) for job in journal.recovered] == [(JOB, 60.0)]
        assert await read_all(journal, JOB) == VERSION_1
        assert await ask(journal.items, JOB, 9, 10) == [VERSION_1[1]]
        assert await ask(journal.subtasks, JOB, [b"s" * 16]) == [VERSION_1[3]]
        assert await journal.referenced_blobs() == {digit * 64 for digit in "123"}


async def test_a_newer_release_migrates_and_the_older_then_leaves_it_alone(tmp_path, monkeypatch):
    file = await written(tmp_path)
    with monkeypatch.context() as newer:
        newer.setattr(schema, "MIGRATIONS", [*schema.MIGRATIONS, "CREATE TABLE novelty (x)"])
        async with running(tmp_path) as journal:
            assert await read_all(journal, JOB) == RECORDS
    before = file.read_bytes()
    for _ in range(2):
        with pytest.raises(HiveError, match="upgrade Hive"):
            SqliteJournal.open(tmp_path)
    assert file.read_bytes() == before
    execute(file, "SELECT x FROM novelty")


@pytest.mark.parametrize(
    "spoil",
    [
        lambda file: file.write_bytes(b"not a database" * 100),
        lambda file: file.write_bytes(file.read_bytes()[:20_000]),
        lambda file: file.write_bytes(file.read_bytes().replace(b"subtask7", b"subtask8")),
        lambda file: execute(file, "DELETE FROM records WHERE number = 3"),
        lambda file: execute(file, "DROP TABLE forgotten"),
        lambda file: execute(file, "DROP TABLE subtasks"),
        lambda file: execute(file, "PRAGMA application_id = 7"),
    ],
)
async def test_a_damaged_journal_is_moved_aside_whole(tmp_path, spoil):
    file = await written(tmp_path)
    spoil(file)
    damaged = file.read_bytes()
    async with running(tmp_path) as journal:
        (aside,) = tmp_path.glob("damaged-*")
        assert str(aside) in journal.notice
        assert journal.recovered == []
        await append(journal, OTHER, [result(0)]).wait()
    assert (aside / file.name).read_bytes() == damaged


async def test_damage_found_while_running_stops_the_journal_and_is_set_aside_next(tmp_path):
    file = await written(tmp_path)
    file.write_bytes(file.read_bytes().replace(b"precious body 7", b"precious b0dy 7"))
    with pytest.raises(ExceptionGroup) as caught:
        async with running(tmp_path) as journal:
            await read_all(journal, JOB)
    assert caught.group_contains(HiveError, match="is damaged.*checksum", depth=1)
    async with running(tmp_path) as journal:
        assert "checksum" in journal.notice
    async with running(tmp_path) as journal:
        assert journal.notice is None


async def test_no_changed_byte_gives_wrong_records_or_an_unexplained_error(tmp_path):
    sound = (await written(tmp_path / "sound")).read_bytes()
    places = [place for place, byte in enumerate(sound) if byte]
    chance = random.Random(1)
    for trial, place in enumerate(chance.sample(places, 40) + chance.sample(places[:1500], 20)):
        folder = tmp_path / str(trial)
        folder.mkdir()
        changed = bytes([sound[place] ^ 1 << chance.randrange(8)])
        (folder / "journal.sqlite").write_bytes(sound[:place] + changed + sound[place + 1 :])
        try:
            async with running(folder) as journal:
                assert journal.notice or await read_all(journal, JOB) == RECORDS, place
                await append(journal, OTHER, RECORDS[:1]).wait()
        except* HiveError as group:
            assert "damaged" in str(group.exceptions[0]) or "version" in str(group.exceptions[0])
        for ballast in folder.glob("journal.[br]*"):
            ballast.unlink()
