"""A user's program. `test_pool.py` runs it once, and each `check_` function is one of its tests."""

import concurrent.futures
import contextlib
import dataclasses
import enum
import functools
import json
import logging
import multiprocessing
import os
import pickle
import random
import socket
import sys
import threading
import traceback
import typing
import xml.dom.minidom
from random import gauss
from random import random as uniform

import settings
from numpy.random import rand
from settings import MISSING, OPTIONS

import hive
from tasksupport import CannotTravel

MODEL = None
RATE = 1
TABLE = {}
LOCK = threading.Lock()
LOG = logging.getLogger("app")
SOCKET = socket.socket()
SERVICES = {"db": [socket.socket()]}
UNSET = object()
WEIGHTS = {"layer": [1.0]}
OPTIMIZER = {"parameters": WEIGHTS["layer"]}
REGISTRY = []


@functools.cache
def shared_pool():
    return hive.Executor()


def call(function, *args, pool=None):
    return (pool or shared_pool()).submit(function, *args).result()


def refusal(function, *args):
    error = shared_pool().submit(function, *args).exception()
    assert isinstance(error, CannotTravel) and isinstance(error, pickle.PicklingError), error
    return str(error)


def model():
    global MODEL
    if MODEL is None:
        MODEL = os.urandom(8)
    return MODEL


def rate():
    return RATE


def fill(key):
    TABLE[key] = True
    return sorted(TABLE)


def check_a_global_lives_on_in_a_worker():
    assert call(model) == call(model) == call(lambda: MODEL) and MODEL is None
    assert [call(fill, key) for key in "ab"] == [["a"], ["a", "b"]]


def check_a_global_that_the_program_changes_arrives():
    global RATE, TABLE
    assert call(rate) == 1
    RATE = 2
    assert call(rate) == 2
    call(fill, "stale")
    TABLE = {}
    assert call(fill, "c") == ["c"]
    TABLE["mine"] = True
    assert call(fill, "d") == ["d", "mine"]
    del RATE
    assert isinstance(shared_pool().submit(rate).exception(), NameError)


def check_objects_that_globals_share_stay_one_object():
    call(lambda: WEIGHTS["layer"].append(2.0))
    assert call(lambda: (OPTIMIZER["parameters"] is WEIGHTS["layer"], WEIGHTS["layer"])) == (
        True,
        [1.0, 2.0],
    )
    assert call(is_unset) and call(lambda value=UNSET: value is UNSET)


def is_unset(value=UNSET):
    return value is UNSET


def start(base, folder):
    global BASE, SOCKET
    BASE, SOCKET = base, "the worker's own"
    globals()["MO" + "DEL"] = "from the initializer"
    os.environ["MODE"] = "set"
    os.mkdir(folder)
    os.chdir(folder)
    with open("starts", "a") as file:
        file.write("once")
    random.seed(1)
    logging.getLogger("worker").setLevel(5)
    threading.Thread(target=threading.Event().wait, daemon=True).start()


def look():
    with open("starts") as file:
        level = logging.getLogger("worker").level
        return BASE, MODEL, SOCKET, os.environ["MODE"], file.read(), level, random.random()


def check_an_initializer_runs_once_and_its_effects_last():
    global BASE
    generator = random.Random(1)
    with hive.Executor(initializer=start, initargs=(10, "own"), output=False) as pool:
        for _ in range(3):
            lasting = 10, "from the initializer", "the worker's own", "set", "once", 5
            assert call(look, pool=pool) == (*lasting, generator.random())
        BASE = 11
        assert call(look, pool=pool)[0] == 11
        other = call(lambda: (os.environ.get("MODE"), "BASE" in vars(sys.modules["__main__"])))
        assert other == (None, False)


def check_a_failing_initializer_is_named():
    with hive.Executor(initializer=int, initargs=("ten",)) as pool:
        error = pool.submit(abs, 1).exception()
    assert isinstance(error, concurrent.futures.BrokenExecutor)
    assert "initializer" in str(error) and "'ten'" in str(error)


def check_a_worker_is_replaced_after_max_tasks_per_child():
    with hive.Executor(max_tasks_per_child=2) as pool:
        first, second, third = (call(os.getpid, pool=pool) for _ in range(3))
    assert first == second != third


def check_a_global_imported_from_a_module_is_still_the_modules():
    OPTIONS["rate"] = 5
    with hive.Executor(initializer=settings.load) as pool:
        seen = call(lambda: (OPTIONS is settings.OPTIONS, OPTIONS), pool=pool)
    assert seen == (True, {"model": "loaded", "rate": 5})
    assert call(lambda: settings.is_missing(MISSING))
    assert call(tripled, 2) == (6, [(2,)])


@settings.counted
def tripled(n):
    return 3 * n, settings.CALLS


def check_functions_imported_from_random_draw_new_numbers():
    for draw in (lambda: gauss(0, 1)), (lambda: uniform()), (lambda: rand()), uniform:
        assert len({call(draw) for _ in range(5)}) == 5


@functools.cache
def steps(n):
    return 1 if n < 2 else steps(n - 1) + steps(n - 2)


@functools.singledispatch
def kind(value):
    return "other"


@kind.register
def _(value: int):
    return "int"


@contextlib.contextmanager
def locked():
    with LOCK:
        yield LOCK.locked()


def use_lock():
    with locked() as held:
        return held


def check_caches_dispatch_and_locks_work():
    assert call(steps, 30) == 1346269
    assert call(lambda: steps.cache_info().currsize) == 31
    assert [call(kind, value) for value in (1, "")] == ["int", "other"]
    assert call(use_lock)
    assert call(lambda: xml.dom.minidom.parseString("<a/>").firstChild.tagName) == "a"


class Cached(settings.Base):
    @functools.cached_property
    def weight(self):
        return 10

    def score(self, x):
        with LOCK:
            return self.weight * x

    @functools.singledispatchmethod
    def size(self, value):
        return 1

    @size.register
    def _(self, value: str):
        return len(value)


class Planet(enum.Enum):
    EARTH = (6, 1)
    HOME = EARTH

    def __init__(self, mass, moons):
        self.moons = moons


class Plugin:
    def __init_subclass__(cls, label):
        REGISTRY.append(label)


class Zip(Plugin, label="zip"):
    pass


Meters = typing.NewType("Meters", float)


@dataclasses.dataclass(slots=True, frozen=True)
class Point:
    x: Meters
    tags: list = dataclasses.field(default_factory=list)


class Pair(typing.NamedTuple):
    left: int
    right: Point | None = None


class Row(typing.TypedDict):
    name: str


class Refused(Exception):
    def __init__(self, why, code):
        super().__init__(why)
        self.code = code


def refuse():
    raise Refused("no", 3)


def check_classes_arrive_whole_and_come_back_as_themselves():
    assert call(lambda m: (m.score(4), m.size("abc"), type(m) is Cached), Cached()) == (40, 3, True)
    assert call(lambda: (Planet["HOME"], Planet.EARTH.moons)) == (Planet.EARTH, 1)
    assert call(lambda: (Zip.__name__, REGISTRY)) == ("Zip", ["zip"])
    assert call(lambda: [each.__name__ for each in Plugin.__subclasses__()]) == ["Zip"]
    assert call(lambda p: Pair(1, dataclasses.replace(p, x=2)), Point(1)) == Pair(1, Point(2))
    assert call(lambda: (hasattr(Point(1), "__dict__"), Row(name="a"))) == (False, {"name": "a"})
    assert call(lambda: rate) is rate
    error = shared_pool().submit(refuse).exception()
    assert type(error) is Refused and error.code == 3


class Predictor:
    def model(self):
        return MODEL


def check_a_shared_value_has_the_workers_classes_and_globals():
    shared = shared_pool().share([Point(1)])
    assert call(lambda points: type(points[0]) is Point, shared)
    loaded, getters = call(model), shared_pool().share([model, Predictor().model])
    assert call(lambda getters: [get() for get in getters], getters) == [loaded, loaded]


def square(n):
    return Point(n * n + len(WEIGHTS))


def inner_pool(method):
    context = multiprocessing.get_context(method)
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        return list(pool.map(square, [2, 3]))


def check_an_inner_pool_runs_the_programs_functions():
    for method in ("fork", "spawn", "forkserver"):
        assert call(inner_pool, method) == [Point(5), Point(10)]


class Connected:
    connection = SOCKET


def check_what_cannot_travel_is_named():
    assert "the global SERVICES['db'][0]" in refusal(lambda: SERVICES)
    assert "the attribute Connected.connection" in refusal(id, Connected())
    holder = Cached()
    holder.guard = threading.Lock()
    assert "the attribute Cached.guard" in refusal(id, holder)
    assert "closure variable holder.guard" in refusal(lambda: holder)


def check_a_call_has_the_programs_arguments_and_cannot_exit_quietly():
    assert call(lambda: (sys.argv, __doc__)) == (sys.argv, __doc__)
    assert isinstance(shared_pool().submit(sys.exit, 0).exception(), SystemExit)


def check_logging_follows_the_program():
    logging.basicConfig(level=logging.INFO, format="[{name}] {message}", style="{")
    with hive.Executor() as pool:
        call(lambda: (LOG.debug("hidden"), LOG.info("step one")), pool=pool)


if __name__ == "__main__":
    failures = {}
    for name in [name for name in globals() if name.startswith("check_")]:
        try:
            globals()[name]()
            failures[name] = ""
        except Exception:
            failures[name] = traceback.format_exc()
    print(json.dumps(failures))
