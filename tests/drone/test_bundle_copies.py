import os
import shutil

import pytest

from hive.bundle.storage import seal
from hive.drone.processes import bundle_copies
from hive.drone.processes.bundle_copies import BundleCopies

FILES = {f"d{n % 3}/f{n}": str(n) for n in range(120)}


def unpacked(folder, files):
    for name, text in files.items():
        (path := folder / seal.FILES / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        os.utime(path, (len(str(folder)),) * 2)
    (folder / seal.FILES / "empty").mkdir()
    seal.seal(folder)
    return folder / seal.FILES


def described(root):
    def describe(path):
        status = path.lstat()
        return status.st_mode, path.is_file() and (path.read_text(), status.st_mtime_ns)

    return {path.relative_to(root): describe(path) for path in [root, *root.rglob("*")]}


def rewrite_unseen(copy):
    before = (copy / "d0/f0").stat()
    while (copy / "d0/f0").stat().st_ctime_ns == before.st_ctime_ns:
        (copy / "d0/f0").write_text("9")
        os.utime(copy / "d0/f0", ns=(before.st_atime_ns, before.st_mtime_ns))


def replace_by_link(copy):
    (copy / "d1").rename(copy.with_name("elsewhere"))
    (copy / "d1").symlink_to(copy.with_name("elsewhere"))


@pytest.mark.parametrize("edit", [{}, {"d2/f2": "edited", "new/f": "new"}])
@pytest.mark.parametrize(
    "mischief",
    [
        lambda copy: None,
        rewrite_unseen,
        replace_by_link,
        lambda copy: (copy / "d0/f3").unlink(),
        lambda copy: (copy / "empty/left").write_text("x"),
        lambda copy: (copy / "d0/__pycache__").mkdir(),
        lambda copy: (copy / "d1").chmod(0o700),
    ],
)
def test_a_reused_copy_is_as_a_new_one(tmp_path, mischief, edit):
    copies, first, second = BundleCopies(), tmp_path / "1/bundle", tmp_path / "2/bundle"
    bundle = unpacked(tmp_path / "old", FILES | {"gone": "x"})
    copies.make(bundle, first)
    with open(first / "d2/f5") as untouched:
        mischief(first)
        copies.release(first, tmp_path / "spare")
        bundle = unpacked(tmp_path / "edited", FILES | edit) if edit else bundle
        copies.make(bundle, second)
        assert os.path.samestat(os.fstat(untouched.fileno()), (second / "d2/f5").stat())
    assert described(second) == described(bundle)


def test_spare_copies_are_bounded_and_one_that_has_gone_is_no_trouble(tmp_path, monkeypatch):
    monkeypatch.setattr(bundle_copies, "MAX_SPARES", 2)
    copies, bundle = BundleCopies(), unpacked(tmp_path / "entry", FILES)
    for n in range(4):
        copies.make(bundle, tmp_path / f"{n}/bundle")
    for n in range(4):
        copies.release(tmp_path / f"{n}/bundle", tmp_path / f"spare-{n}")
    assert sorted(path.name for path in tmp_path.glob("spare-*")) == ["spare-2", "spare-3"]
    shutil.rmtree(tmp_path / "spare-2")
    copies.make(bundle, tmp_path / "5/bundle")
    assert described(tmp_path / "5/bundle") == described(bundle)
    monkeypatch.setattr(bundle_copies, "SPARE_SECONDS", -1)
    copies.sweep()
    assert not list(tmp_path.glob("spare-*"))
