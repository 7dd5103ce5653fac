"""What one task changes reaches neither the next task nor its waiting parent."""

import pytest

from hive.runner.protocol import FileSaved, FilesWritten, Waiting, WrittenFile
from tasksupport._values import File, dump

LOOK = """
    import builtins, decimal, gc, logging, os, signal, socket, sys, warnings
    def look():
        print("heard", end="")
        return [
            dict(os.environ), os.getcwd(), sorted(os.listdir()), open("data.txt").read(),
            sys.path[:], hasattr(builtins, "extra"), sys.getrecursionlimit(), gc.isenabled(),
            repr(warnings.filters), logging.root.level, len(logging.root.handlers),
            repr(signal.getsignal(signal.SIGTERM)), decimal.getcontext().prec, os.getpid(),
            socket.getdefaulttimeout(), sys.stdout.encoding, sys.stdin.read(),
        ]
"""
MEDDLE = """
    import builtins, decimal, gc, logging, os, signal, socket, sys, warnings
    os.environ["EXTRA"] = "1"; del os.environ["PATH"]
    open("data.txt", "w").write("spoilt"); os.makedirs("a/b"); open("a/b/c", "w").close()
    os.chdir("/"); sys.path.insert(0, "/nowhere"); builtins.extra = 1
    sys.setrecursionlimit(70); gc.disable(); warnings.simplefilter("error")
    logging.basicConfig(level=5); signal.signal(signal.SIGTERM, signal.SIG_IGN)
    decimal.getcontext().prec = 3; socket.setdefaulttimeout(1)
    sys.stdout.reconfigure(encoding="ascii"); sys.stdout.close(); sys.stdin.close(); os.close(1)
    raise SystemExit(5)
"""


@pytest.fixture
def meddling(rig):
    rig.write("data.txt", "shipped")
    rig.write("looking.py", LOOK)
    rig.write("look.py", "import looking, tasksupport; tasksupport.finalize(looking.look())")
    rig.write("meddle.py", MEDDLE)
    return rig


async def test_the_next_task_finds_everything_as_new(meddling):
    before = await meddling.result("look.py")
    assert (await meddling.run("meddle.py")).done.fault[::4] == ("exit", 5)
    after = await meddling.run("look.py")
    assert meddling.value(after) == before
    assert after.output[1] == b"heard"
    assert (meddling.bundle / "data.txt").read_text() == "shipped"


async def test_a_parent_and_its_inline_subtasks_do_not_see_each_others_changes(meddling):
    meddling.write(
        "parent.py",
        """
        import logging, os, random, sys, tasksupport
        from looking import look
        os.environ["MINE"] = "1"; sys.path.append("/mine"); logging.basicConfig(level=15)
        open("mine.txt", "w").close(); random.seed(1)
        before = look()
        try:
            tasksupport.spawn("meddle.py").result()
        except tasksupport.TaskError as error:
            assert error.code == 5
        child = tasksupport.spawn("look.py").result()
        assert "MINE" not in child[0] and "mine.txt" not in child[2] and "/mine" not in child[4]
        tasksupport.finalize((look() == before, random.random() == random.Random(1).random()))
        """,
    )
    attempt = await meddling.run("parent.py")
    assert meddling.value(attempt) == (True, True)
    assert attempt.output[1] == b"heardheard"
    assert all(event.target for event in meddling.of_kind(Waiting))


async def test_a_seed_does_not_reach_the_next_task(rig):
    rig.write("seed.py", "import random, numpy.random; random.seed(1); numpy.random.seed(1)")
    rig.write(
        "draw.py",
        """
        import numpy.random, random, tasksupport
        tasksupport.finalize({random.random(), numpy.random.rand()})
        """,
    )
    draws = set()
    for _ in range(2):
        await rig.run("seed.py")
        draws |= await rig.result("draw.py")
    assert len(draws) == 4


async def test_a_seed_does_not_reach_a_parent_that_imports_the_library_later(rig):
    rig.write("seed.py", "import numpy.random; numpy.random.seed(1)")
    rig.write(
        "parent.py",
        """
        import tasksupport
        tasksupport.spawn("seed.py").result()
        import numpy.random
        tasksupport.finalize(numpy.random.rand() == numpy.random.RandomState(1).rand())
        """,
    )
    assert await rig.result("parent.py") is False


async def test_each_task_draws_on_figures_of_its_own(rig):
    rig.write(
        "plot.py",
        """
        import matplotlib.pyplot as plt, tasksupport
        plt.plot([1, 2])
        below = [] if tasksupport.CurrentTask.args else tasksupport.spawn("plot.py", 1).result()
        tasksupport.finalize([len(plt.gca().lines), *below])
        """,
    )
    assert [await rig.result("plot.py") for _ in range(2)] == [[1, 1], [1, 1]]


async def test_a_shipped_module_may_be_called_logging(rig):
    rig.write("logging.py", "mine = True")
    rig.write("use.py", "import logging, tasksupport; tasksupport.finalize(logging.mine)")
    assert [await rig.result("use.py") for _ in range(2)] == [True, True]


async def test_a_module_stays_warm_unless_its_import_changed_the_process(rig):
    rig.write("pure.py", "uses = []")
    rig.write("impure.py", "import os; os.environ['SET'] = 'yes'")
    rig.write("a.py", "import pure, tasksupport as t; pure.uses += [1]; t.finalize(len(pure.uses))")
    rig.write("b.py", "import impure, os, tasksupport as t; t.finalize(os.environ['SET'])")
    rig.write("c.py", "import impure, tasksupport as t; t.finalize(t.spawn('b.py').result())")
    results = [await rig.result(script) for script in ("a.py", "b.py", "b.py", "c.py", "a.py")]
    assert results == [1, "yes", "yes", "yes", 2]


async def test_scripts_in_different_folders_get_their_own_siblings(rig):
    for folder in "ab":
        rig.write(f"{folder}/tools.py", f"name = {folder!r}")
        rig.write(f"{folder}/main.py", "import tools, tasksupport as t; t.finalize(tools.name)")
    assert [await rig.result(f"{folder}/main.py") for folder in "aba"] == list("aba")


async def test_a_written_file_is_sent_and_is_marked_if_it_was_saved_too(rig):
    rig.write(
        "write.py",
        """
        import tasksupport
        with open("out.txt", "x") as file:
            file.write("made")
        if tasksupport.CurrentTask.args:
            tasksupport.CurrentTask.save("./plots//out.txt", "out.txt")
        """,
    )
    await rig.result("write.py", "save")
    (kept,) = rig.of_kind(FileSaved)
    assert kept.name == "plots/out.txt" and kept.blob == rig.store.add(b"made")
    await rig.result("write.py")
    sent = [WrittenFile(*file) for event in rig.of_kind(FilesWritten) for file in event.files]
    assert [(file.path, file.kind, file.data) for file in sent] == [
        (b"out.txt", "saved", b"made"),
        (b"out.txt", "file", b"made"),
    ]


async def test_a_shipped_file_is_a_copy_that_ends_with_its_task(rig):
    rig.write(
        "read.py",
        """
        import sys, tasksupport
        _, path, more = sys.argv
        tasksupport.finalize((path.endswith("/in/a.txt"), open(path).read(), more))
        open(path, "w").close()
        """,
    )
    file = File("../in/a.txt", rig.store.add(b"content"))
    trailing = dump(("more",), rig.store)[0]
    for _ in range(2):
        assert await rig.result("read.py", file, trailing=trailing) == (True, "content", "more")
    assert not list(rig.work.rglob("a.txt"))
