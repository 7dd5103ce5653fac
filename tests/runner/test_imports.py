"""A module that stays warm must leave later tasks as its import would have left them."""

import pytest

from hive.runner.changes import apply_change

LIBRARY = """
    import builtins, logging, os, signal, sys, warnings
    sys.path.insert(0, os.path.join(os.path.dirname(__file__), "vendored"))
    sys.path.append("/last")
    os.environ["LIBRARY"] = "set"; del os.environ["UNWANTED"]
    builtins.gift = 1
    sys.setrecursionlimit(5000)
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    warnings.filterwarnings("ignore", "quiet")
    log = logging.getLogger("library")
    log.setLevel(logging.INFO)
    log.addHandler(logging.FileHandler("/dev/stdout", "w"))
    def load(name):
        return __import__(name).__name__
"""
USE = """
    import library, os, signal, sys, warnings
    warnings.warn("quiet")
    library.log.info("logged")
    print(library.load(sys.argv[1]), sys.path[0], sys.path[-1], gift, sys.getrecursionlimit())
    print(os.environ["LIBRARY"], "UNWANTED" in os.environ, signal.getsignal(signal.SIGUSR1))
"""


@pytest.fixture
def install(install, monkeypatch):
    monkeypatch.setenv("UNWANTED", "1")
    install("library.py", LIBRARY)
    install("vendored/one.py", "")
    install("vendored/two.py", "")
    return install


@pytest.mark.parametrize("first", ["import library", "import shipped"])
async def test_what_a_library_did_at_import_lasts_and_what_the_task_did_does_not(
    rig, install, first
):
    rig.write("shipped.py", "import os; os.environ['MINE'] = '1'; import library")
    rig.write(
        "first.py",
        f"""
        import logging, os, sys, warnings
        os.environ["MINE"] = "1"; sys.path.append("/mine"); warnings.simplefilter("error")
        logging.getLogger("library").addHandler(logging.StreamHandler())
        {first}
        os.environ["LIBRARY"] = "spoilt"; library = sys.modules["library"]; library.log.setLevel(50)
        """,
    )
    rig.write("use.py", USE + "    print('MINE' in os.environ, '/mine' in sys.path)")
    await rig.result("first.py")
    for name in ("one", "two"):
        attempt, plain = await rig.run("use.py", name), rig.plain("use.py", name)
        assert plain.stdout.startswith(f"logged\n{name} ".encode())
        assert attempt.output == {1: plain.stdout, 2: plain.stderr}
    assert len(rig.ready) == 1


async def test_a_parent_gets_the_changes_of_a_library_that_its_subtask_imported(rig, install):
    rig.write("child.py", "import library")
    rig.write("use.py", USE)
    rig.write("parent.py", "    import tasksupport; tasksupport.spawn('child.py').result()" + USE)
    attempt = await rig.run("parent.py", "one")
    assert attempt.output == {1: rig.plain("use.py", "one").stdout, 2: b""}
    assert len(rig.ready) == 1


async def test_under_plain_python_a_library_keeps_the_folder_that_it_added(rig, install):
    rig.write("child.py", "import library, sys; print(library.load(sys.argv[1]))")
    rig.write("parent.py", "import tasksupport; list(tasksupport.map('child.py', ['one', 'two']))")
    assert rig.plain("parent.py").stdout == b"one\ntwo\n"


async def test_another_threads_change_is_not_taken_for_the_librarys(rig, install):
    install("slow.py", "import __main__; __main__.begun.set(); __main__.changed.wait()")
    rig.write(
        "race.py",
        """
        import os, threading
        begun, changed = threading.Event(), threading.Event()
        thread = threading.Thread(target=__import__, args=["slow"])
        thread.start(); begun.wait(); os.environ["MINE"] = "1"; changed.set(); thread.join()
        """,
    )
    rig.write("look.py", "import os, tasksupport; tasksupport.finalize('MINE' in os.environ)")
    await rig.result("race.py")
    assert await rig.result("look.py") is False


@pytest.mark.parametrize(
    "how", ["import faulty", "__import__('importlib').import_module('faulty')"]
)
async def test_watching_an_import_shows_in_no_traceback_or_warning(rig, install, how):
    install("faulty.py", "import warnings; warnings.warn('old', stacklevel=2); 1 / 0")
    rig.write("use.py", f"import os; os.path\n{how}")
    attempt = await rig.run("use.py")
    said = attempt.output[2].decode() + attempt.done.fault[3]
    plain = rig.plain("use.py").stderr.decode().replace(f"{rig.bundle}/", "")
    assert said.replace(f"{next(rig.work.glob('*/*/bundle'))}/", "") == plain


async def test_a_warm_module_warns_each_task(rig, install):
    install("nag.py", "import warnings\ndef nag(): warnings.warn('again')")
    rig.write("use.py", "import nag; nag.nag(); nag.nag()")
    assert [(await rig.run("use.py")).output[2].count(b"Warning") for _ in range(2)] == [1, 1]


@pytest.mark.parametrize("module", ["random", "numpy.random"])
async def test_a_seed_in_a_shipped_module_holds_for_every_task(rig, module):
    rig.write("pure.py", f"import {module}; uses = []")
    rig.write("count.py", "import pure; pure.uses += [1]; print(len(pure.uses))")
    rig.write("config.py", f"import {module}; {module}.seed(1)")
    rig.write("draw.py", f"import config, {module}; print({module}.random())")
    scripts = ["count.py", "draw.py", "draw.py", "count.py"]
    drawn = rig.plain("draw.py").stdout
    assert [(await rig.run(s)).output[1] for s in scripts] == [b"1\n", drawn, drawn, b"2\n"]


@pytest.mark.parametrize("loaded", ["", "import random, numpy.random"])
@pytest.mark.parametrize(
    ("change", "look"),
    [
        ("import random; random.seed(1)", "random.random()"),
        ("import numpy.random; numpy.random.seed(1)", "numpy.random.random()"),
        ("import os; os.chdir('/')", "os.getcwd()"),
    ],
)
async def test_a_librarys_seed_or_folder_holds_for_every_task(rig, install, loaded, change, look):
    install("changer.py", change)
    rig.write("use.py", f"{loaded}\nimport changer, numpy.random, os, random; print({look})")
    assert [(await rig.run("use.py")).output[1] for _ in range(2)] == [
        rig.plain("use.py").stdout
    ] * 2


@pytest.mark.parametrize(
    ("base", "before", "after", "expected"),
    [
        ("ab", "xab", "Nxab", "Nab"),
        ("aby", "abx", "abxN", "abyN"),
        ("ab", "axb", "axMNb", "aMNb"),
        ("abc", "ab", "b", "bc"),
        ("Nab", "ab", "Nab", "Nab"),
        ("a", "", "N", "aN"),
    ],
)
def test_a_change_to_a_list_keeps_its_place(base, before, after, expected):
    assert apply_change(list(base), list(before), list(after)) == list(expected)
