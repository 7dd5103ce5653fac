"""Names and open files, against mocks of what Windows and macOS document and Wine does not do."""

import os
import unicodedata
from pathlib import Path
from types import SimpleNamespace

import pytest

from hive.bundle.choosing.spellings import Spellings
from hive.client.session.files import local_names
from hive.client.session.files.saved_files import SavedFiles
from hive.system import paths
from hive.system.windows import paths as windows
from tasksupport import _blobs

COMPOSED, DECOMPOSED = (unicodedata.normalize(form, "café") for form in ("NFC", "NFD"))
FORBIDDEN = [
    *(f"a{each}b" for each in '<>:"\\|?*\n\x01\udcff'),
    *("end.", "end ", "...", "CON", "nul.tar.gz", "Com1 .txt", "lpt²", "conin$", "aux.:"),
]


@pytest.mark.parametrize("name", FORBIDDEN)
def test_a_name_that_windows_forbids_gets_one_that_it_allows(monkeypatch, tmp_path, name):
    monkeypatch.setattr(local_names, "why_forbidden", windows.why_forbidden)
    found = local_names.local_name(tmp_path, f"out/{name}", SavedFiles())
    assert found.problem.startswith("Windows")
    assert windows.why_forbidden(found.name.removeprefix("out/")) == ""


@pytest.mark.parametrize("name", ["console", "com10", ".nul", "a.con", " a", "[é] %20;,&^", ".."])
def test_windows_allows_names_that_only_look_odd(name):
    assert windows.why_forbidden(name) == ""


def test_macos_refuses_only_names_that_are_not_utf8(monkeypatch):
    monkeypatch.setattr(paths, "sys", SimpleNamespace(platform="darwin"))
    assert [name for name in FORBIDDEN if paths.why_forbidden(name)] == ["a\udcffb"]


@pytest.mark.parametrize("merges", [False, True])
def test_names_that_the_disk_takes_for_one_are_kept_apart(tmp_path, merges):
    """A link stands for a disk that finds a file by another spelling, as APFS does."""
    files = SavedFiles()
    assert local_names.local_name(tmp_path, f"{COMPOSED}/a", files) == (f"{COMPOSED}/a", "")
    (tmp_path / COMPOSED).mkdir()
    if merges:
        (tmp_path / DECOMPOSED).symlink_to(COMPOSED)
    for last in "ab":
        name, problem = local_names.local_name(tmp_path, f"{DECOMPOSED}/{last}", files)
        assert (name, bool(problem)) == (f"{DECOMPOSED}{'~case2' * merges}/{last}", merges)


def test_a_file_that_is_named_in_two_ways_ships_as_the_disk_spells_it(tmp_path):
    for name in (f"data/{DECOMPOSED}", "alone", "twin", "Twin"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    names = [f"data/{DECOMPOSED}", f"Data/{COMPOSED}", "ALONE", "twin", "Twin"]
    spelled = list(map(Spellings(str(tmp_path), names).of, names))
    assert spelled == [names[0], names[0], *names[2:]]


@pytest.mark.parametrize("there", [b"content", b"damaged"])
def test_a_blob_that_is_open_serves_only_if_it_is_sound(tmp_path, monkeypatch, there):
    def sharing_violation(source, target):
        raise PermissionError(13, "Access is denied")

    store = _blobs.BlobFolder(tmp_path)
    digest = store.add(b"content")
    Path(store.locate(digest)).write_bytes(there)
    monkeypatch.setattr(os, "replace", sharing_violation)
    monkeypatch.setattr(_blobs, "_PAUSES", (0,))
    if there == b"content":
        assert store.add(b"content") == digest
        assert _blobs.is_marked_as_hashed(os.stat(store.locate(digest)))
    else:
        with pytest.raises(PermissionError):
            store.add(b"content")
    assert os.listdir(tmp_path) == [digest]


def test_a_blob_is_stored_once_a_virus_scanner_lets_go(tmp_path, monkeypatch):
    replace = os.replace

    def held_once(source, target):
        monkeypatch.setattr(os, "replace", replace)
        raise PermissionError(13, "it is being used by another process")

    monkeypatch.setattr(os, "replace", held_once)
    digest = _blobs.BlobFolder(tmp_path).add(b"content")
    assert (tmp_path / digest).read_bytes() == b"content"
