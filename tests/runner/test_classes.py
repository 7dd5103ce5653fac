"""A script's own classes reach other tasks whole, or an error says why not."""

import textwrap

import pytest

from tasksupport import CannotTravel

DEFINITIONS = """
import dataclasses, enum, random
random.seed(len(args))
LIMIT = 5
class Color(enum.Enum):
    RED = 1
class Base:
    def __hash__(self): return LIMIT
    def count(self) -> random.Random: return len(args)
print("defining")
@dataclasses.dataclass(slots=True, eq=False)
class Point(Base):
    color: Color
"""
CHECK = """
if args:
    (point,), cls = args
    tasksupport.finalize((type(point) is cls is Point, point.color is Color.RED))
else:
    tasksupport.finalize(tasksupport.spawn("own.py", {Point(Color.RED)}, Point).result())
"""
START = "import tasksupport\nargs = tasksupport.CurrentTask.args\n"


@pytest.mark.parametrize("guard", ["", "if __name__ == '__main__':\n"])
async def test_a_script_that_reads_its_arguments_first_gets_its_own_classes(rig, guard):
    source = START + DEFINITIONS + CHECK
    rig.write("own.py", guard + textwrap.indent(source, "  " if guard else ""))
    assert await rig.result("own.py") == (True, True)
    assert rig.plain("own.py").stdout == b"defining\ndefining\n[true, true]\n"


@pytest.mark.parametrize(
    "definition",
    [
        "size = len(args)\nclass Point: n = size",
        "import random\nrandom.seed(1)\nclass Point: n = random.random()",
        "if True:\n  class Point: pass",
    ],
)
async def test_a_class_that_cannot_be_defined_sooner_is_an_error(rig, definition):
    spawn = "\nargs or tasksupport.spawn('own.py', Point()).result()"
    rig.write("own.py", START + definition + spawn)
    _, name, message, *_ = (await rig.run("own.py")).done.fault
    assert name == "CannotTravel" and "class Point before it ha" in message


async def test_a_class_with_a_lock_arrives_whole_and_one_with_a_socket_raises(rig):
    rig.write("base.py", "class Base:\n  def score(self): return 0")
    rig.write("score.py", "import tasksupport as t; t.finalize(t.CurrentTask.args[0].score())")
    rig.write(
        "make.py",
        """
        import base, functools, socket, tasksupport, threading
        LOCK, SOCKET = threading.Lock(), socket.socket()
        class Locked(base.Base):
            @functools.cached_property
            def weight(self): return 40
            def score(self):
                with LOCK: return self.weight
        class Connected(base.Base):
            def score(self): return SOCKET.fileno()
        assert tasksupport.spawn("score.py", Locked()).result() == 40
        tasksupport.spawn("score.py", Connected()).result()
        """,
    )
    _, name, message, *_ = (await rig.run("make.py")).done.fault
    assert name == "CannotTravel" and "Connected.score" in message and "global SOCKET" in message


async def test_results_of_one_class_from_different_runners_are_of_one_class(rig):
    rig.write("make.py", START + DEFINITIONS + "tasksupport.finalize(Point(Color.RED))")
    first = await rig.result("make.py")
    rig.runner = None
    second = await rig.result("make.py")
    assert type(first) is type(second) and first.color is second.color


async def test_a_subtask_in_the_same_process_changes_only_its_copy_of_a_class(rig):
    rig.write("change.py", "import tasksupport as t; t.CurrentTask.args[0].uses += 1")
    rig.write(
        "parent.py",
        """
        import tasksupport
        N = 1
        class Counter:
            uses = 0
            def n(): return N
        tasksupport.spawn("change.py", Counter).result()
        N = 2
        tasksupport.finalize((Counter.uses, Counter.n()))
        """,
    )
    assert await rig.result("parent.py") == (0, 2)


async def test_an_outline_has_fields_and_constants_and_refuses_the_rest(rig):
    rig.write(
        "make.py",
        """
        import collections, socket, tasksupport
        class Scores(collections.UserDict):
            unit, connection = "m", socket.socket()
            def get(self, key): return 1
            def __len__(self): return 2
            @property
            def best(self): return 3
        tasksupport.finalize(Scores(a=4))
        """,
    )
    scores = await rig.result("make.py")
    assert (scores.data, scores.unit, scores["a"]) == ({"a": 4}, "m", 4)
    for use in "scores.get('a')", "len(scores)", "scores.best", "scores.connection":
        with pytest.raises(CannotTravel, match=r"Scores\.\w+ is missing"):
            eval(use, {"scores": scores})
