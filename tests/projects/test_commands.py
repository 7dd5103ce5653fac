"""The command form, from the command line to a drone."""

import gzip
import json
import os
import shutil
import signal
import subprocess
import sys

import pytest

from tests.cluster import HIVE
from tests.standing import NAPPER, napping, shared, standing_hive, wait_until_gone

__all__ = ["shared", "standing_hive"]

DESCRIBE = """
    import os, sys
    here = os.getcwd()
    def short(value):
        return value.replace(here, "HERE") if isinstance(value, str) else value
    names = globals()
    print(sorted(names), __name__, __package__, __spec__ and __spec__.name, type(__loader__))
    print([*map(short, (*sys.argv, sys.path[0], names.get("__file__")))], sys.flags.optimize)
    print(short(os.environ["PWD"]), sys.modules["__main__"].__dict__ is names)
"""


def write(cluster, files):
    for name, text in files.items():
        path = cluster.script(name, text)
        if text.startswith("#!"):
            path.chmod(0o755)


def output(done):
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    "words",
    [
        ["./lab/../lab/plain.py", "-m", "a b"],
        ["-u", "-m", "lab.relative", "--lr", "1"],
        ["-mlab"],
        ["-c", DESCRIBE.replace("\n    ", "\n"), "x"],
        ["-O", "-m", "lab.relative"],
        ["lab"],
    ],
    ids=["file", "module", "package", "code", "flag", "folder"],
)
def test_python_sees_what_it_would_here(shared, tmp_path, words):
    relative = f"    from . import seen\n    print(seen){DESCRIBE}"
    files = {"lab/plain.py": DESCRIBE, "lab/__main__.py": DESCRIBE, "lab/relative.py": relative}
    write(shared, {**files, "lab/__init__.py": "import sys; seen = sys.argv[:]", ".git/x": ""})
    env = {**os.environ, "PWD": str(tmp_path)}
    plain = subprocess.run([sys.executable, *words], capture_output=True, text=True, env=env)
    assert output(shared.run("run", "python3", *words)) == output(plain)


def test_a_module_runs_warm_with_tasksupport_and_its_own_modules_afresh(shared):
    task = """
        import os, tasksupport
        from .settings import OPTIONS
        args = tasksupport.CurrentTask.args
        tasksupport.finalize([OPTIONS, args, tasksupport.spawn("child.py").result(), os.getpid()])
    """
    files = {"lab/settings.py": "import sys; OPTIONS = sys.argv[1:]", "lab/task.py": task}
    child = "import tasksupport; tasksupport.finalize(7)"
    write(shared, {**files, "lab/child.py": child, "lab/__init__.py": "", "pyproject.toml": ""})
    done = shared.run("map", "--format", "jsonl", "--grid", "n=0:6", "-m", "lab.task", "-q", "{n}")
    results = [json.loads(line)["result"] for line in output(done).splitlines()]
    assert [result[:3] for result in results] == [[["-q", str(n)]] * 2 + [7] for n in range(6)]
    assert len({result[3] for result in results}) <= 2


def test_a_project_may_have_modules_named_like_pythons_own(shared):
    own = {f"{name}.py": "OWN = True" for name in ("signal", "json", "shlex")}
    write(shared, {**own, "task.py": "import signal, json; print(signal.OWN, json.OWN)"})
    done = shared.run("run", "python", "task.py", env={"PYTHONSAFEPATH": "1"})
    assert output(done) == "True True\n"


@pytest.mark.parametrize(
    ("words", "code", "said"),
    [
        (["sh", "-c", "echo oops >&2; exit 42"], 42, "oops"),
        (["--shell", "kill -TERM 0"], 143, "SIGTERM"),
        (["no-such-program"], 127, "no-such-program: command not found"),
        (["--shell", "no-such-program | sort"], 127, "no-such-program: command not found"),
        (["--shell", "no-such-program || true"], 0, ""),
        (["--shell", ". ./plain.sh >&2"], 0, "a b"),
        (["./windows.sh"], 127, "Windows line ends"),
        (["plain.sh"], 126, "chmod +x"),
        (["-m", "no_such_module"], 1, "No module named no_such_module"),
    ],
)
def test_the_exit_code_is_the_commands(shared, words, code, said):
    write(shared, {"windows.sh": "#!/bin/sh\r\necho\r\n", "plain.sh": "echo a b\n"})
    done = shared.run("run", "-q", *words)
    assert (done.returncode, done.stdout) == (code, ""), done.stderr
    assert said in done.stderr
    assert "Traceback" not in done.stderr


def test_a_variable_that_only_this_machine_has_is_told_and_the_advice_works(shared):
    words, env = ("--shell", "echo $RATE$HOME >&2; echo $RATE"), {"RATE": "3"}
    assert shared.run("run", "-q", *words, env=env).stderr.count("add --env") == 1
    done = shared.run("run", "-q", "--env", "RATE=3", *words, env=env)
    assert (output(done), "--env" in done.stderr) == ("3\n", False)


def test_os_exit_ends_a_python_command_once_and_keeps_its_files(shared, tmp_path):
    code = "import os; open('f{}', 'w').close(); print('ran'); os._exit({})"
    done = shared.run("map", "--range", 2, "--in-place", "--format", "jsonl", "python", "-c", code)
    lines = [json.loads(line) for line in done.stdout.splitlines()]
    assert [(line["ok"], line["stdout"]) for line in lines] == [(True, "ran\n"), (False, "ran\n")]
    assert lines[1]["error"] == "CommandFailed: exited with code 1"
    assert (tmp_path / "f0").exists()


def test_bytes_pass_through_a_program_untouched(shared):
    data, word = bytes(range(256)) * 1000, os.fsdecode(b"\xe9 {}")
    words = "sh", "-c", 'gzip; printf %s "$0" >&2', word
    done = shared.run("run", "-q", *words, input=data, text=False)
    assert (gzip.decompress(output(done)), done.stderr) == (data, b"\xe9 {}")


def test_output_that_was_cut_fails_the_command(shared):
    done = shared.run("run", "-q", "head", "-c", 65 * 1024**2, "/dev/zero", text=False)
    assert done.returncode == 1
    assert b"output is incomplete" in done.stderr


def test_standard_input_is_passed_on_or_its_absence_is_told(shared, tmp_path):
    def shell(line):
        command = ["sh", "-c", line, "sh", *HIVE, "run", "-q"]
        return subprocess.run(command, capture_output=True, text=True, timeout=60)

    (tmp_path / "list").write_text("a\nb\n")
    assert output(shell('(sleep 2; echo late) | "$@" cat')) == "late\n"
    assert output(shell('{ read a; "$@" cat; cat; } < list')) == "b\nb\n"
    assert "not to have read it" in shell('cat list | "$@" true').stderr
    idle = shared.start("run", "cat", stdin=subprocess.PIPE)
    assert idle.wait() == 1
    assert "cannot read this terminal or an idle pipe" in idle.stderr
    done = shared.run("map", "-q", "--range", 1, "echo", input="unused")
    assert "do not get this command's standard input" in done.stderr


@pytest.mark.parametrize("how", ["timeout", "cancel", "background"])
def test_no_process_of_a_command_outlives_it(shared, tmp_path, how):
    shared.script("nap.py", NAPPER)
    line = f"setsid python nap.py {tmp_path}/pid & until [ -e {tmp_path}/go ]; do sleep .1; done"
    command = shared.start("run", "-q", "--timeout", 3 if how == "timeout" else 99, "--shell", line)
    process = napping(tmp_path / "pid")
    if how == "cancel":
        command.signal(signal.SIGINT)
    elif how == "background":
        (tmp_path / "go").touch()
    assert command.wait() == {"timeout": 124, "cancel": 130, "background": 0}[how]
    assert ("left processes running" in command.stderr) == (how == "background")
    wait_until_gone(process)


def test_a_program_that_one_drone_lacks_runs_on_another(cluster, tmp_path):
    write(cluster, {"bin/rare-tool": '#!/bin/sh\necho "got $1"'})
    cluster.overlord()
    lacking = cluster.drone()
    cluster.drone(env={"PATH": f"{tmp_path}/bin{os.pathsep}{os.environ['PATH']}"})
    cluster.wait_for_hive(1, 2)
    piped = [["--shell", "rare-tool {} | cat"]] if shutil.which("bash") else []
    for words in [["rare-tool"], *piped]:
        done = cluster.run("map", "--range", 6, *words)
        assert output(done) == "".join(f"got {n}\n" for n in range(6))
        assert f"drone {lacking.name} cannot run" in done.stderr


def test_files_are_where_the_user_named_them(shared, tmp_path):
    tool = '#!/bin/sh\ncat "$1" > "$2"; echo "$1"'
    write(
        shared,
        {"work/tool": tool, "work/in/a b.txt": "1", "above/c.txt": "2" * 99999, "work/out/x": ""},
    )
    for pattern, name, copy in [
        ("in/*.txt", "in/a b.txt", "a b"),
        ("../above/*", "../above/c.txt", "c"),
        (tmp_path / "work/in/*", "in/a b.txt", "a b"),
    ]:
        words = "--files", pattern, "--in-place", "./tool", "{}", "out/{/.}"
        assert output(shared.run("map", *words, cwd=tmp_path / "work")) == f"{name}\n"
        assert (tmp_path / "work/out" / copy).read_text() == (tmp_path / "work" / name).read_text()
        (tmp_path / "work/out" / copy).unlink()


def test_a_private_files_product_is_private_too(shared, tmp_path):
    shared.script("secret.txt", "text").chmod(0o600)
    output(shared.run("map", "--files", "*.txt", "--in-place", "gzip", "-k"))
    assert (tmp_path / "secret.txt.gz").stat().st_mode & 0o777 == 0o600


def test_ignored_files_that_only_an_item_names_travel_with_it(shared, tmp_path):
    files = {"data/0.txt": "b\na\n", "data/1.txt": "c\n", "out/old": "", "pyproject.toml": ""}
    write(shared, {**files, ".gitignore": "data/\nout/\n"})
    line = 'ls "$PWD/data"; [ {} = 1 ] || sort data/{}.txt > out/{}.txt'
    done = shared.run("map", "--range", 2, "--out-dir", "got", "--shell", line)
    assert output(done) == "0.txt\n1.txt\n"
    came = {str(path.relative_to(tmp_path)) for path in (tmp_path / "got").rglob("*")}
    assert came == {"got/1", "got/1/out", "got/1/out/0.txt"}
    assert (tmp_path / "got/1/out/0.txt").read_text() == "a\nb\n"


def test_python_in_the_shell_is_the_jobs_and_finds_the_projects_code(shared):
    source = "import sys, tasksupport; print(sys.prefix)"
    write(shared, {"src/lab/__init__.py": "", "src/lab/show.py": source, "pyproject.toml": ""})
    flags = "--packages", "drone", "--env", "PATH=/usr/bin:/bin", "--shell"
    done = shared.run("run", *flags, "cd src/lab; python -m lab.show | cat")
    assert output(done) == f"{sys.prefix}\n"


@pytest.mark.parametrize(
    ("source", "items", "looks"),
    [
        ("print(1)", ("--range", 3), False),
        ("import argparse; argparse.ArgumentParser().parse_known_args()", ("--range", 3), True),
        ("from sys import argv; assert argv[1:] == ['-x', '{}']", ("--grid", "lr=1,2"), False),
        ("import tasksupport as t; t.CurrentTask.args", ("--grid", "lr=1,2"), True),
    ],
)
def test_a_script_gets_the_typed_options_and_an_unused_item_is_told_once(
    shared, source, items, looks
):
    done = shared.run("map", "-q", *items, shared.script("task.py", source).name, "-x", "{}")
    assert done.returncode == 0, done.stdout
    assert done.stderr.count("never looked at its item") == (not looks)
    assert looks or "python task.py -x " in done.stderr


def test_standard_input_may_be_a_large_file_that_also_ships(shared):
    data = bytes(20_000_000)
    (shared.folder / "large").write_bytes(data)
    done = shared.run("run", "-q", "cmp", "large", "-", input=data, text=False)
    assert (done.returncode, done.stderr) == (0, b"")
