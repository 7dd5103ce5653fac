"""What the client keeps on its own disk for `--resume`, and how much of it."""

import os
from pathlib import Path

from hive.cli.commands.resume import history, kept, written
from hive.cli.commands.resume.fingerprint import Fingerprint, fingerprint_of
from hive.cli.commands.resume.history import CommandHistory
from hive.cli.commands.resume.kept import JobKeeper, KeptJob
from hive.cli.commands.resume.written import WrittenFiles
from hive.client.core.outcomes import Update
from hive.wire.codec import pack
from hive.wire.records import Record, Report, Results
from hive.wire.tasks import Outcome, Spec, root_id
from tasksupport._values import BlobFolder


def test_a_file_is_traced_back_through_every_job_that_wrote_it(tmp_path, monkeypatch):
    log, made, edited = tmp_path / "log", tmp_path / "made", tmp_path / "line\nbreak"
    for entry in ((made, None, "a"), (made, "a", "b"), (edited, "mine", "c"), (edited, "c", "d")):
        WrittenFiles(log, "items").add(*entry)
    read = WrittenFiles(log, "items")
    assert [read.original(made, digest) for digest in ("a", "b", "c")] == [None, None, "c"]
    assert read.original(edited, "d") == "mine"
    assert read.paths_with_these_items() == {made, edited}
    assert not WrittenFiles(log, "other items").paths_with_these_items()
    monkeypatch.setattr(written, "LOG_BYTES", log.stat().st_size - 1)
    read.renew()
    assert WrittenFiles(log, "items").paths_with_these_items() == {edited}


def test_the_list_of_items_is_data_only_if_tasks_may_read_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def changes(code, *words):
        Path("job.py").write_text(code)
        before, after = (
            fingerprint_of(
                Spec("map", "", "0" * 64, "job.py"),
                BlobFolder(""),
                {tmp_path / "job.py": "same", tmp_path / "list.txt": digest},
                WrittenFiles(tmp_path / "log", ""),
                [],
                Path("list.txt"),
                words,
            )
            for digest in ("old", "new")
        )
        return after.differences(before)

    assert not changes("# Run it with: hive map --lines list.txt job.py")
    assert changes("open('list.txt')") == changes("", "--all=list.txt") == {b"list.txt"}


def test_the_oldest_notes_are_deleted(monkeypatch):
    monkeypatch.setattr(history, "NOTES", 2)
    notes = CommandHistory("command", "items")
    for age, job in enumerate("abc"):
        notes.add(job, Fingerprint("", {}, frozenset()))
        os.utime(next(history._folder().glob(f"*.{job}")), (age, age))
    assert [job for job, _ in notes.jobs()] == ["c", "b"]


def keep(job, values, *contents):
    notices = []
    keeper = JobKeeper(job, values, notices.append)
    for number, content in enumerate(contents):
        outcome = Outcome(root_id(number), blobs=(values.add(content),))
        report, head = Report(outcomes=(outcome,)), Results(0, "drone", ((number, number + 1),))
        record = Record("origin", number, head, pack(report), outcome.blobs)
        keeper.on_update(Update(record, report, [outcome]))
    keeper.close()
    return notices


def test_kept_results_are_bounded_and_damaged_ones_are_not_reused(tmp_path, monkeypatch):
    monkeypatch.setattr(kept, "KEPT_BYTES", 25_000)
    values, later = BlobFolder(tmp_path / "blobs"), BlobFolder(tmp_path / "later")
    assert not keep("old", values, b"o" * 10_000)
    (notice,) = keep("new", values, *(bytes([n]) * 10_000 for n in range(3)))
    assert "no more results are kept" in notice.text
    assert not KeptJob("old", later).exists()
    job = KeptJob("new", later)
    first, second = (update.record.blobs[0] for update in job.updates())
    (kept._parent() / "new" / second).write_bytes(b"damaged")
    assert job.restore({first}) and not job.restore({second})
    records = kept._parent() / "new/records"
    os.truncate(records, records.stat().st_size - 1)
    assert len(list(job.updates())) == 1


def test_a_history_that_cannot_be_read_has_no_jobs():
    history._folder().parent.mkdir(parents=True, exist_ok=True)
    history._folder().touch()
    assert list(CommandHistory("command", "items").jobs()) == []
