from pathlib import Path

from hive.runner.client_paths import ClientPaths


def make(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
    return folder


def test_another_checkout_at_the_same_path_supplies_only_what_did_not_ship(tmp_path):
    own = make(tmp_path / "project", "main.py", "data.txt", "mounted/big")
    copy = make(tmp_path / "bundle", "data.txt")
    paths = ClientPaths(str(copy), [(str(own), ".", own.stat().st_ino + 1)])
    assert paths.global_to_drone("__file__", f"{own}/main.py") == f"{copy}/main.py"
    given = own / "data.txt", f"--in={own}/data.txt", own / "mounted/big", Path("/etc")
    assert paths.to_drone(given) == (copy / "data.txt", f"--in={copy}/data.txt", *given[2:])
    assert paths.to_client({"read": copy / "data.txt"}) == {"read": own / "data.txt"}


def test_nothing_is_redirected_on_a_drone_that_sees_the_very_folder(tmp_path):
    own, copy = make(tmp_path / "project", "data.txt"), make(tmp_path / "bundle", "data.txt")
    paths = ClientPaths(str(copy), [(str(own), ".", own.stat().st_ino)])
    assert paths.global_to_drone("__file__", f"{own}/main.py") == f"{own}/main.py"
    assert paths.to_drone(own / "data.txt") == own / "data.txt"


def test_a_windows_clients_paths_work_here_and_go_back_as_they_came(tmp_path, monkeypatch):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/in").touch()
    monkeypatch.chdir(tmp_path)
    paths = ClientPaths(str(tmp_path), [(r"C:\Lab", ".", 1)], backslashes=True)
    given = [r"data\in", r"--out=.\data\new.csv", r"C:\Lab\data\in"]
    here = ["data/in", "--out=./data/new.csv", f"{tmp_path}/data/in"]
    assert paths.to_drone(given.copy()) == here
    assert paths.to_client(here) == given
    assert paths.to_drone("c:/lab/data/in") == here[2]
    for text in (r"data\.csv", r"data\n", r"data\w+.csv", r"\d", r".\.", r"no\in.txt", r"C:\Labs"):
        assert paths.to_drone(text) == text
