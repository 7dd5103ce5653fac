"""The files that tasks write come back."""

import gzip
import os
import re

import pytest

import hive
from tests.standing import run_program


def files_in(folder):
    found = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_text() for path in found}


@pytest.fixture
def project(shared):
    shared.script("pyproject.toml", "")
    return shared.folder


def test_only_what_a_failed_script_wrote_comes_back(shared, project):
    for name in ("same.txt", "rewritten.txt", "edited.txt"):
        shared.script(name, "old")
    shared.script("helper.py", "")
    shared.script(
        "train.py",
        """
        import os, pathlib, helper, tasksupport
        pathlib.Path("rewritten.txt").write_text("old")
        pathlib.Path("edited.txt").write_text("new")
        os.makedirs("runs/a")
        pathlib.Path("runs/a/large").write_text("x" * 100_000)
        pathlib.Path("run.sh").write_text(f"attempt {tasksupport.CurrentTask.attempt}")
        os.chmod("run.sh", 0o4750)
        pathlib.Path("also.txt").write_text("saved")
        tasksupport.CurrentTask.save("chosen.txt", "also.txt")
        raise ValueError
        """,
    )
    done = shared.run("run", "--retries", 1, "--out-dir", "got", "python", "train.py")
    assert done.returncode == 1
    assert files_in(project / "got") == {
        "rewritten.txt": "old",
        "edited.txt": "new",
        "runs/a/large": "x" * 100_000,
        "run.sh": "attempt 2",
        "chosen.txt": "saved",
    }
    assert (project / "got/run.sh").stat().st_mode & 0o7777 == 0o750
    assert "saved 5 files in got" in done.stderr
    assert (project / "edited.txt").read_text() == "old"


def test_each_item_has_a_folder_and_never_sees_another_items_files(shared):
    command = "echo {} >> out.txt; echo x > {}.tmp"
    flags = "--range", 6, "--out-dir", "got", "--output", "*.txt"
    done = shared.run("map", *flags, "--shell", command)
    assert files_in(shared.folder / "got") == {f"{n + 1}/out.txt": f"{n}\n" for n in range(6)}
    assert "saved 6 files in got" in done.stderr
    done = shared.run("run", "--output", "*.csv", "--shell", "echo > a.txt")
    assert "--output matches no file that tasks wrote, such as a.txt" in done.stderr
    assert shared.run("run", "--no-output", "--shell", "echo > a.txt").returncode == 0
    assert not (shared.folder / "hive-out").exists()


def test_in_place_nothing_of_the_users_is_lost(shared, project):
    for name in ("reads/a/x.txt", "reads/b/x.txt"):
        shared.script(name, name)
    shared.script("log", "mine")
    flags = "--files", "reads/**/*.txt", "--in-place", "--quiet"
    done = shared.run("map", *flags, "--shell", "gzip {}; echo {} > log")
    assert done.returncode == 0, done.stderr
    for name in ("reads/a/x.txt", "reads/b/x.txt"):
        assert (project / name).read_text() == name
        assert gzip.decompress((project / f"{name}.gz").read_bytes()) == name.encode()
        assert f"a task deleted its copy of {name}" in done.stderr
    logs = {path.read_text() for path in project.glob("log*")}
    assert logs == {"reads/a/x.txt\n", "reads/b/x.txt\n"}
    assert "different files are named log" in done.stderr
    old = re.search(r"replaced log; the old one is (\S+)", done.stderr)[1]
    assert (project / old).read_text() == "mine"


def test_a_script_may_write_beside_its_input_wherever_that_is(shared, tmp_path_factory):
    far = tmp_path_factory.mktemp("far")
    (far / "a.txt").write_text("abc")
    source = "import sys; open(sys.argv[1] + '.up', 'w').write(open(sys.argv[1]).read().upper())"
    shared.script("up.py", source)
    done = shared.run("map", "--files", far / "*.txt", "--in-place", "up.py")
    assert files_in(far) == {"a.txt": "abc", "a.txt.up": "ABC"}
    assert "saved 1 file in place" in done.stderr


def test_the_files_of_subtasks_and_of_one_copy_come_back(shared):
    shared.script(
        "tree.py",
        """
        import os, tasksupport as t
        (n,) = t.CurrentTask.args or ["root"]
        open(f"{n}.txt", "x").close()
        with open("same.txt", "x") as file:
            file.write(str(n))
        if n == "root":
            list(t.map("tree.py", range(3)))
        """,
    )
    done = shared.run("run", "--out-dir", "got", "tree.py")
    found = files_in(shared.folder / "got")
    assert {"root.txt", "0.txt", "1.txt", "2.txt", "same.txt"} < found.keys()
    assert sorted(filter(None, found.values())) == ["0", "1", "2", "root"]
    assert "saved 8 files" in done.stderr
    shared.run("run", "--copies", 2, "--out-dir", "one", "--shell", "echo $$ > pid")
    assert os.listdir(shared.folder / "one") == ["pid"]


def test_result_and_retry_remember_where_files_go(shared, project, tmp_path_factory):
    elsewhere = tmp_path_factory.mktemp("elsewhere")
    command = f"if [ {{}} = 0 -o -e {elsewhere}/fixed ]; then echo good; else echo bad; false; fi"
    job = shared.run("submit", "--range", 2, "--in-place", "--shell", f"{command} > {{}}.out")
    job = job.stdout.strip()
    assert shared.run("result", job, cwd=elsewhere).returncode == 1
    assert (project / "1.out").read_text() == "bad\n"
    (elsewhere / "fixed").touch()
    assert shared.run("retry", job, cwd=elsewhere).returncode == 0
    assert [path.read_text() for path in project.glob("*.out")] == ["good\n"] * 2
    assert os.listdir(elsewhere) == ["fixed"]
    shared.run("result", job, "--out-dir", "got")
    assert files_in(project / "got") == {"1/0.out": "good\n", "2/1.out": "good\n"}


def test_the_file_of_a_call_is_there_when_its_result_is(shared):
    source = """
        import os, hive, joblib, hive.joblib

        def write(name):
            with open(f"{name}.txt", "w") as own, open("calls.log", "a") as log:
                own.write(str(name))
                log.write(f"{name}\\n")

        with hive.Executor(in_place=True) as pool:
            for number in range(3):
                pool.submit(write, number).result()
                assert open(f"{number}.txt").read() == str(number)
            list(pool.map(write, range(3, 40)))
            for text in "ab":
                pool.submit(lambda text: open("same", "w").write(text), text).result()
                assert open("same").read() == text
        with hive.Pool() as pool:
            pool.map(write, ["pool"])
        with joblib.parallel_config("hive", out_dir="got"):
            joblib.Parallel(2)([joblib.delayed(write)("joblib")])
        """
    done = run_program(shared.folder, source)
    logs = list(shared.folder.glob("calls*.log"))
    assert len(logs) <= 2, "one for each worker"
    assert sorted(int(n) for log in logs for n in log.read_text().split()) == list(range(40))
    assert [path.read_text() for path in shared.folder.glob("same~*")] == ["a"]
    where = re.search(r"are saved in (hive-out/\w+)", done.stderr)[1]
    assert files_in(shared.folder / where) == {"pool.txt": "pool", "calls.log": "pool\n"}
    assert (shared.folder / "got/joblib.txt").read_text() == "joblib"


def test_a_map_from_python_has_a_folder_per_item(shared):
    shared.script("w.py", "import sys; open('out', 'w').write(sys.argv[1])")
    with hive.connect() as client:
        list(client.map("w.py", "ab", out_dir="got"))
    assert files_in(shared.folder / "got") == {"1/out": "a", "2/out": "b"}


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--output", "a", "--no-output"], "contradict"),
        (["--output", "/tmp/a"], "from the current folder"),
        (["--in-place", "--cwd", "."], "leave out --cwd"),
    ],
)
def test_options_that_cannot_work_are_refused(cluster, flags, words):
    done = cluster.run("run", *flags, "true")
    assert (done.returncode, words in done.stderr) == (2, True), done.stderr


@pytest.mark.parametrize(
    ("flags", "ending"), [(["--timeout", 3], "time.sleep(60)"), ([], "os._exit(3)")]
)
def test_the_files_of_a_task_that_is_killed_come_back(shared, project, flags, ending):
    shared.script("in.txt", "input")
    code = "import os, shutil, time; open('out', 'w').write('x' * 50_000)"
    code += f"; shutil.copy2('in.txt', 'copy'); {ending}"
    words = "--files", "in.txt", "--out-dir", "got", "python", "-c", code, "{}"
    assert shared.run("map", *flags, *words).returncode == 1
    assert files_in(project / "got") == {"1/out": "x" * 50_000, "1/copy": "input"}


def test_an_environment_that_a_task_makes_does_not_replace_the_users(shared, project):
    (project / ".venv").mkdir()
    (project / ".venv/pyvenv.cfg").write_text("mine")
    shared.script("m.sh", "d=.venv; mkdir -p $d/bin; touch $d/pyvenv.cfg $d/bin/x $d.txt")
    done = shared.run("run", "--in-place", "sh", "m.sh")
    assert "virtual environment" in done.stderr
    assert files_in(project / ".venv") == {"pyvenv.cfg": "mine"}
    assert (project / ".venv.txt").exists()


@pytest.mark.parametrize(("limit", "ending"), [(2, "time.sleep(60)"), (None, "os._exit(3)")])
def test_a_warning_names_only_the_files_that_a_killed_call_has_lost(shared, limit, ending):
    source = f"""
        import os, time, hive

        def write(name):
            open(name, "w").close()
            if name == "lost":
                {ending}

        with hive.Executor(1, in_place=True, timeout={limit}) as pool:
            pool.submit(write, "kept").result()
            assert pool.submit(write, "lost").exception()
        """
    stderr = run_program(shared.folder, source).stderr
    assert stderr.count("lost did not come back") == 1
    assert "kept" not in stderr and "more files" not in stderr
    assert (shared.folder / "kept").exists()
