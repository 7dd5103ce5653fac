"""Where the files of a job land, whatever names a drone gives them."""

import os
from types import SimpleNamespace

import pytest

from hive.client.session.files.destination import chosen_destination
from hive.client.session.files.saver import FileSaver
from hive.wire.records import Collected, Saved
from hive.wire.tasks import root_id
from tasksupport._values import BlobFolder


class Reader:
    """A saver, with no hive behind it."""

    def __init__(self, top, **options):
        self.notices, self.blobs = [], BlobFolder(top / "blobs")
        session = SimpleNamespace(values=self.blobs, fetch=lambda digests: None)
        job, destination = SimpleNamespace(id="job", session=session), chosen_destination(options)
        self.saver = FileSaver(job, destination, self.notices.append, folder_per_item=False)

    def collect(self, item, name, text, **more):
        path, more = os.fsencode(name), {"mode": 0o644, **more}
        self.saver.collect(Collected(root_id(item), path, "file", data=text.encode(), **more))

    def save(self, item, name, text):
        self.saver.save(Saved(root_id(item), name, self.blobs.add(text.encode())))

    def said(self, words):
        return any(words in notice.text for notice in self.notices)


@pytest.fixture
def here(tmp_path, monkeypatch):
    (tmp_path / "project/.git").mkdir(parents=True)
    monkeypatch.chdir(tmp_path / "project")
    return tmp_path / "project"


def contents(folder):
    return {str(p.relative_to(folder)): p.read_text() for p in folder.rglob("*") if p.is_file()}


@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize(
    "name",
    ["../away/a", "{top}/away/a", "x/../../away/a", "link/a", "pointer", ".git/config", "", ".."],
)
def test_no_name_leads_out_of_the_folder(here, name, in_place):
    (away := here.parent / "away").mkdir()
    (away / "a").write_text("mine")
    for folder in (here, here / "out"):
        folder.mkdir(exist_ok=True)
        (folder / "link").symlink_to(away)
        (folder / "pointer").symlink_to(away / "a")
    reader = Reader(here.parent, out_dir="out", in_place=in_place)
    reader.collect(0, name.format(top=here.parent), "theirs")
    assert sorted(os.listdir(here.parent)) == ["away", "project"]
    assert contents(away) == {"a": "mine"}
    assert not contents(here / ".git")
    is_saved = "theirs" in contents(here).values()
    assert is_saved != bool(reader.saver.unsaved), "it is either kept, or told of"


def test_files_of_one_name_are_all_kept_and_a_second_reading_changes_nothing(here):
    files = [(0, "a"), (1, "b"), (2, "a"), (3, "c")]
    for order in (files, [files[3], files[1], files[0], files[2]]):
        reader = Reader(here.parent, in_place=True)
        for item, text in order:
            reader.collect(item, "x.tar.gz", text)
        assert contents(here) == {"x.tar.gz": "a", "x~2.tar.gz": "b", "x~4.tar.gz": "c"}
        assert reader.saver.in_place == 3
        assert reader.said("different files are named x.tar.gz") and not reader.said("replaced")


def test_a_saved_file_keeps_its_name_and_the_count_is_of_files(here):
    reader = Reader(here.parent, out_dir="out")
    reader.collect(0, "a", "written")
    for item in range(1, 7):
        reader.save(item, "a", f"saved {item}")
    reader.saver.finish()
    assert contents(here / "out") == {"a": "saved 6", "a~1": "written"}
    assert reader.saver.in_out_dir == 2
    assert reader.said("in all, 5 saved files were replaced")


def test_the_logs_of_two_workers_that_begin_alike_stay_apart(here):
    reader = Reader(here.parent, out_dir="out")
    for worker in (0, 1):
        reader.collect(worker, "log", "head ", first_task=root_id(worker))
    for call, worker, offset, text in ((2, 0, 5, "a"), (3, 1, 5, "b"), (4, 1, 6, "c")):
        reader.collect(call, "log", text, first_task=root_id(worker), offset=offset)
    assert contents(here / "out") == {"log": "head a", "log~2": "head bc"}
    reader.collect(5, "log", "after a gap", first_task=root_id(0), offset=99)
    assert reader.saver.unsaved == 1


def test_a_private_file_that_a_task_edits_stays_private(here):
    (here / "secret").write_text("old")
    (here / "secret").chmod(0o600)
    Reader(here.parent, in_place=True).collect(0, "secret", "new", same_mode=True)
    assert contents(here) == {"secret": "new", "hive-out/job/replaced/secret": "old"}
    assert (here / "secret").stat().st_mode & 0o777 == 0o600


def test_a_name_that_is_not_utf8_is_kept(here):
    Reader(here.parent, out_dir="out").collect(0, b"caf\xe9", "x")
    assert os.listdir(b"out") == [b"caf\xe9"]


@pytest.mark.parametrize("writes_too", [False, True])
def test_a_job_that_only_deletes_says_that_the_files_are_still_here(here, writes_too):
    reader = Reader(here.parent)
    reader.saver.collect(Collected(root_id(0), b"a.tmp", "deleted"))
    if writes_too:
        reader.collect(0, "a.tmp.gz", "")
    reader.saver.finish()
    assert reader.said("a.tmp; yours are kept") != writes_too
