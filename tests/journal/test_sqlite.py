import os
import random
import subprocess
import sys

import pytest
import trio
from msgspec.structs import replace

from hive import limits
from hive.journal import writer
from hive.journal.sqlite import SqliteJournal
from hive.wire.checkpoints import Checkpoint, CheckpointVersion
from hive.wire.records import Items, Open, Record, Results
from hive.wire.tasks import Spec
from tests.journal.awaitable import (
    JOB,
    OTHER,
    append,
    ask,
    items,
    read_all,
    result,
    running,
    until,
)


@pytest.fixture
def patient(monkeypatch):
    """After the first commit, only urgent appends cause another."""
    monkeypatch.setattr(writer, "COMMIT_SECONDS", 1000)


async def test_records_come_back_after_a_restart(tmp_path):
    records = [items(0, 0, 5), result(2**62, b"body", origin="dr\udcffone"), result(0)]
    async with running(tmp_path) as journal:
        assert (journal.recovered, journal.forgotten, journal.notice) == ([], [], None)
        await append(journal, JOB, records).wait()
    async with running(tmp_path) as journal:
        ((job, heads, *_),) = journal.recovered
        assert (job, heads) == (JOB, [replace(record, body=b"") for record in records])
        assert await read_all(journal, JOB) == records
        assert await read_all(journal, OTHER) == []


async def test_only_the_newest_checkpoint_and_its_blob_are_kept(tmp_path):
    def checkpoint(task, number):
        version = CheckpointVersion(0, 0, number, b"")
        return Checkpoint(bytes([task]) * 8, version, 1, blob=f"{task:032x}{number:032x}")

    async def put(checkpoint):
        stored = trio.Event()
        journal.put_checkpoint(JOB, checkpoint, stored.set)
        await stored.wait()

    released = set()
    async with running(tmp_path, on_deleted=released.update) as journal:
        await append(journal, JOB, [result(0)]).wait()
        await put(checkpoint(1, 1))
        await put(checkpoint(2, 1))
        journal.drop_checkpoint(JOB, checkpoint(2, 1).task)
        journal.put_checkpoint(JOB, checkpoint(1, 2), lambda: None)
        await put(checkpoint(1, 3))
        assert await journal.referenced_blobs() == {checkpoint(1, 3).blob}
        await until(lambda: len(released) == 3)
    assert checkpoint(1, 3).blob not in released
    async with running(tmp_path, on_deleted=released.update) as journal:
        assert journal.recovered[0].checkpoints == [checkpoint(1, 3)]
        journal.drop(JOB)
        await until(lambda: checkpoint(1, 3).blob in released)


async def test_reads_wait_for_no_commit_and_cancelling_commits(tmp_path, patient):
    async with running(tmp_path) as journal:
        await append(journal, JOB, [result(0)]).wait()
        safe = append(journal, JOB, [result(1, b"waiting")], urgent=False)
        assert await read_all(journal, JOB) == [result(0), result(1, b"waiting")]
        assert not safe.is_set()
    async with running(tmp_path) as journal:
        assert len(await read_all(journal, JOB)) == 2


async def test_an_urgent_append_takes_earlier_ones_with_it_in_order(tmp_path, patient):
    async with running(tmp_path) as journal:
        order = []
        for number in range(100):
            journal.append(JOB, [result(number)], lambda n=number: order.append(n), False)
        await append(journal, OTHER, []).wait()
        assert order == list(range(100))


async def test_a_lone_unhurried_append_is_committed(tmp_path):
    async with running(tmp_path) as journal:
        for number in range(5):
            await append(journal, JOB, [result(number)], urgent=False).wait()
        assert await read_all(journal, JOB) == [result(number) for number in range(5)]


async def test_pages_are_about_a_batch_and_the_last_cursor_finds_later_records(tmp_path):
    async with running(tmp_path) as journal:
        await append(journal, JOB, [result(n, bytes(2**19)) for n in range(3)]).wait()
        first = await ask(journal.read, JOB, 0, {})
        second = await ask(journal.read, JOB, first.cursor, {})
        append(journal, JOB, [result(3)])
        third = await ask(journal.read, JOB, second.cursor, {})
    pages = [([r.number for r in page.records], page.last) for page in (first, second, third)]
    assert pages == [([0, 1], False), ([2], True), ([3], True)]


def random_record(chance):
    number = chance.randrange(40)
    if chance.random() < 0.5:
        start = chance.randrange(100)
        return items(number, start, start + chance.choice([0, 1, 5, 60]))
    subtasks = tuple(bytes([n]) * 16_000 for n in chance.sample(range(9), 2))
    return result(number, chance.randbytes(5), subtasks, (f"{chance.randrange(99):064x}",))


async def assert_agrees(journal, job, records, chance):
    skip = {"drone": ((5, 20),)}
    unskipped = [r for r in records if not (r.origin == "drone" and 5 <= r.number < 20)]
    assert await read_all(journal, job, skip) == unskipped
    start = chance.randrange(100)
    overlapping = [
        r
        for r in records
        if isinstance(r.head, Items) and r.head.start < start + 9 and r.head.stop > start
    ]
    found = await ask(journal.items, job, start, start + 9)
    assert found == sorted(overlapping, key=lambda r: r.head.start)[: limits.BATCH_TASKS]
    ids = [bytes([n]) * 16_000 for n in chance.sample(range(12), 2)]
    naming = [r for r in records if isinstance(r.head, Results) and {*ids} & {*r.head.subtasks}]
    assert await ask(journal.subtasks, job, ids) == naming


@pytest.mark.parametrize("seed", range(4))
async def test_reads_agree_with_a_list_wherever_the_records_are(tmp_path, patient, seed):
    chance = random.Random(seed)
    model = {JOB: {}, OTHER: {}}
    for _ in range(3):
        async with running(tmp_path) as journal:
            for _ in range(40):
                job = chance.choice([JOB, OTHER])
                if chance.random() < 0.06:
                    journal.forget(job, lambda: None)
                    model[job] = {}
                else:
                    records = [random_record(chance) for _ in range(3)]
                    append(journal, job, records, urgent=chance.random() < 0.2)
                    for record in records:
                        model[job].setdefault((record.origin, record.number), record)
                await assert_agrees(journal, job, list(model[job].values()), chance)
                blobs = {b for held in model.values() for r in held.values() for b in r.blobs}
                assert await journal.referenced_blobs() == blobs


async def test_a_job_refers_to_its_bundle_and_shared_values(tmp_path):
    spec = Spec("run", "title", bundle="1" * 64, script="a.py", blobs=("2" * 64,))
    async with running(tmp_path) as journal:
        await append(journal, JOB, [Record("client", 0, Open(spec))]).wait()
        assert await journal.referenced_blobs() == {"1" * 64, "2" * 64}


async def test_forgetting_gives_the_space_back(tmp_path):
    def size():
        return sum(path.stat().st_size for path in tmp_path.glob("journal.sqlite*"))

    async with running(tmp_path) as journal:
        records = [result(n, bytes(10_000), (os.urandom(16),)) for n in range(1000)]
        await append(journal, JOB, records).wait()
        await append(journal, OTHER, [result(0)]).wait()
        assert size() > 10**7
        journal.forget(JOB, lambda: None)
        await until(lambda: size() < 10**5)
    async with running(tmp_path) as journal:
        assert ([job.job for job in journal.recovered], journal.forgotten) == ([OTHER], [JOB])


async def test_a_dropped_job_is_not_forgotten_and_can_come_back(tmp_path):
    async with running(tmp_path) as journal:
        await append(journal, JOB, [result(0), result(1)]).wait()
        journal.drop(JOB)
        await append(journal, JOB, [result(1)]).wait()
    async with running(tmp_path) as journal:
        assert (await read_all(journal, JOB), journal.forgotten) == ([result(1)], [])


async def test_a_jobs_blobs_are_listed_in_pages(tmp_path):
    digests = [f"{n:064x}" for n in range(3000)]
    async with running(tmp_path) as journal:
        await append(journal, JOB, [replace(result(0), blobs=tuple(digests))]).wait()
        await append(journal, OTHER, [replace(result(0), blobs=("f" * 64,))]).wait()
        pages = [await ask(journal.blobs, JOB, "")]
        while pages[-1]:
            pages.append(await ask(journal.blobs, JOB, pages[-1][-1]))
    assert len(pages) > 2
    assert [digest for page in pages for digest in page] == digests


async def test_only_the_newest_forgotten_jobs_are_remembered(tmp_path, monkeypatch):
    monkeypatch.setattr("hive.limits.FORGOTTEN_JOBS", 3)
    async with running(tmp_path) as journal:
        for name in "edcbba":
            journal.forget(name * 12, lambda: None)
    async with running(tmp_path) as journal:
        assert journal.forgotten == [name * 12 for name in "cba"]


async def test_idle_time_counts_only_while_the_overlord_runs(tmp_path, monkeypatch):
    class Clock:
        now = 0.0

        def monotonic(self):
            return self.now

    monkeypatch.setattr(writer, "time", clock := Clock())
    for job in (JOB, OTHER):
        async with running(tmp_path) as journal:
            await append(journal, job, [result(0)]).wait()
            clock.now += 100
        clock.now += 5000
    async with running(tmp_path) as journal:
        assert [job.idle for job in journal.recovered] == [200, 100]


WRITER = """
import sys, trio
from tests.journal.awaitable import JOB, append, result, running

async def main():
    async with running(sys.argv[1]) as journal:
        for number in range(2000):
            await append(journal, JOB, [result(number, bytes(5000))]).wait()
            print(number, flush=True)

trio.run(main)
"""


def test_what_was_acknowledged_survives_a_kill(tmp_path, request):
    command = [sys.executable, "-c", WRITER, tmp_path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=request.config.rootpath) as writer:
        acknowledged = [int(writer.stdout.readline()) for _ in range(30)]
        writer.kill()
        acknowledged += map(int, writer.stdout)
    journal = SqliteJournal.open(tmp_path)
    journal.close()
    numbers = [record.number for record in journal.recovered[0].records]
    assert numbers[: len(acknowledged)] == acknowledged
    assert journal.notice is None


async def test_a_checkpoint_is_not_lost_behind_the_heavy_records_of_another_job(tmp_path):
    checkpoint, stored = Checkpoint(bytes(8), CheckpointVersion(0, 0, 1, b""), 1), trio.Event()
    journal = SqliteJournal.open(tmp_path)
    append(journal, OTHER, [result(n, bytes(2**20)) for n in range(5)])
    append(journal, JOB, [result(0)])
    journal.put_checkpoint(JOB, checkpoint, stored.set)
    async with trio.open_nursery() as nursery:
        await nursery.start(journal.run, lambda reason: None, lambda digests: None)
        await stored.wait()
        nursery.cancel_scope.cancel()
    async with running(tmp_path) as journal:
        assert [job.checkpoints for job in journal.recovered] == [[], [checkpoint]]
