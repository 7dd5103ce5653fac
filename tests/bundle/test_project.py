"""What the command form ships of a project."""

import os
import random
import shutil
import subprocess
from pathlib import Path

import pytest

from hive.bundle.build import build, build_for_command
from hive.bundle.choosing import selection
from hive.bundle.storage import archive
from hive.errors import InputError


def ship(desk, *words, shell=False, leave_out=(), **options):
    command = ["sh", "-c", *words] if shell else words
    return build_for_command([command], options, desk.blobs, leave_out=leave_out)


def names(desk, bundle):
    return {os.path.relpath(file, desk.folder) for file in bundle.files}


def test_a_project_ships_less_what_is_ignored_hidden_or_installed(desk):
    kept = {"pyproject.toml", "a.py", "sub/keep.log", "data/small.csv", ".config", "tool"}
    left = [".env", ".idea/x", "a.log", "sub/x.tmp", "data/big.csv", "hive-out/1/x", "notes.md"]
    desk.write(dict.fromkeys([*kept, *left, "env/pyvenv.cfg", "env/x", "__pycache__/a.pyc"], ""))
    desk.write(
        {
            ".gitignore": "*.log\r\ndata/*\r\n!.idea\r\n[z-a]\r\n",
            "sub/.gitignore": "!keep.log\n*.tmp",
            ".hiveignore": "*.md\n!data/small.csv\n!.config\n!.env".encode("utf-16"),
        }
    )
    os.mkdir("empty")
    os.chmod("tool", 0o755)
    os.chdir("sub")
    bundle = ship(desk, "true")
    assert names(desk, bundle) == kept
    root = desk.unpack(bundle.digest)
    assert (root / "empty").is_dir()
    assert [bool((root / name).stat().st_mode & 0o100) for name in ("tool", "a.py")] == [1, 0]


@pytest.mark.skipif(not shutil.which("git"), reason="compares with Git")
@pytest.mark.parametrize("seed", range(12))
def test_ignore_files_mean_what_they_mean_to_git(desk, seed):
    chance = random.Random(seed)
    folders = ["", "a/", "b/", "a/a/", "a/b/", "b/c d/", "a/b/a/"]
    desk.write({folder + name: "" for folder in folders for name in ("x.py", "y.txt", "c", "#e")})
    pieces = ["a", "b", "c", "*", "**", "*.py", "y.*", "?", "[ab]", "c d", "\\#e"]

    def line():
        path = "/".join(chance.choices(pieces, k=chance.choice([1, 1, 2, 3])))
        return chance.choice(["", "", "!", "/", "!/"]) + path + chance.choice(["", "", "/", " "])

    git = ["git", "-c", "core.excludesFile=", "-C", desk.folder]
    subprocess.run([*git, "init", "-q"], check=True)
    for _ in range(8):
        rules = {f"{f}.gitignore": "\n".join(line() for _ in range(4)) for f in ("", "a/", "a/b/")}
        desk.write(rules)
        listed = subprocess.check_output([*git, "ls-files", "-oz", "--exclude-standard"], text=True)
        expected = set(listed.split("\0")) - {"", *rules}
        assert names(desk, ship(desk, "true")) == expected, rules


def test_the_ignore_files_of_a_repository_above_count_unless_they_ignore_it_all(desk):
    desk.write({".git/HEAD": "", ".gitignore": "*.log\nscratch/", "top.txt": ""})
    for folder, expected in [("app", set()), ("scratch/app", {"a.log"})]:
        desk.write({f"{folder}/requirements.txt": "", f"{folder}/a.log": ""})
        os.chdir(desk.folder / folder)
        assert {file.name for file in ship(desk, "true").files} == {"requirements.txt", *expected}


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_an_ignore_file_may_be_saved_as_on_windows(desk, encoding, ending):
    desk.write(dict.fromkeys(["pyproject.toml", "a.log", "keep.log", "año.txt"], ""))
    desk.write({".hiveignore": ending.join(["*.log", "año.txt", "!keep.log"]).encode(encoding)})
    assert names(desk, ship(desk, "true")) == {"pyproject.toml", "keep.log"}


def test_named_files_ship_though_ignored(desk):
    desk.write({"pyproject.toml": "", ".gitignore": "*.yaml\ndata"})
    desk.write(dict.fromkeys(["a.yaml", "b.yaml", "c.yaml", "data/x", ".env", "../up.txt"], ""))
    bundle = ship(desk, "tool", "--config=a.yaml", "b.yaml", "data", "../up.txt", ".")
    assert names(desk, bundle) == {"pyproject.toml", "a.yaml", "b.yaml", "data/x", "../up.txt"}


def test_code_that_lists_ignored_files_gets_a_notice(desk):
    desk.write({"pyproject.toml": "", ".gitignore": "data", "data/x.csv": ""})
    desk.write({"a.py": "import glob\nglob.glob('data/*.csv')\nopen('data/x.csv')"})
    bundle = ship(desk, "python", "a.py")
    assert names(desk, bundle) == {"pyproject.toml", "a.py"}
    assert "--dep data" in bundle.notices[0]
    assert not ship(desk, "python", "a.py", deps=[Path("data")]).notices


@pytest.mark.parametrize("options", [{"project": False}, None])
def test_with_no_project_only_what_is_named_ships(desk, options):
    desk.write(dict.fromkeys(["in.txt", "old.txt", "other.txt", "helper.py", "d/x.csv"], ""))
    desk.write({"run.sh": "python fit.py d/$1.csv # other.txt.", "fit.py": "import helper, numpy"})
    desk.write({"requirements.txt": ""} if options else {})
    bundle = ship(desk, "sh run.sh x <in.txt >old.txt", shell=True, **options or {})
    assert names(desk, bundle) == {"run.sh", "fit.py", "helper.py", "in.txt", "d/x.csv"}
    assert bundle.imports == {"numpy"}


def test_a_home_folder_is_no_project_and_no_link_leads_there(desk, monkeypatch):
    monkeypatch.setenv("HOME", str(desk.folder))
    desk.write({".git/HEAD": "", "private.txt": "", "app/pyproject.toml": ""})
    assert not ship(desk, "true").files
    with pytest.raises(InputError, match="far more than a project"):
        ship(desk, "true", project=str(desk.folder))
    with pytest.raises(InputError, match="is in no project"):
        ship(desk, "true", project=True)
    desk.write({"../home/private.txt": ""})
    monkeypatch.setenv("HOME", str(desk.folder.parent / "home"))
    os.chdir("app")
    os.symlink(desk.folder.parent / "home", "home")
    assert names(desk, ship(desk, "true")) == {"app/pyproject.toml"}


def test_a_script_ships_a_project_only_when_asked(desk):
    desk.write({"pyproject.toml": "", "bin/main.py": "", "other.txt": ""})
    assert names(desk, desk.build("bin/main.py")) == {"bin/main.py"}
    bundle = build(Path("bin/main.py"), {"project": str(desk.folder)}, desk.blobs)
    assert names(desk, bundle) == {"pyproject.toml", "bin/main.py", "other.txt"}
    assert bundle.working == desk.folder


def test_the_files_of_items_are_left_out_unless_named(desk):
    desk.write(dict.fromkeys(["pyproject.toml", "a.txt", "b.txt", "../far/c.txt"], ""))
    items = [Path("a.txt"), Path("b.txt"), Path("../far/c.txt")]
    bundle = ship(desk, "diff", "b.txt", leave_out=items)
    assert names(desk, bundle) == {"pyproject.toml", "b.txt"}
    assert bundle.top == desk.folder.parent


def test_a_large_project_is_told_what_is_large_and_the_advice_works(desk, monkeypatch):
    monkeypatch.setattr(selection, "LARGE_PROJECT_BYTES", 2**20)
    desk.write({"pyproject.toml": "", "out/models/a": bytes(2**20), "out/models/b": bytes(2**20)})
    [notice] = ship(desk, "true").notices
    assert "out/models (2 MiB)." in notice and ".hiveignore" in notice
    os.truncate("out/models/a", archive.MAX_BYTES)
    with pytest.raises(InputError, match=r"out/models \(2.0 GiB\).*\.hiveignore"):
        ship(desk, "true")
    desk.write({".hiveignore": "out/models"})
    assert not ship(desk, "true").notices


PROJECT = {
    "pyproject.toml": "",
    "src/lab/__init__.py": "import json\nfrom . import core",
    "src/lab/core.py": "from typing import TYPE_CHECKING\nif TYPE_CHECKING:\n import only_typed\n"
    "def f():\n import scipy.linalg, wandb",
    "src/lab/train.py": "from lab.core import f\nfrom sklearn import svm\nimport tasksupport",
    "tests/test_lab.py": "import hypothesis",
    "plot.py": "import matplotlib",
    "by_name.py": "import importlib, sys\nimportlib.import_module(sys.argv[1])",
    "wandb/run/log.txt": "",
    "Makefile": "all:\n\t$(PYTHON) plot.py",
}
LAB = {"scipy", "sklearn", "wandb"}


@pytest.mark.parametrize(
    ("line", "imports"),
    [
        ("gzip x", set()),
        ("python -m lab.train --lr 1", LAB),
        ("cd . && nice python -u plot.py | python -c 'import yaml'", {"matplotlib", "yaml"}),
        ("make", {"matplotlib"}),
        ("python by_name.py plot", LAB | {"matplotlib"}),
        ("python -m pytest", LAB | {"matplotlib", "hypothesis", "pytest"}),
    ],
)
def test_imports_are_those_of_the_code_that_the_command_can_reach(desk, line, imports):
    desk.write(PROJECT)
    assert ship(desk, line, shell=True).imports == imports


@pytest.mark.parametrize("line", ["make", "nice /usr/bin/make -j2", "sh build.sh"])
def test_make_finds_the_same_files_out_of_date_as_here(desk, line):
    ages = {"a.in": 2**32, "b.out": 5, "c.in": 1, "d.out": 5, "e.out": 6}
    desk.write({"pyproject.toml": "", "build.sh": "make", **dict.fromkeys(ages, "")})
    for name, seconds in ages.items():
        os.utime(name, (seconds, seconds))
    root = desk.unpack(ship(desk, line, shell=True).digest)
    a, b, c, d, e = ((root / name).stat().st_mtime for name in ages)
    assert c < b == d < e < a < (root / ".hive-bundle.json").stat().st_mtime


def test_touching_a_file_changes_no_bundle_but_that_of_a_build_tool(desk):
    desk.write({"pyproject.toml": "", "a": ""})
    before = ship(desk, "true").digest, ship(desk, "make").digest
    os.utime("a", (1, 1))
    assert ship(desk, "true").digest == before[0]
    assert ship(desk, "make").digest != before[1]


@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("a.py", "import configparser\nconfigparser.ConfigParser().read('data/my.ini')"),
        ("a.py", "import os\nif os.path.exists('data/my.ini'): pass"),
        ("a.sh", "for f in data/*.ini; do echo $f; done"),
        ("a.sh", "test -e data/my.ini && echo yes"),
    ],
)
def test_code_that_can_do_without_an_ignored_file_gets_a_notice(desk, name, code):
    desk.write({"pyproject.toml": "", ".gitignore": "data", "data/my.ini": "", name: code})
    words = "python" if name == "a.py" else "sh", name
    [notice] = ship(desk, *words).notices
    assert "--dep data/my.ini" in notice
    assert not ship(desk, *words, deps=[Path("data/my.ini")]).notices
    assert not ship(desk, *words, "data").notices
    desk.write({".hiveignore": "data/my.ini"})
    assert not ship(desk, *words).notices


def test_an_ignored_file_that_code_only_writes_gets_no_notice(desk):
    desk.write({"pyproject.toml": "", ".gitignore": "*.log", "a.log": "", "b.log": ""})
    desk.write({"a.py": "open('a.log', 'w'); open('b.log', 'a')"})
    assert not ship(desk, "python", "a.py").notices
    desk.write({"Makefile": "all: a.log\nclean:\n\trm *.log"})
    assert not ship(desk, "make").notices
