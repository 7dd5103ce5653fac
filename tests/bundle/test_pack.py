"""Format 2: how files are divided among blobs, and when they are read again."""

import hashlib
import json
import os
import random
import shutil
import time
from types import SimpleNamespace

import pytest

from hive import settings
from hive.bundle import snapshot
from hive.bundle.choosing import memo
from hive.bundle.scanning import scan
from hive.bundle.storage import pack, part_cache
from hive.bundle.storage.archive import MANIFEST
from hive.bundle.storage.unpack import parts_of, unpack
from hive.errors import HiveError


@pytest.fixture
def large(desk):
    chance = random.Random(1)
    files = {f"data/{n % 7}/{n}.bin": chance.randbytes(20_000) for n in range(200)}
    files |= {"data/large": chance.randbytes(2**20), "main.py": b"import helper", "helper.py": b""}
    desk.write(files)
    time.sleep(0.02)  # files of this very tick of the clock are not cached
    return files


@pytest.fixture
def opened(monkeypatch):
    paths, real = [], pack.open_source
    for module in (pack, scan):
        monkeypatch.setattr(module, "open_source", lambda path: paths.append(path) or real(path))
    return paths


def content(desk, bundle):
    root = desk.unpack(bundle.digest)
    files = (path for path in root.rglob("*") if path.is_file() and path.name != MANIFEST)
    return {path.relative_to(root).as_posix(): path.read_bytes() for path in files}


def test_every_file_arrives_and_has_its_hash(desk, large):
    for _ in ("packed", "from the cache"):
        shutil.rmtree(desk.blobs, ignore_errors=True)
        shutil.rmtree(desk.folder.parent / "drone", ignore_errors=True)
        bundle = desk.build("main.py", "data")
        assert content(desk, bundle) == large
        assert bundle.files == {
            desk.folder / name: hashlib.sha256(data).hexdigest() for name, data in large.items()
        }
        assert bundle.files[desk.folder / "data/large"] in bundle.parts
        assert set(parts_of(desk.blobs / bundle.digest)) == set(bundle.parts)


@pytest.mark.parametrize("name", ["helper.py", "data/3/3.bin", "data/new"])
def test_an_edit_changes_one_small_part(desk, large, name):
    before = desk.build("main.py", "data")
    desk.write({name: "X = 1"})
    after = desk.build("main.py", "data")
    [new] = set(after.parts) - set(before.parts)
    assert len(after.parts) > 8
    assert (desk.blobs / new).stat().st_size <= pack.PART_BYTES


def test_the_number_of_blobs_is_bounded():
    files = [
        SimpleNamespace(name=f"{n}.{'py' if n % 2 else 'bin'}", size=2**20 + n) for n in range(2000)
    ]
    own, parts = pack.divide(files)
    assert (len(own), len(parts)) == (64, 64)
    assert sorted(f.name for group in (own, *parts) for f in group) == sorted(f.name for f in files)


def test_unchanged_files_are_not_read_again(desk, large, opened, monkeypatch):
    monkeypatch.setattr(memo, "WORTH_SAVING_SECONDS", 0)
    first = desk.build("main.py", "data")
    opened.clear()
    assert desk.build("main.py", "data").digest == first.digest
    assert set(map(os.path.basename, opened)) == {"main.py"}


def test_an_edit_that_keeps_size_and_time_is_seen(desk, large, monkeypatch):
    monkeypatch.setattr(memo, "WORTH_SAVING_SECONDS", 0)
    desk.write({f"m{n}.py": "" for n in range(5)})
    for n in range(5):
        desk.write({"helper.py": f"import m{n}"})
        os.utime("helper.py", (1, 1))
        shipped = content(desk, desk.build("main.py", "data"))
        assert shipped["helper.py"] == f"import m{n}".encode() and f"m{n}.py" in shipped


def test_on_a_disk_with_whole_seconds_a_fresh_file_is_not_cached(desk, large, monkeypatch):
    second = time.time_ns() // 10**9 * 10**9
    monkeypatch.setattr(time, "time_ns", lambda: second + 10**9)
    monkeypatch.setattr(memo, "WORTH_SAVING_SECONDS", 0)

    def coarse(status):
        fields = {name: getattr(status, name) for name in ("st_ino", "st_size", "st_mode")}
        return SimpleNamespace(**fields, st_mtime_ns=second, st_ctime_ns=second)

    real, real_of_open = snapshot.status_of, os.fstat
    monkeypatch.setattr(snapshot, "status_of", lambda path: real(path) and coarse(real(path)))
    monkeypatch.setattr(pack, "os", SimpleNamespace(fstat=lambda fd: coarse(real_of_open(fd))))
    desk.write({"m1.py": "", "m2.py": ""})
    for name in ("m1", "m2"):
        desk.write({"helper.py": f"import {name}"})
        shipped = content(desk, desk.build("main.py", "data"))
        assert shipped["helper.py"] == f"import {name}".encode() and f"{name}.py" in shipped


@pytest.mark.parametrize("kind", ["packed/*[!n]", "packed/*.json", "scanned/*"])
def test_a_damaged_cache_is_passed_over(desk, large, kind, monkeypatch):
    monkeypatch.setattr(memo, "WORTH_SAVING_SECONDS", 0)
    desk.build("main.py", "data")
    shutil.rmtree(desk.blobs)
    damaged = list(settings.folders().cache.glob(kind))
    assert damaged
    for path in damaged:
        path.write_bytes(bytes(path.stat().st_size))
    assert content(desk, desk.build("main.py", "data")) == large


def test_the_cache_is_bounded(desk, large, monkeypatch):
    monkeypatch.setattr(part_cache, "MAX_PARTS", 3)
    desk.build("main.py", "data")
    assert len(os.listdir(settings.folders().cache / "packed")) == 2 * 3


GOOD = {"version": 2, "path": [], "cwd": ".", "folders": [], "parts": [], "large": []}


@pytest.mark.parametrize(
    ("fields", "rest", "cause"),
    [
        ({}, b'["../x", 1, false]\nx', "not a path inside"),
        ({}, b'["a", 1, false]\nx["a/b", 1, false]\nx', "clash"),
        ({}, b'["%s", 0, false]\n' % MANIFEST.encode(), "clash"),
        ({}, b'["a", 2, false]\nx', "cut short"),
        ({}, b'["a", -1, false]\n', "too large"),
        ({}, b'["a", 99999999999, false]\n', "too large"),
        ({}, b'{"a": 1}\n', "damaged"),
        ({"folders": ["/x"]}, b"", "not a path inside"),
        ({"parts": ["../secret"]}, b"", "incomplete"),
        ({"large": [["a", "../secret", False]]}, b"", "incomplete"),
        ({"parts": ["0" * 64]}, b"", "No such file"),
        ({"version": 3}, b"", "format 3"),
    ],
)
def test_an_unsafe_bundle_is_refused_and_leaves_nothing(tmp_path, fields, rest, cause):
    (folder := tmp_path / "drone").mkdir()
    (folder / "bundle").write_bytes(json.dumps(GOOD | fields).encode() + b"\n" + rest)
    with pytest.raises(HiveError, match=cause):
        unpack(folder / "bundle", folder / "into")
    assert os.listdir(folder) == ["bundle"]
