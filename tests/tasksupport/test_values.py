import ast
import collections
import dataclasses
import enum
import hashlib
import json
import os
import pickle
import pkgutil
import sys
import threading
import types
import weakref

import numpy
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tasksupport import _blobs, _class_copies, _classes, _objects, _stored_names
from tasksupport._identity import SubtaskNamer
from tasksupport._values import BlobFolder, CannotTravel, File, TooLarge, dump, load, share, to_json
from tests.test_names import MODULES

atoms = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text()
values = st.recursive(
    atoms | st.binary() | st.frozensets(atoms),
    lambda inner: st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(atoms, inner),
    max_leaves=10,
)


@pytest.fixture
def store(tmp_path):
    return BlobFolder(tmp_path)


@given(values)
def test_small_values_round_trip_without_the_disk(value):
    nowhere = BlobFolder(os.devnull)
    data, blobs = dump(value, nowhere)
    assert blobs == () and load(data, nowhere) == value
    assert type(load(data, nowhere)) is type(value)


@given(values)
def test_any_value_has_strict_json(value):
    json.loads(to_json(value), parse_constant=pytest.fail)


@pytest.mark.parametrize(
    "value", [bytes(70_000), 7**200_000, list(range(50_000))], ids=["bytes", "int", "list"]
)
def test_a_big_value_becomes_a_blob_named_by_its_content(store, tmp_path, value):
    data, (digest,) = dump(value, store)
    assert len(data) < 100 and load(data, store) == value
    assert os.listdir(tmp_path) == [digest]
    assert hashlib.sha256((tmp_path / digest).read_bytes()).hexdigest() == digest


def test_a_value_over_the_limit_is_refused_and_leaves_no_file(store, tmp_path, monkeypatch):
    monkeypatch.setattr(_blobs, "BLOB_BYTES", 100_000)
    with pytest.raises(TooLarge, match="at most"):
        dump(bytes(200_000), store)
    assert not os.listdir(tmp_path)


class Large:
    def __init__(self):
        self.data = bytes(200_000)

    def __repr__(self):
        pytest.fail("the repr was made")


@pytest.mark.parametrize(
    "value",
    [bytes(30_000), [b"a" * 30_000] * 4, "a" * 200_000, Large(), numpy.zeros(200_000, bool)],
    ids=["escapes", "parts", "text", "object", "array"],
)
def test_a_result_is_refused_before_a_text_over_the_limit_is_made(value, monkeypatch):
    monkeypatch.setattr(_blobs, "BLOB_BYTES", 100_000)
    with pytest.raises(TooLarge):
        to_json(value)


def test_a_value_that_cannot_travel_is_named_by_its_type(store):
    with open(__file__) as file:
        for value, name in (
            (threading.Lock(), "lock"),
            (file, "TextIO"),
            ((x for x in ""), "generator"),
        ):
            with pytest.raises(CannotTravel, match=name):
                dump({"deep": [value]}, store)
            with pytest.raises(CannotTravel, match=name):
                to_json({"deep": [value]})


def test_closures_go_on_sharing_a_variable(store):
    total = 0

    def add():
        nonlocal total
        total += 1

    add, read = load(dump((add, lambda: total), store)[0], store)
    add()
    assert (read(), total) == (1, 0)


def test_a_view_keeps_its_format_and_a_weak_dict_its_items(store):
    view, weak = memoryview(bytes(16)).cast("d"), weakref.WeakValueDictionary(a=dump)
    view, weak = load(dump((view, weak), store)[0], store)
    assert view.tolist() == [0.0, 0.0] and dict(weak) == {"a": dump}


def test_references_list_their_blobs_at_any_depth(store):
    inner = share("inner", store)
    outer, file = share([inner], store), File("a.txt", store.add(b"a"))
    data, blobs = dump({"k": (outer, file)}, store)
    assert set(blobs) == {inner.digest, outer.digest, file.digest}
    assert load(data, store) == {"k": (["inner"], "a.txt")}


def test_changing_a_shared_value_does_not_reach_the_next_reader(store):
    matrix = numpy.asfortranarray(numpy.arange(40_000.0).reshape(200, 200))
    data, _ = dump(share((matrix, [1]), store), store)
    first, items = load(data, store)
    first += 1
    items.clear()
    second, items = load(data, store)
    assert (second == matrix).all() and items == [1]
    assert (load(dump(matrix, store)[0], store) == matrix).all()


@pytest.mark.parametrize(
    ("value", "text"),
    [
        ((1, None, "é"), '[1, null, "\\u00e9"]'),
        ({"a": {1}, "b": float("nan")}, '{"a": "{1}", "b": "nan"}'),
        ({1: 2}, '{"1": 2}'),
        ({1: 2, "1": 3}, "\"{1: 2, '1': 3}\""),
        ({(1, 2): 3}, '"{(1, 2): 3}"'),
        ([10**5000], "[1" + "0" * 5000 + "]"),
        (numpy.arange(2000), str(list(range(2000)))),
    ],
    ids=range(7),
)
def test_json_loses_nothing(value, text):
    assert to_json(value) == text


def test_a_cycle_is_printed_as_its_repr():
    cycle = []
    cycle.append(cycle)
    assert to_json(cycle) == '"[[...]]"'


def test_on_another_python_classes_keep_their_fields_and_functions_are_refused(store, monkeypatch):
    main = types.ModuleType("__main__")
    main.Point = dataclasses.make_dataclass("Point", ["x"], frozen=True, slots=True)
    main.Pair = collections.namedtuple("Pair", "a b")
    main.Level = enum.IntEnum("Level", "LOW HIGH")
    for cls in main.Point, main.Pair, main.Level:
        cls.__module__ = "__main__"
    value = main.Point(main.Pair(1, main.Level.HIGH))
    with monkeypatch.context() as sender:
        sender.setitem(sys.modules, "__main__", main)
        sender.setattr(_class_copies, "_process_table", _class_copies.ClassTable())
        data, function = dump(value, store)[0], dump(lambda: 1, store)[0]
    for module in _classes, _objects:
        monkeypatch.setattr(module, "PYTHON", "cpython 4.0")
    copy = load(data, store)
    assert repr(copy) == repr(value) and type(copy) is not main.Point
    with pytest.raises(CannotTravel, match=r"cpython 4\.0"):
        load(function, store)
    returned = dump(copy, store)[0]
    monkeypatch.setitem(sys.modules, "__main__", main)
    assert load(returned, store) == value


@given(values)
def test_an_id_does_not_depend_on_which_equal_objects_are_one(value):
    copy = pickle.loads(pickle.dumps(value))
    one, other = (SubtaskNamer(bytes(8)).name("s.py", (value, v), b"") for v in (value, copy))
    assert one == other != SubtaskNamer(bytes(8)).name("s.py", (value,), b"")


def test_every_name_that_stored_data_refers_to_exists():
    lists = _stored_names.LOADERS, _stored_names.PICKLED_BY_NAME, _stored_names.HASHED_INTO_IDS
    for names in lists:
        assert all(pkgutil.resolve_name(name) for name in names)


def test_every_function_that_a_pickle_names_is_listed_as_stored():
    named = set()
    for path, tree in MODULES.items():
        if path.startswith("tasksupport/"):
            own = {node.name for node in tree.body if isinstance(node, ast.FunctionDef)}
            for node in ast.walk(tree):
                if isinstance(node, ast.Tuple) and node.elts and ast.unparse(node.elts[0]) in own:
                    named.add(f"{path[:-3].replace('/', '.')}.{node.elts[0].id}")
    assert len(named) > 15
    assert named - set(_stored_names.LOADERS) == set()


@pytest.mark.parametrize("threads", [False, True])
def test_a_huge_piece_is_written_and_hashed_whole(store, threads):
    store.may_use_threads = threads
    array = numpy.random.default_rng(1).random((701, 1001))
    digest = store.add(memoryview(array))
    assert digest == hashlib.sha256(array).hexdigest()
    with store.open(digest) as file:
        assert file.read() == array.tobytes()
