import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest

from hive.bundle.storage import cache, seal
from hive.errors import NoRoomForJob
from hive.locks import machine_id
from tests.blobs.filling import overwrite
from tests.journal.small_disk import small_disk
from tests.shared_home import nfs_locks, no_locks, on_machine


@pytest.fixture
def drone(tmp_path):
    with ExitStack() as stack:
        yield lambda: stack.enter_context(closing(cache.BundleCache(tmp_path / "cache")))


def fill(desk, bundles, count):
    """Unpacks bundles that were last used long ago, the oldest first. Gives digests and entries."""
    entries = {}
    for number in range(count):
        desk.write({"main.py": f"print({number})"})
        digest = desk.build().digest
        entries[digest] = bundles.unpack(digest, desk.blobs / digest).parent
        os.utime(entries[digest], (number, number))
    return list(entries), list(entries.values())


def test_drones_that_unpack_at_once_all_get_the_whole_bundle(desk, drone):
    desk.write({"main.py": "", **{f"data/{n}": "" for n in range(50)}})
    digest = desk.build("main.py", "data").digest

    def count(bundles):
        return len(os.listdir(bundles.unpack(digest, desk.blobs / digest) / "data"))

    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(count, [drone() for _ in range(6)])) == [50] * 6


@pytest.mark.parametrize("locks", [nfs_locks, no_locks])
def test_an_unpacked_bundle_needs_no_archive_on_any_machine(desk, drone, locks):
    [digest], [entry] = fill(desk, drone(), 1)
    with on_machine("other", locks):
        assert drone().find(digest) == entry / "files"


@pytest.mark.parametrize(
    "damage",
    [
        lambda entry: overwrite(entry / "files/main.py", b"print(7)"),
        lambda entry: overwrite(entry / "files/main.py", b""),
        lambda entry: (entry / "files/main.py").unlink(),
        lambda entry: (entry / "files/main.py").chmod(0o755),
        lambda entry: shutil.rmtree(entry / "files"),
        lambda entry: overwrite(entry / "seal", b""),
        lambda entry: (entry / "seal").unlink(),
    ],
)
def test_a_bundle_that_has_changed_is_not_used_but_unpacked_again(desk, drone, damage):
    bundles = drone()
    [digest], [entry] = fill(desk, bundles, 1)
    assert bundles.find(digest)
    damage(entry)
    assert bundles.find(digest) is None
    assert (bundles.unpack(digest, desk.blobs / digest) / "main.py").read_text() == "print(0)"
    assert bundles.find(digest)


@pytest.mark.parametrize(("name", "later"), [("boot_id", lambda: "next"), ("TRUST_SECONDS", 0)])
def test_damage_that_leaves_no_trace_is_found_after_a_restart_or_a_day(
    desk, drone, monkeypatch, name, later
):
    monkeypatch.setattr(seal, "signature", lambda status: (0, 0, 0, 0))
    bundles = drone()
    [digest], [entry] = fill(desk, bundles, 1)
    overwrite(entry / "files/main.py", bytes(8))
    assert bundles.find(digest), "it should not hash every time"
    monkeypatch.setattr(seal, name, later)
    assert bundles.find(digest) is None


def test_a_bundle_that_does_not_fit_is_that_jobs_trouble_alone(desk, tmp_path):
    desk.write({"main.py": "", "data": "x" * 2**21})
    large, small = desk.build("main.py", "data").digest, desk.build().digest
    with small_disk(tmp_path / "disk", 1) as disk, closing(cache.BundleCache(disk)) as bundles:
        with pytest.raises(NoRoomForJob, match=f"no room .* in {disk}"):
            bundles.unpack(large, desk.blobs / large)
        assert bundles.unpack(small, desk.blobs / small)


def test_a_sweep_removes_the_oldest_that_nobody_uses(desk, drone, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BUNDLES", 3)
    ours, theirs = drone(), drone()
    digests, entries = fill(desk, ours, 5)
    theirs.find(digests[1])
    os.utime(entries[1], (1, 1))
    ours.sweep({digests[0]})
    assert [entry.exists() for entry in entries] == [True, True, False, False, True]


def test_a_sweep_bounds_bytes_but_spares_what_was_just_asked_for(desk, drone, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 1)
    bundles = drone()
    digests, (old, fresh) = fill(desk, bundles, 2)
    bundles.find(digests[1])
    (old.parent / f".abandoned.{machine_id()}.draft").mkdir()
    bundles.sweep(())
    assert set(os.listdir(old.parent)) == {".locks", fresh.name}
    assert os.listdir(old.parent / ".locks") == [fresh.name]


def test_a_machine_that_sees_no_locks_spares_what_another_uses_or_builds(desk, drone):
    ours = drone()
    digests, (used, unused) = fill(desk, ours, 2)
    building, abandoned = (used.with_name(f".{n}.{machine_id()}.draft") for n in "ab")
    building.mkdir()
    abandoned.mkdir()
    os.utime(abandoned, (0, 0))
    with on_machine("other"):
        ours.sweep({digests[0]})  # marks it as in use
        drone().sweep((), make_room=True)
    assert [path.exists() for path in (used, unused, building, abandoned)] == [True, False] * 2
