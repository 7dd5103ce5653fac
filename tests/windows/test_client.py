"""The `hive` command and the Python API on Windows, with a Linux drone."""

import json
import signal

import pytest

from tests.cluster import Cluster, wait_for
from tests.windows.machines import ROOT, Machine

BYTES = b"caf\xc3\xa9\r\nend\x1a\n\xff"
"""Text mode would change these, and a code page would fail on them."""


@pytest.fixture(scope="module", autouse=True)
def linux_hive(network, tmp_path_factory):
    lan, _, _, host = network
    with Cluster(tmp_path_factory.mktemp("linux-hive")) as cluster:
        Machine(host, cluster, lan.key).overlord("--slots", 2).wait_for_log("working as")
        yield


def test_a_project_ships_with_its_bytes_programs_and_paths(windows):
    windows.write("pyproject.toml", "")
    windows.write("data/in put.bin", BYTES)
    windows.write("tools/copy.sh", '#!/bin/sh\ncat "$1" "$2" - > "$3"; cat "$1"; echo "$4"\n')
    (windows.folder / "out").mkdir()
    absolute = windows.name_of(windows.folder / "data" / "in put.bin").replace("C:", "c:")
    words = [r".\tools\copy.sh", r"data\in put.bin", absolute, r"out\é.bin", r"data\.c+"]
    done = windows.run("run", "--in-place", *words, input=BYTES)
    assert done.returncode == 0, done.stderr
    assert done.stdout.encode(errors="surrogateescape") == BYTES + b"data\\.c+\n"
    assert (windows.folder / "out" / "é.bin").read_bytes() == BYTES * 3


def test_items_name_files_with_backslashes_and_wildcards(windows):
    for name in ("a", "b"):
        windows.write(f"reads/deep/{name}.txt", f"{name}\n")
    windows.write("list.txt", "reads\\deep\\a.txt\r\n".encode("utf-16"))
    mapped = ("map", "--in-place", "--files", r"'reads\**\*.txt'", "cp", "{}", "{.}.{/.}")
    windows.output(*mapped)
    assert (windows.folder / "reads/deep/b.b").read_text() == "b\n"
    assert windows.output("map", "--lines", "list.txt", "grep", "-Hc", "{/.}", "{}") == (
        "reads/deep/a.txt:1\n"
    )
    search = ("grep", "-rl", "--include", "*.txt", ".", "reads")
    done = windows.run("run", "--dep", r"reads\deep\*.txt", *search)
    assert sorted(done.stdout.split()) == ["reads/deep/a.txt", "reads/deep/b.txt"]
    assert "Windows expands no wildcards, so grep gets *.txt as it is" in done.stderr


def test_names_that_windows_cannot_have_are_errors_and_nothing_is_lost(windows):
    names = ["a.txt", "A.txt", "d/x", "D/y", "12:30.log", "aux.c", "dot.", "back\\slash", "\udcff"]
    windows.write(
        "write.py",
        f"""
        import os
        for name in {names!r}:
            os.makedirs(os.path.dirname(name) or ".", exist_ok=True)
            open(name, "w").write(ascii(name))
        """,
    )
    done = windows.run("run", "--out-dir", "out", "write.py")
    assert done.returncode == 125
    assert "Windows allows no `:` in a name" in done.stderr
    assert "7 files cannot have their own names" in done.stderr
    out = windows.folder / "out"
    saved = {file.read_text(): file.relative_to(out) for file in out.rglob("*") if file.is_file()}
    assert sorted(saved) == sorted(map(ascii, names))
    assert str(saved["'12:30.log'"]) == "12%3A30.log"
    assert saved["'d/x'"].parent.name.lower() != saved["'D/y'"].parent.name.lower()


def test_a_path_that_only_windows_would_find_is_explained(windows):
    windows.write("pyproject.toml", "")
    windows.write("data/in.txt", "")
    windows.write("read.py", r"open('Data\\in.txt')")
    done = windows.run("run", "python", "read.py")
    assert r"knows Data\in.txt only as data/in.txt" in done.stderr


def test_files_of_two_drives_are_refused(windows, tmp_path):
    (tmp_path / "far.txt").touch()
    done = windows.run("map", "--files", windows.name_of(tmp_path / "far.txt"), "cat")
    assert (done.returncode, "another drive" in done.stderr) == (2, True), done.stderr


def test_functions_get_and_return_paths(windows):
    windows.write("data/a.txt", "A")
    windows.write(
        "lab/reading.py",
        """
        import pathlib
        def read(path):
            return path, pathlib.Path(path).read_text(), pathlib.Path("new", "file")
        """,
    )
    windows.write(
        "program.py",
        """
        import glob, pathlib, hive
        from lab.reading import read
        [name] = glob.glob("data/*.txt")
        paths = [name, pathlib.Path(name), pathlib.Path(name).absolute()]
        paths.append(str(paths[-1]))
        with hive.Executor() as pool:
            found = list(pool.map(read, paths))
        assert found == list(map(read, paths)), found
        """,
    )
    done = windows.python("program.py")
    assert (done.returncode, "embedded" in done.stderr) == (0, False), done.stderr


def test_a_package_goes_without_what_only_windows_needs(windows):
    wheels = {
        "portable": ("py3-none-any", "native; os_name == 'nt'"),
        "native": ("cp313-cp313-win_amd64", ""),
    }
    for name, (tag, requires) in wheels.items():
        metadata = f"site-packages/{name}-1.0.dist-info"
        windows.write(f"site-packages/{name}/__init__.py", "from .deep.value import VALUE")
        windows.write(f"site-packages/{name}/deep/value.py", "VALUE = 7")
        windows.write(f"{metadata}/WHEEL", f"Tag: {tag}\n")
        windows.write(f"{metadata}/RECORD", f"{name}/__init__.py,,\n")
        windows.write(f"{metadata}/INSTALLER", "by hand")
        fields = f"Name: {name}\nVersion: 1.0\n" + f"Requires-Dist: {requires}\n" * bool(requires)
        windows.write(f"{metadata}/METADATA", fields)
        windows.write(f"use_{name}.py", f"import {name}; print({name}.VALUE)")
    path = ";".join(map(windows.name_of, (ROOT, windows.folder / "site-packages")))
    assert windows.output("run", "use_portable.py", env={"PYTHONPATH": path}) == "7\n"
    done = windows.run("run", "use_native.py", env={"PYTHONPATH": path})
    assert "is built for cp313-cp313-win_amd64" in done.stderr


def test_ctrl_c_cancels_the_job(windows, linux):
    windows.write("nap.py", "import time; print('begun', flush=True); time.sleep(300)")
    command = windows.start("run", "nap.py")
    wait_for(lambda: command.stdout == "begun\n", "the task to begin")
    command.signal(signal.SIGINT)
    assert command.wait() == 130
    job = command.wait_for_log(r"cancelled job (\w+)")[1]
    states = {each["id"]: each["state"] for each in json.loads(linux.output("jobs", "--json"))}
    assert states[job] == "cancelled"


def test_ctrl_c_interrupts_a_program_that_waits_for_a_result(windows):
    program = """
        import signal, threading, hive
        with hive.connect() as client:
            future = client.submit("nap.py")
            threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
            try:
                future.result()
            except KeyboardInterrupt:
                print("interrupted", future.done())
                raise
    """
    windows.write("program.py", program)
    windows.write("nap.py", "import time; time.sleep(300)")
    done = windows.python("program.py")
    assert done.stdout.split() == ["interrupted", "False"], done.stderr
