import hashlib
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from hive.bundle.storage import archive
from hive.errors import InputError


def test_equal_content_gives_one_blob_named_by_its_hash(desk):
    desk.write({f"{copy}/{name}": "import b" for copy in "xy" for name in ("a.py", "b.py")})
    os.utime("y/b.py", (1, 1))
    first, second = desk.build("x/a.py"), desk.build("y/a.py")
    [blob] = desk.blobs.iterdir()
    assert first.digest == second.digest == blob.name
    assert blob.name == hashlib.sha256(blob.read_bytes()).hexdigest()
    assert first.script == "a.py"


def test_imports_ship_transitively_and_nothing_else_does(desk):
    desk.write(
        {
            "main.py": "import json, a\ndef f():\n from ns.deep import b\n return b.X\nprint(f())",
            "a.py": "import pkg, main_too",
            "main_too.py": "import a",
            "pkg/__init__.py": "from . import one",
            "pkg/one.py": "import used_by_package",
            "pkg/plugins/two.py": "",
            "pkg/table.csv": "",
            "used_by_package.py": "",
            "ns/deep/b.py": "from ..c import X",
            "ns/c.py": "X = 42",
            "ns/unused.py": "",
            "json/data.py": "",
            "unused.py": "",
        }
    )
    assert desk.shipped() == {
        *("main.py", "a.py", "main_too.py", "used_by_package.py", "ns/deep/b.py", "ns/c.py"),
        *("pkg/__init__.py", "pkg/one.py", "pkg/plugins/two.py", "pkg/table.csv"),
    }
    assert desk.run() == "42"


@pytest.mark.parametrize(
    "source",
    [
        "import tasksupport\ntasksupport.spawn('x.py', 1)",
        "import tasksupport as ts\nts.map('x.py', [])",
        "from tasksupport import spawn as go\ngo(script='./x.py')",
        "from tasksupport import *\nmap('x.py', [])",
        "import tasksupport\ngo = tasksupport.spawn\ngo('x.py')",
        "import tasksupport\nX = 'x.py'\ntasksupport.spawn(X)",
        "import tasksupport\nfor name in ['x.py', 'absent.py']: tasksupport.spawn(name)",
        "import tasksupport, functools\nfunctools.partial(tasksupport.spawn, 'x.py')",
        "import tasksupport, pathlib\ntasksupport.spawn(pathlib.Path(__file__).with_name('x.py'))",
        "import tasksupport\nfrom pathlib import Path\n"
        "HERE = Path(__file__).resolve().parent\ntasksupport.spawn(str(HERE / 'x.py'))",
        "import tasksupport, os\ntasksupport.spawn(os.path.join(os.path.dirname(__file__),'x.py'))",
        "import tasksupport\ntasksupport.import_('x')",
        "import tasksupport\ntasksupport.import_('x.py')",
        "import tasksupport\ngetattr(tasksupport, 'import')('x')",
        "import importlib\nimportlib.import_module('x')",
        "from importlib import import_module as load\nload('x')",
        "__import__('x')",
    ],
)
def test_a_file_named_in_a_call_ships_with_its_imports(desk, source):
    desk.write({"main.py": source, "x.py": "import y", "y.py": "", "z.py": ""})
    assert desk.shipped() == {"main.py", "x.py", "y.py"}


def test_a_subtask_in_another_folder_brings_its_own_siblings(desk):
    desk.write(
        {
            "a/main.py": "import tasksupport\ntasksupport.spawn('../b/x.py')",
            "b/x.py": "import y",
            "b/y.py": "",
        }
    )
    assert desk.shipped("a/main.py") == {"a/main.py", "b/x.py", "b/y.py"}


def test_a_subtask_in_another_folder_imports_the_main_scripts_siblings(desk):
    desk.write(
        {
            "main.py": "import tasksupport\ntasksupport.spawn('sub/x.py')",
            "sub/x.py": "import shared\nprint(shared.X)",
            "shared.py": "X = 7",
        }
    )
    assert desk.python_in(desk.build().digest, "sub/x.py") == "7"


def test_a_missing_subtask_script_is_refused_with_its_line(desk):
    desk.write({"main.py": "import tasksupport\n\ntasksupport.spawn('gone.py')"})
    with pytest.raises(InputError, match=r"main\.py, line 3: .*'gone\.py'"):
        desk.build()


@pytest.mark.parametrize(
    "source",
    [
        "import tasksupport\ntry: tasksupport.spawn('gone.py')\nexcept OSError: pass",
        "import pexpect\npexpect.spawn('gone.py')",
        "from tasksupport import spawn\ndef f(spawn): spawn('gone.py')",
        "import tasksupport\na = [a, a, a, a]\ntasksupport.spawn(a)",
        "import tasksupport\ntasksupport.import_('numpy')",
    ],
)
def test_a_script_that_may_not_be_missing_is_not_refused(desk, source):
    desk.write({"main.py": source})
    assert desk.shipped() == {"main.py"}


def test_hive_itself_does_not_ship(desk):
    desk.write({"main.py": "import tasksupport, hive"})
    for package in ("hive", "tasksupport"):
        os.symlink(Path(__import__(package).__file__).parent, package)
    assert desk.shipped() == {"main.py"}


def test_deps_of_every_kind_are_importable(desk):
    desk.write(
        {
            "job/main.py": "import far, pkg, zipped, loose, src.loose\nprint(far.X + pkg.X)",
            "other/far.py": "from near import X",
            "other/near.py": "X = 1",
            "other/pkg/__init__.py": "X = int(open(__path__[0] + '/x.txt').read())",
            "other/pkg/x.txt": "2",
            "other/src/loose.py": "",
        }
    )
    with zipfile.ZipFile("other/lib.zip", "w") as library:
        library.writestr("zipped.py", "")
    deps = ["other/far.py", "other/pkg", "other/lib.zip", "other/src"]
    assert desk.run("job/main.py", *deps) == "3"
    os.chdir("job")
    assert desk.run("main.py", *(f"../{dep}" for dep in deps)) == "3"


def test_data_is_read_by_the_paths_that_work_locally(desk):
    shows = "print(*(open(path).read() for path in R))"
    reads = "'data/a.txt', Path(__file__).with_name('b.txt'), 'c.txt', 'link/d.txt'"
    desk.write(
        {
            "code/main.py": f"from pathlib import Path\nR = {reads}\n{shows}",
            "work/data/a.txt": "a",
            "code/b.txt": "b",
            "far/c.txt": "c",
            "far/d.txt": "d",
        }
    )
    os.chdir("work")
    os.symlink("../far", "link")
    deps = ["data/a.txt", "../code/b.txt", desk.folder / "far/c.txt", "link/d.txt"]
    assert desk.run("../code/main.py", *deps) == "a b c d"


def test_a_folder_ships_without_clutter_or_loops_and_keeps_the_executable_bit(desk):
    clutter = ["__pycache__/a.pyc", ".git/HEAD", "env/pyvenv.cfg"]
    desk.write({"main.py": "", "d/tool": "", **{f"d/{name}": "" for name in clutter}})
    os.chmod("d/tool", 0o700)
    os.symlink("..", "d/loop")
    os.symlink("nowhere", "d/dangling")
    os.mkfifo("d/pipe")
    os.mkdir("d/empty")
    assert desk.shipped("main.py", "d") == {"main.py", "d/tool"}
    root = desk.unpack(desk.build("main.py", "d").digest)
    assert (root / "d/empty").is_dir()
    assert [(root / name).stat().st_mode & 0o777 for name in ("d/tool", "main.py")] == [
        0o555,
        0o444,
    ]


def test_the_current_folder_ships_without_its_neighbours_or_earlier_bundles(desk):
    desk.write({"main.py": "import neighbour", "../neighbour.py": ""})
    desk.blobs = desk.folder / "blobs"
    desk.build()
    assert desk.shipped("main.py", ".") == {"main.py"}


def test_an_installed_package_does_not_drag_in_the_others(desk):
    desk.write({"main.py": "", "../site-packages/a.py": "import b", "../site-packages/b.py": ""})
    assert desk.shipped("main.py", "../site-packages/a.py") == {"main.py", "a.py"}


@pytest.mark.parametrize("second", ["../b/x", "../c/x", "x"])
def test_deps_that_would_share_a_name_are_refused(desk, second):
    desk.write({"main.py": "", "../a/x": "1", "../b/x": "2", "../c/x/y": "3", "x": "4"})
    with pytest.raises(InputError, match="would both ship as x"):
        desk.build("main.py", "../a/x", second)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["gone.py"], "gone.py does not exist"),
        (["."], "is a folder"),
        (["main.py", "gone"], "dependency gone does not exist"),
        (["main.py", "main"], r"Did you mean main\.py"),
        (["main.py", os.devnull], "pipe or a device"),
        (["main.py", archive.MANIFEST], "keeps for itself"),
        (["bad.py"], r'(?s)"bad\.py", line 2\n +x = = 1\n +\^\nSyntaxError'),
        (["late.py"], "'return' outside function"),
        (["binary.py"], "not valid Python"),
    ],
)
def test_what_cannot_be_used_is_refused(desk, arguments, message):
    desk.write({"main.py": "", "bad.py": "\nx = = 1", "late.py": "return", "binary.py": b"\0\xff"})
    desk.write({archive.MANIFEST: ""})
    with pytest.raises(InputError, match=message):
        desk.build(*arguments)
    assert not desk.blobs.exists()


def test_limits_are_refused_before_anything_is_read(desk, monkeypatch):
    desk.write({"main.py": "", "huge": "", **{f"many/{n}": "" for n in range(6)}})
    os.truncate("huge", archive.MAX_BYTES + 1)
    with pytest.raises(InputError, match=r"more than 2 GiB.*huge"):
        desk.build("main.py", "huge")
    monkeypatch.setattr(archive, "MAX_ENTRIES", 5)
    with pytest.raises(InputError, match="more than 5 files"):
        desk.build("main.py", "many")


def header(*lines):
    return "".join(f"# {line}\n" for line in ("/// script", *lines, "///"))


def test_syntax_that_we_cannot_parse_still_ships_with_its_imports(desk):
    desk.write(
        {
            "main.py": header('requires-python = ">=3.99"') + "import a\nx ?= spawn('s.py')",
            "a.py": "from b import (\n c)\nprint 'old'",
            "b/c.py": "",
            "s.py": "",
        }
    )
    assert desk.shipped() == {"main.py", "a.py", "b/c.py", "s.py"}


def test_lazy_imports_ship_whether_or_not_this_python_has_them(desk):
    imports = "lazy import a, b as x\nlazy from c import d\nif a: lazy import e; lazy import f"
    names = ["a.py", "b.py", "c/d.py", "e.py", "f.py"]
    desk.write(dict.fromkeys([*names, "lazy.py"], ""))
    desk.write({"main.py": header('requires-python = ">=3.15"') + imports})
    assert desk.shipped() == {"main.py", *names}


def test_headers_of_subtask_scripts_add_to_the_main_one(desk):
    main = header('requires-python = ">= 3.11"', "dependencies = [", '  "b >= 1",', "]")
    desk.write(
        {
            "main.py": main + "import tasksupport, m\ntasksupport.spawn('s.py')",
            "s.py": header('requires-python = "<4"', 'dependencies = ["a"]'),
            "m.py": header('dependencies = ["only-when-run-alone"]'),
        }
    )
    bundle = desk.build()
    assert (bundle.python, bundle.packages) == ("<4,>=3.11", ("a", "b>=1"))


def test_a_header_inside_a_string_is_only_an_example(desk):
    desk.write({"main.py": '"""\n' + header('dependencies = ["a"]') + '"""'})
    assert desk.build().packages == ()


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (header("", "dependencies = [numpy]"), "line 3, column"),
        (header('dependencies = "numpy"'), "must be a list"),
        (header('dependencies = ["--index-url=x"]'), "package name"),
        (header('requires-python = "3.11"'), "not a range"),
        (header("requires-python = 3.11"), "must be a string"),
        (header('requires_python = ">3"'), "write requires-python"),
        ("# /// script\n# dependencies = []\n", "end it with"),
        (header() + "\n" + header(), "second one"),
    ],
)
def test_a_bad_header_is_refused_with_the_cause(desk, source, cause):
    desk.write({"main.py": source})
    with pytest.raises(InputError, match=f"line 1: .*{cause}"):
        desk.build()


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "latin-1"])
def test_source_in_any_legal_encoding_and_line_ending(desk, encoding, ending):
    cookie = "# coding: latin-1\n" * (encoding == "latin-1")
    source = cookie + header('dependencies = ["a"]') + "import año\nprint('é')\n"
    desk.write({"main.py": source.replace("\n", ending).encode(encoding), "año.py": ""})
    assert desk.shipped() == {"main.py", "año.py"}
    assert desk.build().packages == ("a",)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_names_that_are_not_utf8(desk):
    desk.write({"caf\udce9.py": "print(open('d\\udcff').read())", "d\udcff": "ok"})
    assert desk.build("caf\udce9.py").script.encode()
    assert desk.run("caf\udce9.py", "d\udcff") == "ok"


@pytest.mark.parametrize(
    "change",
    [
        lambda: Path("main.py").write_text("import b, a"),
        lambda: Path("a.py").write_text("x = 2"),
        lambda: Path("a.py").unlink(),
        lambda: Path("b.py").touch(),
        lambda: Path("data/new").touch(),
        lambda: Path("data/old").chmod(0o755),
    ],
)
def test_a_bundle_is_current_until_a_source_changes(desk, change):
    desk.write({"main.py": "import a, b", "a.py": "x = 1", "data/old": ""})
    bundle = desk.build("main.py", "data")
    desk.write({"results.txt": ""})
    assert bundle.is_current()
    change()
    assert not bundle.is_current()
    assert desk.build("main.py", "data").digest != bundle.digest


def test_functions_get_the_callers_own_modules_under_the_same_names(desk):
    caller = f"""
import importlib.util, json, sys, msgpack, tasksupport
from pathlib import Path
from hive.bundle.for_functions import build_for_functions
sys.path += ["../lib", "../lib.zip"]
import eager, ns.part, zipped
spec = importlib.util.spec_from_file_location("alias", "../odd-name.py")
sys.modules["alias"] = importlib.util.module_from_spec(spec)
def work():
    import lazy
bundle = build_for_functions({{"deps": [Path("data.txt")]}}, Path({str(desk.blobs)!r}))
import decimal
assert bundle.is_current() and bundle.script == ""
__import__("LATE".lower())
assert not bundle.is_current()
print(bundle.digest)
"""
    modules = ["app/lazy.py", "app/deeper.py", "app/late.py", "lib/ns/part.py", "odd-name.py"]
    desk.write(dict.fromkeys([*modules, "zipped/zipped.py", "app/data.txt"], ""))
    desk.write({"app/caller.py": caller, "app/eager.py": "def f():\n import deeper"})
    shutil.make_archive("lib", "zip", "zipped")
    digest = subprocess.check_output([sys.executable, "caller.py"], cwd="app", text=True).strip()
    shipped = {path.name for path in desk.unpack(digest).rglob("*.py")}
    assert shipped == {"eager.py", "deeper.py", "lazy.py", "part.py", "alias.py"}
    check = "import eager, deeper, lazy, ns.part, zipped, alias; open('data.txt'); print('ok')"
    assert desk.python_in(digest, code=check) == "ok"
