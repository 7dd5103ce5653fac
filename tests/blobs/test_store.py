import hashlib
import os
import shutil
import time

import pytest

from hive import limits
from hive.blobs import checked
from hive.blobs.store import BlobStore, Condition, DamagedBlob, NoRoom
from tests.blobs.filling import overwrite, put
from tests.journal.small_disk import small_disk


def age(path, seconds):
    os.utime(path, (time.time() - seconds,) * 2)


def put_aged(store, data, seconds):
    digest = put(store, data)
    age(store.path(digest), seconds)
    return digest


@pytest.mark.parametrize("size", [0, 1, 2**18, 2**20 + 1])
@pytest.mark.parametrize("durable", [True, False])
def test_content_is_stored_under_its_sha256(tmp_path, size, durable):
    data = os.urandom(size)
    digest = hashlib.sha256(data).hexdigest()
    store = BlobStore(tmp_path, None, durable)
    assert not store.has([digest])
    put(store, data)
    assert store.has([digest])
    assert os.listdir(store.folder) == [digest]
    assert store.path(digest).read_bytes() == data


def test_a_name_that_is_no_digest_has_no_path(tmp_path):
    with pytest.raises(ValueError, match="digest"):
        BlobStore(tmp_path, None, False).path("../key")


def test_bad_input_is_refused_and_leaves_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "BLOB_BYTES", 10)
    store = BlobStore(tmp_path / "blobs", None, False)
    with pytest.raises(NoRoom, match="larger than the 10 bytes"):
        put(store, bytes(11))
    with pytest.raises(DamagedBlob), store.draft(5) as draft:
        draft.write(memoryview(b"wrong"))
        draft.publish(hashlib.sha256(b"right").hexdigest())
    assert os.listdir(store.folder) == []


@pytest.mark.parametrize("damaged_after", [1, 2])
def test_a_draft_that_something_else_writes_to_is_refused(tmp_path, damaged_after):
    store = BlobStore(tmp_path, None, False)
    with pytest.raises(DamagedBlob), store.draft(8) as draft:
        for count in (1, 2):
            draft.write(memoryview(b"half"))
            if count == damaged_after:
                [path] = tmp_path.iterdir()
                overwrite(path, b"HALF" * count)
        draft.publish(hashlib.sha256(b"halfhalf").hexdigest())
    assert os.listdir(tmp_path) == []


def test_a_draft_whose_time_alone_has_changed_is_stored(tmp_path):
    store, digest = BlobStore(tmp_path, None, False), hashlib.sha256(b"whole").hexdigest()
    with store.draft(5) as draft:
        draft.write(memoryview(b"whole"))
        age(*tmp_path.iterdir(), 10)
        draft.publish(digest)
    assert store.has([digest])


def test_a_full_disk_says_so_and_leaves_nothing(tmp_path):
    with small_disk(tmp_path / "disk", 1) as disk:
        store = BlobStore(disk, None, True)
        with pytest.raises(NoRoom, match="disk is full"):
            put(store, bytes(2**21))
        with pytest.raises(NoRoom, match="disk is full"), store.draft(0) as draft:
            draft.write(memoryview(bytes(2**21)))
        assert os.listdir(disk) == []


def test_a_cleared_cache_folder_comes_back(tmp_path):
    store = BlobStore(tmp_path / "blobs", 0, False)
    shutil.rmtree(store.folder)
    store.sweep((), 0)
    assert store.has([put(store, b"again")])


def test_sweeping_evicts_the_least_recently_used_until_the_rest_fit(tmp_path):
    store = BlobStore(tmp_path, 300, False)
    kept, reused, oldest, older, old = (
        put_aged(store, bytes([n]) * 100, 900 - n) for n in range(5)
    )
    store.touch(reused)
    store.sweep({kept}, min_age=60)
    assert set(os.listdir(tmp_path)) == {kept, reused, old}
    assert not store.has([oldest]) and not store.has([older])


def test_with_no_capacity_only_what_is_kept_or_recent_stays(tmp_path):
    store = BlobStore(tmp_path, 0, False)
    kept, recent = put_aged(store, b"kept", 900), put_aged(store, b"recent", 30)
    put_aged(store, b"old", 900)
    put_aged(store, b"", 800)
    store.sweep({kept}, min_age=60)
    assert set(os.listdir(tmp_path)) == {kept, recent}


def test_an_unbounded_store_loses_only_abandoned_drafts(tmp_path):
    store = BlobStore(tmp_path, None, False)
    digest = put_aged(store, b"old", 10**6)
    for name, seconds in ((".abandoned", 10**6), (".in-use", 100), ("not-ours", 10**6)):
        (tmp_path / name).touch()
        age(tmp_path / name, seconds)
    store.sweep((), min_age=0)
    assert set(os.listdir(tmp_path)) == {digest, ".in-use", "not-ours"}


def test_a_clock_that_leaps_forward_does_not_age_a_new_blob(tmp_path, monkeypatch):
    store = BlobStore(tmp_path, 0, False)
    digest = put(store, b"its record is still on the way")
    wall, steady = time.time(), time.monotonic()
    for elapsed, kept in ((0, True), (599, True), (601, False)):
        with monkeypatch.context() as clocks:
            clocks.setattr(time, "time", lambda elapsed=elapsed: wall + 86400 + elapsed)
            clocks.setattr(time, "monotonic", lambda elapsed=elapsed: steady + elapsed)
            store.sweep((), min_age=600)
        assert store.path(digest).exists() == kept


@pytest.mark.parametrize("damage", [b"trUe", b"", b"true and more"])
def test_a_file_that_changed_is_not_trusted_and_a_check_deletes_it(tmp_path, damage):
    store = BlobStore(tmp_path, None, False)
    digest = put(store, b"true")
    overwrite(store.path(digest), damage)
    assert not store.has([digest])
    assert [store.check(digest), store.check(digest)] == [Condition.DAMAGED, Condition.MISSING]
    assert os.listdir(tmp_path) == []


def test_another_process_trusts_a_file_only_once_it_has_hashed_it(tmp_path):
    digest = put(BlobStore(tmp_path, None, False), b"true")
    store = BlobStore(tmp_path, None, False)
    assert not store.has([digest])
    assert store.check(digest) is Condition.SOUND
    assert store.has([digest])


def test_marking_a_blob_as_used_neither_ends_nor_grants_trust(tmp_path, monkeypatch):
    store = BlobStore(tmp_path, None, False)
    sound, damaged = put(store, b"sound"), put(store, b"true")
    overwrite(store.path(damaged), b"fake")
    monkeypatch.setattr("hive.blobs.store.TOUCH_SECONDS", -10)
    changed = store.path(damaged).stat().st_ctime_ns
    while store.path(damaged).stat().st_ctime_ns == changed:
        assert store.has([sound]) and not store.has([damaged])
    assert store.has([sound]) and not store.has([damaged])


def test_trust_is_bounded_in_time_and_in_number(tmp_path, monkeypatch):
    monkeypatch.setattr(checked, "REMEMBERED_BLOBS", 2)
    store = BlobStore(tmp_path, None, False)
    digests = [put(store, bytes([n])) for n in range(3)]
    assert [store.has([digest]) for digest in digests] == [False, True, True]
    later = time.monotonic() + checked.TRUST_SECONDS + 1
    monkeypatch.setattr(time, "monotonic", lambda: later)
    assert not store.has(digests[2:])


def test_drafts_under_way_and_the_journal_have_their_room_counted(tmp_path):
    with small_disk(tmp_path / "disk", 10) as disk:
        cache, overlords = BlobStore(disk, None, False), BlobStore(disk, None, True)
        with cache.draft(7 * 2**20), pytest.raises(NoRoom):
            cache.draft(7 * 2**20)
        cache.draft(7 * 2**20).discard()
        with pytest.raises(NoRoom):
            overlords.draft(7 * 2**20)


def test_deleting_spares_a_blob_that_was_used_meanwhile(tmp_path):
    store = BlobStore(tmp_path, 0, False)
    unused, used = put(store, b"unused"), put(store, b"used")
    chosen_at = time.monotonic()
    assert store.has([used])
    store.delete([unused, used], unused_since=chosen_at)
    assert os.listdir(tmp_path) == [used]
