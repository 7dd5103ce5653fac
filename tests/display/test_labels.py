"""Labels are read from the very bytes that clients and tasks write."""

import dataclasses
import datetime
import functools
import math
import os
import pickle
from collections import namedtuple
from pathlib import PurePosixPath

import numpy
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hive.client.api.chunks import run_chunk
from hive.client.api.functions.needs import PoolNeeds
from hive.client.api.functions.packer import CallPacker, WorkerSettings
from hive.display.labels import task_input, task_label
from hive.display.values import LABEL_CHARACTERS
from hive.wire.tasks import root_id
from tasksupport._pickling import ArgumentsWithResults
from tasksupport._shared import WithFiles
from tasksupport._values import BlobFolder, File, ItemWithFiles, dump, share

TASK = root_id(7)
DIGEST = "0" * 64
Point = namedtuple("Point", "x y")


@dataclasses.dataclass
class Settings:
    lr: float
    layers: list

    def fit(self):
        pass


class Trap:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


@pytest.fixture
def store(tmp_path):
    return BlobFolder(tmp_path / "blobs")


def label_of(value):
    return task_label(TASK, pickle.dumps((value,), 5), "title")


@pytest.mark.parametrize(
    ("item", "label"),
    [
        (3, "3"),
        ("sample one", "sample one"),
        ("", "''"),
        ("bad\udcffname", "bad\udcffname"),
        ({"lr": "0.1", "seed": 3}, "lr=0.1 seed=3"),
        ({}, "{}"),
        ([1, "a", None, (2.5,), {"k": {True}}], "[1, 'a', None, (2.5,), {'k': {True}}]"),
        (File("reads/a.txt", DIGEST), "reads/a.txt"),
        (ItemWithFiles({"f": "a.gz"}, (("a.gz", DIGEST, 0),), (), "a.gz", b"x"), "f=a.gz"),
        (WithFiles("data.csv", (("data.csv", DIGEST, 0),)), "data.csv"),
        (PurePosixPath("/data/a.txt"), "/data/a.txt"),
        (Settings(0.1, [8, 8]), "Settings(lr=0.1, layers=[8, 8])"),
        (datetime.date(2024, 2, 29), "2024-02-29"),
        (datetime.datetime(2024, 2, 29, 13, 5, fold=1), "2024-02-29 13:05:00"),
        (Point(1, 2), "Point(1, 2)"),
        (numpy.float64(0.25), "0.25"),
        (numpy.float32(0.1), "0.1"),
        (numpy.int16(-4), "-4"),
        (numpy.zeros((3, 4)), "<array 3x4>"),
        (numpy.zeros((6, 4))[::2], "<array 3x4>"),
        pytest.param(bytes(1000), "<1,000 bytes>", id="bytes"),
        pytest.param(10**5000, "<a large number>", id="number"),
        pytest.param("x" * 100_000, "task 7", id="blob"),
    ],
)
def test_an_item_is_its_own_label(store, item, label):
    assert task_label(TASK, dump((item,), store)[0], "title") == label


def test_other_shapes_of_arguments(store):
    def label(args, script=""):
        return task_label(TASK, dump(args, store)[0], "a.py --fast", script)

    assert label(()) == "a.py --fast"
    assert label((1, "b")) == "1, 'b'"
    assert label((share([1], store), 2), "child.py") == "child.py(<shared value>, 2)"
    assert label(ArgumentsWithResults(dump((5,), store), {}), "child.py") == "child.py(5)"
    assert label((bytes(100_000),), "child.py") == "child.py(…)"


def packer(store):
    return CallPacker(store, WorkerSettings(), PoolNeeds({}, store, True, print))


def test_a_call_is_labelled_as_it_was_written(store):
    def label(function, *args, **named):
        item, _ = packer(store).pack(function, args, named)
        return task_label(TASK, item.args, "title", is_call=True)

    def nested(x):
        return x

    class Local:
        def __call__(self):
            pass

    assert label(math.hypot, 3, 4) == "hypot(3, 4)"
    assert label(nested, "a", fast=True) == "nested('a', fast=True)"
    assert label(lambda: 1) == "<lambda>()"
    assert label(functools.partial(math.pow, 2), 3) == "pow(3)"
    assert label(Settings(0.1, []).fit) == "Settings.fit()"
    assert label(Local(), 1) == "Local(1)"
    assert label(map, nested, [1]) == "map(nested, [1])"
    assert label(len, bytes(100_000)) == "len(…)"
    assert label(run_chunk, math.sqrt, [(4,), (9,), (16,)]) == "sqrt(4) and 2 more"
    released = pickle.dumps((pickle.dumps(math.sqrt, 5), (4,), {}), 5)
    assert task_label(TASK, released, "title", is_call=True) == "sqrt(4)"


def test_a_batch_of_joblibs_is_labelled_by_its_first_call(store):
    from joblib.parallel import BatchedCalls, SequentialBackend, delayed

    batch = BatchedCalls([delayed(math.sqrt)(n) for n in (4, 9)], (SequentialBackend(), None))
    item, _ = packer(store).pack(batch, (), {})
    assert task_label(TASK, item.args, "title", is_call=True) == "sqrt(4) and 1 more"


def test_nothing_that_a_pickle_names_is_run(tmp_path):
    data = pickle.dumps((Trap(tmp_path / "sprung"),), 5)
    assert task_label(TASK, data, "title").startswith("mkdir(")
    assert task_input(data, "label") == "label"
    assert not (tmp_path / "sprung").exists()
    pickle.loads(data)
    assert (tmp_path / "sprung").exists()


def test_a_value_that_holds_itself_or_is_vast_when_written_out_has_a_short_label():
    cycle, vast, settings = [], [0], Settings(0.0, [])
    cycle.append(cycle)
    settings.layers = settings
    for _ in range(100):
        vast = [vast] * 100
    for value in (cycle, vast, settings, "x" * 5000):
        assert 0 < len(label_of(value)) <= LABEL_CHARACTERS
        assert task_input(pickle.dumps((value,), 5), "label") == "label"


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(-1e9, 1e9) | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=3)
    ),
    max_leaves=6,
)


@given(JSON)
def test_a_plain_item_is_given_whole_and_shown_as_python_would(value):
    assert task_input(pickle.dumps((value,), 5), "label") == value
    if len(repr([value])) <= LABEL_CHARACTERS:
        assert label_of([value]) == repr([value])


@given(st.data())
def test_damaged_bytes_still_give_a_label(data):
    values = Settings(0.1, [numpy.int8(1), numpy.ones(2)]), PurePosixPath("a"), {1: {2}}
    call = b"", pickle.dumps(([], pickle.dumps(run_chunk, 5), False), 5), []
    whole = bytearray(pickle.dumps((*call, pickle.dumps(((len, [values]), {}), 5)), 5))
    for is_call, damaged in ((True, whole), (False, bytearray(pickle.dumps((values,), 5)))):
        for _ in range(3):
            damaged[data.draw(st.integers(0, len(damaged) - 1))] = data.draw(st.integers(0, 255))
        assert task_label(TASK, bytes(damaged), "title", is_call=is_call)
