"""The tuple space's matching, its table, and its programs under plain Python."""

import collections
import enum
import json
import numbers
import pickle
import random
import subprocess
import sys
import tracemalloc
from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest

from tasksupport._space import table as tuple_table
from tasksupport._space.fields import check_classes, describe_pattern, describe_tuple
from tasksupport._space.table import TupleTable, Waiter, tuple_id
from tests.tasksupport.space_programs import PROGRAMS, write

Colour = enum.Enum("Colour", "RED GREEN")
Level = enum.IntEnum("Level", "LOW HIGH")
Word = enum.StrEnum("Word", "a b")
Point = collections.namedtuple("Point", "x y")
PLAIN = [
    *(None, 0, 1, -1, True, False, 0.0, -0.0, 1.0, 0.5, 0.1, 1 + 0j, 1j, 0.5 + 1j, 2**53 + 1),
    *(2.0**53, 10**400, float("inf"), float("-inf"), Fraction(1, 2), Decimal("0.5"), Decimal(1)),
    *(Decimal("0.1"), "", "a", "1", "n1", "\udc80", "a" * 99, "a" * 99 + "b", b"", b"a", b"a" * 99),
    *(bytearray(b"a"), (), (1,), (1.0, 2), ((1,), 2), ("a", "b"), ("ab",), Point(1, 2), (None,)),
    *(Colour.RED, Colour.GREEN, Level.LOW, Word.a),
]
OTHERS = [float("nan"), [1], {1: 2}, {1}, (1, [2]), int, ..., object()]
NUMPY = [np.int64(1), np.float64(0.5), np.float32(0.5), np.bool_(True), np.str_("a"), np.uint8(0)]
TYPES = [int, bool, float, str, bytes, tuple, list, Point, Level, enum.Enum, Fraction, type, object]


def row(*fields):
    value = pickle.dumps(fields)
    return tuple_id(b"", value), describe_tuple(fields), value, ()


def found(table, *pattern):
    return [pickle.loads(each[2]) for each in table.scan(describe_pattern(pattern))]


def matches(wanted, field):
    table = TupleTable()
    table.apply((), [(bytes(12), describe_tuple((field,)), b"", ())])
    return bool(table.scan(describe_pattern((wanted,))))


def test_a_value_matches_what_equals_it_and_a_type_its_instances():
    for field in PLAIN + OTHERS:
        assert [w for w in PLAIN if matches(w, field)] == [w for w in PLAIN if w == field], field
    for field in PLAIN + OTHERS + NUMPY:
        for kind in (*TYPES, int | None, np.integer):
            assert matches(kind, field) == isinstance(field, kind), (kind, field)
        assert matches(..., field)


def test_a_member_of_another_enum_of_the_same_name_is_no_silent_match():
    namesake = enum.Enum("Colour", "RED GREEN")
    for wanted, field in (Colour.RED, namesake.RED), ((1, Colour.RED), (1, namesake.RED)):
        assert matches(wanted, field)
        with pytest.raises(TypeError, match=r"Colour whose class only has the same name"):
            check_classes((wanted,), (field,))
    for wanted in PLAIN:
        for field in filter(lambda field: matches(wanted, field), PLAIN):
            check_classes((wanted,), (field,))


def test_numpy_scalars_match_as_the_values_that_they_hold():
    for scalar in NUMPY:
        for other in PLAIN:
            assert matches(scalar, other) == matches(other, scalar) == (scalar.item() == other)


@pytest.mark.parametrize(
    ("wanted", "error"),
    [
        (float("nan"), "NaN equals nothing"),
        ([1], "cannot be in a pattern"),
        ((1, int), "cannot be in a pattern"),
        (list[int], "cannot be in a pattern"),
        (np.arange(3), "cannot be in a pattern"),
        (numbers.Number, "unrelated classes"),
        (numbers.Integral, "unrelated classes"),
        (Sequence, "unrelated classes"),
        (type("Folded", (str,), {"__eq__": lambda a, b: True})("a"), "__eq__ of its own"),
    ],
    ids=repr,
)
def test_a_pattern_that_only_python_could_match_is_refused(wanted, error):
    with pytest.raises((TypeError, ValueError), match=error):
        describe_pattern(("tag", wanted))


@pytest.mark.parametrize("seed", range(10))
def test_the_table_agrees_with_a_list(seed, monkeypatch):
    monkeypatch.setattr(tuple_table, "_STALE_RANKS", 3)
    monkeypatch.setattr(tuple_table, "_INDEXES", 2)
    choice, table = random.Random(seed).choice, TupleTable()
    handed, held = {}, []
    for step in range(400):
        pattern = choice(["a", "b", str]), choice([0, 1, ...]), int
        free = [
            fields
            for fields in handed
            if fields not in held
            and pattern[0] in (fields[0], str)
            and pattern[1] in (fields[1], ...)
        ]
        assert found(table, *pattern) == free
        action = choice(["add", "add", "read", "take", "erase", "release"])
        if action == "add":
            fields = choice("ab"), choice([0, 1]), step
            table.apply((), [row(*fields)])
            handed[fields] = 0
        elif action in ("read", "take"):
            best = min(free, key=handed.get, default=None)
            assert table.find(describe_pattern(pattern), action == "take") == (best and row(*best))
            if best:
                handed[best] += 1
                held += [best] * (action == "take")
        elif held:
            held.remove(fields := choice(held))
            if action == "erase":
                table.apply([row(*fields)[0]], [])
                del handed[fields]
            table.release(row(*fields)[0])


@pytest.mark.parametrize("seed", range(20))
def test_changes_may_come_in_any_order_and_twice(seed):
    changes = [((), [row("n", 0)]), *(([row("n", n)[0]], [row("n", n + 1)]) for n in range(5))] * 2
    random.Random(seed).shuffle(changes)
    table = TupleTable()
    for change in changes:
        table.apply(*change)
    assert found(table, "n", int) == [("n", 5)]


def test_of_two_blocks_with_one_tuple_the_first_counts_and_nothing_that_follows_the_other():
    table = TupleTable()
    table.apply((), [row("job")])
    assert table.apply([row("job")[0]], [row("first")])
    assert not table.apply([row("job")[0]], [row("second"), row("second too")])
    table.apply([row("second")[0]], [row("made of second")])
    assert found(table, str) == [("first",)]


def test_a_new_tuple_goes_to_every_reader_and_to_the_oldest_taker():
    table, given = TupleTable(), []
    for name, wanted, takes in [
        ("t1", ..., True),
        ("t2", 1, True),
        ("r1", 1, False),
        ("r2", int, False),
        ("r3", 2, False),
    ]:
        table.add_waiter(
            Waiter(describe_pattern((wanted,)), takes, lambda _, n=name: given.append(n))
        )
    table.apply((), [row(1)])
    assert sorted(given) == ["r1", "r2", "t1"]
    table.release(row(1)[0])
    assert (given[3:], found(table, 1)) == (["t2"], [])


def test_finding_a_tuple_looks_at_no_other(monkeypatch):
    table, looks = TupleTable(), []
    table.apply((), [row("n", n, 0.5) for n in range(5000)])
    table.find(describe_pattern(("n", 0, float)), False)
    keys_of = tuple_table._Shape.keys_of
    monkeypatch.setattr(tuple_table._Shape, "keys_of", lambda *a: looks.append(a) or keys_of(*a))
    for n in range(100):
        assert table.find(describe_pattern(("n", n, float)), False) == row("n", n, 0.5)
    assert len(looks) == 100


def test_an_erased_tuple_leaves_only_its_id_in_memory():
    table, pattern = TupleTable(), describe_pattern(("n", int, ...))
    table.apply((), [row("n", 0, "")])
    tracemalloc.start()
    for n in range(1, 10_001):
        taken = table.find(pattern, True)[0]
        table.apply([taken], [row("n", n, bytes(1000))])
        table.release(taken)
    size = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert size < 10_000 * 100  # most of which is the set's fixed cost


def run_plainly(folder, source):
    write(folder, source)
    command = [sys.executable, "main.py"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=60)


@pytest.mark.parametrize("name", PROGRAMS)
def test_under_plain_python(name, tmp_path):
    source, expected = PROGRAMS[name]
    done = run_plainly(tmp_path, source)
    assert (done.returncode, done.stderr) == (0, "")
    assert json.loads(done.stdout) == expected


def test_fin_without_with_says_that_it_takes_nothing(tmp_path):
    done = run_plainly(tmp_path, "fin('a')\n_, n = fin('a', int)")
    assert "RuntimeWarning: space.fin takes a tuple only in a with" in done.stderr
    assert "TypeError: space.fin takes a tuple only in a with" in done.stderr


def test_a_successful_exit_in_a_block_says_that_the_block_does_not_count(tmp_path):
    done = run_plainly(tmp_path, "fout('a')\nwith fin('a'): sys.exit()")
    assert "main.py:13: RuntimeWarning: sys.exit inside a fin block puts its tuple" in done.stderr


def test_nothing_of_the_space_is_imported_unless_it_is_used():
    source = """if True:
        import sys, tasksupport, hive.runner.serve, hive.overlord.serve, hive.drone.serve
        words = ".space", "_space", "_tuple_", "stall_", "stalls"
        print([name for name in sys.modules if any(word in name for word in words)])
        print(tasksupport.space.fout.__name__)
    """
    assert subprocess.check_output([sys.executable, "-c", source], text=True) == "[]\nfout\n"
