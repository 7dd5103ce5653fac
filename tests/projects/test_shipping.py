"""Code and data reach a drone that cannot see the user's files."""

import shutil
import subprocess
import sys
import sysconfig
import textwrap
import venv
from pathlib import Path

import pytest

from hive.net.key import Key
from tests.cluster import Cluster
from tests.standing import run_program

HIDING = ["unshare", "--map-root-user", "--mount"]


@pytest.fixture(scope="module")
def far_hive(tmp_path_factory):
    """The variables that lead to a hive, and a folder that is empty as its drone sees it."""
    if not shutil.which("unshare") or subprocess.run([*HIDING, "true"]).returncode:
        pytest.skip("needs a mount namespace")
    folder, hidden = tmp_path_factory.mktemp("far"), tmp_path_factory.mktemp("hidden")
    env = {"HIVE_BIND": "127.0.0.1", "HIVE_KEY": Key.generate().text}
    own = {**env, "HIVE_HOME": str(folder / "home"), "HIVE_CONNECT": "127.0.0.1:1"}
    prefix = [*HIDING, "sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', hidden]
    with Cluster(folder) as nodes:
        overlord = nodes.overlord("--slots", 1, env=own, prefix=prefix)
        overlord.wait_for_log("working as")
        yield {**env, "HIVE_CONNECT": overlord.address}, hidden


@pytest.fixture
def user(far_hive, tmp_path, monkeypatch):
    """A cluster of no nodes, whose folder the drone cannot see."""
    env, hidden = far_hive
    for name, value in env.items():
        monkeypatch.setenv(name, value)
    monkeypatch.delenv("VIRTUAL_ENV", raising=False)
    (folder := hidden / tmp_path.name).mkdir()
    monkeypatch.chdir(folder)
    with Cluster(folder) as commands:
        yield commands


def write(user, files):
    for name, text in files.items():
        user.script(name, text)


def output(user, *words, **options):
    done = user.run(*words, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


LAB = {
    "__init__.py": "from importlib import metadata, resources\n"
    "def facts():\n from .core import ANSWER\n"
    " words = resources.files(__name__).joinpath('words.txt').read_text()\n"
    " return f'{ANSWER} {words} {metadata.version(\"my-lab\")}'",
    "core.py": "ANSWER = 'old'",
    "cli.py": "import sys\nfrom . import facts\ndef main(): print(facts(), *sys.argv[1:])",
    "words.txt": "alpha",
}
FINDER = """
import importlib.util, sys
class Finder:
    @classmethod
    def find_spec(cls, name, path=None, target=None):
        if name == "lab":
            return importlib.util.spec_from_file_location(name, {file!r})
sys.meta_path.insert(0, Finder)
"""


def install_editable(site, source, style):
    """What `pip install -e` leaves behind, in either of its styles."""
    package = source / ("src/lab" if style == "folder" else "code")
    metadata = "my_lab-1.2.dist-info"
    files = {package / name: text for name, text in LAB.items()} | {
        site / metadata / "METADATA": "Metadata-Version: 2.1\nName: my-lab\nVersion: 1.2\n",
        site / metadata / "entry_points.txt": "[console_scripts]\nlab-facts = lab.cli:main\n",
        site / metadata / "direct_url.json": (
            f'{{"url": "{source.as_uri()}", "dir_info": {{"editable": true}}}}'
        ),
        site / metadata / "RECORD": "lab.pth,,\n" + "_editable_lab.py,,\n" * (style == "finder"),
        site / "lab.pth": f"{package.parent}\n" if style == "folder" else "import _editable_lab\n",
        site / "_editable_lab.py": FINDER.format(file=str(package / "__init__.py")),
    }
    for path, text in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    return package


def environment(folder):
    """A virtual environment that also has all of this one's packages. Returns its own folder."""
    venv.create(folder, symlinks=True)
    [site] = folder.glob("lib/*/site-packages")
    (site / "outer.pth").write_text(
        f"{Path(__file__).parents[2]}\n{sysconfig.get_path('purelib')}\n"
    )
    return site


@pytest.mark.parametrize("style", ["folder", "finder"])
def test_an_editable_install_follows_every_form_with_its_data_and_metadata(user, style):
    package = install_editable(environment(user.folder / ".venv"), user.folder / "lib", style)
    program = """
        import hive
        def work():
            import lab
            return lab.facts()
        with hive.Pool() as pool:
            print(pool.apply(work))
    """
    children = """
        import lab, subprocess, sys
        print(lab.facts(), flush=True)
        subprocess.run([sys.executable, "-c", "import lab; print(lab.facts())"], cwd="/")
        subprocess.run(["lab-facts"])
    """
    write(user, {"app/requirements.txt": "", "app/go.py": children, "app/pool.py": program})
    how = {"cwd": user.folder / "app", "env": {"VIRTUAL_ENV": str(user.folder / ".venv")}}
    assert output(user, "run", "go.py", **how) == "old alpha 1.2\n" * 3
    (package / "core.py").write_text("ANSWER = 'new'")
    assert output(user, "run", "lab-facts", "x", **how) == "new alpha 1.2 x\n"
    python = [user.folder / ".venv/bin/python", "pool.py"]
    assert subprocess.check_output(python, cwd=how["cwd"], text=True) == "new alpha 1.2\n"


def test_a_drones_own_editable_copy_is_never_used(cluster, tmp_path):
    install_editable(environment(tmp_path / "drone"), tmp_path / "stale", "finder")
    edited = install_editable(tmp_path / "unused", tmp_path / "mine", "folder")
    (edited / "core.py").write_text("ANSWER = 'new'")
    cluster.script("mine/src/go.py", "from lab import core\nprint(core.ANSWER)")
    command = [tmp_path / "drone/bin/python", "-m", "hive", "run", "--local", "--slots", "1"]
    assert subprocess.check_output([*command, edited.with_name("go.py")], text=True) == "new\n"


READER = """
    import functools, glob, os, sys
    from concurrent.futures import ProcessPoolExecutor
    from dataclasses import dataclass
    from pathlib import Path
    import joblib
    import hive

    HERE = Path(__file__).resolve().parent
    TABLES = {"main": HERE / "tables" / "t.txt"}

    @dataclass
    class Job:
        path: Path

    def beside(): return (Path(__file__).parent / "data" / "a.txt").read_text()
    def by_global(): return TABLES["main"].read_text()
    def listed(): return sorted(glob.glob("data/*.txt"))
    def read(path): return path, Path(path).read_text()
    def read_job(job): return job.path.read_text()
    def count(folder): return len(os.listdir(folder))
    def prepare(path): global MODEL; MODEL = open(path).read()
    def model(): return MODEL

    def run(pool):
        shown = [pool.submit(f).result() for f in (beside, by_global, listed, model)]
        inputs = sorted(HERE.glob("in/*"))
        for paths in (inputs, map(str, inputs), map(os.path.relpath, inputs)):
            shown += pool.map(read, paths)
        shown += pool.map(read_job, map(Job, inputs))
        shown += pool.map(count, ["in", "many"])
        shown.append(pool.submit(functools.partial(read, os.path.relpath(inputs[0]))).result())
        for text in ("first", "again"):
            Path("made.tmp").write_text(text)
            shown.append(pool.submit(read, "made.tmp").result())
        return shown

    if __name__ == "__main__":
        how = dict(initializer=prepare, initargs=(HERE / "model.bin",))
        with ProcessPoolExecutor(1, **how) as plain, hive.Executor(**how) as pool:
            expected, got = run(plain), run(pool)
        assert got == expected, (got, expected)
        assert not os.path.exists("hive-out")
        with joblib.parallel_config("hive"):
            calls = (joblib.delayed(read)(path) for path in sorted(HERE.glob("in/*")))
            assert joblib.Parallel()(calls) == expected[4:7]
"""


def test_functions_read_what_they_read_under_a_process_pool(user):
    names = ["data/a.txt", "data/b.txt", "tables/t.txt", "model.bin", "in/1", "in/2", "in/3"]
    write(user, {name: f"text of {name}" for name in (*names, *(f"many/{n}" for n in range(300)))})
    run_program(user.folder, READER.replace("import hive", "import hive.joblib"))


def test_files_that_only_the_program_names_neither_ship_nor_restart_workers(user):
    program = """
        import os, hive
        def work(): return os.getpid(), os.listdir()
        def main():
            with hive.Executor() as pool:
                for n in range(3):
                    with open("progress.csv", "r+") as file:
                        file.write(str(n))
                    yield pool.submit(work).result()
        first, *rest = main()
        assert rest == [first] * 2 and first[1] == []
    """
    write(user, {"progress.csv": ""})
    run_program(user.folder, program.replace("os.listdir()", "getattr(os, 'listdir')()"))


def test_a_notebooks_function_brings_its_modules_and_data(user):
    write(user, {"helper.py": "X = 'helper'", "data/a.txt": "a", "b.txt": "b"})
    cells = """
        import hive, linecache, os
        cell = "def first():\\n import helper\\n"
        cell += " return helper.X + open(os.path.join('data', 'a.txt')).read()"
        linecache.cache["<cell 1>"] = len(cell), None, cell.splitlines(True), "<cell 1>"
        exec(compile(cell, "<cell 1>", "exec"))
        with hive.Executor() as pool:
            print(pool.submit(first).result(), pool.submit(lambda: open("b.txt").read()).result())
    """
    command = [sys.executable, "-c", textwrap.dedent(cells)]
    assert subprocess.check_output(command, text=True) == "helpera b\n"


def test_a_scripts_arguments_and_items_bring_their_files(user):
    script = "import sys, tasksupport\ntasksupport.finalize([open(p).read() for p in sys.argv[1:]])"
    write(user, {"p/requirements.txt": "", "p/cat.py": script, "p/a": "A", "p/b": "B", "up": "U"})
    write(user, {"p/list": "../up\nb\n"})
    project = user.folder / "p"
    lines = output(user, "map", "--lines", "list", "cat.py", project / "a", cwd=project)
    assert '["U", "A"]' in lines and '["B", "A"]' in lines
    assert output(user, "run", "--no-project", "cat", project / "b", cwd=project) == "B"
    program = """
        import hive
        with hive.connect() as client:
            assert [client.run("cat.py", name) for name in ("a", "../up")] == [["A"], ["U"]]
            assert list(client.map("cat.py", iter("ab"), "../up")) == [["A", "U"], ["B", "U"]]
    """
    run_program(project, program)


@pytest.mark.parametrize(
    "words",
    [
        ["python", "read.py"],
        ["--shell", "cat $(echo DATA/X.CSV | tr A-Z a-z)"],
        ["--no-project", "bin/beside.py"],
    ],
)
def test_a_missed_file_gets_advice_that_works(user, words):
    beside = "import os\nprint(open(os.path.dirname(__file__) + '/../DATA/X.CSV'.lower()).read())"
    write(user, {"pyproject.toml": "", ".gitignore": "data", "data/x.csv": "seen"})
    write(user, {"read.py": "print(open('data/x.csv').read())", "bin/beside.py": beside})
    done = user.run("run", "--quiet", *words)
    assert done.returncode == 1
    assert "--dep data/x.csv" in done.stderr.splitlines()[-1]
    assert output(user, "run", "--dep", "data/x.csv", *words).strip() == "seen"


def test_a_missed_file_of_a_function_names_the_keyword(user):
    write(user, {"x.txt": "seen"})
    program = """
        import hive
        read = lambda: open("X.TXT".lower()).read()
        with hive.Executor() as pool:
            print(*pool.submit(read).exception().__notes__)
    """
    assert "deps=['x.txt']" in run_program(user.folder, program).stdout
