"""Scripts that read data in ordinary ways print from their bundle what they print in place."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from hive.bundle.build import build
from hive.bundle.choosing import data_files

IMPORTS = "import glob, json, os, sys\nfrom pathlib import Path\n"
DATA = {
    "notes.txt": "notes",
    "config.json": '{"rate": 3}',
    "data/a.csv": "1,2",
    "data/b.csv": "3,4",
    "data/deep/c.csv": "5,6",
    "data/readme.md": "about",
    "runs/run_1/log.txt": "one",
    "runs/run_2/log.txt": "two",
    "store/.zattrs": "{}",
    "store/0.0": "chunk",
    "lib/tools.py": "X = 'tools'",
    "plugins/red.py": "X = 'red'",
    "settings.py": "from pathlib import Path\nDATA = Path(__file__).parent / 'data'\n"
    "DATA.mkdir(exist_ok=True)",
    "tool.sh": "cat notes.txt",
    "other.py": "import settings\nprint(open('notes.txt').read())",
    "../outside/x.txt": "outside",
    "unrelated.json": "",
    ".env": "KEY=1",
}
CSV = {"data/a.csv", "data/b.csv"}
ALL_DATA = {*CSV, "data/deep/c.csv", "data/readme.md"}
LOGS = {"runs/run_1/log.txt", "runs/run_2/log.txt"}


def sources(desk, bundle):
    return {os.path.relpath(file, desk.folder) for file in bundle.files}


@pytest.mark.parametrize(
    ("code", "files"),
    [
        ("print(open('notes.txt').read())", {"notes.txt"}),
        ("def f(p='config.json'): return json.load(open(p))\nprint(f())", {"config.json"}),
        ("print((Path(__file__).parent / 'data' / 'a.csv').read_text())", {"data/a.csv"}),
        (
            "H = os.path.dirname(os.path.abspath(__file__))\n"
            "print(open(os.path.join(H, 'data', 'deep', 'c.csv')).read())",
            {"data/deep/c.csv"},
        ),
        ("print(open(os.path.dirname(__file__) + '/notes.txt').read())", {"notes.txt"}),
        ("print(Path(__file__).with_name('config').with_suffix('.json').read_text())", None),
        ("print(Path(__file__).parents[1].joinpath('outside', 'x.txt').read_text())", None),
        ("print(open('../outside/x.txt').read())", {"../outside/x.txt"}),
        ("print([open(f).read() for f in sorted(glob.glob('data/*.csv'))])", CSV),
        ("print(sorted(p.name for p in Path('data').rglob('*.csv')))", CSV | {"data/deep/c.csv"}),
        ("print(sorted(glob.glob('runs/**/*.txt', recursive=True)))", LOGS),
        ("print(sorted(glob.glob(os.path.join('runs', 'run_*', 'log.txt'))))", LOGS),
        ("print(sorted(os.listdir('data')))", ALL_DATA),
        ("print(sorted((d, sorted(f)) for d, _, f in os.walk('runs')))", LOGS),
        ("print(sorted(p.name for p in Path.cwd().glob('*.txt')))", {"notes.txt"}),
        ("print([open(f'runs/run_{n}/log.txt').read() for n in range(1, 3)])", LOGS),
        (
            "print(open('data/%s.csv' % chr(97)).read(), open('data/{}.csv'.format('b')).read())",
            CSV,
        ),
        ("for name in ('a', 'b'):\n print(open('data/' + name + '.csv').read())", CSV),
        ("D = os.environ.get('D', 'data')\nprint(open(f'{D}/a.csv').read())", ALL_DATA),
        (
            "import argparse\np = argparse.ArgumentParser()\n"
            "p.add_argument('--in', dest='i', default='data/b.csv', help='notes.txt')\n"
            "print(open(p.parse_args().i).read())",
            {"data/b.csv"},
        ),
        (
            "class R:\n def __init__(s): s.root = Path('data')\n"
            " def get(s, n): return (s.root / n).read_text()\nprint(R().get('a.csv'))",
            ALL_DATA,
        ),
        ("from settings import DATA\nprint((DATA / 'a.csv').read_text())", None),
        ("import settings\nprint(sorted(p.name for p in settings.DATA.glob('*.csv')))", None),
        ("import settings\nprint(sorted(os.listdir(settings.DATA)))", None),
        ("def load(p): return sorted(os.listdir(p))\nprint(load('store'))", None),
        ("print(sorted(os.listdir('store')))", {"store/.zattrs", "store/0.0"}),
        ("print([sorted(f) for _, _, f in os.walk('store')])", {"store/.zattrs", "store/0.0"}),
        ("print(glob.glob('store/.z*'))", {"store/.zattrs"}),
        ("os.chdir('data')\nprint(open('a.csv').read())", ALL_DATA),
        ("sys.path.insert(0, 'lib')\nimport tools\nprint(tools.X)", {"lib/tools.py"}),
        (
            "sys.path.append(str(Path(__file__).parent / 'lib'))\nimport tools\nprint(tools.X)",
            {"lib/tools.py"},
        ),
        (
            "import importlib\nprint(importlib.import_module(f'plugins.{str.lower(\"RED\")}').X)",
            {"plugins/red.py"},
        ),
        ("os.system('sh tool.sh')", {"tool.sh", "notes.txt"}),
        ("import subprocess\nsubprocess.run([sys.executable, '-B', 'other.py'])", None),
        ("open('runs/run_1/new.txt', 'w').write('x'); os.remove('runs/run_1/new.txt')", set()),
        ("OUT = Path('runs')\nprint((OUT / 'run_1' / 'log.txt').write_text('one'))", set()),
        ("d = {'data': 1}\nprint(d['data'], '*' * 3, 'notes.txt', d == 'runs')", set()),
    ],
)
def test_a_script_reads_its_data(desk, code, files):
    desk.write({**DATA, "main.py": IMPORTS + code})
    plain = subprocess.check_output([sys.executable, "-B", desk.folder / "main.py"], text=True)
    bundle = desk.build()
    (desk.folder.parent / "outside").rename(desk.folder.parent / "hidden")
    assert desk.python_in(bundle.digest, bundle.script) == plain.strip()
    shipped = sources(desk, bundle) - {"main.py"}
    assert not shipped & {"unrelated.json", ".env"}
    assert files is None or shipped == files


@pytest.mark.parametrize("module", ["tools", "colorsys", "msgpack"])
@pytest.mark.parametrize("start", ["import paths", "import sys; sys.path.insert(0, 'lib')"])
def test_a_folder_that_code_puts_first_on_the_path_hides_other_modules(desk, start, module):
    desk.write({"paths.py": "import sys; sys.path.insert(0, 'lib')", "tools.py": "X = 'beside'"})
    desk.write({f"lib/{module}.py": "X = 'lib'"})
    desk.write({"main.py": f"{start}\nimport {module}\nprint({module}.X)"})
    assert desk.run() == "lib"


def test_the_dep_in_a_notice_can_be_typed_as_it_is(desk, monkeypatch):
    monkeypatch.setattr(data_files, "MAX_GUESSED_BYTES", 1)
    desk.write({"my data/a": "12", "my keys/.env": ""})
    desk.write({"main.py": "load('my data'), load('my keys/.env')"})
    large, secret = desk.build().notices
    assert "--dep 'my data'" in large and "--dep 'my keys/.env'" in secret


def test_a_script_in_a_folder_reads_from_the_current_one(desk):
    desk.write({**DATA, "bin/main.py": "print(open('notes.txt').read())", "bin/notes.txt": "no"})
    assert desk.run("bin/main.py") == "notes"


def test_arguments_name_files_and_folders(desk):
    desk.write({**DATA, "main.py": ""})
    args = ["notes.txt", "--config=config.json", Path("runs"), "data/*.csv", "absent", 3, ".env"]
    bundle = build(Path("main.py"), {}, desk.blobs, args=args)
    assert sources(desk, bundle) == {"main.py", "notes.txt", "config.json", ".env", *LOGS, *CSV}


def test_absolute_paths_and_those_of_a_job_with_cwd_are_the_drones_own(desk):
    desk.write({**DATA, "main.py": f"open({str(desk.folder / 'notes.txt')!r})"})
    bundle = build(Path("main.py"), {}, desk.blobs, args=[str(desk.folder / "config.json")])
    assert sources(desk, bundle) == {"main.py"}
    desk.write({"main.py": "open('notes.txt')"})
    bundle = build(Path("main.py"), {"cwd": "/"}, desk.blobs, args=["config.json"])
    assert sources(desk, bundle) == {"main.py"}


def test_code_does_not_bring_in_secrets_or_what_hiveignore_lists(desk):
    desk.write({**DATA, "data/.env": "", ".hiveignore": "notes.txt\ndeep/"})
    desk.write({"main.py": "load('.env'), load('notes.txt'), load('data')"})
    bundle = desk.build()
    assert sources(desk, bundle) == {"main.py", *CSV, "data/readme.md"}
    assert [notice for notice in bundle.notices if "--dep .env" in notice]


@pytest.mark.parametrize(
    "code", ["os.listdir('.')", "os.walk('.')", "glob.glob('**/*.csv')", "glob.glob('*')"]
)
def test_a_home_folder_is_never_swept_up(desk, monkeypatch, code):
    monkeypatch.setenv("HOME", str(desk.folder))
    desk.write({**DATA, "main.py": IMPORTS + code})
    bundle = build(Path("main.py"), {}, desk.blobs, args=[".", "..", "[a-z]*"])
    assert sources(desk, bundle) == {"main.py"}
    assert "--dep" in bundle.notices[0]


def test_a_large_folder_stays_with_a_notice_but_the_files_named_in_it_ship(desk, monkeypatch):
    monkeypatch.setattr(data_files, "MAX_GUESSED_BYTES", 2**20)
    desk.write({**DATA, "data/big": bytes(2**21), "main.py": "load('data', 'a.csv')"})
    bundle = desk.build()
    assert sources(desk, bundle) == {"main.py", "data/a.csv"}
    [notice] = bundle.notices
    assert "data stays here, as it is over 1 MiB" in notice and "--dep data" in notice
    assert not desk.build("main.py", "data").notices
    desk.write({".hiveignore": "data"})
    assert not desk.build().notices


def test_a_bundle_goes_stale_when_a_named_file_changes_or_appears(desk):
    desk.write({**DATA, "main.py": "open('notes.txt'), open('later.txt'), glob('data/*.csv')"})
    for name in ("notes.txt", "later.txt", "data/new.csv"):
        bundle = desk.build()
        assert bundle.is_current()
        desk.write({name: "changed"})
        assert not bundle.is_current()


def test_withheld_files_stay_even_if_named(desk):
    desk.write({**DATA, "main.py": "load('notes.txt'), load('data')"})
    withheld = [desk.folder / "notes.txt", desk.folder / "data/a.csv"]
    bundle = build(Path("main.py"), {}, desk.blobs, args=["notes.txt"], withheld=withheld)
    assert sources(desk, bundle) == {"main.py"} | ALL_DATA - {"data/a.csv"}


def test_a_dep_above_the_current_folder_keeps_its_path_too(desk):
    both = "print(*(open(p.lower()).read() for p in ('X.TXT', '../OUTSIDE/X.TXT')))"
    desk.write({**DATA, "main.py": both})
    assert desk.run("main.py", "../outside/x.txt") == "outside outside"
