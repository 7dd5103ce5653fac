import os
import shutil

import pytest

from hive.errors import JobSetupError
from hive.packages import archive, installed
from hive.packages.files import InstalledFile, fingerprint, installed_files
from hive.packages.installed import installed_packages, installed_versions
from hive.packages.plan import PackagePlan
from tests.packages.made_up import install


@pytest.fixture
def site(tmp_path):
    folder = tmp_path / "entorno de año/lib/python3/site-packages"
    folder.mkdir(parents=True)
    return folder


@pytest.fixture
def read(site, tmp_path):
    def read(python="3.11.0", folders=(site,)):
        packages = installed_packages(folders, python, tmp_path / "cache")
        return PackagePlan("auto", python, installed=packages)

    return read


def needed(plan, name):
    return [package.name for package in plan.with_requirements([name])]


def test_requirements_follow_markers_extras_and_circles(site, read):
    requires = ["Mid.Dle[fast]", "old; python_version < '3.12'", "docs; extra == 'docs'", "absent"]
    install(site, "top", requires=[*requires, "not a requirement!"])
    install(site, "mid-dle", requires=["top", "speed[more]; extra == 'fast'"])
    install(site, "speed", requires=["deep; extra == 'more'"])
    for name in ("old", "docs", "deep"):
        install(site, name)
    assert needed(read("3.11.2"), "top") == ["deep", "mid-dle", "old", "speed", "top"]
    assert needed(read("3.13.0"), "top") == ["deep", "mid-dle", "speed", "top"]


def test_the_parts_of_a_namespace_go_together_but_stray_tests_do_not(site, read):
    install(site, "cloud-a", files={"cloud/a.py": "", "tests/a.py": ""})
    install(site, "cloud-b", files={"cloud/b/__init__.py": ""})
    install(
        site, "other", files={"other.cpython-311.so": "", "tests/b.py": "", "other.libs/x.so": ""}
    )
    assert needed(read(), "cloud-a") == ["cloud-a", "cloud-b"]
    assert read().by_name()["other"].modules == ("other", "tests")


def test_a_package_without_a_record_includes_the_folders_that_it_links_to(site, tmp_path):
    metadata = install(site, "lib", files={"lib/__init__.py": ""})
    (metadata / "RECORD").unlink()
    (tmp_path / "fonts").mkdir()
    (tmp_path / "fonts/a.ttf").touch()
    (site / "lib/fonts").symlink_to(tmp_path / "fonts")
    (site / "lib/circle").symlink_to(site)
    names = {file.name for file in installed_files(metadata) if "dist-info" not in file.name}
    assert names == {"site/lib/__init__.py", "site/lib/fonts/a.ttf"}


def test_an_origin_is_given_for_all_that_the_usual_index_did_not_supply(site, read):
    install(site, "plain")
    install(site, "path", url="file:///x")
    install(site, "git", url="https://lab.test/x.git")
    install(site, "local", "2.1+cu121")
    install(site, "private", metadata="Classifier: Private :: Do Not Upload")
    (install(site, "conda") / "INSTALLER").write_text("conda\n")
    assert [package.name for package in read().installed if not package.origin] == ["plain"]


def test_a_system_package_without_a_record_is_found_and_so_is_one_with_bad_metadata(site, read):
    (site / "Thing-2.0.egg-info").mkdir()
    (site / "Thing-2.0.egg-info/PKG-INFO").write_text("Name: Thing\nVersion: 2.0\n")
    (site / "Thing-2.0.egg-info/top_level.txt").write_text("thing\n")
    (site / "thing").mkdir()
    (site / "thing/__init__.py").touch()
    (site / "~umpy-1.0.dist-info").mkdir()
    (install(site, "damaged") / "METADATA").write_bytes(b"\xff\0")
    (install(site, "garbled") / "entry_points.txt").write_text("[console_scripts]\nno equals sign")
    damaged, garbled, thing = read().installed
    assert (damaged.modules, garbled.modules) == (("damaged",), ("garbled",))
    assert (str(thing), thing.modules, thing.tags) == ("thing 2.0", ("thing",), ("py3-none-any",))
    assert installed_versions([site])["thing"] == "2.0"


def test_an_earlier_folder_hides_a_later_one(site, read, tmp_path):
    install(site, "twice", "1")
    install(tmp_path / "second", "twice", "2")
    assert read(folders=[site, tmp_path / "second"]).by_name()["twice"].version == "1"


def test_the_kept_list_is_bounded_checked_and_follows_installs(site, read, tmp_path, monkeypatch):
    monkeypatch.setattr(installed, "KEPT_LISTS", 2)
    for count, name in enumerate("abc", 1):
        folder = install(site, name)
        assert len(read().installed) == count
    assert len(os.listdir(tmp_path / "cache")) == 2
    for file in (tmp_path / "cache").iterdir():
        file.write_bytes(file.read_bytes().replace(b"1.0", b"7.0"))
    assert {package.version for package in read().installed} == {"1.0"}
    shutil.rmtree(folder)
    assert [*map(str, read().installed)] == ["a 1.0", "b 1.0", "c"]
    (site / "c.py").unlink()
    assert len(read().installed) == 2


def test_a_package_unpacks_as_it_is_installed_now(site, tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "PIECE_BYTES", 2**20)
    files = {"pkg/__init__.py": "", "pkg/gone.py": "", "../../../bin/run": "#!/x/python3\nrest"}
    metadata = install(site, "pkg", files={**files, "../../../share/pkg/año.txt": "text"})
    (site / "pkg/gone.py").unlink()
    (site / "pkg/downloaded later").write_bytes(weights := os.urandom(3 * 2**20))
    (site / "pkg/__pycache__").mkdir()
    (site / "pkg/__pycache__/x.pyc").touch()
    (site / "../../../bin/run").chmod(0o755)
    (packed := tmp_path / "packed").mkdir()
    archive.pack(installed_files(metadata), packed)
    pieces = [file for _, file in archive.pieces_in(packed)]
    assert len(pieces) > 2
    archive.unpack(pieces, tmp_path / "env/site", tmp_path / "env")
    assert sorted(os.listdir(tmp_path / "env/site/pkg")) == ["__init__.py", "downloaded later"]
    assert (tmp_path / "env/site/pkg/downloaded later").read_bytes() == weights
    assert (tmp_path / "env/share/pkg/año.txt").read_text() == "text"
    assert (tmp_path / "env/bin/run").read_text() == "#!/usr/bin/env python\nrest"
    assert os.access(tmp_path / "env/bin/run", os.X_OK)


def test_equal_installs_are_the_same_blobs(tmp_path):
    digests = []
    for user in ("ana", "ben"):
        (packed := tmp_path / f"{user}-packed").mkdir()
        archive.pack(installed_files(install(tmp_path / user, "pkg")), packed)
        digests.append([digest for digest, _ in archive.pieces_in(packed)])
    assert digests[0] == digests[1]


def test_the_fingerprint_changes_with_a_file_but_not_with_bytecode(site):
    metadata = install(site, "pkg", files={"pkg/__init__.py": "a"})
    before = fingerprint(installed_files(metadata))
    (site / "pkg/__pycache__").mkdir()
    (site / "pkg/__pycache__/x.pyc").touch()
    assert fingerprint(installed_files(metadata)) == before
    (site / "pkg/__init__.py").write_text("ab")
    assert fingerprint(installed_files(metadata)) != before


@pytest.mark.parametrize("name", ["site/../x", "site//x", "other/x", "site"])
def test_an_archive_cannot_write_elsewhere(tmp_path, name):
    (packed := tmp_path / "packed").mkdir()
    archive.pack([InstalledFile(name, __file__, os.stat(__file__))], packed)
    with pytest.raises(JobSetupError, match="not a file of a package"):
        archive.unpack(packed.iterdir(), tmp_path / "env/site", tmp_path / "env")
    assert os.listdir(tmp_path) == ["packed"]
