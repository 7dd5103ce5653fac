import io
import json
import tarfile
import tempfile
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hive.bundle.storage import unpack as unpacking
from hive.bundle.storage import unpack_tar
from hive.bundle.storage.archive import MANIFEST
from hive.errors import HiveError

GOOD = {"version": 1, "path": [], "cwd": "."}


def tar_of(members, manifest=GOOD):
    first = [(MANIFEST, tarfile.REGTYPE, json.dumps(manifest).encode())] if manifest else []
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w", format=tarfile.GNU_FORMAT) as tar:
        for name, kind, content in [*first, *members]:
            member = tarfile.TarInfo(name)
            member.type, member.size, member.linkname = kind, len(content), ".."
            tar.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


def file(name, content=b"x"):
    return name, tarfile.REGTYPE, content


def attempt(data):
    """The refusal, if any. Either way nothing but read-only files appeared, and only inside."""
    with tempfile.TemporaryDirectory() as scratch:
        archive, into = Path(scratch, "archive"), Path(scratch, "1/2/3/4/into")
        into.parent.mkdir(parents=True)
        archive.write_bytes(data)
        before = set(Path(scratch).rglob("*"))
        try:
            unpacking.unpack(archive, into)
        except HiveError as error:
            assert set(Path(scratch).rglob("*")) == before
            return str(error)
        for path in set(Path(scratch).rglob("*")) - before:
            assert path.is_relative_to(into) and not path.is_symlink()
            assert path.is_dir() or (path.is_file() and not path.stat().st_mode & 0o222)
        return None


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (tar_of([file("../x")]), "not a path inside"),
        (tar_of([file("a/../../x")]), "not a path inside"),
        (tar_of([file("a/" * 200 + "x")]), "not a path inside"),
        (tar_of([("a", tarfile.SYMTYPE, b""), file("a/x")]), "not a plain file"),
        (tar_of([("a", tarfile.LNKTYPE, b"")]), "not a plain file"),
        (tar_of([("a", tarfile.GNUTYPE_SPARSE, b"")]), "not a plain file"),
        (tar_of([file("a"), file("a")]), "clash"),
        (tar_of([file("a"), file("a/b")]), "clash"),
        (tar_of([file(MANIFEST)]), "clash"),
        (tar_of([file("n" * 2**21)]), "oversized header"),
        (tar_of([file("a")], manifest=None), "manifest"),
        (tar_of([], manifest={"version": 3}), "format 3"),
        (tar_of([], manifest={"version": 1}), "incomplete"),
        (tar_of([], manifest={**GOOD, "path": ["../x"]}), "not a path inside"),
        (tar_of([], manifest={**GOOD, "cwd": "/"}), "not a path inside"),
        (tar_of([file("a"), file("b")])[:2048], "cut short"),
        (b"", "empty"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unsafe_archive_is_refused_and_leaves_nothing(data, cause):
    assert cause in attempt(data)


def test_an_absolute_name_is_refused(tmp_path):
    assert "not a path inside" in attempt(tar_of([file(str(tmp_path / "x"))]))
    assert not (tmp_path / "x").exists()


def test_too_many_files_or_bytes_are_refused(monkeypatch):
    monkeypatch.setattr(unpack_tar, "MAX_BYTES", 10)
    monkeypatch.setattr(unpack_tar, "MAX_ENTRIES", 3)
    assert attempt(tar_of([file("a", bytes(5)), file("b", bytes(5))])) is None
    assert "too large" in attempt(tar_of([file("a", bytes(5)), file("b", bytes(6))]))
    assert "more than 3 files" in attempt(tar_of([file(name) for name in "abcdef"]))


names = st.lists(st.sampled_from(["a", "b", "..", ".", "é", "\udcff"]), min_size=1, max_size=3)
kinds = st.sampled_from([b"0", b"0", b"5", b"1", b"2", b"6", b"S", b"x", b"L"])


@given(st.lists(st.tuples(names.map("/".join), kinds, st.just(b"")), max_size=4))
def test_no_mix_of_names_and_kinds_escapes(members):
    refusal = attempt(tar_of(members))
    if all(kind in b"05" for _, kind, _ in members) and any("." in n for n, _, _ in members):
        assert refusal


@given(st.integers(0, 3071), st.binary(min_size=1, max_size=12))
def test_damage_is_refused_or_harmless(offset, noise):
    data = bytearray(tar_of([file("a/b"), file("c")]))
    data[offset : offset + len(noise)] = noise
    refusal = attempt(bytes(data))
    assert refusal is None or refusal.startswith("Cannot unpack")
