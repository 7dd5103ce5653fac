from hashlib import sha256
from pathlib import Path

import pytest

from hive.command import named_files
from hive.command.named_files import NamedFiles
from hive.command.template import read_command
from tasksupport._values import BlobFolder, dump, load

FILES = "data/a.txt data/b.txt data/7.txt data/a_R1.fq data/a_R2.fq runs/a/in/x runs/a/.env out/a"


class Recorder(BlobFolder):
    def attach(self, item, files, folders, own_file, own_content):
        return {name for name, _, _ in files}, set(folders)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    for name in FILES.split():
        (tmp_path / "here" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "here" / name).write_text(name)
    monkeypatch.chdir(tmp_path / "here")


def named(command, own_files=(), travel=True):
    shell = isinstance(command, str)
    template = read_command([command] if shell else command, shell, list)
    return NamedFiles(template, own_files, Path.cwd(), travel)


def sent(files, item, shipped=(), notify=pytest.fail):
    store = Recorder("../blobs")
    files.send_with({Path(name).absolute() for name in shipped}, store, notify)
    data, _ = dump(files.attach(item, 1), store)
    assert load(data, BlobFolder("nowhere")) == (str(item) if isinstance(item, Path) else item)
    loaded = load(data, store)
    return loaded if isinstance(loaded, tuple) else (set(), set())


@pytest.mark.parametrize(
    ("command", "files", "folders"),
    [
        (["cat", "data/{}.txt"], "data/a.txt", ""),
        (["tool", "--in=./data/{}.txt", "-o", "out/{}.new"], "data/a.txt", "out"),
        (["python", "-c", "open('data/{}.txt')"], "data/a.txt", ""),
        (["tool", "runs/{}"], "runs/a/in/x", "runs/a"),
        (["echo", "{}", "/etc/{}"], "", ""),
        ("sort<'data/{}.txt'|uniq>out/{}", "data/a.txt", "out"),
        ("echo >> out/{}", "out/a", ""),
        (["make", "-s", "-j2", "IN=data/{}.txt", "out/{}"], "data/a.txt", "out"),
        ("make -C runs/{} && cat out/{}", "runs/a/in/x out/a", "runs/a"),
        ("cat data/{}_*.fq", "data/a_R1.fq data/a_R2.fq", ""),
        ("cat data/{}_R{1,2}.fq", "data/a_R1.fq data/a_R2.fq", ""),
        ("cat 'data/{}_*.fq'", "", "data"),
        ('echo "$(cat data/{}.txt)"', "data/a.txt", ""),
    ],
)
def test_what_the_filled_in_command_names_travels(command, files, folders):
    assert sent(named(command), "a") == (set(files.split()), set(folders.split()))


def test_a_file_of_the_bundle_or_of_the_drones_folder_does_not_travel():
    assert sent(named("cat data/{}.txt"), "a", shipped=["data/a.txt"])[0] == set()
    assert sent(named("cat data/{}.txt", travel=False), "a")[0] == set()


def test_an_absolute_path_travels_only_from_inside_the_project(tmp_path):
    (tmp_path / "outside").touch()
    assert sent(named(["cat"]), str(tmp_path / "here/data/a.txt"))[0] == {"data/a.txt"}
    assert sent(named(["cat"]), str(tmp_path / "here/../outside"))[0] == set()


def test_the_folder_of_many_items_does_not_travel_with_each():
    items = [Path("data/a.txt"), Path("data/b.txt"), Path("runs/a/in/x")]
    assert sent(named(["tool", "{}", "-d", "{//}"], items), items[0])[0] == {"data/a.txt"}


def test_a_range_stays_one_record_unless_a_number_may_name_something():
    assert not named("echo {} > out/{}.txt").may_name_any(range(10**12))
    assert named("cat data/{}.txt").may_name_any(range(10))


def test_fixed_files_and_folders():
    files = named("cat data/?.txt data/missing > out/a; cp {} runs/a/new/{}")
    assert sorted(files.fixed_files()) == ["data/7.txt", "data/a.txt", "data/b.txt"]
    assert files.fixed_folders() == ("data", "out", "runs/a")


@pytest.mark.parametrize("limit", ["MAX_ITEM_FILES", "MAX_FOLDER_BYTES"])
def test_a_folder_that_is_too_large_stays_with_a_notice(monkeypatch, limit):
    monkeypatch.setattr(named_files, limit, 2)
    notices = []
    assert sent(named(["ls"]), "data", notify=notices.append) == (set(), set())
    assert len(notices) == 1 and "the folder data stays here" in notices[0]


def test_a_folder_travels_with_what_its_links_lead_to_but_without_secrets(tmp_path, monkeypatch):
    (home := tmp_path / "home").mkdir()
    monkeypatch.setenv("HOME", str(home))
    for path in (home / "diary", Path("runs/a/.env.local"), Path("runs/a/.envrc")):
        path.touch()
    for link, target in {"shared": "../../out", "circle": ".", "home": home}.items():
        Path("runs/a", link).symlink_to(target)
    assert sent(named(["ls"]), "runs/a")[0] == {"runs/a/in/x", "runs/a/shared/a"}


def test_a_later_item_takes_a_file_or_folder_as_it_is_by_then():
    class Digests(BlobFolder):
        def attach(self, item, files, *rest):
            return {name: digest for name, digest, _ in files}

    files, store = named(["ls"]), Digests("../blobs")
    files.send_with((), store, pytest.fail)
    expected = {}
    for name, content in [("out/a", b"one"), ("out/a", b"two"), ("out/b", b"new")]:
        Path(name).write_bytes(content)
        expected[name] = sha256(content).hexdigest()
        assert load(dump(files.attach("out", 1), store)[0], store) == expected


def test_a_home_folder_never_travels(monkeypatch):
    monkeypatch.setenv("HOME", str(Path("runs/a").absolute()))
    notices = []
    assert sent(named(["du"]), "runs", notify=notices.append) == (set(), set())
    assert "the folder runs stays here" in notices[0]


@pytest.mark.parametrize(
    ("item", "files", "folders"),
    [
        ("wc -l data/a.txt", "data/a.txt", ""),
        ("sort<'data/b.txt' | uniq > out/a", "data/b.txt", "out"),
        (
            "cat data/a_R*.fq; tar cf a.tar runs/a",
            "data/a_R1.fq data/a_R2.fq runs/a/in/x",
            "runs/a",
        ),
        ("echo 'unclosed", "", ""),
        ("cat /etc/passwd", "", ""),
    ],
)
@pytest.mark.parametrize("command", [["sh", "-c", "{}"], ["nice", "bash", "-ec"]])
def test_what_an_item_that_is_a_command_names_travels(command, item, files, folders):
    assert sent(named(command), item) == (set(files.split()), set(folders.split()))
